"""Find the quantiles at which the values are heaped.

A quantile is heaped if 5 or more rows hold it, and over half of the replicates repeat it. A
linearised row has no replicates, so the chance of a repeat is taken from a normal distribution.

Each result here runs over an estimand's domains and terms, without its comparisons.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.solve import divide
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.statistics.quantiles import SAME_VALUE
from survboot.variance.row_variances import RowVariances

LEAST_HEAP = 5  # Rows that hold one value.
_MIDDLE_HALF = 1.35  # The width of the middle half of a normal distribution, in its SDs.


def rows_of_domains(tabulation: Tabulation, estimand: Estimand) -> slice:
    """Return an estimand's result rows, without those of its comparisons."""
    start = tabulation.rows[estimand].start
    return slice(start, start + estimand.domains.count * len(estimand.statistic.terms))


def heaped_in_replicates(
    estimand: Estimand, tabulation: Tabulation, figures: RowVariances
) -> Array:
    """Mark the heaped quantiles, by counting the replicates that repeat them."""
    rows = rows_of_domains(tabulation, estimand)
    repeats = np.isclose(figures.replicates[:, rows], figures.estimate[rows], SAME_VALUE, 0)
    return _held_by_many(repeats.mean(axis=0) > 0.5, estimand, tabulation, figures)


def heaped_by_share(
    estimand: Estimand, tabulation: Tabulation, figures: RowVariances, share: Array, se: Array
) -> Array:
    """Mark the heaped quantiles, given the share F up to each, and the SE of F.

    Let H be the share that the heap holds. The quantile at p stays while F − H < p ≤ F, and that
    has the chance Φ((F − p) / se) − Φ((F − H − p) / se).
    """
    from scipy.special import ndtr

    quantiles = figures.estimate[rows_of_domains(tabulation, estimand)]
    weights = tabulation.survey.full_sample.weights
    of_domain = sum_at_quantiles(estimand, quantiles, weights, reach=np.inf)
    heap = divide(sum_at_quantiles(estimand, quantiles, weights), of_domain)
    excess = share - np.tile(estimand.statistic.probabilities, estimand.domains.count)
    chance = ndtr(divide(excess, se, np.inf)) - ndtr(divide(excess - heap, se, -np.inf))
    return _held_by_many(chance > 0.5, estimand, tabulation, figures)


def heaped_by_own_se(estimand: Estimand, tabulation: Tabulation, figures: RowVariances) -> Array:
    """Mark the heaped quantiles, given the SE that their density gave them.

    Half of the repeats would fall within a stretch of 1.35 SEs. A heap is as wide as that if it
    holds half of the weight that lies within 1.35 SEs to either side of it.
    """
    rows = rows_of_domains(tabulation, estimand)
    quantiles = figures.estimate[rows]
    weights = tabulation.survey.full_sample.weights
    reach = _MIDDLE_HALF * np.sqrt(figures.variance[rows])
    nearby = sum_at_quantiles(estimand, quantiles, weights, np.nan_to_num(reach))
    holds_half = sum_at_quantiles(estimand, quantiles, weights) > nearby / 2
    return _held_by_many(holds_half & np.isfinite(reach), estimand, tabulation, figures)


def _held_by_many(
    is_repeated: Array, estimand: Estimand, tabulation: Tabulation, figures: RowVariances
) -> Array:
    rows = rows_of_domains(tabulation, estimand)
    heaped = is_repeated & (figures.df[rows] > 0)
    if heaped.any():
        has_weight = tabulation.survey.full_sample.has_weight
        heaped &= sum_at_quantiles(estimand, figures.estimate[rows], has_weight) >= LEAST_HEAP
    return heaped


def sum_at_quantiles(
    estimand: Estimand, quantiles: Array, weights: Array, reach: Array | float = 0
) -> Array:
    """Sum some weights over the rows at each quantile, or within some `reach` of it.

    The sums are averaged over the completed samples.
    """
    reach = reach + SAME_VALUE * np.abs(quantiles)
    by_domain = (estimand.domains.count, -1)
    kernel = partial(_sum_within_reach, quantiles.reshape(by_domain), reach.reshape(by_domain))
    return estimand.over_domains(kernel, weights, {}).reshape(-1, len(quantiles)).mean(axis=0)


def _sum_within_reach(
    quantiles: Array, reaches: Array, cells: Partition, weights: Array, values: Sequence[Array]
) -> Array:
    # Domains that imputed values decide stand once for each completed sample.
    samples = cells.count // len(quantiles)
    sums = []
    for quantile, reach in zip(np.tile(quantiles.T, samples), np.tile(reaches.T, samples)):
        is_near = np.abs(values[0] - cells.spread(quantile)) <= cells.spread(reach)
        sums.append(cells.sums(weights * is_near))
    return np.stack(sums, axis=-1)
