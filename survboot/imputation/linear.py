"""The weighted linear fit within each imputation class, on which most single methods rest.

The model is y = xᵀβ + ε, and the variance of ε is σ²v. With the respondents' fit weights d:

    least squares:  β = (Σ d x xᵀ)⁻¹ Σ d x y,  and v = 1
    ratio:          β = Σ d y / Σ d x,         and v = |x|
"""

from collections.abc import Hashable, Iterable

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.derivatives import Derivative
from survboot.arrays.partition import Partition
from survboot.arrays.solve import Factorised, divide
from survboot.design.predictors import Predictors
from survboot.design.sample import LinkedWaves, SamplingStage
from survboot.imputation.changed_moments import ChangedMoments
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.linear_derivatives import derivatives_of_fitted
from survboot.imputation.method import MovingInputs, SingleMethod, Values
from survboot.imputation.regressors import Regressors


class LinearFit:
    """The full sample's fit of one or more responses, in every imputation class.

    A response is the variable itself, or the indicator of one of its levels. The attributes are:

        offset        (responses × classes): the mean that is taken off, for the sake of accuracy
        responses     (responses × respondents): the responses less that offset
        moments       (classes, columns, columns + responses): see `cross_products`
        coefficients  (classes, responses, columns): β
    """

    def __init__(
        self, classes: ImputationClasses, regressors: Regressors, responses: Array
    ) -> None:
        """Fit `responses` (responses × respondents), and refuse any class that is singular."""
        self.classes = classes
        self.regressors = regressors
        respondents = classes.respondents
        if regressors.ratio:
            self.offset = np.zeros((len(responses), classes.count))  # no intercept could absorb one
        else:
            self.offset = respondents.sums(responses) / respondents.sizes
        self.responses = responses - respondents.spread(self.offset)

        self.moments = self.cross_products(classes.fit_weights, regressors.at_respondents)
        self.coefficients, singular = self.solve(self.moments)
        classes.refuse(
            singular, "cannot be fitted: its weighted predictors add up to 0 or coincide"
        )

    def cross_products(
        self, weights: Array, matrix: Array, responses: Array | None = None
    ) -> Array:
        """Return the moments Σ d x xᵀ and Σ d x y of each class, side by side.

        `weights` is d (…, respondents), and `matrix` is x (…, columns, respondents). `responses`
        (…, responses, respondents) replaces the fit's y. The result is (…, classes, columns,
        columns + responses). Since x begins with 1, its element [0, 0] is Σ d.
        """
        if responses is None:
            responses = self.responses
        leading_axes = np.broadcast_shapes(matrix.shape[:-2], responses.shape[:-2])
        x = np.broadcast_to(matrix, (*leading_axes, *matrix.shape[-2:]))
        y = np.broadcast_to(responses, (*leading_axes, *responses.shape[-2:]))
        products = self.classes.respondents.cross_products(weights, np.concatenate([x, y], -2))
        columns = matrix.shape[-2]
        return products[..., :columns, :]

    def solve(self, moments: Array) -> tuple[Array, Array]:
        """Return β (…, classes, responses, columns), and a mask of the singular classes."""
        columns = moments.shape[-2]
        xx = moments[..., :columns]
        xy = moments[..., columns:]
        if self.regressors.ratio:
            # The first row of the moments is that of the column of ones, so it holds plain sums.
            total_x = xx[..., 0, 1]
            total_y = xy[..., 0, :]
            slope = divide(total_y, total_x[..., None], 0)
            intercept = np.zeros(slope.shape)
            return np.stack([intercept, slope], -1), total_x == 0

        system = Factorised(xx[..., None, :, :])  # the new axis serves all the responses
        singular = np.any(system.dropped[..., 0, :] & self.regressors.active, axis=-1)
        return system.solve(xy.swapaxes(-1, -2)), singular

    def residuals(self) -> Array:
        """Return the residuals y − xᵀβ (responses × respondents)."""
        by_response = self.coefficients.swapaxes(0, 1)
        respondents = self.classes.respondents
        return self.responses - respondents.predict(by_response, self.regressors.at_respondents)

    def of_levels(self, levels: Iterable[float]) -> "LinearFit":
        """Fit the indicators of some of the variable's levels, in place of the variable.

        For a hot deck, the fitted values are the chances that a donor has each level.
        """
        answers = self.classes.respondents.pick(self.classes.observed.values)
        indicators = np.array([answers == level for level in levels], float)
        return LinearFit(self.classes, self.regressors, indicators)

    def variance_scale(self, matrix: Array) -> Array:
        """Return v for each entry of a matrix (columns × entries): |x| for a ratio, or else 1."""
        if self.regressors.ratio:
            return np.abs(matrix[1])
        return matrix[0]  # the column of ones

    def residual_variance(self, weights: Array) -> Array:
        """Return σ̂² = r/(r − p) · Σ w e² / Σ w v for each response and class.

        The sums run over a class's r respondents, with their residuals e. p is its number of
        coefficients, and w the size of `weights`, which are by row. A class with r = p has no
        residuals to go by, and takes the value of all the other classes together.
        """
        respondents = self.classes.respondents
        w = np.abs(respondents.pick(weights))
        r = respondents.sizes
        p = self.regressors.coefficients

        squares = respondents.dot(w, self.residuals() ** 2) * divide(r, r - p, 0)
        total_scale = respondents.dot(w, self.variance_scale(self.regressors.at_respondents))
        total_scale = np.where(r > p, total_scale, 0)
        of_all_classes = divide(squares.sum(1, keepdims=True), total_scale.sum())
        return np.where(total_scale > 0, divide(squares, total_scale), of_all_classes)

    def between_psus(self, first_stage: SamplingStage) -> Array:
        """Return σ̂α² for each response: the variance of the effect that a PSU's rows share.

        It is the mean product of two different residuals e/√v of one PSU, over all classes
        together, and at least 0. The model is Haziza and Rao's eq. 6.
        """
        rows, residuals = self._scaled_residuals()
        return _mean_product_within(first_stage.unit_of_row[rows], residuals)

    def between_psus_by_wave(self, first_stage: SamplingStage, waves: LinkedWaves) -> Array:
        """Return σ̂α² from each wave's own respondents (waves × responses)."""
        rows, residuals = self._scaled_residuals()
        by_wave = Partition(np.arange(len(rows)), waves.of_row[rows], len(waves.labels))
        variances = []
        for entries in np.split(by_wave.rows, by_wave.starts[1:]):
            psu = first_stage.unit_of_row[rows[entries]]
            variances.append(_mean_product_within(psu, residuals[:, entries]))
        return np.array(variances)

    def _scaled_residuals(self) -> tuple[Array, Array]:
        """Return the respondents' rows, and their residuals e/√v (responses × those rows)."""
        respondents = self.classes.respondents
        root_scale = np.sqrt(self.variance_scale(self.regressors.at_respondents))
        # A respondent that serves several classes counts once, in the narrowest.
        in_narrowest = self.classes.class_of_row()[respondents.rows] == respondents.cells
        residuals = divide(self.residuals(), root_scale, 0)[:, in_narrowest]
        return respondents.rows[in_narrowest], residuals


