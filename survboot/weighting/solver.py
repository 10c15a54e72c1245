"""The equations of all parts of a calibration, in the full sample and in the replicates.

`newton.py` solves each batch of parts. The replicates of a batch with many cells take the quick
route of `warm_start.py`.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cached import cached
from survboot.arrays.transposing import transposed
from survboot.weighting.constraints import Constraints
from survboot.weighting.distance import CalibrationLimits, Distance
from survboot.weighting.newton import BatchSolution, CalibrationEquations
from survboot.weighting.parts import PartBatch
from survboot.weighting.tiles import CellWeights
from survboot.weighting.warm_start import WarmStart

_BYTES_FOR_GENERAL_WAY = 32e6


class CalibrationSolution(NamedTuple):
    """The solution of all parts in some replicates."""

    g: Array  # replicates × cells
    failed: Array  # replicates × parts

    def failed_replicates(self, among: Array | bool = True) -> Array:
        """Return for each replicate whether any part failed, or any of those in a mask."""
        return np.count_nonzero(self.failed & among, axis=1) > 0


class CalibrationSolver:
    """A calibration's equations, and their solution for the full sample's weights.

    Weights and arrays of limits are (replicates × cells), with the full sample as one replicate.

    Attributes:
        full_sample: The full sample's solution.
        slope: Its g′, by cell.
        has_quick_route: Whether any batch takes the quick route.
        bytes_per_replicate: The memory of `solve`.
    """

    def __init__(
        self,
        constraints: Constraints,
        distance: Distance,
        full_weights: Array,
        full_limits: CalibrationLimits,
    ) -> None:
        self._parts = parts = constraints.parts
        self._distance = distance
        self._is_cut_off = distance.is_cut_off_by(full_limits)
        is_whole = parts.count == 1
        self._equations = [
            CalibrationEquations(
                batch.matrix, constraints.totals[batch.columns], distance, is_whole
            )
            for batch in parts.batches
        ]
        self.has_quick_route = any(WarmStart.applies(batch) for batch in parts.batches)
        self.bytes_per_replicate = sum(_bytes_per_replicate(batch) for batch in parts.batches)

        by_batch = self._solve_batches(full_weights, full_limits)
        self.full_sample = self._joined(by_batch)
        (self.slope,) = parts.join([solution.slope for solution in by_batch])
        self._full_lagrange = [solution.lagrange[0] for solution in by_batch]

    def solve(self, weights: Array, limits_on_u: CalibrationLimits) -> CalibrationSolution:
        """Return the solution in some replicates."""
        if self.has_quick_route:
            g = np.ones(weights.shape[::-1])
            by_cell = CellWeights.of_cells(transposed(weights))
            failed = self.multiply_by_g(g, by_cell, limits_on_u.mapped(transposed))
            return CalibrationSolution(transposed(g), failed)
        return self._joined(self._solve_batches(weights, limits_on_u))

    def _solve_batches(self, weights: Array, limits_on_u: CalibrationLimits) -> list[BatchSolution]:
        return [
            equations.solve(batch.pick_weights(weights), limits_on_u.mapped(batch.pick))
            for batch, equations in zip(self._parts.batches, self._equations)
        ]

    def _joined(self, by_batch: list[BatchSolution]) -> CalibrationSolution:
        g = self._parts.join([solution.g for solution in by_batch])
        failed = np.zeros((len(g), self._parts.count), bool)
        for batch, solution in zip(self._parts.batches, by_batch):
            failed[:, batch.parts] = solution.failed
        return CalibrationSolution(g, failed)

    # The quick route, which changes no result.

    @cached
    def _warm_starts(self) -> list[WarmStart | None]:
        """For each batch its quick route, if it has one."""
        return [
            WarmStart(batch, equations.totals, self._distance, self._is_cut_off, start)
            if WarmStart.applies(batch)
            else None
            for batch, equations, start in zip(
                self._parts.batches, self._equations, self._full_lagrange
            )
        ]

    def multiply_by_g(
        self, target: Array, weights: CellWeights, limits_on_u: CalibrationLimits
    ) -> Array:
        """Multiply each cell's line of `target` by its g, and return which parts failed.

        The result is (replicates × parts), but all arguments have the replicates last. `target`
        has the shape of the weights' values, and may be that very array. The lines of a part that
        failed stay as they are.
        """
        failed = np.zeros((self._parts.count, target.shape[1]), bool)
        for batch, equations, warm in zip(self._parts.batches, self._equations, self._warm_starts):
            is_open = np.ones((len(batch.parts), target.shape[1]), bool)
            if warm is not None:
                settled = warm.solve(weights, limits_on_u, target)
                failed[batch.parts] = settled.failed
                is_open = ~settled.solved & ~settled.failed
            failed[batch.parts] |= _solve_from_zero(
                batch, equations, weights, limits_on_u, target, is_open
            )
        return failed.T


def _solve_from_zero(
    batch: PartBatch,
    equations: CalibrationEquations,
    weights: CellWeights,
    limits_on_u: CalibrationLimits,
    target: Array,
    among: Array,
) -> Array:
    """Do what `multiply_by_g` does by `newton.py`, in a mask of systems (parts × replicates)."""
    failed = np.zeros((len(batch.parts), target.shape[1]), bool)
    all_parts, all_replicates = np.nonzero(among)
    _, columns, length = batch.matrix.shape
    bytes_per_system = 8 * (columns + 8) * (length + 3 * columns)
    at_once = max(int(_BYTES_FOR_GENERAL_WAY / bytes_per_system), 1)
    for start in range(0, len(all_parts), at_once):
        parts = all_parts[start : start + at_once]
        replicates = all_replicates[start : start + at_once]
        # These four are systems × cells.
        cells = batch.cells[parts]
        lines = weights.line_of_cell[cells]
        replicate = np.broadcast_to(replicates[:, None], cells.shape)
        is_real = np.ones(cells.shape, bool) if batch.is_real is None else batch.is_real[parts]

        own_weights = weights.values[lines, replicate] * weights.scale_of_cell[cells] * is_real
        own_limits = limits_on_u.mapped(itemgetter((cells, replicate)))
        solution = equations.solve_systems(parts, own_weights, own_limits)
        is_solved = is_real & ~solution.failed[:, None]
        target[lines[is_solved], replicate[is_solved]] *= solution.g[is_solved]
        failed[parts, replicates] = solution.failed
    return failed


def _bytes_per_replicate(batch: PartBatch) -> int:
    """Return the memory that solving a batch takes."""
    squares = 3 * batch.columns.size * batch.columns.shape[1]
    if WarmStart.applies(batch):
        return 8 * (batch.cells.size + 2 * squares)
    # There is a weighted copy of the matrix, and where a batch has several parts four more copies.
    copies = 1 if len(batch.parts) == 1 else 5
    return 8 * (copies * batch.matrix.size + squares)
