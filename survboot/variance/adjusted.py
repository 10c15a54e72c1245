"""The estimator `adjusted`: the Rao–Shao adjustment of the imputed values.

No value is drawn again. Each replicate fits the imputation model again, on its respondents and with
its weights, and moves every imputed value by the change in that value's expectation:

    ỹ* = ỹ + (μ* − μ)

For a deterministic method ỹ = μ, so this is the same as imputing again. For a random one, each gap
keeps the residual that it drew. The variance is then the usual one of the replicates,

    V = Σ c (θ_b − θ̄)²

θ_b is replicate b's estimate, θ̄ their mean, and c = 1/(B − 1) for a bootstrap of B replicates.
The adjustment is Rao and Shao's (1992), and Bruch (2022) applies it to Preston's bootstrap.

The model is fitted again in `imputation/refit.py`, and `variance.variant` says on which
respondents: by default (`reweighted`) on all of the imputation class.

A total, mean or ratio is computed without forming each ỹ*: its totals move by (β* − β)ᵀ Σ w* x over
the gaps (`engine/fast/totals.py`). Quantiles of large domains have such a quick route too. Tests
hold both to `rao_shao_adjustment` below, which all other statistics use.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.cell_sums import SharedSums
from survboot.chain.imputed_variable import ImputedVariable
from survboot.chain.single_imputation import single_imputations
from survboot.chain.step import ChainStep
from survboot.engine.evaluators import FromRows, evaluator_of
from survboot.engine.fast.choice import as_observed, quick_evaluator, sorts_of_adjusted
from survboot.engine.pipeline import CompletedBlock, Evaluator, Pass
from survboot.estimands.estimand import Estimand
from survboot.fit.survey import FittedSurvey
from survboot.imputation.linear import LinearImputation
from survboot.imputation.method import Fallbacks, SingleMethod
from survboot.imputation.refit import FitKey, Refit, Refitter
from survboot.imputation.variants import VARIANTS
from survboot.spec.design import Variance
from survboot.variance.estimator import (
    PassResults,
    VarianceEstimate,
    VarianceEstimator,
    VarianceTask,
    replicate_variance,
)
from survboot.variance.reimputed import random_steps_behind, steps_for
from survboot.variance.reimputed_twice import can_reimpute
from survboot.variance.second_component.from_derivatives import shows_errors
from survboot.variance.second_component.simulation import needs_simulation

# Each estimand asks for its survey's `adjustable_methods`, so they are kept as long as the survey.
_ADJUSTABLE: WeakKeyDictionary[FittedSurvey, dict[str, SingleMethod]] = WeakKeyDictionary()


class Adjusted(VarianceEstimator):
    """One pass, in which the imputed values move with the refitted model."""

    name = "adjusted"

    @classmethod
    def applies(cls, estimand: Estimand, task: VarianceTask) -> bool:
        """Take what the adjustment covers, unless re-imputation is allowed and does better."""
        if not adjustment_covers(estimand, task.survey):
            return False
        if not can_reimpute(estimand, task):
            return True
        if _rests_on_residuals(estimand, task.survey):
            return False
        return not needs_simulation(estimand, task) or _linearises_draws(estimand, task)

    def passes(self) -> list[Pass]:
        adjustment = self._adjustment()
        sharing = sorts_of_adjusted(self.estimands, self.task.shared_sums, adjustment)

        def of_leaf(leaf: Estimand) -> Evaluator:
            if leaf not in sharing:
                return self._evaluator(leaf)
            adjustment.ask_for_columns(leaf.imputed)
            return sharing[leaf]

        return [Pass(adjustment, [evaluator_of(estimand, of_leaf) for estimand in self.estimands])]

    def steps_to_linearise(self, estimand: Estimand) -> Sequence[ChainStep]:
        """Return the imputations, whose derivative is that of their expected values."""
        return steps_for([estimand], self.task.survey)

    def variance(self, results: PassResults) -> VarianceEstimate:
        replicates = results.passes[0][:, 0]
        estimate = replicate_variance(self.task.scheme, replicates, results)
        too_small = self.marks(lambda estimand: keeps_random_residuals(estimand, self.task.survey))
        return replace(estimate, flags={"random_regression_ranks": too_small})

    def _evaluator(self, estimand: Estimand) -> Evaluator:
        """Return what computes a statistic from the adjusted values.

        A quick route gives the same numbers as `FromRows`, without forming each adjusted value.
        """
        if not estimand.uses_imputation:  # A part of a formula may rest on none.
            return as_observed(estimand, self.task.shared_sums)
        quick = quick_evaluator(estimand, self.task.shared_sums, self._adjustment())
        if quick:
            return quick
        self._adjustment().ask_for_columns(estimand.imputed)
        return FromRows(estimand)

    def _adjustment(self) -> "RaoShaoAdjustment":
        task = self.task
        adjustment = task.shared_imputers.get(RaoShaoAdjustment)
        if not isinstance(adjustment, RaoShaoAdjustment):
            adjustment = RaoShaoAdjustment(task.survey, task.settings, task.shared_sums)
            task.shared_imputers[RaoShaoAdjustment] = adjustment
        return adjustment


def rao_shao_adjustment(completed: Array, gaps: Array, change_in_expectation: Array) -> Array:
    """Return a variable's values in each replicate (replicates × rows): ỹ + (μ* − μ) in the gaps.

    `completed` holds the full sample's values: y for the respondents, who keep it, and the imputed
    ỹ in the rows `gaps`. `change_in_expectation` is μ* − μ (replicates × gaps): a gap's expected
    value under the replicate's fit of the model, less that under the full sample's.
    """
    adjusted = np.tile(completed, (len(change_in_expectation), 1))
    for replicate, change in zip(adjusted, change_in_expectation):
        replicate[gaps] = completed[gaps] + change
    return adjusted


class RaoShaoAdjustment:
    """The imputer of this estimator. Evaluators first ask for the fits and columns they need."""

    def __init__(self, survey: FittedSurvey, settings: Variance, shared: SharedSums | None) -> None:
        self.methods = adjustable_methods(survey)
        self.bytes_per_replicate = 0.0
        self._completed = survey.full_sample.completed
        self._variant = VARIANTS[settings.variant]
        self._resampled_stages = len(survey.sample.stages[: settings.stages])
        self._shared = shared
        self._refitters: dict[FitKey, Refitter] = {}
        self._wanted_columns: set[str] = set()

    def complete(self, block: Block, span: range) -> CompletedBlock:
        """Refit and adjust the variables in order, so that each can predict the later ones."""
        values: dict[str, Array] = {}
        refits: dict[FitKey, Refit] = {}
        fallbacks = Fallbacks()
        for name, method in self.methods.items():
            for key, refitter in self._refitters.items():
                if key[0] == name:
                    refits[key] = refitter.refit(block, values)
                    fallbacks["thin_categories", name] = refits[key].thin
                    fallbacks["singular_refit", name] = refits[key].singular
            if name not in self._wanted_columns:
                continue
            if method.linear:
                refitter = self._refitters[name, ()]
                change = refitter.change_in_expectation(block, refits[name, ()], values)
            else:
                in_replicates, failed = method.expected(block, values)
                in_full_sample, _ = method.expected(None, {})
                change = in_replicates - in_full_sample
                failed = method.classes.failures_that_matter(failed, block)
                fallbacks["singular_refit", name] = failed
            gaps = method.classes.gaps.rows
            values[name] = rao_shao_adjustment(self._completed[name].values, gaps, change)
        return CompletedBlock(block, values, fallbacks, refits)

    def ask_for_columns(self, names: Iterable[str]) -> None:
        """Have each block's `values` hold the adjusted values of some variables."""
        for name in sorted(set(names) - self._wanted_columns):
            self._wanted_columns.add(name)
            self.bytes_per_replicate += 3 * self._completed[name].values.nbytes
            if self.methods[name].linear:
                self.ask_for_fit(name)

    def ask_for_fit(self, name: str, levels: Iterable[float] = ()) -> tuple[FitKey, Refitter]:
        """Have each block's `refits` hold a variable's model, or that of its levels' indicators."""
        key = (name, tuple(levels))
        if key not in self._refitters:
            method = self.methods[name]
            assert isinstance(method, LinearImputation)
            fit = method.fit.of_levels(key[1]) if key[1] else method.fit
            refitter = Refitter(fit, self._variant, self._resampled_stages, self._shared)
            self._refitters[key] = refitter
            self.bytes_per_replicate += refitter.bytes_per_replicate
            self.ask_for_columns(fit.regressors.varying)
        return key, self._refitters[key]

    def is_linear(self, names: Iterable[str]) -> bool:
        """Say whether some variables' gaps move with a linear fit, on predictors that stay."""
        for name in names:
            method = self.methods[name]
            has_imputed_predictor = any(n in self.methods for n in method.classes.rule.predictors)
            if has_imputed_predictor or not method.linear:
                return False
        return True


