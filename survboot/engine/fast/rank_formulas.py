"""The statistics of ranks, from cells that are sorted already. See `shared_sort.py`.

Each function gives what the statistic's own `compute` gives, as (samples, cells, terms). `line`
holds the poverty line of each cell (samples × cells), where the statistic has one.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.arrays.sorted_cells import SortedCells
from survboot.statistics.inequality import QUINTILES, Gini, QuintileShare, sum_of_incomes
from survboot.statistics.poverty import MedianOfPoor, PovertyGap, PovertyLine, PovertyRate
from survboot.statistics.quantiles import QUANTILE_MARGIN, DistributionFunction, Quantile
from survboot.statistics.statistic import Statistic


def _quantiles_at(shares: Sequence[float], entries: SortedCells) -> Array:
    return entries.first_to_reach([share - QUANTILE_MARGIN for share in shares], entries.total)


def _quantiles(statistic: Quantile, entries: SortedCells, line: Array) -> Array:
    return _quantiles_at(statistic.probabilities, entries)


def _shares_up_to_cuts(statistic: DistributionFunction, entries: SortedCells, line: Array) -> Array:
    # No value lies at or below a cut that is NaN.
    cuts = np.where(np.isnan(statistic.cuts), -np.inf, statistic.cuts)
    shape = entries.total.shape
    weights = [entries.weight_below(np.broadcast_to(cut, shape), True) for cut in cuts.T]
    return divide(np.stack(weights, axis=-1), entries.total[..., None])


def _poverty_rate(statistic: Statistic, entries: SortedCells, line: Array) -> Array:
    return divide(entries.weight_below(line), entries.total)[..., None]


def _poverty_line(statistic: Statistic, entries: SortedCells, line: Array) -> Array:
    return np.where(entries.total != 0, line, np.nan)[..., None]


def _median_of_poor(statistic: Statistic, entries: SortedCells, line: Array) -> Array:
    # The poor come first in their cell, so its running sum is theirs too.
    return entries.first_to_reach([0.5 - QUANTILE_MARGIN], entries.weight_below(line))


def _poverty_gap(statistic: Statistic, entries: SortedCells, line: Array) -> Array:
    return 1 - divide(_median_of_poor(statistic, entries, line), line[..., None])


def _gini(statistic: Statistic, entries: SortedCells, line: Array) -> Array:
    """G = Σ w y (2C − w) / (Σ w · Σ w y) − 1. The sums before and after an entry add to 2C − w."""
    cells = entries.cells
    weighted_incomes = entries.weighted_values
    twice_midpoints = entries.running[:, 1:] + entries.running[:, :-1]
    if cells.count > 1:
        twice_midpoints -= cells.spread(2 * entries.before_cell)
    numerator = cells.dot(weighted_incomes, twice_midpoints)
    total_income = sum_of_incomes(weighted_incomes, cells.sums)
    return (divide(numerator, entries.total * total_income) - 1)[..., None]


def _quintile_share(statistic: Statistic, entries: SortedCells, line: Array) -> Array:
    quintiles = _quantiles_at(QUINTILES, entries)
    end_of_bottom = entries.ranks.places_after(quintiles[..., 0], with_equal=True)
    first_of_top = entries.ranks.places_after(quintiles[..., 1], with_equal=True)
    income_of_top = entries.sums_between(first_of_top, entries.ends, entries.weighted_values)
    sums_of_bottom = partial(entries.sums_between, entries.cells.starts, end_of_bottom)
    income_of_bottom = sum_of_incomes(entries.weighted_values, sums_of_bottom)
    return np.where(entries.total > 0, divide(income_of_top, income_of_bottom), np.nan)[..., None]


FORMULAS: dict[type[Statistic], Callable[[Any, SortedCells, Array], Array]] = {
    Quantile: _quantiles,
    DistributionFunction: _shares_up_to_cuts,
    PovertyRate: _poverty_rate,
    PovertyLine: _poverty_line,
    MedianOfPoor: _median_of_poor,
    PovertyGap: _poverty_gap,
    Gini: _gini,
    QuintileShare: _quintile_share,
}
