"""A logistic model of a flag, which is fitted again in every replicate.

The nonresponse step models who responded, and the blending step who is in the convenience sample.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import (
    RATIO,
    Derivative,
    Quantity,
    Sparse,
    cells_by_rows,
    rows_by_cells,
    within_cells,
)
from survboot.arrays.logistic import expit, fit_logistic
from survboot.arrays.partition import Partition
from survboot.design.predictors import Predictors, standardised_matrix
from survboot.errors import quoted
from survboot.spec.weighting import Predicting
from survboot.weighting.matrices import generalised_inverse, rows_times
from survboot.weighting.step import MISSING_VALUE_REMEDY, Covariances, StepInput

# Under separation a probability tends to 0, and one below this is taken to be on its way there.
_VANISHING_PROBABILITY = 1e-6

_SCORE = Quantity("a propensity model's score, with its coefficients held fixed")
_COEFFICIENTS = Quantity("a propensity model's coefficients")


class _FullSampleFit(NamedTuple):
    """The model as it is fitted to the full sample."""

    x: Array  # coefficients × modelled rows
    probability: Array  # π, by modelled row
    inverse: Array  # (Σ w π (1 − π) x xᵀ)⁻¹


class PropensitySlopes(NamedTuple):
    """A propensity model in the full sample, with the derivatives of its coefficients β."""

    rows: Array  # the modelled rows
    probability: Array  # of the flag, by modelled row
    of_fit: list[Derivative]
    columns: Sparse  # x, as all rows × coefficients

    def through_multipliers(
        self, ratio: Array, multipliers: Array, by_log_odds: Array
    ) -> list[Derivative]:
        """Return the derivatives of a step that multiplies each ratio by a function of xᵀβ.

        The function's values and slopes are by modelled row. The other rows have no weight.
        """
        by_ratio = np.zeros(len(ratio))
        by_ratio[self.rows] = multipliers
        slopes = np.zeros(len(ratio))
        slopes[self.rows] = ratio[self.rows] * by_log_odds
        by_coefficients = rows_times(self.columns, slopes)
        return [*self.of_fit, Derivative(RATIO, {RATIO: by_ratio, _COEFFICIENTS: by_coefficients})]


class Propensity:
    """The model P(flag | x) = expit(xᵀβ) over some rows, where x holds 1 and the predictors."""

    def __init__(self, settings: Predicting, context: StepInput, rows: Array, flag: Array) -> None:
        """Read the predictors of the modelled `rows`. `flag` covers all rows of the sample."""
        predictors = Predictors(
            settings, context.key, context.columns, rows, {}, MISSING_VALUE_REMEDY
        )
        self._rows = Partition.whole(rows)
        self.matrix = standardised_matrix(predictors, rows)  # coefficients × modelled rows
        self.flag = flag[rows]
        self.description = {"interactions": [list(parts) for parts in settings.interactions]}
        names = [*settings.predictors, *settings.interaction_names]
        fewer = "`interactions` or `predictors`" if settings.interactions else "`predictors`"
        self.separation_message = (
            f"{context.key}: the propensity model separates: {quoted(names)} predict "
            "the flag perfectly in some rows, so their probabilities are 0 or 1. Merge levels, or "
            f"use fewer {fewer}."
        )

    def probabilities(self, weights: Array, of_flag: bool) -> tuple[Array, Array]:
        """Fit the model in each replicate, and return P(flag = `of_flag`) and which fits failed.

        `weights` is replicates × all rows, and the probabilities are replicates × modelled rows.

        Separation alone is no failure. A level whose rows all have that value of the flag gets the
        probability 1, which does no harm. A level with none of them gets 0, and then no row would
        stand for it.
        """
        weights = self._rows.pick(weights)
        fit = fit_logistic(self._rows, weights, self.matrix, self.flag)
        log_odds = self._rows.predict(fit.coefficients, self.matrix)
        probability = expit(log_odds if of_flag else -log_odds)

        unrepresented = (probability < _VANISHING_PROBABILITY) & (weights != 0)
        failed = fit.separated[:, 0] & unrepresented.any(axis=1)
        return probability, failed

    def derivatives(self, weights: Array, weights_by: dict[Hashable, Array]) -> PropensitySlopes:
        """Return the full sample's fit, and its derivatives. All arguments cover all rows.

        `weights_by` holds the derivatives of the fit's weights w. A row has the flag y and the
        probability π. The coefficients keep the score Σ w (y − π) x at 0, so

            dβ = (Σ w π (1 − π) x xᵀ)⁻¹ Σ (y − π) x dw
        """
        rows = self._rows
        fit = self._fit_full_sample(weights)
        columns = rows_by_cells(rows, fit.x, len(weights))
        residuals = np.zeros(len(weights))
        residuals[rows.rows] = self.flag - fit.probability
        score_by = {
            name: rows_times(columns, residuals * slope).T.tocsr()
            for name, slope in weights_by.items()
        }
        of_fit = [
            Derivative(_SCORE, score_by),
            Derivative(_COEFFICIENTS, {_SCORE: within_cells(fit.inverse[None])}),
        ]
        return PropensitySlopes(rows.rows, fit.probability, of_fit, columns)

    def variances_of_log_probability(self, weights: Array, covariances: Covariances) -> Array:
        """Return Var(log π) = (1 − π)² xᵀ Var(β) x. It and the fit's `weights` cover all rows."""
        rows = self._rows
        x, probability, inverse = self._fit_full_sample(weights)
        weighted_residuals = rows.pick(weights) * (self.flag - probability)
        score = cells_by_rows(rows, x * weighted_residuals, len(weights))
        of_coefficients = inverse @ covariances(score, np.zeros(len(x), int)).toarray() @ inverse
        variances = np.zeros(len(weights))
        variances[rows.rows] = (
            np.einsum("pr,pr->r", of_coefficients @ x, x) * (1 - probability) ** 2
        )
        return variances

    def _fit_full_sample(self, weights: Array) -> _FullSampleFit:
        """A level that separates keeps its probability of 0 or 1, and so takes no part."""
        rows = self._rows
        weights = rows.pick(weights)
        fit = fit_logistic(rows, weights, self.matrix, self.flag)
        probability = expit(rows.predict(fit.coefficients, self.matrix))
        if fit.separated[0]:
            is_certain = np.abs(self.flag - probability) < _VANISHING_PROBABILITY
            probability = np.where(is_certain, self.flag, probability)

        # With an intercept, a term may be shifted freely. Taking away its median leaves the term of
        # a level 0 in most rows, which keeps the matrices sparse.
        medians = [np.quantile(term, 0.5, method="lower") for term in self.matrix[1:]]
        x = self.matrix - np.array([0, *medians])[:, None]
        (information,) = rows.cross_products(weights * probability * (1 - probability), x)
        return _FullSampleFit(x, probability, generalised_inverse(information))


def phrase_of_interactions(settings: Mapping[str, Any]) -> str:
    """Return the words for a step's model in the methods paragraph, or "" without interactions."""
    interactions = [":".join(parts) for parts in settings.get("interactions", ())]
    if not interactions:
        return ""
    return f" by a logistic model on {', '.join([*settings['predictors'], *interactions])}"
