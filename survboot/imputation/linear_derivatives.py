"""The derivatives of a linear fit's values at the gaps, for linearisation.

In each imputation class, β solves an equation over the respondents, whose residuals are e:

    S = Σ d h e = 0,   e = y − xᵀβ,   h = x for least squares, and h = 1 for a ratio

So β moves by A⁻¹ ∂S, with A = Σ d h xᵀ, and a gap's fitted value μ = xᵀβ follows it:

    ∂S = Σ [h e ∂d + d h ∂y + d (e ∂h − h βᵀ∂x)]
    ∂μ = xᵀ∂β + βᵀ∂x

An error of the model enters S as y does.
"""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import (
    Derivative,
    Quantity,
    Sparse,
    cells_by_rows,
    rows_by_cells,
    within_cells,
)
from survboot.arrays.solve import Factorised
from survboot.imputation.method import MovingInputs

if TYPE_CHECKING:
    from survboot.imputation.linear import LinearFit


def derivatives_of_fitted(fit: "LinearFit", inputs: MovingInputs, of: Hashable) -> list[Derivative]:
    """Return the derivatives of S, of β, and of μ, which runs over the rows and is called `of`."""
    classes = fit.classes
    size = len(classes.is_gap)
    equations = Quantity(f"the equations of {classes.key}")
    coefficients = Quantity(f"the coefficients of {classes.key}")
    inverse = _inverse_of_slope(fit)

    x = fit.regressors.sparse_columns(classes.gaps, fit.regressors.at_gaps)
    of_fitted: dict[Hashable, Sparse | Array] = {coefficients: rows_by_cells(classes.gaps, x, size)}
    for name, column, scale in _moving_predictors(fit, inputs):
        by_predictor = np.zeros(size)
        beta = fit.coefficients[:, 0, column]
        by_predictor[classes.gaps.rows] = classes.gaps.spread(beta * scale)
        of_fitted[name] = by_predictor

    return [
        Derivative(equations, _of_equations(fit, inputs)),
        Derivative(coefficients, {equations: within_cells(inverse)}),
        Derivative(of, of_fitted),
    ]


def _of_equations(fit: "LinearFit", inputs: MovingInputs) -> dict[Hashable, Sparse]:
    """Return the derivatives of S by the fit weights, the answers, the errors and predictors."""
    regressors = fit.regressors
    respondents = fit.classes.respondents
    size = len(fit.classes.is_gap)
    d = fit.classes.fit_weights
    e = fit.residuals()[0]
    if regressors.ratio:
        h = [regressors.at_respondents[0]]  # the column of ones
    else:
        h = regressors.sparse_columns(respondents, regressors.at_respondents)

    def sums_of_h_times(multiplier: Array) -> Sparse:
        return cells_by_rows(respondents, [column * multiplier for column in h], size)

    by = {inputs.fit_weights: sums_of_h_times(e)}
    like_answers = [name for name in (inputs.answers, inputs.errors) if name is not None]
    if like_answers:
        by |= dict.fromkeys(like_answers, sums_of_h_times(d))
    for name, column, scale in _moving_predictors(fit, inputs):
        through_residual = -d * respondents.spread(fit.coefficients[:, 0, column] * scale)
        slopes = [each * through_residual for each in h]
        if not regressors.ratio:
            slopes[column] += d * e * respondents.spread(scale)  # h moves too.
        by[name] = cells_by_rows(respondents, slopes, size)
    return by


def _inverse_of_slope(fit: "LinearFit") -> Array:
    """Return A⁻¹ (classes, columns, columns) for the `sparse_columns`, and 0 for inactive ones."""
    columns = fit.moments.shape[-2]
    xx = fit.moments[..., :columns]
    if fit.regressors.ratio:
        return 1 / xx[:, :1, 1:]  # The first row holds plain sums, and this is Σ d x.
    # The fit's own columns are T times the sparse ones, so this is Tᵀ (Σ d x xᵀ)⁻¹ T.
    transposed = fit.regressors.from_sparse_columns().swapaxes(1, 2)
    inverse: Array = Factorised(xx[:, None]).solve(transposed) @ transposed.swapaxes(1, 2)
    return inverse


def _moving_predictors(fit: "LinearFit", inputs: MovingInputs) -> Iterator[tuple[str, int, Array]]:
    """Yield each one's name and column, and what multiplies it in each class to give the column."""
    for column, term in enumerate(fit.regressors.terms, 1):
        if term.variable in inputs.variables:
            assert term.level is None
            yield term.variable, column, fit.regressors.scale_of(column)
