"""A quick route to the replicates' solutions of a calibration with many cells.

It changes no result, so a first reader may skip it. A calibration to a continuous variable has a
cell for each row, so each of Newton's steps is a pass over the rows. This route takes few of them.
It starts from the full sample's λ, and takes the first steps on a thinned copy of the cells. Linear
equations need one pass. `tiles.py` takes the sums.

It fails a replicate only where `unreachable.py` proves that there is no solution. Whatever else it
does not solve in a few steps is left to `newton.py`, which starts again from λ = 0. So is a system
with a negative weight, unless its equations are linear, since it may have several solutions.

Arrays by cell are (cells × replicates) here, and λ is (parts, columns, replicates).
"""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import Factorised, divide
from survboot.weighting.distance import CalibrationLimits, Distance
from survboot.weighting.newton import TOLERANCE
from survboot.weighting.parts import PartBatch
from survboot.weighting.tiles import RUN, CellWeights, WeightedTile, thinned, tiles_of
from survboot.weighting.unreachable import proves_unreachable

_LEAST_CELLS = 1000  # in a batch; with fewer, this route saves nothing
_LEAST_CELLS_PER_COLUMN = 4  # in a part; with fewer, replicates lie far from the full sample
_AIM = TOLERANCE / 2  # so that rounding cannot make `newton.py` judge otherwise
_AIM_OF_COPY = 1e-3  # about as near as a thinned copy comes to the real equations
_MOST_STEPS = 16
_MOST_HALVINGS = 4  # in a row
_LEAST_RUNS_PER_COLUMN = 16  # with fewer, a thinned copy is too rough to be of use
_SAFE_CHANGE_IN_U = 1e-8  # from a solution, a step that moves no u further than this is harmless
_CERTAIN_MISFIT = 1e-12  # a step that is bound to end at this misfit needs no check
_ROUNDING = 1e-15
# With more pairs than this for each column of a tile, the Hessian is the main cost of a step. It is
# then kept once the misfit is below the given share, while each step cuts it to that share.
_FEW_PAIRS_PER_COLUMN = 2
_GOOD_PROGRESS = 0.05


class _Fit(NamedTuple):
    """The sums at some λ. The first two are (parts, columns, replicates)."""

    reached: Array  # Σ w g x
    sizes: Array  # |Σ w g |x||, which is never above the scale of the misfit in `newton.py`
    hessian: Array | None  # (parts, replicates, columns, columns), if it was asked for


class SettledSystems(NamedTuple):
    """The systems (parts × replicates) that need no more work. None is in both masks."""

    solved: Array
    failed: Array


class _Iterated(NamedTuple):
    """Where the iterations ended."""

    lagrange: Array
    solved: Array  # parts × replicates
    shortfall_shares: Array  # each shortfall over its size, at the best λ that was tried


