"""Eurostat's indicators of inequality, as plain numbers and not in percent."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.solve import divide
from survboot.arrays.unlocked import dots, running_sums
from survboot.statistics.bands import Band, BandedStatistic, refuse_moving_values
from survboot.statistics.quantiles import SAME_VALUE, Quantile, crossings, density_at, over_sorted
from survboot.statistics.statistic import EntrySlopes, Statistic, Subject

QUINTILES = (0.2, 0.8)


class _InequalityMeasure(Statistic):
    """A statistic of the incomes in each cell, taken in ascending order."""

    ranked = True
    rests_on_scatter = True
    working_arrays = 8

    def wants_sorted(self, cells: Partition) -> bool:
        return True


class Gini(_InequalityMeasure):
    """The Gini coefficient, which is 0 where all incomes are equal."""

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        return over_sorted(cells, weights, values[0], _gini)

    def derivatives(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """G + 1 is Σᵢ Σⱼ wᵢ wⱼ max(yᵢ, yⱼ) / (W Y), with W = Σ w and Y = Σ w y. So

        ∂G/∂wᵢ = (2 Σⱼ wⱼ max(yᵢ, yⱼ) − (G + 1) (Y + W yᵢ)) / (W Y)
        """
        refuse_moving_values(moves)
        incomes = values[0]
        total_weight = cells.sums(weights)
        total_income = cells.dot(weights, incomes)
        sums_of_larger = _sums_of_larger(cells, weights, incomes)
        scale = divide(1, total_weight * total_income)
        gini_plus_one = cells.dot(weights, sums_of_larger) * scale
        of_denominator = cells.spread(total_income) + cells.spread(total_weight) * incomes
        by_weight = 2 * sums_of_larger - cells.spread(gini_plus_one) * of_denominator
        return EntrySlopes(scale[:, None, None], [by_weight], [None])


def _sums_of_larger(cells: Partition, weights: Array, incomes: Array) -> Array:
    """Return Σⱼ wⱼ max(yᵢ, yⱼ) for each entry i, with j running over its cell."""
    sums = np.empty(len(cells))
    for bucket in cells.padded:
        order = np.argsort(incomes[bucket.entries], axis=-1, kind="stable")
        entries = np.take_along_axis(bucket.entries, order, axis=-1)
        is_real = np.take_along_axis(bucket.real, order, axis=-1)
        y = incomes[entries]
        w = weights[entries] * is_real
        income_so_far = running_sums(w * y)
        income_above = income_so_far[:, -1:] - income_so_far
        sums[entries[is_real]] = (y * running_sums(w) + income_above)[is_real]
    return sums


def sum_of_incomes(weighted_incomes: Array, add_up: Callable[[Array], Array]) -> Array:
    """Return Σ w y, and exactly 0 where debts cancel the incomes, so that no rounding divides."""
    total = add_up(weighted_incomes)
    if weighted_incomes.min() >= 0:
        return total
    return np.where(np.abs(total) <= SAME_VALUE * add_up(np.abs(weighted_incomes)), 0, total)


def _gini(incomes: Array, weights: Array) -> Array:
    """Return the Gini coefficient (…, 1) of sorted incomes (…, entries).

        G = Σ w y (2C − w) / (Σ w · Σ w y) − 1

    An entry has the income y and the weight w, and C is the sum of the weights up to and including
    its own.
    """
    weighted_incomes = weights * incomes
    cumulative_weights = running_sums(weights)
    total_weight = cumulative_weights[..., -1]
    total_income = sum_of_incomes(weighted_incomes, partial(np.sum, axis=-1))
    numerator = dots(weighted_incomes, 2 * cumulative_weights - weights)
    gini = divide(numerator, total_weight * total_income) - 1
    return gini[..., None]


class QuintileShare(_InequalityMeasure, BandedStatistic):
    """The income quintile share ratio S80/S20: the top fifth's income over the bottom fifth's."""

    smooth = False

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        return over_sorted(cells, weights, values[0], _quintile_share)

    def bands(self, cells: Partition, weights: Array, values: Sequence[Array]) -> list[Band]:
        """The ratio is T / B. With the quintiles a and b, the derivatives by an entry's weight are

            ∂B/∂w = (y − a) 1[y ≤ a] + 0.2 a        ∂T/∂w = (y − b) 1[y > b] + 0.2 b

        The density cancels (Langel and Tillé 2011). That fails within a heap of incomes, all of
        which fall to one side of their quintile, and so the derivative is NaN there.
        """
        incomes = values[0]
        quintiles = self.inner_quantiles().compute(cells, weights, values)
        a = quintiles[:, :1]
        b = quintiles[:, 1:]
        bottom = cells.dot(weights, incomes * (incomes <= cells.spread(a[:, 0])))
        bottom = np.where(_has_heaped_quintile(cells, weights, incomes, quintiles), np.nan, bottom)
        by_top = divide(1, bottom)[:, None]
        by_bottom = -self.compute(cells, weights, values) * by_top
        of_every_entry = QUINTILES[0] * (a * by_bottom + b * by_top)
        return [
            Band(-np.inf, a[:, 0], by_bottom, sums_values=True),
            Band(-np.inf, a[:, 0], of_every_entry - a * by_bottom),
            Band(a[:, 0], b[:, 0], of_every_entry),
            Band(b[:, 0], np.inf, of_every_entry - b * by_top),
            Band(b[:, 0], np.inf, by_top, sums_values=True),
        ]

    def inner_quantiles(self) -> Statistic:
        return Quantile(Subject(self.request.model_copy(update={"at": QUINTILES})))


def _has_heaped_quintile(
    cells: Partition, weights: Array, incomes: Array, quintiles: Array
) -> Array:
    """Mark the cells in which so many entries hold a quintile that it has no density."""
    p = np.broadcast_to(QUINTILES, quintiles.shape)
    holders = np.stack([cells.sums(incomes == cells.spread(each)) for each in quintiles.T], axis=1)
    return np.any(np.isnan(density_at(p, cells, weights, incomes)) & (holders > 1), axis=1)


def _quintile_share(incomes: Array, weights: Array) -> Array:
    """Return the quintile share ratio (…, 1) of sorted incomes (…, entries).

    It is the total of the incomes above the quantile at 0.8, divided by the total of those at or
    below the quantile at 0.2.
    """
    quantiles = crossings(incomes, weights, QUINTILES)
    bottom_quintile = quantiles[..., :1]
    top_quintile = quantiles[..., 1:]
    weighted_incomes = weights * incomes
    income_of_top = dots(weighted_incomes, incomes > top_quintile)
    of_bottom = weighted_incomes * (incomes <= bottom_quintile)
    income_of_bottom = sum_of_incomes(of_bottom, partial(np.sum, axis=-1))
    return divide(income_of_top, income_of_bottom)[..., None]
