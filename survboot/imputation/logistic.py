"""Multiple imputation of a variable with two values, by logistic regression.

A variable with more values takes the model in `multinomial.py`.
"""

import numpy as np

from survboot import limits
from survboot.arrays import Array, streams
from survboot.arrays.logistic import expit, fit_logistic
from survboot.arrays.partition import Partition
from survboot.arrays.solve import Factorised
from survboot.design.predictors import Predictors
from survboot.errors import SurvbootError, counted, quoted
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.draws import VALUES, ImputationDraw, ModelFit, MultipleMethod
from survboot.imputation.regressors import Regressors


class LogisticImputation(MultipleMethod):
    """A gap takes the higher value with the chance expit(xᵀβ), and else the lower.

    β is drawn from the normal approximation to its posterior distribution, N(β̂, I⁻¹). β̂ is the
    weighted maximum likelihood fit to the respondents, and I = Σ d π (1 − π) x xᵀ its information.
    π is a respondent's fitted chance, and the weights d are scaled to add up to their number.
    """

    copies = True
    takes_text = True

    def __init__(self, classes: ImputationClasses, predictors: Predictors) -> None:
        super().__init__(classes, predictors)
        self._low, self._high = answered_levels(classes)

    def fit(self, weights: Array, matrix: Array) -> ModelFit:
        """Fit by weighted maximum likelihood, with pseudo-observations where a class separates."""
        respondents = self.classes.respondents
        is_high = self.answers == self._high
        apart = self.classes.waves_apart
        model = fit_logistic(respondents, weights, matrix, is_high, cells_apart=apart)
        singular = np.any(model.dropped & self.regressors.active, axis=-1)

        separated = model.separated & ~singular
        if separated.any():
            weights_of_points = pseudo_weights(self.regressors) * separated[..., None]
            pseudo_observations = (weights_of_points, pseudo_points(respondents, matrix))
            model = fit_logistic(respondents, weights, matrix, is_high, pseudo_observations, apart)
        return ModelFit(
            coefficients=model.coefficients,
            system=Factorised(model.information),
            squares=np.zeros(1),
            failed=model.separated | singular,
        )

    def expected(self, fit: ModelFit, matrix: Array) -> Array:
        """Return the gaps' expected values (…, gaps), which lie between the two values."""
        chance = expit(self.classes.gaps.predict(fit.coefficients, matrix))
        return self._low + chance * (self._high - self._low)

    def chances_of_levels(self, fit: ModelFit, matrix: Array) -> dict[float, Array]:
        """Return the gaps' chances (…, gaps) of the two values."""
        chance = expit(self.classes.gaps.predict(fit.coefficients, matrix))
        return {float(self._low): 1 - chance, float(self._high): chance}

    def draw(self, fit: ModelFit, inputs: ImputationDraw) -> Array:
        """Draw the gaps' values (replicates, imputations, gaps)."""
        coefficients = fit.coefficients + self.coefficient_noise(fit, inputs)
        chance = expit(self.classes.gaps.predict(coefficients, inputs.at_gaps))
        is_high = streams.uniform(inputs.words(VALUES, inputs.ids)) < chance
        # A look-up is quicker than `np.where` on a random mask.
        return np.array([self._low, self._high]).take(is_high.view(np.uint8))

    def residuals(self, responses: Array) -> Array:
        """Return the responses (responses × respondents) less their expected values.

        A response has one value for each outcome. So its residual is the outcome's, times the
        difference between those two values.
        """
        respondents = self.classes.respondents
        matrix = self.regressors.at_respondents
        weights = self.classes.fit_weights
        scaled_weights = weights * respondents.spread(respondents.sizes / respondents.sums(weights))
        coefficients = self.fit(scaled_weights, matrix).coefficients
        chance = expit(respondents.predict(coefficients, matrix))

        is_high = self.answers == self._high
        differences = responses[:, is_high.argmax()] - responses[:, is_high.argmin()]
        return differences[:, None] * (is_high - chance)


def answered_levels(classes: ImputationClasses) -> Array:
    """Return the levels that the respondents gave, and refuse too few or too many."""
    levels, labels = classes.observed.levels(np.flatnonzero(classes.responded))
    if 2 <= len(levels) <= limits.LOGISTIC_LEVELS:
        return levels
    if len(levels) < 2:
        remedy = (
            "Check the column, `where` and `response`. If every gap has that value, give it to "
            "them under `derive`, with `COALESCE`, and remove it from `impute`."
        )
    elif classes.observed.coded is None:
        remedy = "Use `pmm` for amounts or ordered codes, or merge levels under `derive`."
    else:
        remedy = (
            "Merge levels under `derive`, and impute that variable. Or use `hot-deck`, with single "
            "methods for all other variables too."
        )
    raise SurvbootError(
        f"{classes.key}: `logistic` needs from two values to {limits.LOGISTIC_LEVELS}, but "
        f"`{classes.name}` has {counted(len(levels), 'value')} ({quoted(labels)}). {remedy}"
    )


def pseudo_points(respondents: Partition, matrix: Array) -> Array:
    """Return where the pseudo-observations lie: (…, classes, 2 × columns, columns).

    Each column gives two points, at its mean ± its standard deviation, with the other columns
    at their means. All outcomes are added at each point (White, Daniel and Royston 2010).
    """
    columns = matrix.shape[-2]
    mean = respondents.sums(matrix) / respondents.sizes
    variance = respondents.sums((matrix - respondents.spread(mean)) ** 2) / respondents.sizes
    steps = np.sqrt(variance).swapaxes(-1, -2)[..., None] * np.eye(columns)
    centre = mean.swapaxes(-1, -2)[..., None, :]
    return centre + np.concatenate([steps, -steps], -2)


def pseudo_weights(regressors: Regressors) -> Array:
    """Return the weights of those points (classes, 2 × columns).

    Together they weigh as many respondents as the model has columns, which is enough to keep the
    coefficients finite.
    """
    is_used = regressors.active.copy()
    # The intercept's points are the mean itself, which stands in only without predictors.
    is_used[:, 0] = is_used.sum(1) == 1
    points = 2 * is_used.sum(1)
    weight_of_point = regressors.coefficients / points
    return np.tile(is_used * weight_of_point[:, None], 2)
