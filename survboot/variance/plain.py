"""The estimator `plain`: the replicate variance, with imputed values, if any, taken as observed.

Each replicate repeats the weighting, and computes the statistic from the full sample's values. That
is right for a result that rests on no imputed value. For one that does, it is the naive variance,
which `variant: naive` and `variant: whole` give for comparison. A variable that uses the weights,
such as a decile, is derived again all the same: see `rederived.py`.
"""

from collections.abc import Sequence
from dataclasses import replace

from survboot.arrays.derivatives import NoDerivative
from survboot.chain.moved_by_weights import steps_as_observed
from survboot.chain.step import ChainStep
from survboot.engine.pipeline import Pass
from survboot.estimands.estimand import Estimand
from survboot.variance.adjusted import adjustment_covers, keeps_random_residuals
from survboot.variance.estimator import (
    PassResults,
    VarianceEstimate,
    VarianceEstimator,
    VarianceTask,
    replicate_variance,
)


class Plain(VarianceEstimator):
    """The variance of the replicates in which nothing is imputed again."""

    name = "plain"

    @classmethod
    def applies(cls, estimand: Estimand, task: VarianceTask) -> bool:
        if not estimand.uses_imputation:
            return True
        if task.variant.refits:
            return False
        # `whole` is one of Bruch's forms of the adjustment, and so covers no more than that does.
        return task.variant.allows_reimputation or adjustment_covers(estimand, task.survey)

    def passes(self) -> list[Pass]:
        """Return none: every run computes these replicates, for `se_naive`."""
        return []

    def steps_to_linearise(self, estimand: Estimand) -> Sequence[ChainStep]:
        data = self.task.survey.full_sample
        if data.stacked and estimand.varying:
            raise NoDerivative(
                f"derive.{estimand.varying[0]}: it is made anew in each of the multiple imputations"
            )
        return steps_as_observed(data, estimand.varying)

    def variance(self, results: PassResults) -> VarianceEstimate:
        replicates = results.as_observed[:, 0]
        estimate = replicate_variance(self.task.scheme, replicates, results)
        too_small = self.marks(lambda estimand: keeps_random_residuals(estimand, self.task.survey))
        return replace(estimate, flags={"random_regression_ranks": too_small})
