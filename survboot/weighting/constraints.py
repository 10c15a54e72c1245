"""The calibration columns x of the equations, and the cells of rows that get one adjustment.

With a `variance` v, the equations are Σ w g(xᵀλ / v) x = t. Write z = x / v, and they become

    Σ (w v) g(zᵀλ) z = t

which is a calibration without a variance, of the weights w v to the columns z. So a cell's weight
is its Σ w v, and its columns are z. A ratio estimator has z = 1, and thus one cell for each level.
"""

from dataclasses import dataclass

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition, first_positions, renumber
from survboot.design.coding import Coded, cross_codes
from survboot.design.units import unit_codes
from survboot.errors import SurvbootError, list_first
from survboot.spec import weighting as spec
from survboot.weighting.known_totals import (
    NOT_COUNTED,
    KnownTotals,
    complete_numbers,
    read_known_totals,
    require_constant,
    rows_that_meet,
)
from survboot.weighting.parts import NO_PART, CalibrationParts, MatrixEntries
from survboot.weighting.step import StepInput


@dataclass(frozen=True, eq=False)
class Constraints:
    """What a calibration must meet: a column for each level of a margin and each numeric total."""

    cells: Partition  # the rows that it calibrates, in cells whose rows get the same adjustment
    parts: CalibrationParts  # z, as a matrix of columns × cells for each part
    variance: Array | None  # v, by row of the sample; None if it is 1 throughout
    totals: Array  # t, by column
    names: list[tuple[str, str]]  # by column: the name of its margin, and its level
    rows_by_column: Array  # how many rows count toward each total

    def rows_by_part(self) -> Array:
        """Return the number of rows in each part."""
        return np.bincount(self.parts.of_cell, self.cells.sizes, self.parts.count)


def calibration_constraints(settings: spec.Calibrate, context: StepInput) -> Constraints:
    """Return a calibration's constraints, checked against the rows that it calibrates."""
    is_calibrated = rows_that_meet(settings.where, context.key, context.columns, context.has_weight)
    rows = np.flatnonzero(is_calibrated)
    margins = read_known_totals(settings, context, rows)
    totals = np.concatenate([margin.totals for margin in margins])
    names = []
    rows_by_level = []
    for margin in margins:
        names += [(margin.name, level) for level in margin.levels]
        rows_by_level.append(np.bincount(margin.level_codes - NOT_COUNTED)[1:])

    variance = _read_variance(settings, context, rows, margins)
    if settings.constant_within:
        cell_codes, cell_count = _household_codes(settings.constant_within, context, is_calibrated)
        # A household's x and v are the means of its rows', which gives all those rows one weight.
        # Its z is then Σ x / Σ v, to which each row adds its share.
        variance_sums = np.bincount(cell_codes, variance)[cell_codes]
        if variance is not None:
            variance = variance_sums / np.bincount(cell_codes)[cell_codes]
        entries = _entries(margins, np.arange(len(rows)), cell_codes, variance_sums)
    else:
        cell_codes, cell_count = _cell_codes(settings, margins, variance)
        # All rows of a cell have the same z, so its first row stands for it.
        first_rows = first_positions(cell_codes, cell_count)
        divisors = np.ones(cell_count) if variance is None else variance[first_rows]
        entries = _entries(margins, first_rows, np.arange(cell_count), divisors)

    variance_by_row = None
    if variance is not None:
        variance_by_row = np.ones(context.columns.size)
        variance_by_row[rows] = variance
    constraints = Constraints(
        cells=Partition(rows, cell_codes, cell_count),
        parts=CalibrationParts(entries, len(totals), cell_count, context.key),
        variance=variance_by_row,
        totals=totals,
        names=names,
        rows_by_column=np.concatenate(rows_by_level),
    )
    _refuse_columns_of_zeros(constraints, context.key)
    return constraints


def _read_variance(
    settings: spec.Calibrate, context: StepInput, rows: Array, margins: list[KnownTotals]
) -> Array | None:
    """Return v for each of the `rows`, or None without the key.

    A row that counts toward no total needs no v, unless it shares its weight with others.
    """
    name = settings.variance
    if name is None:
        return None
    key = f"{context.key}.variance"
    columns = context.columns
    is_needed = np.full(len(rows), bool(settings.constant_within))
    for margin in margins:
        is_needed |= margin.level_codes != NOT_COUNTED

    variance = np.ones(len(rows))
    variance[is_needed] = complete_numbers(name, key, columns, rows[is_needed])
    if (variance <= 0).any():
        not_positive = columns.among(rows[variance <= 0], context.has_weight)
        raise SurvbootError(
            f"{key}: `{name}` must be above 0, but is {columns.cells(name, not_positive)} in "
            f"{columns.describe(not_positive)}. Leave those rows as they are, with the step's "
            f"`where: {name} > 0`; or name a variable under `derive`, such as greatest({name}, 1)."
        )
    return variance


