"""The derivatives of an estimand that is computed from rows: by their weights, and their values."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import (
    WEIGHT,
    Derivative,
    NoDerivative,
    Quantity,
    Sparse,
    cells_by_rows,
    sparse_matrix,
    within_cells,
)
from survboot.arrays.partition import Partition
from survboot.chain.step import LinearisationPoint
from survboot.statistics.level_derivatives import derivatives_of_levels
from survboot.statistics.statistic import EntrySlopes
from survboot.statistics.totals import Count

if TYPE_CHECKING:
    from survboot.estimands.estimand import Estimand


def derivatives_from_rows(estimand: "Estimand", point: LinearisationPoint) -> list[Derivative]:
    """Return the derivatives that lead to an estimand's results, whose name is the estimand."""
    _refuse_moving_domains(estimand, point)
    weights = point.block.weights[0]
    statistic = estimand.statistic
    sums = Quantity(f"the sums of {estimand.key}")
    if isinstance(statistic, Count) and not (statistic.fractional or estimand.name in point.moving):
        cells, (values,) = entries_in_full_sample(estimand)
        of_terms, by_weight = derivatives_of_levels(statistic, cells, weights, values)
        of_sums = Derivative(sums, {WEIGHT: by_weight})
    else:
        of_terms, by = _of_any_statistic(estimand, point)
        of_sums = Derivative(sums, by)
    return [of_sums, *with_comparisons(estimand, {sums: of_terms}, weights)]


def _of_any_statistic(
    estimand: "Estimand", point: LinearisationPoint
) -> tuple[Sparse, dict[Hashable, Sparse]]:
    """Return the derivative of the domains' results by their sums, and those of the sums."""
    weights = point.block.weights[0]
    cells, values = entries_in_full_sample(estimand)
    is_empty = cells.sizes == 0
    entry_weights = cells.pick(weights)
    if is_empty.any():
        # As in `Estimand.over_domains`, an empty domain gets one entry without weight.
        cells = _with_fillers(cells, estimand.cells.rows[0])
        values = [np.nan_to_num(cells.pick(each)) for each in estimand.completed]
        entry_weights = np.where(cells.spread(is_empty), 0, cells.pick(weights))

    moves = [name in point.moving for name in estimand.names]
    if estimand.threshold:
        line_of_row = np.zeros(len(weights), np.intp)
        line_of_row[estimand.cells.rows] = estimand.line_of_entry
        line_of_entry = cells.pick(line_of_row)
        values.append(estimand.threshold.evaluate(weights, {}).take(line_of_entry))
        moves.append(True)
    try:
        slopes = estimand.statistic.derivatives(cells, entry_weights, values, moves)
    except NoDerivative as obstacle:
        raise NoDerivative(f"{estimand.key}: {obstacle}") from None

    by: dict[Hashable, Sparse] = {WEIGHT: cells_by_rows(cells, slopes.by_weight, len(weights))}
    for name, by_value in zip(estimand.names, slopes.by_values):
        if by_value is not None and name in point.moving:
            matrix = cells_by_rows(cells, by_value, len(weights))
            by[name] = by[name] + matrix if name in by else matrix  # A variable may stand twice.
    if estimand.threshold:
        by[estimand.threshold] = _by_lines(slopes, cells, line_of_entry, estimand.threshold.size)
    # A filler has no weight in any replicate, so nothing moves the result of an empty domain.
    of_terms = np.where(is_empty[:, None, None], 0, slopes.of_terms)
    return within_cells(of_terms, cell_by_cell=True), by


def _with_fillers(cells: Partition, row: int) -> Partition:
    """Return the cells with one row as the entry of each empty one."""
    empty = np.flatnonzero(cells.sizes == 0)
    rows = np.append(cells.rows, np.full(len(empty), row))
    return Partition(rows, np.append(cells.cells, empty), cells.count)


def _refuse_moving_domains(estimand: "Estimand", point: LinearisationPoint) -> None:
    for name in estimand.domains.varying_columns:
        if name in point.moving:
            raise NoDerivative(
                f"{estimand.key}: its domains rest on `{name}`, which differs between replicates"
            )


def entries_in_full_sample(estimand: "Estimand") -> tuple[Partition, list[Array]]:
    """Return the rows of each domain in the full sample, and each variable's values there."""
    if not estimand.domains.varies:
        return estimand.cells, list(estimand.values)
    domain = estimand.domains.of_entries({})
    inside = domain >= 0
    cells = Partition(estimand.cells.rows[inside], domain[inside], estimand.domains.count)
    return cells, [cells.pick(values) for values in estimand.completed]


def _by_lines(slopes: EntrySlopes, cells: Partition, line_of_entry: Array, lines: int) -> Sparse:
    """Return the derivative of the cells' sums by the thresholds that their entries have."""
    by_threshold = np.array(slopes.by_values[-1])
    sum_of_entry = np.arange(len(by_threshold))[:, None] * cells.count + cells.cells
    shape = (len(by_threshold) * cells.count, lines)
    return sparse_matrix(by_threshold, sum_of_entry, line_of_entry, shape)


def with_comparisons(
    estimand: "Estimand", of_domains: dict[Hashable, Sparse], weights: Array
) -> list[Derivative]:
    """Return the derivatives that lead to all result rows, given those of the domains' own rows.

    `weights` are the full sample's.
    """
    domains = estimand.domains
    if not len(domains.compared):
        return [Derivative(estimand, of_domains)]
    terms = len(estimand.statistic.terms)
    own_rows = np.arange(domains.count * terms).reshape(domains.count, terms)
    comparisons = np.arange(own_rows.size, estimand.size).reshape(-1, terms)
    estimates = estimand.evaluate(weights, {})[own_rows]
    by_compared, by_baseline = estimand.gradients(estimates)
    # A comparison whose baseline the sample lacks is undefined, and rests on no other domain.
    lacks_baseline = domains.baseline_domains[:, None] < 0
    by_compared = np.where(lacks_baseline, np.nan, by_compared)
    by_baseline = np.where(lacks_baseline, 0, by_baseline)

    shape = (estimand.size, own_rows.size)
    matrix = sparse_matrix(np.ones(1), own_rows, own_rows, shape)
    matrix += sparse_matrix(by_compared, comparisons, own_rows[domains.compared], shape)
    matrix += sparse_matrix(by_baseline, comparisons, own_rows[domains.baseline_domains], shape)
    in_domains = Quantity(f"the domains' results of {estimand.key}")
    return [Derivative(in_domains, of_domains), Derivative(estimand, {in_domains: matrix})]
