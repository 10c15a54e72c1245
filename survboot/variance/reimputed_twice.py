"""The estimator `reimputed-twice`: a chain that draws donors is run twice in each replicate.

One pass would count the donors' noise at the wrong size. In a half-sample, half of the gaps carry
about twice their weight, so the draws vary an estimate about twice as much as in the full sample.
Two passes share a replicate's weights and no draw. So their covariance holds the sampling variance
alone, and further imputations of the full sample add the noise at its right size:

    V = max(0, Σ c (θ_b1 − θ̄₁)(θ_b2 − θ̄₂)) + V_I

θ_b1 and θ_b2 are replicate b's estimates in the two passes, θ̄₁ and θ̄₂ are their means, and c is the
scheme's coefficient. V_I is the variance of the estimate over 50 further imputations.

Each pass is the re-imputation of Shao and Sitter (1996), as in `reimputed.py`. The use of two is
survboot's own: docs/methods/validation.md has its simulations, under "Office chains".
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import NoDerivative
from survboot.arrays.solve import divide
from survboot.arrays.streams import Purpose
from survboot.chain.step import ChainStep
from survboot.engine.blocks import repeat_in_full_sample
from survboot.engine.fast.reimputed_totals import ReimputedTotals
from survboot.engine.pipeline import Pass
from survboot.estimands.estimand import Estimand
from survboot.imputation.variants import REWEIGHTED
from survboot.parallel.runner import Runner
from survboot.replication.scheme import VarianceFormula
from survboot.variance.estimator import (
    PassResults,
    VarianceEstimate,
    VarianceEstimator,
    VarianceTask,
)
from survboot.variance.monte_carlo import Simulated, mean_of_defined
from survboot.variance.reimputed import (
    random_steps_behind,
    refusal_of_variant,
    reimputing_pass,
)

FURTHER_IMPUTATIONS = 50
_LEAST_PRODUCTS = 500
# The noise of the draws grows with Σ c, which is 1 for a bootstrap and 1/(1 − ρ)² under damping.
MOST_RHO = 0.5
_MOST_SUM_OF_COEFFICIENTS = 4.5


class ReimputedTwice(VarianceEstimator):
    """Two passes with independent draws, and further imputations of the full sample."""

    name = "reimputed-twice"
    simulates_second_component = True

    @classmethod
    def applies(cls, estimand: Estimand, task: VarianceTask) -> bool:
        return bool(random_steps_behind(estimand, task.survey))

    @classmethod
    def refusal(cls, estimand: Estimand, task: VarianceTask) -> str | None:
        refusal = refusal_of_variant(estimand, task)
        cause = _what_magnifies_noise(task)
        if refusal or not cause:
            return refusal
        drawn = random_steps_behind(estimand, task.survey)[0].name
        remedy = f"{_way_to_less_noise(task)}, or impute it by a deterministic method."
        if task.survey.design.replicate_weights and task.survey.order.wave_cycles:
            # Multiple imputation does not run from wave to wave.
            remedy = "Impute it by a deterministic method, such as `ratio` or `copy`."
        return (
            f"{estimand.key}: it needs `{drawn}` drawn again in each replicate, and {cause} would "
            f"magnify the noise of those draws. {remedy}"
        )

    def passes(self) -> list[Pass]:
        """Return two passes. Where the scheme fixes the replicates' number, return more pairs."""
        scheme = self.task.scheme
        pairs = 1 if scheme.count_is_chosen else math.ceil(_LEAST_PRODUCTS / scheme.count)
        if pairs == 1:
            return [self._pass(Purpose.REIMPUTATION, 0, 1), self._pass(Purpose.REIMPUTATION, 1)]
        return [self._pass(Purpose.REIMPUTATION, number) for number in range(2 * pairs)]

    def _pass(self, purpose: Purpose, number: int, next_number: int | None = None) -> Pass:
        totals = self._totals
        return reimputing_pass(self.estimands, self.task, totals, purpose, number, next_number)

    @cached_property
    def _totals(self) -> ReimputedTotals:
        """The quick route of its totals. All passes share it, and so sum the answers only once."""
        return ReimputedTotals(self.estimands, self.task.survey.full_sample)

    def steps_to_linearise(self, estimand: Estimand) -> Sequence[ChainStep]:
        drawn = random_steps_behind(estimand, self.task.survey)[0].name
        raise NoDerivative(f"impute.{drawn}: each replicate must draw its values again")

    def variance(self, results: PassResults) -> VarianceEstimate:
        scheme = self.task.scheme
        first = np.hstack(results.passes[0::2])  # (replicates, pairs, rows)
        second = np.hstack(results.passes[1::2])
        further = self._further_imputations(results.runner)

        # Only supplied weights with `centre: estimate` use this. Others centre on their own mean.
        centre = mean_of_defined(further).value
        sampling = covariance_of_passes(scheme.formula, first, second, centre)
        imputation = variance_over_imputations(further)
        variance = np.maximum(sampling.value, 0) + imputation.value

        # The SE's relative error is half the variance's.
        error_of_variance = np.sqrt(sampling.error_variance + imputation.error_variance)
        return VarianceEstimate(
            variance=variance,
            df=results.df,
            replicates=first[:, 0],
            se_error=divide(error_of_variance, 2 * variance),
            second_pass=second[:, 0],
        )

    def _further_imputations(self, runner: Runner) -> Array:
        """Return the estimates (imputations × rows) of the full sample, with other draws."""
        one_pass = self._pass(Purpose.FURTHER, 0)
        survey = self.task.survey
        estimates = repeat_in_full_sample(
            survey, one_pass, FURTHER_IMPUTATIONS, runner, "Imputations"
        )
        return estimates[:, 0]


