"""What v₂ needs of the units under a nonresponse step's `per`, where only some rows are seen.

v₂ rests on the square of each unit's total. Where a unit's rows are sampled, or some of them do not
respond at a later step, that total is an estimate, and its square is too large by its variance. The
two classes here give that variance. Other parts of the variance hold it already.
"""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import sparse_matrix
from survboot.arrays.partition import first_positions, renumber_pairs
from survboot.arrays.slopes import Slopes
from survboot.design.sample import SamplingStage
from survboot.variance.second_component.sparse_residuals import sums_of_squares


def stages_that_draw_whole_units(stages: Sequence[SamplingStage], rows: Array, unit: Array) -> int:
    """Return how many stages, from the first, draw the units. Any further ones sample within them.

    `unit` holds the unit of each of `rows`.
    """
    first_of_unit = first_positions(unit, int(unit.max()) + 1)[unit]
    unit_count = len(np.unique(first_of_unit))
    for depth, stage in enumerate(stages):
        sampling_unit = stage.unit_of_row[rows]
        if (sampling_unit != sampling_unit[first_of_unit]).any():
            return depth
        if len(np.unique(sampling_unit)) == unit_count:  # The units are this stage's own.
            return depth + 1
    return len(stages)


class _Pieces:
    """The rows that share both a responding unit and a set of another kind, such as a stratum."""

    def __init__(self, unit: Array, other: Array) -> None:
        """`unit` and `other` hold codes for the same rows."""
        self._piece, keys = renumber_pairs(unit, int(unit.max()) + 1, other, int(other.max()) + 1)
        self.first = first_positions(self._piece, len(keys))  # each piece's first row among them

    def sums(self, values: Array) -> Array:
        """Add up the rows of each piece."""
        return np.bincount(self._piece, values)

    def sums_of_many(self, values: Slopes, rows: Array, scale: Array) -> Slopes:
        """Add up, for many results, each piece's `rows` times their `scale`."""
        shape = (values.own.shape[1], len(self.first))
        return values.times(sparse_matrix(scale, rows, self._piece, shape))


class SamplingWithinUnits:
    """The variance that one stage of sampling gives to the units' totals, summed over the units.

    A unit is a domain of the sample, so this is the closed form of Preston's (2009) eq. 2.1 for a
    domain. With s = t √(1 − f), t being the unit's weighted total within one sampling unit, a group
    of n sampling units gives

        F [Σ s² − ((Σ s)² − Σ s²) / (n − 1)]

    Under Poisson sampling it gives F Σ s².
    """

    def __init__(self, stage: SamplingStage, rows: Array, unit: Array) -> None:
        """`unit` holds the responding unit of each of `rows`."""
        sampling_unit = stage.unit_of_row[rows]
        group = stage.group[sampling_unit]
        self._rows = rows
        self._poisson = stage.poisson
        F = stage.fraction_above[group]
        self._root_scale = np.sqrt(F * (1 - stage.unit_fraction()[sampling_unit]))
        self._in_sampling_units = _Pieces(unit, sampling_unit)
        self._in_groups = _Pieces(unit, group)
        self._n_less_one = np.maximum(stage.sizes[group] - 1, 1)

    def variance(self, weighted: Array) -> float:
        """Return the variance, given weight × value by row."""
        s = weighted[self._rows] * self._root_scale
        squares = self._in_sampling_units.sums(s) ** 2
        if self._poisson:
            return float(squares.sum())
        squared_sums = self._in_groups.sums(s) ** 2
        cross_products = (squared_sums / self._n_less_one[self._in_groups.first]).sum()
        cross_products -= (squares / self._n_less_one[self._in_sampling_units.first]).sum()
        return float(squares.sum() - cross_products)

    def variances(self, weighted: Slopes) -> Array:
        """Return what `variance` does, for many results."""
        s = self._in_sampling_units.sums_of_many(weighted, self._rows, self._root_scale)
        if self._poisson:
            return sums_of_squares(s, np.ones(len(self._in_sampling_units.first)))
        squares = sums_of_squares(s, 1 + 1 / self._n_less_one[self._in_sampling_units.first])
        sums = self._in_groups.sums_of_many(weighted, self._rows, self._root_scale)
        return squares - sums_of_squares(sums, 1 / self._n_less_one[self._in_groups.first])


class ResponseWithinUnits:
    """The variance that a later nonresponse step gives to the units' totals, summed over the units.

        Σ Π (1 − p) t²

    The sum runs over what responds at the later step, such as persons, and t is its weighted total
    within one unit.
    """

    def __init__(self, rows: Array, unit: Array, later_unit: Array, multiplier: Array) -> None:
        """`unit` holds the unit of each of `rows`. `later_unit` and Π (1 − p) are by row."""
        self._rows = rows
        self._pieces = _Pieces(unit, later_unit[rows])
        self._root_multiplier = np.sqrt(multiplier[rows])

    def variance(self, weighted: Array) -> float:
        """Return the variance, given weight × value by row."""
        totals = self._pieces.sums(weighted[self._rows] * self._root_multiplier)
        return float(totals @ totals)

    def variances(self, weighted: Slopes) -> Array:
        """Return what `variance` does, for many results."""
        totals = self._pieces.sums_of_many(weighted, self._rows, self._root_multiplier)
        return sums_of_squares(totals, np.ones(len(self._pieces.first)))