def adjustable_methods(survey: FittedSurvey) -> dict[str, SingleMethod]:
    """Return the fitted method of each variable that can be adjusted, in the chain's order.

    Its imputed predictors, if it has any, must be numeric and adjustable themselves.
    """
    if survey not in _ADJUSTABLE:
        _ADJUSTABLE[survey] = _find_adjustable_methods(survey)
    return _ADJUSTABLE[survey]


def _find_adjustable_methods(survey: FittedSurvey) -> dict[str, SingleMethod]:
    methods: dict[str, SingleMethod] = {}
    for step in single_imputations(survey.full_sample.chain):
        imputed = survey.full_sample.imputed[step.name]  # It knows of any later prorating.
        if not _has_one_fixed_model(imputed) or not step.methods[0].adjustable:
            continue
        predictors = step.methods[0].predictors
        if all(n in methods and not predictors.is_categorical(n) for n in predictors.varying):
            methods[step.name] = step.methods[0]
    return methods


def _has_one_fixed_model(imputed: ImputedVariable) -> bool:
    return imputed.has_one_plain_rule and not imputed.decided_by_imputation


def adjustment_covers(estimand: Estimand, survey: FittedSurvey) -> bool:
    """Say whether all its imputed variables can be adjusted, and none decides a domain or level."""
    if estimand.has_imputed_levels:
        return False
    return set(estimand.imputed) <= adjustable_methods(survey).keys()


