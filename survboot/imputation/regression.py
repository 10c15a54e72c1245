"""The methods that give a gap its fitted value, alone or with a respondent's residual.

The fit itself is in `linear.py`. Below, d is a respondent's fit weight.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.imputation.gap_bounds import GapBounds
from survboot.imputation.linear import LinearImputation
from survboot.imputation.method import Values


class MeanImputation(LinearImputation):
    """A gap takes the weighted mean of its class's respondents: a fit without predictors."""


class RegressionImputation(LinearImputation):
    """A gap takes its fitted value under weighted least squares."""


class RatioImputation(LinearImputation):
    """A gap takes its predictor x times Σdy / Σdx, summed over its class's respondents."""

    proportional = True
    numeric_predictors = True


class RandomRegression(LinearImputation):
    """A gap takes its fitted value plus the residual of a donor, drawn in proportion to d."""

    random = True

    def impute(self, block: Block | None, values: Values, uniforms: Array) -> tuple[Array, Array]:
        """Return the imputed values (replicates × gaps), and the singular or empty classes."""
        fitted, residuals, singular = self._fitted_and_residuals(block, values)
        donors, is_empty = self.classes.draw_respondents(block, uniforms)
        return fitted + np.take_along_axis(residuals, donors, axis=1), singular | is_empty

    def impute_within(
        self, bounds: GapBounds, block: Block | None, values: Values, uniforms: Array
    ) -> tuple[Array, Array]:
        """Impute with one of the residuals that bring the fitted value within the bounds."""
        fitted, residuals, singular = self._fitted_and_residuals(block, values)
        weights = self.classes.replicate_weights(block)
        donors, is_empty = self.eligible.draw(residuals, bounds.less(fitted), weights, uniforms)
        return fitted + np.take_along_axis(residuals, donors, axis=1), singular | is_empty

    def _fitted_and_residuals(
        self, block: Block | None, values: Values
    ) -> tuple[Array, Array, Array]:
        """Return the gaps' fitted values, the respondents' residuals, and the singular classes."""
        classes = self.classes
        at_respondents, at_gaps = self.fit.regressors.matrices(values)
        coefficients, singular = self.refitted(block, at_respondents, values)
        residuals = self.answers_in(values) - self.fitted(
            classes.respondents, coefficients, at_respondents
        )
        return self.fitted(classes.gaps, coefficients, at_gaps), residuals, singular
