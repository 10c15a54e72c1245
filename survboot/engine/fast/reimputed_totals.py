"""A quick route for the totals, means and ratios of variables that are imputed again.

Only a variable's gaps take other values in a replicate. The answers' part of all totals is one
matrix product for each table (`total_tables.py`), and only the gaps are summed row by row. A
derived variable may differ in any row, so all its rows count as gaps here.

The gaps are summed by steps that stand in the chain, each right after its variable is made. A block
then need not hold all the variables at once.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.cell_sums import CellSums
from survboot.arrays.layers import Layers
from survboot.arrays.partition import Partition
from survboot.chain.full_sample import FullSample
from survboot.chain.single_imputation import SingleImputation
from survboot.chain.step import ChainState, ChainStep, StepOutput, steps_behind
from survboot.engine.fast.per_unit import ValuesPerUnit, of_units
from survboot.engine.fast.total_tables import (
    ONES,
    PlaceInTable,
    TotalsTable,
    VariableKey,
    places_in_tables,
)
from survboot.engine.pipeline import CompletedBlock, Evaluator
from survboot.estimands.estimand import Estimand
from survboot.statistics.totals import Count, Total

# The name under which the chain hands on the gaps' totals, as (replicates × places). Each table has
# a stretch of places, column after column. The null character keeps it apart from any variable's.
GAP_TOTALS = "\0totals of the gaps"


class ReimputedTotals:
    """The tables of some estimands, for any pass that runs the chain of `data` on the same answers.

    `evaluators` holds one for each leaf that this route serves. Their pass must run the steps that
    `among` gives, and keep `GAP_TOTALS`. `per_unit` has the variables that it computes by unit.
    """

    def __init__(self, estimands: Iterable[Estimand], data: FullSample) -> None:
        leaves = [leaf for estimand in estimands for leaf in estimand.leaves()]
        places = places_in_tables(filter(FromReimputedTotals.applies, leaves))
        tables = list(dict.fromkeys(place.table for place in places.values()))
        sizes = [len(table.keys) * table.cells.count for table in tables]
        self._place_count = sum(sizes)

        varying = [name for leaf in leaves for name in leaf.varying]
        self.per_unit = ValuesPerUnit(steps_behind(data.chain, varying))
        self._steps: dict[str, _SumOfGaps | _SumOfUnits] = {}
        starts = np.cumsum([0, *sizes]).tolist()
        sums = {table: self._split(table, start, data) for table, start in zip(tables, starts)}
        self.evaluators: dict[Estimand, Evaluator] = {}
        memory = 16.0 * self._place_count + sum(each.bytes_per_replicate for each in sums.values())
        for leaf, place in places.items():
            self.evaluators[leaf] = FromReimputedTotals(leaf, place, sums[place.table], memory)

    def among(self, steps: Sequence[ChainStep]) -> list[ChainStep]:
        """Return some steps, with the sum of each variable's gaps after the last that makes it."""
        waiting = {step.varying_inputs[0]: step for step in self._steps.values()}
        backwards: list[ChainStep] = []
        for step in reversed(self.per_unit.in_place_of(steps)):
            backwards += [waiting.pop(name) for name in step.outputs if name in waiting]
            backwards.append(step)
        assert not waiting
        return backwards[::-1]

    def _split(self, table: TotalsTable, start: int, data: FullSample) -> "_TableSums":
        """Hand the gaps of a table's columns to the steps, and return the sums of the rest."""
        cells = table.cells
        left_out: dict[int, Array | None] = {}  # For each column that has answers, its gaps.
        for key, column in table.keys.items():
            if not isinstance(key, VariableKey) or key.name not in data.completed:
                left_out[column] = None
                continue
            step = self._step_of(key.name, data)
            step.add_cells(cells, start + column * cells.count)
            if step.is_gap is not None:
                left_out[column] = step.is_gap

        def without_gaps(entries: Array) -> list[Array]:
            features = table.features(entries)
            rows = cells.rows[entries]
            return [
                features[column] if is_gap is None else np.where(is_gap[rows], 0, features[column])
                for column, is_gap in left_out.items()
            ]

        shape = (len(table.keys), cells.count)
        names = [key.name for key in table.keys if isinstance(key, VariableKey)]
        if self.per_unit.units.keys() & names and list(left_out) == [table.keys.get(ONES)]:
            return _TableSums(start, shape, list(left_out), None, cells)
        answers = None
        if left_out:
            answers = CellSums(cells.rows, cells.cells, cells.count, without_gaps, None)
        return _TableSums(start, shape, list(left_out), answers)

    def _step_of(self, name: str, data: FullSample) -> "_SumOfGaps | _SumOfUnits":
        if name not in self._steps and name in self.per_unit.units:
            self._steps[name] = _SumOfUnits(name, self.per_unit.units[name], self._place_count)
        elif name not in self._steps:
            self._steps[name] = _SumOfGaps(name, data, self._place_count)
        return self._steps[name]


