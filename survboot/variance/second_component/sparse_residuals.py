"""The residuals of many results' linearised variables at once, with nothing of results × rows.

The weighting steps' terms are sums of squares of residuals z − xᵀB. In `Slopes`, the columns x
become further shared elements, and −B their loadings.
"""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Sparse, cells_by_rows, sparse_matrix, within_cells
from survboot.arrays.slopes import Slopes
from survboot.arrays.solve import Factorised, divide
from survboot.arrays.sparse_algebra import scaled, with_values
from survboot.weighting.calibrate import Calibration
from survboot.weighting.nonresponse import NonresponseAdjustment

# Both are shares of the size of the terms. Below the first, a difference of terms has lost so many
# digits that it is computed again from the values themselves. Below the second, it is rounding.
_LOSES_DIGITS = 1e-6
_ROUNDING = 1e-13


class SparseRegression(NamedTuple):
    """A weighted regression on k columns, whose coefficients are B = A⁻¹ Σ w x z."""

    columns: Sparse  # k × rows
    weighted: Sparse  # rows × k: w x
    inverse: Sparse  # k × k: A⁻¹

    def residuals(self, z: Slopes) -> Slopes:
        """Return each result's z less its fitted values."""
        return less_fitted(z, self.coefficients(z), self.columns)

    def coefficients(self, z: Slopes) -> Sparse:
        """Return B (results × k)."""
        sums = z.own @ self.weighted + z.loadings @ (z.shared @ self.weighted)
        return sums @ self.inverse


def less_fitted(z: Slopes, coefficients: Sparse, columns: Sparse) -> Slopes:
    """Return Z − `coefficients` · `columns`."""
    from scipy.sparse import hstack, vstack

    return z._replace(
        loadings=hstack([z.loadings, -coefficients], format="csr"),
        shared=vstack([z.shared, columns], format="csr"),
    )


def on_response_model(step: NonresponseAdjustment, weights: Array) -> SparseRegression:
    """Return the regression whose residuals are the step's `respondents_residuals`."""
    classes = step.classes
    x = step.respondents_matrix()
    inverse = _inverses(classes.cross_products(classes.pick(weights), x))
    columns = cells_by_rows(classes, x, len(weights))
    return SparseRegression(columns, scaled(columns, weights).T.tocsr(), within_cells(inverse))


def pooled_within_classes(step: NonresponseAdjustment, multiplier: Array, weights: Array) -> Array:
    """Return the m (by row) for which Σ m e² is Σ_classes σ̂² Σ_respondents `multiplier`.

    σ̂² = r / (r − p) · Σ w e² / Σ w is that of the step's `residual_variances`.
    """
    classes = step.classes
    w = classes.pick(weights)
    r = classes.sums(w != 0)
    p = step.coefficients / classes.count
    by_class = divide(classes.sums(classes.pick(multiplier)), classes.sums(w), 0)
    by_row = np.zeros(len(weights))
    by_row[classes.rows] = w * classes.spread(by_class * divide(r, np.maximum(r - p, 0), 0))
    return by_row


def on_calibration(step: Calibration, weights: Array) -> SparseRegression:
    """Return the regression whose residuals are the step's `residuals`: on x, with w / v."""
    constraints = step.constraints
    cells = constraints.cells
    v = np.ones(len(weights)) if constraints.variance is None else constraints.variance
    cell_weights = cells.sums(cells.pick(weights * v))
    count = len(constraints.totals)

    of_cells = []  # x / v, as (columns × cells)
    inverses = []
    for batch in constraints.parts.batches:
        column = batch.columns[:, :, None]
        shape = (count, cells.count)
        of_cells.append(sparse_matrix(batch.matrix, column, batch.cells[:, None], shape))
        weighted = batch.matrix * batch.pick_weights(cell_weights)[:, None]
        inverse = _inverses(weighted @ batch.matrix.swapaxes(1, 2))
        inverses.append(sparse_matrix(inverse, column, column.swapaxes(1, 2), (count, count)))

    over_v = sum(of_cells[1:], of_cells[0]) @ cells_by_rows(cells, [np.ones(1)], len(weights))
    return SparseRegression(
        columns=scaled(over_v, v),
        weighted=scaled(over_v, weights).T.tocsr(),
        inverse=sum(inverses[1:], inverses[0]),
    )


def _inverses(matrices: Array) -> Array:
    """Invert symmetric matrices (…, k, k). A column that the earlier ones explain gets 0."""
    return Factorised(matrices[:, None]).solve(np.eye(matrices.shape[-1]))


def rests_on(z: Slopes, is_marked: Array) -> Array:
    """Mark the results that any of some marked rows can move."""

    def reaches(matrix: Sparse, marks: Array) -> Array:
        return np.asarray(with_values(matrix, np.abs(matrix.data)) @ marks > 0)

    return reaches(z.own, is_marked) | reaches(z.loadings, reaches(z.shared, is_marked))


def sums_of_squares(z: Slopes, multipliers: Array) -> Array:
    """Return Σ m z² for each result."""
    values, sizes = z.quadratic_form(multipliers)
    is_rounding = np.abs(values) <= _ROUNDING * sizes
    doubtful = np.flatnonzero(~is_rounding & (np.abs(values) < _LOSES_DIGITS * sizes))
    values[is_rounding] = 0
    for places, dense in z.of_results(doubtful).dense_parts():
        values[doubtful[places]] = dense**2 @ multipliers
    return values