def _cell_codes(
    settings: spec.Calibrate, margins: list[KnownTotals], variance: Array | None
) -> tuple[Array, int]:
    """Return the cell of each row that is calibrated, and the number of cells."""
    row_count = len(margins[0].level_codes)
    only_counts_rows = all(margin.values is None for margin in margins)
    if not settings.weight_bounds and (only_counts_rows or variance is not None):
        # Rows that share their level in every margin, and their z, cannot be told apart.
        levels = [
            Coded(margin.level_codes - NOT_COUNTED, np.arange(len(margin.totals) + 1))
            for margin in margins
        ]
        codes, count = cross_codes(levels, row_count)
        if variance is None or _levels_settle_z(margins, variance, codes, count):
            return codes, count

    # Each row has values or bounds of its own, and so is a cell of its own.
    return np.arange(row_count), row_count


def _levels_settle_z(margins: list[KnownTotals], variance: Array, codes: Array, count: int) -> bool:
    """Say whether all rows with the same code have the same x / v in every margin."""
    first_with_code = first_positions(codes, count)[codes]
    for margin in margins:
        z = (1 if margin.values is None else margin.values) / variance
        if (z != z[first_with_code]).any():
            return False
    return True


def _entries(
    margins: list[KnownTotals], chosen: Array, cells: Array, divisors: Array
) -> list[MatrixEntries]:
    """Return, for each margin, what some rows add to the z of their `cells`: x over a divisor."""
    entries = []
    first_column = 0
    for margin in margins:
        levels = margin.level_codes[chosen]
        values = (1 if margin.values is None else margin.values[chosen]) / divisors
        is_entry = (levels != NOT_COUNTED) & (values != 0)
        columns = first_column + levels[is_entry]
        entries.append(MatrixEntries(columns, cells[is_entry], values[is_entry]))
        first_column += len(margin.totals)
    return entries


def _refuse_columns_of_zeros(constraints: Constraints, key: str) -> None:
    """Refuse a total other than 0 of a column that is 0 in all its rows."""
    out_of_reach = (constraints.parts.of_column == NO_PART) & (constraints.totals != 0)
    if out_of_reach.any():
        names = (constraints.names[column] for column in np.flatnonzero(out_of_reach))
        listed = list_first(f"`{name}` {level}" for name, level in names)
        raise SurvbootError(
            f"{key}: calibration cannot meet the totals of {listed}, since the variable is 0 in "
            "all their sampled rows. Merge such a level with another, or remove the total."
        )


def _household_codes(name: str, context: StepInput, is_calibrated: Array) -> tuple[Array, int]:
    """Return each calibrated row's unit under `constant_within`, and the number of those units.

    One adjustment gives a household one weight only if its rows have one before the step, in the
    full sample and in every replicate. Any other design is refused.
    """
    key = f"{context.key}.constant_within"
    rows = np.flatnonzero(context.has_weight)
    household, count = unit_codes((name,), key, context.stages, context.columns, rows)
    if not is_calibrated[rows].all():
        _refuse_split_households(name, context, household, is_calibrated[rows])
        household, households = renumber(household[is_calibrated[rows]], count)
        count = len(households)
        rows = np.flatnonzero(is_calibrated)

    weights = (context.ratio * context.sample.weights)[rows]
    subject = f"{key}: the weight before this step"
    require_constant(weights, subject, name, household, count, context.columns, rows)

    first_of_household = first_positions(household, count)[household]
    for stage in context.sample.stages:
        sampling_unit = stage.unit_of_row[rows]
        group_is_resampled = ~stage.take_all & (stage.fraction_above > 0)
        is_resampled = group_is_resampled[stage.group[sampling_unit]]
        apart_from_first = sampling_unit != sampling_unit[first_of_household]
        if (is_resampled & apart_from_first).any():
            raise SurvbootError(
                f"{key}: the rows of one `{name}` are sampled separately, so replicates give "
                f"them different weights. Make `{name}` the `id` of the last stage."
            )
    return household, count


def _refuse_split_households(
    name: str, context: StepInput, household: Array, is_calibrated: Array
) -> None:
    """Refuse a `where` that takes part of a household. Both arrays cover the rows with a weight."""
    has_calibrated_row = np.bincount(household, is_calibrated) > 0
    left_out = has_calibrated_row[household] & ~is_calibrated
    if left_out.any():
        rows = context.columns.among(
            np.flatnonzero(context.has_weight)[left_out], context.has_weight
        )
        raise SurvbootError(
            f"{context.key}.where: it leaves out {context.columns.describe(rows)}, but takes "
            f"others of the same `{name}`, which must share their weight. Move the `where` to the "
            "margins, so that it only says which rows count toward the totals."
        )
