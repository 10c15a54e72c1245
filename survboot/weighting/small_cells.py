"""The quick route of a calibration whose cells are single rows or households.

It changes no result, so a first reader may skip it. The general way, in `Calibration.outcome`,
forms several arrays of all rows in all replicates. Here a block's ratios are formed once, as
(rows × replicates), and are multiplied by g in place.
"""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cached import cached
from survboot.arrays.partition import Partition, buckets
from survboot.weighting.distance import CalibrationLimits
from survboot.weighting.solver import CalibrationSolver
from survboot.weighting.tiles import CellWeights

_ROWS_AT_ONCE = 4096


class _Households(NamedTuple):
    """Some cells of about one size, padded to one length with repeats of their last row."""

    cells: Array  # their numbers
    rows: Array  # cells × length
    summed_weights: Array  # cells × length, with 0 on the padding


class CalibrationInPlace:
    """A calibration with the same limits in all cells. `summed_weights` is by row."""

    def __init__(
        self,
        solver: CalibrationSolver,
        cells: Partition,
        summed_weights: Array,
        limits_on_u: CalibrationLimits,
    ) -> None:
        self._solver = solver
        self._cells = cells
        self._summed_weights = summed_weights
        self._limits_on_u = limits_on_u

    def __call__(self, ratios: Array) -> Array:
        """Calibrate ratios (rows × replicates), and return what failed (replicates × parts).

        A part that failed keeps its ratios.
        """
        cells = self._cells
        if cells.count == len(cells):
            weights = CellWeights(ratios, cells.rows, cells.pick(self._summed_weights))
            return self._solver.multiply_by_g(ratios, weights, self._limits_on_u)

        sums = np.empty((cells.count, ratios.shape[1]))
        for some in self._households:
            own_ratios = ratios.take(some.rows, axis=0)
            sums[some.cells] = np.einsum("cl,clr->cr", some.summed_weights, own_ratios)
        g = np.ones(sums.shape)
        failed = self._solver.multiply_by_g(g, CellWeights.of_cells(sums), self._limits_on_u)
        for some in self._households:
            ratios[some.rows] = ratios.take(some.rows, axis=0) * g[some.cells, None]
        return failed

    @cached
    def _households(self) -> list[_Households]:
        households = []
        for bucket in buckets(self._cells.starts, self._cells.sizes, _ROWS_AT_ONCE):
            rows = self._cells.rows[bucket.entries]
            weights = self._summed_weights[rows] * bucket.real
            households.append(_Households(bucket.members, rows, weights))
        return households