def _mean_product_within(psu: Array, residuals: Array) -> Array:
    """Return the mean product of two different residuals of one PSU, and at least 0."""
    # Within a PSU, the products of two different residuals add up to (Σ e)² − Σ e².
    products = np.array([(np.bincount(psu, e) ** 2).sum() - e @ e for e in residuals])
    sizes = np.bincount(psu)
    pairs = float(sizes @ (sizes - 1))
    return np.maximum(divide(products, pairs, 0), 0)


class LinearImputation(SingleMethod):
    """A method under which a gap's expected value is its fitted value xᵀβ."""

    linear = True

    def __init__(self, classes: ImputationClasses, predictors: Predictors) -> None:
        super().__init__(classes, predictors)
        regressors = Regressors(classes, predictors, ratio=self.proportional)
        # `self.answers` would keep a second copy of the answers for the whole run.
        answers = classes.respondents.pick(classes.observed.values)
        self.fit = LinearFit(classes, regressors, answers[None])
        self.coefficients = regressors.coefficients
        self.quick_moments = ChangedMoments(self.fit)

    def expected(self, block: Block | None, values: Values) -> tuple[Array, Array]:
        """Return the gaps' fitted values (replicates × gaps), and the singular classes."""
        moments = None if block is None else self.quick_moments.of_block(self.fit, block, values)
        if moments is None:
            at_respondents, at_gaps = self.fit.regressors.matrices(values)
            coefficients, singular = self.refitted(block, at_respondents, values)
        else:
            at_gaps = self.fit.regressors.matrix_of_gaps(values)
            coefficients, singular = self._coefficients_from(moments)
        return self.fitted(self.classes.gaps, coefficients, at_gaps), singular

    def derivatives(self, inputs: MovingInputs, of: Hashable) -> list[Derivative]:
        """A fitted value moves by xᵀ∂β + βᵀ∂x. `linear_derivatives.py` gives ∂β."""
        return derivatives_of_fitted(self.fit, inputs, of)

    def refitted(
        self, block: Block | None, at_respondents: Array, values: Values
    ) -> tuple[Array, Array]:
        """Fit again with each replicate's weights, and with the model matrix `at_respondents`.

        Return the coefficients (replicates, classes, columns), and a mask (replicates × classes) of
        the singular classes, which keep the full sample's coefficients.
        """
        fit = self.fit
        if block is None:
            return fit.coefficients[None, :, 0], np.zeros((1, self.classes.count), bool)

        centred = self.answers_in(values) - self.classes.respondents.spread(fit.offset[0])
        responses = centred[..., None, :]
        moments = fit.cross_products(
            self.classes.replicate_weights(block), at_respondents, responses
        )
        return self._coefficients_from(moments)

    def _coefficients_from(self, moments: Array) -> tuple[Array, Array]:
        """Return what `refitted` does, from the replicates' moments."""
        of_full_sample = self.fit.coefficients[None, :, 0]
        coefficients, singular = self.fit.solve(moments)
        return np.where(singular[..., None], of_full_sample, coefficients[..., 0, :]), singular

    def fitted(self, members: Partition, coefficients: Array, matrix: Array) -> Array:
        """Return the fitted values (replicates × entries) of the respondents or of the gaps."""
        return members.predict(coefficients, matrix) + members.spread(self.fit.offset[0])

    def residuals(self, responses: Array) -> Array:
        """Return the residuals of `responses` (responses × respondents) on the predictors."""
        return LinearFit(self.classes, self.fit.regressors, responses).residuals()


def share_quick_moments(methods: Iterable[SingleMethod]) -> None:
    """Let the ratios among some methods share the sums of their refits, wherever they can."""
    shared: list[ChangedMoments] = []
    for method in methods:
        if not isinstance(method, LinearImputation) or not method.proportional:
            continue
        for moments in shared:
            if moments.take(method.fit):
                method.quick_moments = moments
                break
        else:
            shared.append(method.quick_moments)