def _linearises_draws(estimand: Estimand, task: VarianceTask) -> bool:
    """Say whether `linearised` gives v₂ of a result of drawn values, which spares it two passes."""
    if not task.settings.linearises or not random_steps_behind(estimand, task.survey):
        return False
    steps = task.survey.single_imputations_behind(estimand.varying)
    is_linear = all(method.linear for step in steps for method in step.methods)
    return is_linear and shows_errors(estimand, task)


def _rests_on_residuals(estimand: Estimand, survey: FittedSurvey) -> bool:
    """Say whether it rests on the scatter of drawn residuals, which the adjustment holds still."""
    for leaf in estimand.leaves():
        if leaf.statistic.rests_on_scatter and _draws_residuals(leaf.imputed, survey):
            return True
    return False


def keeps_random_residuals(estimand: Estimand, survey: FittedSurvey) -> bool:
    """Say whether it is a rank statistic of drawn residuals, whose SE needs them drawn again."""
    for leaf in estimand.leaves():
        if leaf.statistic.ranked and _draws_residuals(leaf.varying, survey):
            return True
    return False


def _draws_residuals(names: Iterable[str], survey: FittedSurvey) -> bool:
    for imputed in survey.imputed_behind(names):
        if any(method.random and not method.copies for method in imputed.methods):
            return True
    return False