class _SumOfGaps(ChainStep):
    """It totals the gaps of one variable in each table that has it."""

    outputs = (GAP_TOTALS,)

    def __init__(self, name: str, data: FullSample, place_count: int) -> None:
        self.name = name
        self.varying_inputs = (name, GAP_TOTALS)
        self.is_gap = _rows_that_can_differ(name, data)
        self._gaps = None if self.is_gap is None else np.flatnonzero(self.is_gap)
        self._place_count = place_count
        # By the place of a column's first cell. The "rows" are places among the variable's gaps.
        self._gaps_by_cell: dict[int, Partition] = {}

    def add_cells(self, cells: Partition, first_place: int) -> None:
        """Have the gaps totalled in some cells, whose totals stand from a place on."""
        if self.is_gap is not None:
            entries = np.flatnonzero(self.is_gap.take(cells.rows))
            place_of_row = np.cumsum(self.is_gap) - 1
            cells = Partition(place_of_row[cells.rows[entries]], cells.cells[entries], cells.count)
        self._gaps_by_cell[first_place] = cells

    def apply(self, state: ChainState) -> StepOutput:
        """Write its totals beside those of the earlier variables. A missing value gives NaN."""
        totals = state.values.get(GAP_TOTALS)
        if totals is None:
            totals = np.zeros((state.block.size, self._place_count))
        weights = state.block.weights
        values = state.values[self.name]
        if self._gaps is not None:
            weights = weights.take(self._gaps, axis=-1)
            values = values.take(self._gaps, axis=-1)
        weighted = weights * values
        for first, cells in self._gaps_by_cell.items():
            totals[:, first : first + cells.count] = cells.sums(cells.pick(weighted))
        return StepOutput({GAP_TOTALS: totals})


class _SumOfUnits(ChainStep):
    """It totals a variable that is computed by unit, in each table that has it."""

    outputs = (GAP_TOTALS,)
    is_gap = None

    def __init__(self, name: str, units: Layers, place_count: int) -> None:
        self.name = name
        self.varying_inputs = (of_units(name), GAP_TOTALS)
        self._units = units
        self._place_count = place_count
        self._cells_and_units: dict[int, tuple[Partition, Array]] = {}

    def add_cells(self, cells: Partition, first_place: int) -> None:
        """Have the variable totalled in some cells, whose totals stand from a place on."""
        self._cells_and_units[first_place] = cells, cells.pick(self._units.place_of_row)

    def apply(self, state: ChainState) -> StepOutput:
        """Write its totals beside those of the earlier variables. A missing value gives NaN."""
        totals = state.values.get(GAP_TOTALS)
        if totals is None:
            totals = np.zeros((state.block.size, self._place_count))
        for first, (cells, unit_of_entry) in self._cells_and_units.items():
            weighted = state.values[of_units(self.name)].take(unit_of_entry, axis=1, mode="wrap")
            weighted *= _weights_of_entries(state.block, cells)
            totals[:, first : first + cells.count] = cells.sums(weighted)
        return StepOutput({GAP_TOTALS: totals})


def _weights_of_entries(block: Block, cells: Partition) -> Array:
    return block.once((cells, "weights"), lambda: cells.pick(block.weights))


def _rows_that_can_differ(name: str, data: FullSample) -> Array | None:
    """Mark the rows in which a replicate can change a variable, or return None if all are such."""
    steps = [step for step in data.chain if name in step.outputs]
    if len(steps) != 1 or not isinstance(steps[0], SingleImputation):
        return None
    imputed = steps[0].imputed
    if imputed.decided_by_imputation:
        return None
    return imputed.status.gaps[name]


class _TableSums(NamedTuple):
    """Where a table's gaps stand in `GAP_TOTALS`, and the sums of its answers."""

    start: int
    shape: tuple[int, int]  # columns × cells
    columns_with_answers: list[int]
    answers: CellSums | None
    # In place of `answers`, where only the weights are summed and a step picks those anyway.
    cells_of_weights: Partition | None = None

    @property
    def bytes_per_replicate(self) -> float:
        """The memory that the answers' sums take."""
        if self.cells_of_weights is not None:
            return 8.0 * len(self.cells_of_weights)
        return 0 if self.answers is None else self.answers.bytes_per_replicate

    def totals(self, completed: CompletedBlock) -> Array:
        """Return the totals of its answers and its gaps together: (replicates, columns, cells)."""
        totals = np.zeros((completed.block.size, *self.shape))
        if GAP_TOTALS in completed.values:
            places = slice(self.start, self.start + totals[0].size)
            totals += completed.values[GAP_TOTALS][:, places].reshape(totals.shape)
        if self.answers is not None:
            of_answers = completed.block.totals(self.answers)
            totals[:, self.columns_with_answers] += of_answers.swapaxes(1, 2)
        if (cells := self.cells_of_weights) is not None:
            weights = _weights_of_entries(completed.block, cells)
            totals[:, self.columns_with_answers] = cells.sums(weights)[:, None]
        return totals


class FromReimputedTotals:
    """It computes a function of totals from the sums of its table."""

    needs_row_weights = True

    @staticmethod
    def applies(estimand: Estimand) -> bool:
        """Say whether it totals variables as they are, in fixed domains of one completed sample."""
        statistic = estimand.statistic
        if not statistic.function_of_totals or isinstance(statistic, Count):
            return False
        return not estimand.domains.varies and all(each.ndim == 1 for each in estimand.values)

    def __init__(
        self, estimand: Estimand, place: PlaceInTable, sums: _TableSums, bytes_of_tables: float
    ) -> None:
        assert isinstance(estimand.statistic, Total)
        self.estimand = estimand
        self.statistic = estimand.statistic
        self.place = place
        self.sums = sums
        self.bytes_per_replicate = 32.0 * estimand.size + bytes_of_tables

    def __call__(self, completed: CompletedBlock) -> Array:
        of_table = completed.once(self.place.table, partial(self.sums.totals, completed))
        return self.estimand.to_rows(self.statistic.combine(self.place.totals(of_table)))