class WarmStart:
    """The equations of a batch of parts, with `totals` and the full sample's λ by part and column.

    `is_cut_off` says whether g must be cut off at limits. The steps end at the misfit `aim`.
    """

    @staticmethod
    def applies(batch: PartBatch) -> bool:
        """Say whether a batch has many cells, in all and for each of its columns."""
        _, columns, cells = batch.matrix.shape
        return batch.cells.size >= _LEAST_CELLS and 0 < _LEAST_CELLS_PER_COLUMN * columns <= cells

    def __init__(
        self,
        batch: PartBatch,
        totals: Array,
        distance: Distance,
        is_cut_off: bool,
        start: Array,
        aim: float = _AIM,
    ) -> None:
        self._totals = totals[..., None]
        self._distance = distance
        self._is_cut_off = is_cut_off
        self._is_linear = distance.curvature == 0 and not is_cut_off
        self._aim = aim
        self._start = start[..., None]
        self._tiles = tiles_of(batch)
        self._largest_x = np.maximum(batch.matrix.max(axis=2), -batch.matrix.min(axis=2))[..., None]
        pairs = sum(tile.pairs.shape[1] for tile in self._tiles)
        columns = sum(len(tile.columns) for tile in self._tiles)
        self._hessian_is_cheap = pairs <= _FEW_PAIRS_PER_COLUMN * columns

        self._thinned: WarmStart | None = None
        parts, columns, cells = batch.matrix.shape
        has_many_runs = cells >= RUN * max(_LEAST_RUNS_PER_COLUMN * columns, _LEAST_CELLS / 4)
        if parts == 1 and has_many_runs and not self._is_linear and aim < _AIM_OF_COPY:
            copy = thinned(batch, self._tiles)
            self._thinned = WarmStart(copy, totals, distance, is_cut_off, start, _AIM_OF_COPY)

    # A step that overshoots may overflow. It is then no improvement, and is halved.
    @np.errstate(over="ignore", invalid="ignore")
    def solve(
        self, weights: CellWeights, limits_on_u: CalibrationLimits, target: Array
    ) -> SettledSystems:
        """Multiply each cell's line of `target` by its g, in the systems that it can solve.

        `target` has the shape of the weights' values, and may be that very array.
        """
        tiles = [WeightedTile(tile, weights) for tile in self._tiles]
        is_regular = self._regular_systems(tiles, limits_on_u, target.shape[1])
        failed = np.zeros(is_regular.shape, bool)
        if not is_regular.any():
            return SettledSystems(failed, failed)

        rough = self._iterate_thinned(tiles, limits_on_u, is_regular)
        start = self._start
        if rough is not None:
            start = np.where(rough.solved[:, None], rough.lagrange, start)
            failed |= self._without_solution(tiles, rough, is_regular)
        ended = self._iterate(tiles, self._totals, limits_on_u, start, is_regular & ~failed)
        failed |= self._without_solution(tiles, ended, is_regular & ~failed)

        for tile in tiles:
            g, _ = self._g_in(tile, ended.lagrange, limits_on_u)
            if not ended.solved[tile.parts].all():
                np.copyto(g, 1, where=~ended.solved[tile.parts, None])
            tile.multiply(target, g)
        return SettledSystems(ended.solved, failed)

    def _iterate_thinned(
        self, tiles: list[WeightedTile], limits_on_u: CalibrationLimits, among: Array
    ) -> _Iterated | None:
        """Solve the thinned copy, unless there is none or the cells have limits of their own."""
        copy = self._thinned
        if copy is None or np.ndim(limits_on_u.low):
            return None
        weights = CellWeights.of_cells(np.concatenate([tile.weights_of_runs() for tile in tiles]))
        own_tiles = [WeightedTile(tile, weights) for tile in copy._tiles]
        totals = self._totals
        if not self._hessian_is_cheap:
            # Then the cells of a run differ in many columns. So the copy's totals take up its
            # error at the start, which costs a pass and saves a Hessian.
            start = np.repeat(self._start, among.shape[1], axis=2)
            reached = self._fit(tiles, start, limits_on_u, needs_hessian=False).reached
            reached_by_copy = copy._fit(own_tiles, start, limits_on_u, needs_hessian=False).reached
            totals = totals + reached_by_copy - reached
        return copy._iterate(own_tiles, totals, limits_on_u, self._start, among)

    def _without_solution(self, tiles: list[WeightedTile], ended: _Iterated, among: Array) -> Array:
        """Mark those unsolved systems in a mask whose totals are surely beyond the `bounds`."""
        # The proof needs a direction. One is where λ went, and one the column that is missed most.
        shares = ended.shortfall_shares
        is_missed_most = np.abs(shares) == np.abs(shares).max(axis=1, keepdims=True)
        unproved = unsolved = among & ~ended.solved
        for direction in (np.sign(shares) * is_missed_most, ended.lagrange - self._start):
            if unproved.any():
                proved = proves_unreachable(direction, tiles, self._totals, self._distance)
                unproved = unproved & ~proved
        return unsolved & ~unproved

    def _regular_systems(
        self, tiles: list[WeightedTile], limits_on_u: CalibrationLimits, replicates: int
    ) -> Array:
        """Mark the systems (parts × replicates) that can have but one solution for g."""
        is_regular = np.ones((len(self._start), replicates), bool)
        if self._is_linear:
            return is_regular
        for tile in tiles:
            weights = tile.weights()
            if weights.min() < 0:
                is_regular[tile.parts] &= weights.min(axis=1) >= 0
            if np.ndim(limits_on_u.low):
                low, high = _limits_in(tile, limits_on_u)
                limits_cross = np.greater(low, high) & (weights != 0)
                is_regular[tile.parts] &= ~limits_cross.any(axis=1)
        return is_regular

    def _iterate(
        self,
        tiles: list[WeightedTile],
        totals: Array,
        limits_on_u: CalibrationLimits,
        start: Array,
        among: Array,
    ) -> _Iterated:
        """Take Newton's steps from a `start`, in the systems of a mask (parts × replicates)."""
        step = np.zeros((*start.shape[:2], among.shape[1]))
        lagrange = start + step
        best_shares = np.full(step.shape, np.inf)
        halvings = np.zeros(among.shape, int)
        solved = np.zeros(among.shape, bool)
        goes_on = among.copy()
        needs_hessian = True
        for _ in range(_MOST_STEPS):
            trial = lagrange + step
            fit = self._fit(tiles, trial, limits_on_u, needs_hessian)
            if fit.hessian is not None:
                factorised = Factorised(fit.hessian)
            shortfall = totals - fit.reached
            newton_step = factorised.solve(shortfall.swapaxes(1, 2)).swapaxes(1, 2)

            # A system that improved goes on by Newton's step. Any other halves its last step.
            shares = _shares(shortfall, fit.sizes)
            misfit = np.abs(shares).max(axis=1)
            best_misfit = np.abs(best_shares).max(axis=1)
            improved = goes_on & (misfit < best_misfit)
            is_slow = ~(misfit <= _GOOD_PROGRESS * best_misfit)
            halvings = np.where(improved, 0, halvings + 1)
            best_shares = np.where(improved[:, None], shares, best_shares)
            lagrange = np.where(improved[:, None], trial, lagrange)
            step = np.where(improved[:, None], newton_step, step / 2)

            change_in_u = (np.abs(step) * self._largest_x).sum(axis=1)  # no u moves further
            is_certain = self._misfit_after(fit, totals, step, change_in_u) <= _CERTAIN_MISFIT
            ends = improved & (is_certain | (misfit <= self._aim))
            takes_last_step = ends & (is_certain | (change_in_u <= _SAFE_CHANGE_IN_U))
            lagrange += np.where(takes_last_step[:, None], step, 0)
            solved |= ends

            has_weight_for_totals = np.isfinite(best_shares).all(axis=1)
            goes_on &= ~ends & has_weight_for_totals & (halvings < _MOST_HALVINGS)
            if self._is_linear:
                goes_on &= ~is_slow
            if not goes_on.any():
                break
            is_far = is_slow | (misfit > _GOOD_PROGRESS)
            needs_hessian = self._hessian_is_cheap or is_far[goes_on].any()
        return _Iterated(lagrange, solved, best_shares)

    def _misfit_after(self, fit: _Fit, totals: Array, step: Array, change_in_u: Array) -> Array:
        """Bound each system's misfit after a step, by Taylor's theorem, where g is smooth."""
        if fit.hessian is None or self._is_cut_off:
            return np.full(change_in_u.shape, np.inf)
        first_order = totals - fit.reached - np.einsum("prij,pjr->pir", fit.hessian, step)
        remainder = self._distance.curvature * change_in_u**2 / 2 + _ROUNDING * change_in_u
        shortfall = np.abs(first_order) + remainder[:, None] * fit.sizes
        # A long step changes the sizes, but those of a solution are never below the totals.
        sizes = np.abs(totals) if self._is_linear else fit.sizes
        return _shares(shortfall, sizes).max(axis=1)

    def _fit(
        self,
        tiles: list[WeightedTile],
        lagrange: Array,
        limits_on_u: CalibrationLimits,
        needs_hessian: bool,
    ) -> _Fit:
        parts, columns, replicates = lagrange.shape
        totals = np.zeros(lagrange.shape)
        sizes = np.zeros(lagrange.shape)
        triangles = np.zeros((parts, columns, columns, replicates)) if needs_hessian else None
        for tile in tiles:
            weights = tile.weights()
            g, is_free = self._g_in(tile, lagrange, limits_on_u)
            slopes = None if triangles is None else self._distance.weighted_slopes(g, weights)
            weighted_g = np.multiply(g, weights, out=g)
            tile.add_totals(weighted_g, totals, sizes)
            if triangles is not None:
                slopes = weighted_g if slopes is None else slopes
                tile.add_cross_products(slopes if is_free is None else slopes * is_free, triangles)

        hessian = None
        if triangles is not None:
            lower = np.ascontiguousarray(np.moveaxis(triangles, -1, 1))
            hessian = lower + np.tril(lower, -1).swapaxes(-1, -2)
        return _Fit(totals, np.abs(sizes), hessian)

    def _g_in(
        self, tile: WeightedTile, lagrange: Array, limits_on_u: CalibrationLimits
    ) -> tuple[Array, Array | None]:
        """Return a tile's g, and where it is not cut off, or None if it has no limits."""
        u = tile.linear_predictor(lagrange)
        if not self._is_cut_off:
            return self._distance.turn_into_g(u), None
        clipped = np.clip(u, *_limits_in(tile, limits_on_u))
        is_free = clipped == u
        return self._distance.turn_into_g(clipped), is_free


def _shares(shortfall: Array, sizes: Array) -> Array:
    """Return each shortfall as a share of its column's size."""
    return np.where(shortfall == 0, 0, divide(shortfall, sizes, np.inf))


def _limits_in(tile: WeightedTile, limits_on_u: CalibrationLimits) -> CalibrationLimits:
    return limits_on_u.mapped(lambda limit: limit.take(tile.cells, axis=0))
