"""The random hot deck: a gap takes the value of a respondent of its imputation class."""

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.imputation.linear import LinearImputation
from survboot.imputation.method import DonorMethod, Values


class HotDeck(LinearImputation, DonorMethod):
    """Donors are drawn with replacement, in proportion to their fit weights.

    `ImputationClasses.draw_respondents` draws them, in a replicate with that replicate's weights.

    A gap's expected value is therefore the weighted mean of its class, which is a linear fit
    without predictors.
    """

    draws_by_weight_alone = True

    def donors(self, block: Block | None, values: Values, uniforms: Array) -> tuple[Array, Array]:
        """Return each gap's donor (replicates × gaps), and the classes that have no weight."""
        return self.classes.draw_respondents(block, uniforms)