def covariance_of_passes(
    formula: VarianceFormula, first: Array, second: Array, centre: Array
) -> Simulated:
    """Return Σ c (θ_b1 − θ̄₁)(θ_b2 − θ̄₂), averaged over the pairs of passes.

    `first` and `second` are (replicates, pairs, rows). A replicate counts if both passes gave an
    estimate, and a pair if at least half of its replicates do. `centre` takes the place of θ̄ where
    supplied weights have `centre: estimate`.
    """
    both_defined = np.isfinite(first + second)
    first_deviations, c = formula.deviations(np.where(both_defined, first, np.nan), centre)
    second_deviations, _ = formula.deviations(np.where(both_defined, second, np.nan), centre)
    products = c * first_deviations * second_deviations

    replicates, pairs, _ = products.shape
    too_few = 2 * both_defined.sum(axis=0) < replicates
    covariance = mean_of_defined(np.where(too_few, np.nan, products.sum(axis=0)))
    if pairs > 1:  # The replicates are fixed, so only the draws make Monte Carlo error.
        return covariance
    return Simulated(covariance.value, replicates * products[:, 0].var(axis=0, ddof=1))


def variance_over_imputations(estimates: Array) -> Simulated:
    """Return V_I = Σ (θ_m − θ̄)² / (m − 1), over the m estimates (… × rows) that are defined.

    It is taken as the mean of the squares times m/(m − 1), which also gives its Monte Carlo error.
    """
    count = np.isfinite(estimates).sum(axis=0)
    squares = (estimates - mean_of_defined(estimates).value) ** 2
    return mean_of_defined(squares * divide(count, count - 1))


def can_reimpute(estimand: Estimand, task: VarianceTask) -> bool:
    """Say whether the variant and the scheme allow an estimand's chain to be run again."""
    if task.variant != REWEIGHTED:
        return False
    return not (random_steps_behind(estimand, task.survey) and _what_magnifies_noise(task))


def _way_to_less_noise(task: VarianceTask) -> str:
    """Return the advice for a scheme whose Σ c is too large."""
    if task.survey.design.replicate_weights:
        return "Use multiple imputation"
    if task.scheme.traits.jackknife:
        return "Use a bootstrap, such as `method: rescaled`"
    return "Set `rho: 0`"


def _what_magnifies_noise(task: VarianceTask) -> str | None:
    """Return the words for what makes the scheme's Σ c too large, or None if it is not."""
    traits = task.scheme.traits
    supplied = task.survey.design.replicate_weights
    if traits.jackknife:
        return "a jackknife"
    if supplied and (supplied.mean_of or 1) > _MOST_SUM_OF_COEFFICIENTS:
        return f"`mean_of: {supplied.mean_of}`"
    if supplied and supplied.coefficients:
        total = sum(supplied.coefficients) * task.scheme.count / len(supplied.coefficients)
        if total > _MOST_SUM_OF_COEFFICIENTS:
            return f"`coefficients` that add up to {total:.3g}"
        return None
    rho = (supplied.rho if supplied else task.settings.rho) or 0
    if rho and traits.coefficients > 1:
        total = traits.coefficients / (1 - rho) ** 2
        return "damping" if total > _MOST_SUM_OF_COEFFICIENTS else None
    return f"a `rho` over {MOST_RHO}" if rho > MOST_RHO else None
