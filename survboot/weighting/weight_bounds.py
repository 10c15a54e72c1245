"""A calibration's `weight_bounds`, which limit the new weights themselves.

The solver knows only limits on g, the new weight over the old. So each bound on a weight is divided
by the old weight.
"""

from dataclasses import dataclass

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.solve import divide
from survboot.errors import SurvbootError
from survboot.spec import weighting as spec
from survboot.weighting.distance import CalibrationLimits, Distance, is_cut_off
from survboot.weighting.step import MISSING_VALUE_REMEDY, StepInput


@dataclass(frozen=True, eq=False)
class WeightBounds:
    """The least and the greatest new weight of a row in each cell, in the full sample.

    Under `weight_bounds` a cell is one row, or one household whose rows have equal weights. So its
    first row stands for all its rows.
    """

    low: Array
    high: Array
    cells: Partition
    design_weights: Array  # by row

    def limits_on_g(self, ratio: Array, factor: Array) -> CalibrationLimits:
        """Return the limits on g (replicates × cells). The arguments are replicates × rows.

        A replicate's bounds on a weight are the full sample's times the row's replicate factor.
        """
        rows = self.cells.rows[self.cells.starts]
        old_weights = ratio.take(rows, axis=1) * self.design_weights[rows]
        old_without_factor = divide(old_weights, factor.take(rows, axis=1), 0)
        low = divide(self.low, old_without_factor, -np.inf)
        high = divide(self.high, old_without_factor, np.inf)

        # Dividing by a negative weight turns the two limits round.
        negative = old_without_factor < 0
        if not negative.any():
            return CalibrationLimits(low, high)
        return CalibrationLimits(
            low=np.minimum(low, high, where=negative, out=low.copy()),
            high=np.maximum(low, high, where=negative, out=high.copy()),
        )

    def cells_held(self, ratio: Array, g: Array, slope: Array, distance: Distance) -> Array:
        """Mark the cells that these bounds hold in the full sample, and not the step's `bounds`.

        `ratio` is by row, and the solution's g and g′ are by cell.
        """
        limits = self.limits_on_g(ratio[None], np.ones((1, len(ratio))))
        (low,) = np.maximum(limits.low, distance.low)
        (high,) = np.minimum(limits.high, distance.high)
        is_on_low = g - low <= high - g
        is_tighter = np.where(is_on_low, low > distance.low, high < distance.high)
        return is_cut_off(slope) & is_tighter


def read_weight_bounds(
    settings: spec.Calibrate, context: StepInput, cells: Partition, distance: Distance
) -> WeightBounds | None:
    """Return a calibration's `weight_bounds`, if it has any, and refuse those that leave no room.

    A cell takes the tightest of its rows' bounds.
    """
    if not settings.weight_bounds:
        return None
    key = f"{context.key}.weight_bounds"
    lower, upper = settings.weight_bounds
    low_by_row = _bound_by_row(lower, -np.inf, key, context, cells.rows)
    high_by_row = _bound_by_row(upper, np.inf, key, context, cells.rows)
    bounds = WeightBounds(
        low=np.maximum.reduceat(cells.pick(low_by_row), cells.starts),
        high=np.minimum.reduceat(cells.pick(high_by_row), cells.starts),
        cells=cells,
        design_weights=context.sample.weights,
    )

    ratio = context.ratio[None]
    limits = bounds.limits_on_g(ratio, np.ones(ratio.shape))
    (no_room,) = np.maximum(limits.low, distance.low) > np.minimum(limits.high, distance.high)
    if no_room.any():
        rows = np.zeros(context.columns.size, bool)
        rows[cells.rows] = no_room[cells.cells]
        problem = "cross or leave no room within `bounds`," if settings.bounds else "cross"
        raise SurvbootError(
            f"{key}: they {problem} in {context.columns.describe(rows)}. Widen them."
        )
    return bounds


def _bound_by_row(
    bound: float | str | None, if_none: float, key: str, context: StepInput, rows: Array
) -> Array:
    """Return one bound for each row. The design file gives a number, a column's name or nothing."""
    columns = context.columns
    if bound is None:
        return np.full(columns.size, if_none)
    if isinstance(bound, str):
        values = columns.numbers(bound, key)
    else:
        values = np.full(columns.size, bound, float)
    missing = columns.among(rows, np.isnan(values))
    columns.refuse_missing(str(bound), key, missing, MISSING_VALUE_REMEDY)
    return values
