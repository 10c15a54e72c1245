"""Solve many small symmetric systems at once, some of them singular, and divide safely."""

import numpy as np

from survboot.arrays import Array

# A column is dropped if the earlier ones leave no more than this share of its diagonal entry.
_TOLERANCE = 1e-11


class Factorised:
    """A stack of symmetric matrices (…, p, p), each written as L D Lᵀ.

    L is lower triangular with 1 on its diagonal, and D is the diagonal matrix of the *pivots*.
    `dropped` (…, p) marks the columns that the earlier ones explain. Their coefficient in a
    solution is 0, which gives the same fit as R's `lm`.
    """

    def __init__(self, matrices: Array) -> None:
        self._lower = np.zeros(matrices.shape)  # L, below its diagonal
        self._inverse_pivots = np.zeros(matrices.shape[:-1])  # 0 for a dropped column
        self.dropped = np.zeros(matrices.shape[:-1], bool)
        self._diagonal = np.diagonal(matrices, axis1=-2, axis2=-1).copy()
        pivots = np.zeros(matrices.shape[:-1])
        for j in range(matrices.shape[-1]):
            # Take from column j what the earlier columns explain. The rest begins with the pivot.
            scaled_row = self._lower[..., j, :j] * pivots[..., :j]
            explained = np.vecdot(self._lower[..., j:, :j], scaled_row[..., None, :])
            rest = matrices[..., j:, j] - explained
            pivot = rest[..., 0]

            is_kept = np.abs(pivot) > _TOLERANCE * np.abs(matrices[..., j, j])
            self.dropped[..., j] = ~is_kept
            pivots[..., j] = np.where(is_kept, pivot, 0)
            self._inverse_pivots[..., j] = is_kept / np.where(is_kept, pivot, 1)
            self._lower[..., j + 1 :, j] = rest[..., 1:] * self._inverse_pivots[..., j, None]

    def nearly_dropped(self, share: float) -> Array:
        """Mark the columns (…, p) whose pivot is below this share of their diagonal entry."""
        return self.dropped | (share * np.abs(self._diagonal * self._inverse_pivots) > 1)

    def solve(self, right: Array) -> Array:
        """Return the solutions (…, p) for right-hand sides that broadcast against the stack."""
        values = right + np.zeros(self._inverse_pivots.shape)  # a copy, in the full shape
        values = self._solve_lower(values)
        return self._solve_upper(values * self._inverse_pivots)

    def correlate(self, noise: Array) -> Array:
        """Turn independent standard normals (…, p) into normals whose covariance is the inverse."""
        return self._solve_upper(noise * np.sqrt(np.abs(self._inverse_pivots)))

    def _solve_lower(self, values: Array) -> Array:
        """Solve L x = `values` by forward substitution, in place."""
        for j in range(1, values.shape[-1]):
            values[..., j] -= np.vecdot(self._lower[..., j, :j], values[..., :j])
        return values

    def _solve_upper(self, values: Array) -> Array:
        """Solve Lᵀ x = `values` by back substitution, in place."""
        for j in reversed(range(values.shape[-1] - 1)):
            values[..., j] -= np.vecdot(self._lower[..., j + 1 :, j], values[..., j + 1 :])
        return values


def divide(top: Array | float, bottom: Array | float, otherwise: float = np.nan) -> Array:
    """Return `top` / `bottom`, and `otherwise` where `bottom` is 0. The two broadcast."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    quotient = np.full(shape, otherwise, float)
    return np.divide(top, bottom, out=quotient, where=np.not_equal(bottom, 0))


def residuals_on(matrix: Array, values: Array, weights: Array) -> Array:
    """Return the residuals of a weighted least-squares fit of `values` on p predictors.

    `matrix` (p × entries) holds the predictors. `values` and `weights` run over the entries.
    """
    weighted = matrix * weights
    coefficients = Factorised(weighted @ matrix.T).solve(weighted @ values)
    return values - coefficients @ matrix
