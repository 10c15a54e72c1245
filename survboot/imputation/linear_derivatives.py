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
from survboot.arrays.partition import Partition
from survboot.arrays.solve import Factorised
from survboot.imputation.method import MovingInputs

if TYPE_CHECKING:
    from survboot.imputation.linear import LinearFit


def derivatives_of_fitted(fit: "LinearFit", inputs: MovingInputs, of: Hashable) -> list[Derivative]:
    """Return the derivatives of S, of β, and of μ, which runs over the rows and is called `of`."""
    equations = Quantity(f"the equations of {fit.classes.key}")
    coefficients = Quantity(f"the coefficients of {fit.classes.key}")
    return [
        Derivative(equations, _of_equations(fit, inputs)),
        Derivative(coefficients, {equations: within_cells(_inverse_of_slope(fit))}),
        Derivative(of, _of_fitted_values(fit, inputs, coefficients)),
    ]


def _of_fitted_values(
    fit: "LinearFit", inputs: MovingInputs, coefficients: Quantity
) -> dict[Hashable, Sparse | Array]:
    """Return the derivatives of μ: x by the coefficients, and βᵀ∂x by the predictors."""
    gaps = fit.classes.gaps
    size = len(fit.classes.is_gap)
    x = fit.regressors.sparse_columns(gaps, fit.regressors.at_gaps)
    by: dict[Hashable, Sparse | Array] = {coefficients: rows_by_cells(gaps, x, size)}
    for name in _moving_predictors(fit, inputs):
        by[name] = np.zeros(size)
        by[name][gaps.rows] = _slope_of_fitted(fit, gaps, fit.regressors.slopes(gaps, name))
    return by


def _of_equations(fit: "LinearFit", inputs: MovingInputs) -> dict[Hashable, Sparse]:
    """Return the derivatives of S by the fit weights, the answers, the errors and predictors."""
    regressors = fit.regressors
    respondents = fit.classes.respondents
    size = len(fit.classes.is_gap)
    d = fit.classes.fit_weights
    e = fit.residuals()[0]

    def h_times(multiplier: Array) -> Iterator[Array]:
        if regressors.ratio:
            return iter([multiplier])
        h = regressors.sparse_columns(respondents, regressors.at_respondents)
        return (column * multiplier for column in h)

    def by_predictor(name: str) -> Iterator[Array]:
        of_columns = regressors.slopes(respondents, name)
        through_residual = -d * _slope_of_fitted(fit, respondents, of_columns)
        for equation, slopes in enumerate(h_times(through_residual)):
            if equation in of_columns:  # This element of h holds the predictor.
                slopes += d * e * of_columns[equation]
            yield slopes

    by = {inputs.fit_weights: cells_by_rows(respondents, h_times(e), size)}
    like_answers = [name for name in (inputs.answers, inputs.errors) if name is not None]
    if like_answers:
        by |= dict.fromkeys(like_answers, cells_by_rows(respondents, h_times(d), size))
    for name in _moving_predictors(fit, inputs):
        by[name] = cells_by_rows(respondents, by_predictor(name), size)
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


def _moving_predictors(fit: "LinearFit", inputs: MovingInputs) -> list[str]:
    """Return the predictors that move, which are all numeric."""
    parts = [part for term in fit.regressors.terms for part in term.parts]
    moving = [part for part in parts if part.variable in inputs.variables]
    assert all(part.level is None for part in moving)
    return list(dict.fromkeys(part.variable for part in moving))


def _slope_of_fitted(fit: "LinearFit", members: Partition, slopes: dict[int, Array]) -> Array:
    """Return βᵀ∂x at each entry, given the derivatives ∂x of the columns that hold a predictor."""
    total = np.zeros(len(members))
    for column, slope in slopes.items():
        total += members.spread(fit.coefficients[:, 0, column]) * slope
    return total
