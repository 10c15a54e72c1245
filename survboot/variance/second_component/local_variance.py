"""Estimate each row's own error variance σ̂ᵢ², since the errors seldom spread as the model says.

The model gives a row's error the variance σ²v, with v = |x| for a ratio and 1 otherwise. In place
of one σ² for the whole imputation class, a row gets the mean of e²/v over respondents like it, e
being their residuals:

- with predictors, the 10 respondents of its class that are nearest in fitted value;
- without, the respondents of its class in its stratum, if there are 10;
- or else all respondents of its class.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import renumber_pairs
from survboot.arrays.solve import Factorised, divide
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.linear import LinearFit
from survboot.variance.second_component.nearest_means import NEIGHBOURS, NearestRespondents

# A residual that keeps less than this share of its error's variance is 0 but for rounding.
_LEAST_SHARE_KEPT = 1e-8


def local_variances(fit: LinearFit, otherwise: Array) -> tuple[Array, Array]:
    """Return σ̂ᵢ² at the respondents and at the gaps, each as responses × entries.

    A class whose fit leaves no residuals takes `otherwise` (responses × classes).
    """
    residuals, is_usable = corrected_residuals(fit)
    return local_means(fit, residuals**2, is_usable, otherwise)


def local_means(
    fit: LinearFit, squares: Array, is_usable: Array, otherwise: Array
) -> tuple[Array, Array]:
    """Do what `local_variances` does, with the `squares` (responses × respondents) that are given.

    Only the respondents in the mask `is_usable` count, and the others' squares must be 0.
    """
    classes = fit.classes
    counts = classes.respondents.sums(is_usable)
    class_means = np.where(counts > 0, divide(classes.respondents.sums(squares), counts), otherwise)
    at_respondents = np.repeat(class_means, classes.respondents.sizes, axis=1)
    at_gaps = np.repeat(class_means, classes.gaps.sizes, axis=1)

    stages = classes.sample.stages
    has_predictors = len(fit.regressors.at_respondents) > 1
    if has_predictors:
        _put_neighbours_means(fit, squares, is_usable, at_respondents, at_gaps)
    elif stages and len(stages[0].sizes) > 1:
        _put_stratum_means(classes, squares, is_usable, at_respondents, at_gaps)
    return at_respondents, at_gaps


def corrected_residuals(fit: LinearFit) -> tuple[Array, Array]:
    """Return residuals (responses × respondents) whose squares estimate σ², and who has one.

    That square is e²/v, divided by the share of the error's variance that the residual keeps. A
    respondent that the fit passes through exactly tells nothing: it gets 0, and is not in the mask.
    """
    v = fit.variance_scale(fit.regressors.at_respondents)
    expected_square = _share_of_variance_kept(fit) * v
    is_usable = expected_square > _LEAST_SHARE_KEPT * v
    return divide(fit.residuals(), np.sqrt(np.where(is_usable, expected_square, 0)), 0), is_usable


def _share_of_variance_kept(fit: LinearFit) -> Array:
    """Return the variance of each residual over that of its error: 1 − 2hᵢᵢ + Σⱼ hᵢⱼ² vⱼ/vᵢ.

    h is the fit's hat matrix, which is too large to form. With the fit weights d, the model's
    columns x and A = Σ d x xᵀ, it is hᵢⱼ = xᵢᵀA⁻¹xⱼ dⱼ, or xᵢ dⱼ/Σ d x for a ratio.
    """
    respondents = fit.classes.respondents
    d = fit.classes.fit_weights
    x = fit.regressors.at_respondents
    if fit.regressors.ratio:
        total = respondents.spread(fit.moments[:, 0, 1])  # Σ d x
        v = np.abs(x[1])
        twice_leverage = 2 * d * x[1] / total
        return 1 - twice_leverage + v * respondents.spread(respondents.dot(d * d, v)) / total**2

    # hᵢᵢ = dᵢ xᵢᵀA⁻¹xᵢ, and Σⱼ hᵢⱼ² = xᵢᵀ A⁻¹ (Σ d² x xᵀ) A⁻¹ xᵢ. Both are summed column by column.
    inverse = Factorised(fit.moments[:, None, :, : len(x)]).solve(np.eye(len(x)))
    sandwich = inverse @ respondents.cross_products(d * d, x) @ inverse
    share = np.ones(len(respondents))
    for j, column in enumerate(x):
        share += column * (
            respondents.predict(sandwich[:, j], x) - 2 * d * respondents.predict(inverse[:, j], x)
        )
    return share


def _put_neighbours_means(
    fit: LinearFit, squares: Array, is_usable: Array, at_respondents: Array, at_gaps: Array
) -> None:
    """Overwrite the last two arrays with the means of the respondents nearest in fitted value."""
    respondents = fit.classes.respondents
    gaps = fit.classes.gaps
    coefficients = fit.coefficients[:, 0]
    respondents_fitted = respondents.predict(coefficients, fit.regressors.at_respondents)
    gaps_fitted = gaps.predict(coefficients, fit.regressors.at_gaps)

    usable = np.flatnonzero(is_usable)
    nearest = NearestRespondents(
        respondents.cells.take(usable), respondents_fitted.take(usable), respondents.count
    )
    means = nearest.means(
        squares.take(usable, axis=1),
        np.append(respondents.cells, gaps.cells),
        np.append(respondents_fitted, gaps_fitted),
    )
    of_respondents, of_gaps = np.split(means, [len(respondents)], axis=1)
    np.copyto(at_respondents, of_respondents, where=~np.isnan(of_respondents))
    np.copyto(at_gaps, of_gaps, where=~np.isnan(of_gaps))


def _put_stratum_means(
    classes: ImputationClasses,
    squares: Array,
    is_usable: Array,
    at_respondents: Array,
    at_gaps: Array,
) -> None:
    """Overwrite the last two arrays where a cell of class and stratum has enough respondents."""
    respondents = classes.respondents
    gaps = classes.gaps
    first_stage = classes.sample.stages[0]
    stratum = first_stage.group[first_stage.unit_of_row[np.append(respondents.rows, gaps.rows)]]
    strata = len(first_stage.sizes)
    cell, keys = renumber_pairs(
        np.append(respondents.cells, gaps.cells), classes.count, stratum, strata
    )
    cell_of_respondent, cell_of_gap = np.split(cell, [len(respondents)])

    counts = np.bincount(cell_of_respondent, is_usable, len(keys))
    sums = np.array([np.bincount(cell_of_respondent, response, len(keys)) for response in squares])
    means = divide(sums, counts)
    is_large = counts >= NEIGHBOURS
    np.copyto(at_respondents, means[:, cell_of_respondent], where=is_large[cell_of_respondent])
    np.copyto(at_gaps, means[:, cell_of_gap], where=is_large[cell_of_gap])
