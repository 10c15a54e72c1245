"""Trimming: hold the weights within limits, and keep their sum."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import FACTOR, RATIO, Derivative, Quantity, Sparse, sparse_matrix
from survboot.arrays.solve import divide
from survboot.spec import weighting as spec
from survboot.weighting.step import StepInput, WeightingStep

# Both are shares of a limit, and allow for rounding.
_BEYOND_LIMIT = 1e-12  # a weight is trimmed only if it passes the limit by more than this
_ON_LIMIT = 1e-9  # a weight is reported as trimmed if it is this close to the limit

_SCALE = Quantity("the scale of the weights that are not trimmed")


class _Trimmed(NamedTuple):
    """Where the rounds of trimming ended, in some replicates."""

    free: Array  # replicates × rows: whether the row has a weight, and is not held at a limit
    held_at: Array  # replicates × rows: the limit of each row that is held, and 0 for the others
    scale: Array  # by replicate: what the free rows are multiplied by


class Trimming(WeightingStep):
    """Set the weights beyond `min` or `max` to that limit, and scale the others to keep the sum.

    In a replicate a row's limits are multiplied by its replicate factor. Fixed limits would trim
    the replicates' own variation, and so understate the variance.
    """

    def __init__(self, settings: spec.Trim, context: StepInput) -> None:
        self.has_weight = context.has_weight
        self._key = context.key
        self._floor = settings.min or -np.inf
        self._cap = settings.max or np.inf
        self._design_weights = context.sample.weights

    def apply(self, ratio: Array, factor: Array) -> tuple[Array, Array]:
        """Hold some rows at a limit, and scale the free ones.

        A replicate fails if no free row is left to keep the sum, or if only a negative scale would.
        """
        free, held_at, scale = self._trim(ratio, factor)
        held_ratio = factor * divide(held_at, self._design_weights, 0)
        new_ratio = np.where(free, ratio * scale[:, None], held_ratio)
        failed = np.isnan(scale) | (scale < 0)
        return new_ratio, failed

    def derivatives(self, before: Array) -> list[Derivative]:
        """Return the derivatives of the scale s and of the new weights. No row changes its side.

        A held row has the weight a L, with its factor a and its limit L. A free row has s w.

            ds = (Σ_all dw − Σ_held L da − s Σ_free dw) / Σ_free w
        """
        size = len(before)
        (free,), (held_at,), (scale,) = self._trim(before[None], np.ones((1, size)))
        free_ratios = before * free
        free_weight = free_ratios @ self._design_weights
        by_ratio = divide((1 - scale * free) * self._design_weights, free_weight, 0)
        by_factor = divide(-held_at, free_weight, 0)

        rows = np.arange(size)
        only = np.zeros(1, int)  # There is one scale.
        of_scale: dict[Hashable, Sparse] = {
            RATIO: sparse_matrix(by_ratio, only, rows, (1, size)),
            FACTOR: sparse_matrix(by_factor, only, rows, (1, size)),
        }
        of_ratios: dict[Hashable, Sparse | Array] = {
            RATIO: scale * free,
            FACTOR: divide(held_at, self._design_weights, 0),
            _SCALE: sparse_matrix(free_ratios, rows, only, (size, 1)),
        }
        return [Derivative(_SCALE, of_scale), Derivative(RATIO, of_ratios)]

    def _trim(self, ratio: Array, factor: Array) -> _Trimmed:
        """Trim in rounds, since scaling the free rows may take more of them beyond a limit."""
        weights = ratio * self._design_weights
        total = weights.sum(axis=1)
        # The limits apply to a weight without its replicate factor.
        without_factor = divide(weights, factor, 0)

        free = weights != 0
        held_at = np.zeros(ratio.shape)
        scale = np.ones(len(ratio))
        while True:
            scaled = without_factor * scale[:, None]
            above = free & (scaled > self._cap * (1 + _BEYOND_LIMIT))
            below = free & (scaled < self._floor * (1 - _BEYOND_LIMIT))
            if not above.any() and not below.any():
                return _Trimmed(free, held_at, scale)
            trimmed = np.where(below, self._floor, scaled)
            trimmed[above] = self._cap

            # If trimming takes away more than it adds, the scale must rise. The rows above the cap
            # are then sure to stay there, while those below the floor may yet rise over it. In the
            # opposite case it is the other way round. So a round holds only the side that is sure.
            net_removed = np.vecdot(np.abs(factor), np.nan_to_num(scaled - trimmed))[:, None]
            newly_held = (above & (net_removed >= 0)) | (below & (net_removed <= 0))
            held_at = np.where(newly_held, trimmed, held_at)
            free &= ~newly_held

            left_for_free_rows = total - np.vecdot(factor, held_at)
            scale = divide(left_for_free_rows, np.vecdot(weights, free))

    @staticmethod
    def phrase(settings: Mapping[str, Any]) -> str:
        limits = [f"{settings[name]:g}" for name in ("min", "max") if settings[name]]
        return f"trimmed at {' and '.join(limits)}"

    def describe(self, before: Array, after: Array) -> dict[str, Any]:
        weights = (after * self._design_weights)[self.has_weight]
        capped = weights >= self._cap * (1 - _ON_LIMIT)
        raised = weights <= self._floor * (1 + _ON_LIMIT)
        return {"rows_capped": int(capped.sum()), "rows_raised": int(raised.sum())}

    def explain_failure(self, ratio: Array) -> str:
        mean = self._mean_weight(ratio[0])
        if self._floor > mean:
            return (
                f"{self._key}.min: {self._floor:g} is above the mean weight, {mean:g}, so the "
                "weights cannot keep their sum. Lower `min`."
            )
        return (
            f"{self._key}.max: {self._cap:g} is below the mean weight, {mean:g}, so the "
            "weights cannot keep their sum. Raise `max`."
        )

    def remedy(self, before: Array, after: Array) -> str:
        mean = self._mean_weight(before)
        cap_is_nearer = self._cap - mean <= mean - self._floor
        change = "Raise `max`" if cap_is_nearer else "Lower `min`"
        return (
            f"{change}: the mean weight is {mean:g}, and in those replicates it is beyond the "
            "limit."
        )

    def _mean_weight(self, ratio: Array) -> float:
        return (ratio @ self._design_weights) / self.has_weight.sum()
