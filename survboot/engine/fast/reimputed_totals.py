"""A quick route for the totals, means and ratios of variables that are imputed again.

Only a variable's gaps take other values in a replicate. The answers' part of all totals is one
matrix product for each table (`total_tables.py`), and only the gaps are summed row by row. A
derived variable may differ in any row, so all its rows count as gaps here.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cell_sums import CellSums
from survboot.arrays.partition import Partition
from survboot.chain.full_sample import FullSample
from survboot.chain.single_imputation import SingleImputation
from survboot.engine.fast.total_tables import (
    PlaceInTable,
    TotalsTable,
    VariableKey,
    places_in_tables,
)
from survboot.engine.pipeline import CompletedBlock, Evaluator
from survboot.estimands.estimand import Estimand
from survboot.statistics.totals import Count, Total


class FromReimputedTotals:
    """It computes a function of totals, in a block that the full sample's own chain completed."""

    needs_row_weights = True

    @staticmethod
    def applies(estimand: Estimand) -> bool:
        """Say whether it totals variables as they are, in fixed domains of one completed sample."""
        statistic = estimand.statistic
        if not statistic.function_of_totals or isinstance(statistic, Count):
            return False
        return not estimand.domains.varies and all(each.ndim == 1 for each in estimand.values)

    def __init__(self, estimand: Estimand, place: PlaceInTable, sums: "_TableSums") -> None:
        assert isinstance(estimand.statistic, Total)
        self.estimand = estimand
        self.statistic = estimand.statistic
        self.place = place
        self.sums = sums
        self.bytes_per_replicate = 32.0 * estimand.size + sums.bytes_per_replicate

    def __call__(self, completed: CompletedBlock) -> Array:
        by_table = completed.once(self.sums, partial(self.sums.totals, completed))
        totals = self.place.totals(by_table[self.place.table])
        return self.estimand.to_rows(self.statistic.combine(totals))


def sharing_totals(estimands: Iterable[Estimand], data: FullSample) -> dict[Estimand, Evaluator]:
    """Return an evaluator for each leaf of some estimands that this route serves.

    They serve any pass that runs steps of `data.chain` again, on the answers as they are.
    """
    leaves = [leaf for estimand in estimands for leaf in estimand.leaves()]
    places = places_in_tables(filter(FromReimputedTotals.applies, leaves))
    tables = dict.fromkeys(place.table for place in places.values())
    sums = _TableSums(list(tables), data)
    return {each: FromReimputedTotals(each, place, sums) for each, place in places.items()}


class _GapsInTable(NamedTuple):
    """Where the gaps of one variable go in one table."""

    table: TotalsTable
    column: int
    cells: Partition  # Its "rows" are places among the variable's gaps.


class _VaryingVariable(NamedTuple):
    """A variable that differs between replicates, with the tables that total it."""

    in_full_sample: Array
    gaps: Array | None  # The rows that can differ, or None if all can.
    tables: list[_GapsInTable]


class _Answers(NamedTuple):
    """The sums of a table's columns over the rows that are the same in every replicate."""

    columns: list[int]
    sums: CellSums


class _TableSums:
    """It gives the totals of some tables in a completed block."""

    def __init__(self, tables: Sequence[TotalsTable], data: FullSample) -> None:
        self._tables = tables
        self._variables: dict[str, _VaryingVariable] = {}
        self._answers: dict[TotalsTable, _Answers] = {}
        for table in tables:
            self._add(table, data)
        cell_count = sum(table.cells.count * len(table.keys) for table in tables)
        self.bytes_per_replicate = 8.0 * cell_count + 24.0 * data.sample.size
        self.bytes_per_replicate += sum(a.sums.bytes_per_replicate for a in self._answers.values())

    def _add(self, table: TotalsTable, data: FullSample) -> None:
        """Split each of a table's columns into its answers and its gaps."""
        cells = table.cells
        gaps_of_column: dict[int, Array | None] = {}
        for key, column in table.keys.items():
            if not isinstance(key, VariableKey) or key.name not in data.completed:
                gaps_of_column[column] = None
                continue
            is_gap = _rows_that_can_differ(key.name, data)
            if key.name not in self._variables:
                gaps = None if is_gap is None else np.flatnonzero(is_gap)
                values = data.completed[key.name].values
                self._variables[key.name] = _VaryingVariable(values, gaps, [])
            gap_cells = cells if is_gap is None else _gaps_by_cell(is_gap, cells)
            self._variables[key.name].tables.append(_GapsInTable(table, column, gap_cells))
            if is_gap is not None:
                gaps_of_column[column] = is_gap

        def without_gaps(entries: Array) -> list[Array]:
            features = table.features(entries)
            rows = cells.rows[entries]
            return [
                features[column] if is_gap is None else np.where(is_gap[rows], 0, features[column])
                for column, is_gap in gaps_of_column.items()
            ]

        if gaps_of_column:
            sums = CellSums(cells.rows, cells.cells, cells.count, without_gaps, None)
            self._answers[table] = _Answers(list(gaps_of_column), sums)

    def totals(self, completed: CompletedBlock) -> dict[TotalsTable, Array]:
        """Return each table's totals (replicates, columns, cells), NaN where a value is missing."""
        block = completed.block
        totals = {
            table: np.zeros((block.size, len(table.keys), table.cells.count))
            for table in self._tables
        }
        for table, answers in self._answers.items():
            totals[table][:, answers.columns] = block.totals(answers.sums).swapaxes(1, 2)

        for name, variable in self._variables.items():
            weights = block.weights
            values = completed.values.get(name, variable.in_full_sample)
            if variable.gaps is not None:
                weights = weights.take(variable.gaps, axis=-1)
                values = values.take(variable.gaps, axis=-1)
            weighted = weights * values
            for table, column, cells in variable.tables:
                totals[table][:, column] += cells.sums(cells.pick(weighted))
        return totals


def _rows_that_can_differ(name: str, data: FullSample) -> Array | None:
    """Mark the rows in which a replicate can change a variable, or return None if all are such."""
    steps = [step for step in data.chain if name in step.outputs]
    if len(steps) != 1 or not isinstance(steps[0], SingleImputation):
        return None
    imputed = steps[0].imputed
    if imputed.decided_by_imputation:
        return None
    return imputed.status.gaps[name]


def _gaps_by_cell(is_gap: Array, cells: Partition) -> Partition:
    """Return the gaps that lie in each cell, by their places among all gaps."""
    entries = np.flatnonzero(is_gap.take(cells.rows))
    place_of_row = np.cumsum(is_gap) - 1
    return Partition(place_of_row[cells.rows[entries]], cells.cells[entries], cells.count)
