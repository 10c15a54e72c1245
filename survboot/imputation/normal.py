"""Multiple imputation by Bayesian linear regression with a flat prior."""

import numpy as np

from survboot.arrays import Array, streams
from survboot.arrays.solve import Factorised, divide
from survboot.design.predictors import Predictors
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.draws import SPREAD, VALUES, ImputationDraw, ModelFit, MultipleMethod
from survboot.imputation.gap_bounds import GapBounds

# Where more than this share of the values is needed, it is quicker to draw them all.
_SHARE_TO_DRAW_ALL = 0.6
# A residual sum of squares below this share of the total one is rounding error.
_PERFECT_FIT = 1e-12


class Normal(MultipleMethod):
    """A gap takes xᵀβ + σz, with β and σ drawn from their posterior, and z standard normal."""

    linear = True

    def __init__(self, classes: ImputationClasses, predictors: Predictors) -> None:
        super().__init__(classes, predictors)
        # Each class's mean is taken off the answers, which keeps the sums of squares accurate.
        respondents = classes.respondents
        self._offset = respondents.sums(self.answers) / respondents.sizes
        self._centred = self.answers - respondents.spread(self._offset)

    def fit(self, weights: Array, matrix: Array) -> ModelFit:
        """Fit by weighted least squares: β̂ = (XᵀDX)⁻¹ XᵀDy, and RSS = yᵀDy − β̂ᵀXᵀDy.

        X is the model `matrix`, y holds the answers, and the diagonal of D the `weights`.
        """
        y = np.broadcast_to(self._centred, (*matrix.shape[:-2], 1, len(self._centred)))
        moments = self.classes.respondents.cross_products(weights, np.concatenate([matrix, y], -2))
        xx = moments[..., :-1, :-1]
        xy = moments[..., :-1, -1]
        yy = moments[..., -1, -1]

        system = Factorised(xx)
        coefficients = system.solve(xy)
        squares = np.maximum(yy - np.vecdot(coefficients, xy), 0)
        if self.classes.waves_apart:
            # The root of a rounding error is large enough to show in the imputed values.
            squares = np.where(squares > _PERFECT_FIT * yy, squares, 0)
        failed = np.any(system.dropped & self.regressors.active, axis=-1)
        return ModelFit(coefficients, system, squares, failed)

    def expected(self, fit: ModelFit, matrix: Array) -> Array:
        """Return the gaps' fitted values xᵀβ̂ (…, gaps)."""
        return self._predict(fit.coefficients, matrix)

    def _predict(self, coefficients: Array, matrix: Array) -> Array:
        gaps = self.classes.gaps
        return gaps.predict(coefficients, matrix) + gaps.spread(self._offset)

    def draw_parameters(self, fit: ModelFit, inputs: ImputationDraw) -> tuple[Array, Array]:
        """Draw β (…, classes, columns) and σ (…, classes) from their posterior distribution.

            σ² = RSS/χ²,   β ~ N(β̂, σ² (XᵀDX)⁻¹)

        χ² has as many degrees of freedom as the class has respondents less coefficients.
        """
        from scipy.special import gammaincinv

        uniforms = streams.uniform(inputs.words(SPREAD, self.class_places))
        chi_squared = 2 * gammaincinv(self.residual_df / 2, uniforms)  # its quantile function
        sigma = np.sqrt(fit.squares / chi_squared)
        beta = fit.coefficients + sigma[..., None] * self.coefficient_noise(fit, inputs)
        return beta, sigma

    def draw(self, fit: ModelFit, inputs: ImputationDraw) -> Array:
        """Draw the gaps' values (replicates, imputations, gaps). Unneeded ones may get no error."""
        gaps = self.classes.gaps
        beta, sigma = self.draw_parameters(fit, inputs)
        values = self._predict(beta, inputs.at_gaps)
        if np.count_nonzero(inputs.needed) > _SHARE_TO_DRAW_ALL * inputs.needed.size:
            errors = streams.normal(inputs.words(VALUES, inputs.ids))
            return values + gaps.spread(sigma) * errors

        # The same errors as above, but only for the needed gaps of each replicate.
        replicate, gap = np.nonzero(inputs.needed[:, 0])
        keys = streams.derive(inputs.keys[..., 0], VALUES)
        errors = streams.normal(streams.derive(keys[replicate], inputs.ids[gap, None]))
        values[replicate, :, gap] += sigma[replicate, :, gaps.cells[gap]] * errors
        return values

    def draw_within(self, bounds: GapBounds, fit: ModelFit, inputs: ImputationDraw) -> Array:
        """Draw the gaps' values from the normal distribution that is truncated at their bounds."""
        beta, sigma = self.draw_parameters(fit, inputs)
        mean = self._predict(beta, inputs.at_gaps)
        spread = self.classes.gaps.spread(sigma)
        # A fit without error has only its mean to give. Its bounds on z are then both 0.
        lowest = divide(bounds.lower - mean, spread, 0)
        highest = divide(bounds.upper - mean, spread, 0)
        uniforms = streams.uniform(inputs.words(VALUES, inputs.ids))
        return mean + spread * truncated_normal(lowest, highest, uniforms)


def truncated_normal(lowest: Array, highest: Array, uniforms: Array) -> Array:
    """Return standard normal numbers between a = `lowest` and b = `highest`, by inversion.

        z = Φ⁻¹((1 − u) Φ(a) + u Φ(b))

    Far out, Φ rounds to 0 or to 1. So an interval above 0 is mirrored to below it, and Φ is kept
    as its logarithm.
    """
    from scipy.special import log_ndtr, ndtri_exp

    is_mirrored = lowest > 0
    a = np.where(is_mirrored, -highest, lowest)
    b = np.where(is_mirrored, -lowest, highest)
    u = np.where(is_mirrored, 1 - uniforms, uniforms)
    z = ndtri_exp(np.logaddexp(np.log1p(-u) + log_ndtr(a), np.log(u) + log_ndtr(b)))
    z = np.minimum(np.maximum(z, a), b)  # Rounding must not lead outside.
    return np.where(is_mirrored, -z, z)
