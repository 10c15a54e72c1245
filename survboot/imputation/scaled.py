"""Donors that are scaled by size, under `scale_by`.

With the size x, gap i takes from its donor j not y_j, but

    y_j · x_i / x_j

The donor is chosen as without scaling, among the respondents whose x is above 0. The value is one
that nobody gave, so these methods do not count as copying. Each replicate draws its donors again.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.solve import divide
from survboot.design.predictors import Predictors
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.gap_bounds import GapBounds
from survboot.imputation.method import DonorMethod, Values
from survboot.imputation.nearest import Nearest


class ScaledDonors(DonorMethod):
    """What the scaled methods share. `predictors.size` is their x."""

    copies = False
    takes_text = False
    adjustable = False

    def __init__(self, classes: ImputationClasses, predictors: Predictors) -> None:
        assert predictors.size is not None
        self._size = predictors.size
        classes.refuse(
            classes.respondents.sizes == 0,
            f"has gaps but no respondents whose `{self._size.name}` is above 0",
        )
        super().__init__(classes, predictors)

    def _sizes_of_respondents(self, values: Values) -> Array:
        return self.classes.respondents.pick(self._size.in_samples(values).values)

    def _sizes_of_gaps(self, values: Values) -> Array:
        return self.classes.gaps.pick(self._size.in_samples(values).values)

    def scaled(self, donated: Array, donors: Array, of_donors: Values, of_gaps: Values) -> Array:
        """Return the donors' values times x of the gap over x of the donor."""
        sizes = np.atleast_2d(self._sizes_of_respondents(of_donors))
        size_of_donor = np.take_along_axis(sizes, donors, axis=1)
        return donated * (self._sizes_of_gaps(of_gaps) / size_of_donor)

    def keys(self, values: Values) -> Array:
        """Return each respondent's y/x."""
        return self.answers_in(values) / self._sizes_of_respondents(values)

    def bounds_on_keys(self, bounds: GapBounds, values: Values) -> GapBounds:
        """Return the gaps' bounds over their x."""
        return bounds.divided_by(self._sizes_of_gaps(values))


class ScaledHotDeck(ScaledDonors):
    """A hot deck of the ratios y/x: donors are drawn in proportion to their fit weights."""

    draws_by_weight_alone = True

    def donors(self, block: Block | None, values: Values, uniforms: Array) -> tuple[Array, Array]:
        """Return each gap's donor (replicates × gaps), and the classes that have no weight."""
        return self.classes.draw_respondents(block, uniforms)

    def residuals(self, responses: Array) -> Array:
        """Return each response (responses × respondents) less x times its class's mean ratio."""
        respondents = self.classes.respondents
        d = self.classes.fit_weights
        x = self._sizes_of_respondents({})
        mean_ratio = divide(respondents.dot(d, responses / x), respondents.sums(d), 0)
        return responses - x * respondents.spread(mean_ratio)


class ScaledNearest(ScaledDonors, Nearest):
    """The nearest respondent gives its ratio y/x."""

    def residuals(self, responses: Array) -> Array:
        """Return each response (responses × respondents) less a near respondent's scaled one."""
        x = self._sizes_of_respondents({})
        return x * super().residuals(responses / x)
