"""What weight at any value y would do to a statistic, whether or not its cell holds that value.

That is its *influence* u(y). The estimator `donor-weights` needs it, since a donor may come from
outside the domain. The weights that donors gain add up to 0, so u is given only up to a constant:

    u(y) = Σ height × (y − origin)^power × 1[y ≤ cut]

The sum runs over a result's *steps*. A share or a quantile has one or two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import NoDerivative
from survboot.arrays.partition import Partition, renumber_pairs
from survboot.arrays.solve import divide
from survboot.statistics.bands import Band, BandedStatistic, just_below
from survboot.statistics.inequality import Gini
from survboot.statistics.moments import PopulationVariance
from survboot.statistics.statistic import Statistic
from survboot.statistics.totals import Count


class Steps(NamedTuple):
    """Steps of one power. The three arrays run over them, and broadcast against each other."""

    results: Array  # The result that each belongs to. A cell's terms stand together.
    cuts: Array
    heights: Array
    power: int = 0
    origin: float = 0


def influence_of(
    statistic: Statistic, cells: Partition, weights: Array, values: Sequence[Array], most: int
) -> list[Steps]:
    """Return the steps of a statistic of one variable, with any threshold held still.

    The arrays are those of `Statistic.derivatives`. The Gini coefficient has a step at each entry,
    and `most` is the number of cuts that they may have.
    """
    if isinstance(statistic, BandedStatistic):
        return _of_bands(statistic.bands(cells, weights, values))
    if isinstance(statistic, Count):
        return _of_levels(statistic, cells, weights)
    if isinstance(statistic, Gini):
        return _of_gini(statistic, cells, weights, values[0], most)
    if isinstance(statistic, PopulationVariance):
        return _of_variance(statistic, cells, weights, values[0])
    raise NoDerivative("it has no derivative by the weights of donors")


def _of_bands(bands: Sequence[Band]) -> list[Steps]:
    """A band is a step up to its upper end, less one up to its lower end."""
    cells, terms = bands[0].slopes.shape
    results = np.arange(cells * terms).reshape(cells, terms)
    steps = []
    for power in (0, 1):
        its_bands = [band for band in bands if band.sums_values == bool(power)]
        if not its_bands:
            continue
        ends = [band.upper for band in its_bands] + [band.lower for band in its_bands]
        cuts = np.array([np.broadcast_to(end, cells) for end in ends])
        slopes = np.array([band.slopes for band in its_bands])
        steps.append(Steps(results, cuts[..., None], np.vstack([slopes, -slopes]), power))
    return steps


def _of_levels(statistic: Count, cells: Partition, weights: Array) -> list[Steps]:
    """A level's count has u = 1[y = level], and its proportion has that over Σw."""
    levels = statistic.levels
    results = np.arange(cells.count * len(levels)).reshape(cells.count, -1)
    height = divide(1, cells.sums(weights)) if statistic.shares else np.ones(cells.count)
    cuts = np.array([levels, just_below(levels)])
    return [Steps(results, cuts[:, None], np.array([height, -height])[..., None])]


def _of_variance(
    statistic: PopulationVariance, cells: Partition, weights: Array, y: Array
) -> list[Steps]:
    """A variance or an SD has a multiple of (y − ȳ)². An origin amid the values saves digits."""
    scale = statistic.derivatives(cells, weights, [y], [False]).of_terms[:, 0, 0]
    origin = float(y.mean())
    mean = divide(cells.dot(weights, y - origin), cells.sums(weights))
    results = np.arange(cells.count)
    everywhere = np.full(1, np.inf)
    return [
        Steps(results, everywhere, scale, 2, origin),
        Steps(results, everywhere, -2 * mean * scale, 1, origin),
    ]


def _of_gini(
    statistic: Gini, cells: Partition, weights: Array, incomes: Array, most: int
) -> list[Steps]:
    """With max(y, yᵢ) = y + (yᵢ − y) 1[y ≤ yᵢ], the derivative in `Gini.derivatives` becomes

        u(y) = (2 Σ wᵢ (yᵢ − y) 1[y ≤ yᵢ] + (1 − G) W y) / (W Y)

    Where there are more than `most` entries, neighbouring incomes share one cut, at their mean.
    That leaves u as it is outside their own range, and nearly so within it. All cells have the same
    cuts, so that they need the same few sums over donors.
    """
    total_weight = cells.sums(weights)
    scale = divide(1, total_weight * cells.dot(weights, incomes))
    gini = statistic.compute(cells, weights, [incomes])[:, 0]

    rank = np.empty(len(cells), np.intp)
    rank[np.argsort(incomes, kind="stable")] = np.arange(len(cells))
    groups = min(most, len(cells))
    group = rank * groups // len(cells)
    step, keys = renumber_pairs(cells.cells, cells.count, group, groups)
    cell, group_of_step = np.divmod(keys, groups)
    cuts = (np.bincount(group, incomes) / np.bincount(group))[group_of_step]
    weight = np.bincount(step, weights)
    income = np.bincount(step, weights * incomes)
    return [
        Steps(cell, cuts, 2 * scale[cell] * income),
        Steps(cell, cuts, -2 * scale[cell] * weight, 1),
        Steps(np.arange(cells.count), np.full(1, np.inf), (1 - gini) * total_weight * scale, 1),
    ]
