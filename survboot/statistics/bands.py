"""The derivatives of a statistic that rests on a few bands of each cell's values.

A *band* holds the values y with lower < y ≤ upper. Its sum is its weight Σ w, or its amount Σ w y.
A median, for one, moves with the weights of two bands: that up to the median, and that above it.

In this form the derivative is known at any value, and not only at those that the cell holds, which
`influence.py` makes use of.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import NoDerivative
from survboot.arrays.partition import Partition
from survboot.statistics.statistic import EntrySlopes, Statistic


class Band(NamedTuple):
    """One band in every cell. Its ends run over the cells, or are the same in all."""

    lower: Array | float
    upper: Array | float
    slopes: Array  # The derivative of each term by the band's sum (cells × terms).
    sums_values: bool = False  # Whether that sum is Σ w y, and not Σ w.

    def by_weight(self, cells: Partition, values: Array) -> Array:
        """Return the derivative of the band's sum by each entry's weight."""
        lower = cells.spread(np.broadcast_to(self.lower, cells.count))
        upper = cells.spread(np.broadcast_to(self.upper, cells.count))
        is_inside = (values > lower) & (values <= upper)
        return values * is_inside if self.sums_values else is_inside


class BandedStatistic(Statistic):
    """A statistic whose derivative by the weights is that of the sums of some bands."""

    def bands(self, cells: Partition, weights: Array, values: Sequence[Array]) -> list[Band]:
        """Return its bands in one sample, with any threshold held still."""
        raise NotImplementedError

    def derivatives(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """Return the derivatives by the sums of its `bands`."""
        refuse_moving_values(moves)
        bands = self.bands(cells, weights, values)
        by_weight = [band.by_weight(cells, values[0]) for band in bands]
        return EntrySlopes(slopes_of_bands(bands), by_weight, [None] * len(values))


def slopes_of_bands(bands: Sequence[Band]) -> Array:
    """Return the derivative of each term by each band's sum, as (cells, terms, bands)."""
    return np.stack([band.slopes for band in bands], axis=-1)


def bands_between(cuts: Array, shares: Array, scale: Array) -> list[Band]:
    """Return the bands of terms whose derivative by a weight is scale × (1[y ≤ cut] − share).

    All three are cells × terms. The bands lie between neighbouring cuts, so that each value is in
    just one of them, however many terms there are.
    """
    ends = [-np.inf, *np.sort(np.nan_to_num(cuts), axis=1).T, np.inf]
    bands = []
    for lower, upper in pairwise(ends):
        is_up_to_cut = np.reshape(upper, (-1, 1)) <= cuts
        bands.append(Band(lower, upper, scale * (is_up_to_cut - shares)))
    return bands


def just_below(values: Array) -> Array:
    """Return the upper end of a band that is to hold all values strictly below some others."""
    return np.nextafter(values, -np.inf)


def refuse_moving_values(moves: Sequence[bool]) -> None:
    """Raise `NoDerivative` if the values that a statistic ranks move with the weights."""
    if moves[0]:
        raise NoDerivative("it rests on the order of values that differ between replicates")
