"""A proof that no g within a calibration's `bounds` can meet its totals.

Newton's method takes long to give up on such a replicate, so the proof serves speed alone. Take any
direction d, and weights w that are not negative. With every g between L and U, the sum Σ w g xᵀd is
greatest if g is U where xᵀd is positive, and L elsewhere. If even that falls short of tᵀd, the
equations Σ w g x = t have no solution.
"""

import numpy as np

from survboot.arrays import Array
from survboot.weighting.distance import Distance
from survboot.weighting.newton import TOLERANCE
from survboot.weighting.tiles import WeightedTile

_MARGIN = 1000 * TOLERANCE  # so that no near miss could pass as a solution


def proves_unreachable(
    direction: Array, tiles: list[WeightedTile], totals: Array, distance: Distance
) -> Array:
    """Mark the systems (parts × replicates) for which d (parts, columns, replicates) is a proof."""
    largest_g = max(abs(distance.low), distance.high)
    if np.isinf(largest_g):
        return np.zeros(direction[:, 0].shape, bool)
    reached = np.zeros(direction.shape)
    sizes = np.zeros(direction.shape)
    unused = np.zeros(direction.shape)
    for tile in tiles:
        weights = tile.weights()
        is_positive = tile.linear_predictor(direction) > 0
        g = distance.low + (distance.high - distance.low) * is_positive
        tile.add_totals(weights * g, reached, unused)
        tile.add_totals(weights, unused, sizes)
    shortfall = (direction * (totals - reached)).sum(axis=1)
    return shortfall > _MARGIN * largest_g * (np.abs(direction) * sizes).sum(axis=1)
