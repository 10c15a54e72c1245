"""Eurostat's indicators of inequality, as shares rather than percent."""

from collections.abc import Sequence

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.solve import divide
from survboot.arrays.unlocked import dots, running_sums
from survboot.statistics.quantiles import crossings, over_sorted
from survboot.statistics.statistic import Statistic


def _gini(values: Array, weights: Array) -> Array:
    income, cumulative = weights * values, running_sums(weights)
    ranked = dots(income, 2 * cumulative - weights)
    return divide(ranked, cumulative[..., -1] * income.sum(-1))[..., None] - 1


def _quintile_share(values: Array, weights: Array) -> Array:
    cuts, income = crossings(values, weights, (0.2, 0.8)), weights * values
    top = dots(income, values > cuts[..., 1:])
    return divide(top, dots(income, values <= cuts[..., :1]))[..., None]


class Gini(Statistic):
    ranked, rests_on_scatter, arrays = True, True, 8

    def wants_sorted(self, cells: Partition) -> bool:
        return True

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        return over_sorted(cells, weights, values[0], _gini)


class QuintileShare(Gini):
    smooth = False

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        return over_sorted(cells, weights, values[0], _quintile_share)
