"""The estimator `reimputed`: the whole chain is run again in each replicate.

Each replicate decides anew who is asked, fits the models with its own weights, fills the gaps,
applies the bounds, derives variables and finds the domains, all as the full sample did. That is the
re-imputation of Shao and Sitter (1996), and it serves any statistic. The variance is the usual one
of the replicates, Σ c (θ_b − θ̄)².

One pass is enough only if the chain draws nothing. For one that does, see `reimputed_twice.py`.
"""

from collections.abc import Collection, Sequence
from functools import partial

from survboot.arrays import Array, streams
from survboot.arrays.block import Block
from survboot.arrays.streams import Purpose
from survboot.chain.single_imputation import SingleImputation, single_imputations
from survboot.chain.step import (
    ChainState,
    ChainStep,
    RandomKeys,
    most_held_at_once,
    run_chain,
    steps_behind,
)
from survboot.engine.evaluators import evaluator_of
from survboot.engine.fast.choice import evaluators_of_leaves
from survboot.engine.fast.near_values import FromNearValues
from survboot.engine.fast.reimputed_totals import GAP_TOTALS, ReimputedTotals
from survboot.engine.pipeline import CompletedBlock, Imputer, Pass
from survboot.estimands.estimand import Estimand
from survboot.fit.survey import FittedSurvey
from survboot.imputation.hot_deck import HotDeck
from survboot.variance.estimator import (
    PassResults,
    VarianceEstimate,
    VarianceEstimator,
    VarianceTask,
    replicate_variance,
)


class Reimputed(VarianceEstimator):
    """One pass, in which a chain without random rules is run again."""

    name = "reimputed"
    simulates_second_component = True

    @classmethod
    def applies(cls, estimand: Estimand, task: VarianceTask) -> bool:
        return not random_steps_behind(estimand, task.survey)

    @classmethod
    def refusal(cls, estimand: Estimand, task: VarianceTask) -> str | None:
        return refusal_of_variant(estimand, task)

    def passes(self) -> list[Pass]:
        totals = ReimputedTotals(self.estimands, self.task.survey.full_sample)
        return [reimputing_pass(self.estimands, self.task, totals)]

    def steps_to_linearise(self, estimand: Estimand) -> Sequence[ChainStep]:
        return steps_for([estimand], self.task.survey)

    def variance(self, results: PassResults) -> VarianceEstimate:
        replicates = results.passes[0][:, 0]
        return replicate_variance(self.task.scheme, replicates, results)


class Reimputation:
    """The imputer that runs some steps of the chain again, with each replicate's weights.

    `purpose` and `number` tell its random numbers from those of any other pass. `next_number` is
    that of a pass that runs the same steps next, for which it may draw ahead. If only some
    variables are `wanted`, it keeps no others.
    """

    def __init__(
        self,
        survey: FittedSurvey,
        steps: Sequence[ChainStep],
        seed: int,
        purpose: Purpose = Purpose.REIMPUTATION,
        number: int = 0,
        next_number: int | None = None,
        wanted: Collection[str] | None = None,
    ) -> None:
        self.steps = steps
        self.seed = seed
        self.purpose = purpose
        self.number = number
        self.next_number = next_number
        self.wanted = wanted
        self.bytes_per_replicate = bytes_to_run(steps, survey, wanted)

    def complete(self, block: Block, span: range) -> CompletedBlock:
        """Return the block with the variables that the steps give in each of its replicates."""
        keys = random_keys(self.seed, self.purpose, self.number, span)
        next_keys = None
        if self.next_number is not None:
            next_keys = random_keys(self.seed, self.purpose, self.next_number, span)
        state = ChainState(block, {}, keys, next_keys=next_keys)
        output = run_chain(self.steps, state, self.wanted)
        return CompletedBlock(block, output.values, output.fallbacks)


def random_keys(seed: int, purpose: Purpose, number: int, span: range) -> RandomKeys:
    """Return what gives the roots of each variable's random numbers, in one pass over a span."""
    return partial(_keys_of_variable, seed, purpose, number, span)


def _keys_of_variable(seed: int, purpose: Purpose, number: int, span: range, name: str) -> Array:
    return streams.replicate_keys(seed, name, purpose, number, span)


def reimputing_pass(
    estimands: Sequence[Estimand],
    task: VarianceTask,
    totals: ReimputedTotals,
    purpose: Purpose = Purpose.REIMPUTATION,
    number: int = 0,
    next_number: int | None = None,
) -> Pass:
    """Return the pass that runs the chain again for some estimands, and then computes them.

    `totals` is the quick route of their totals. The arguments after it are as for `Reimputation`.
    """
    evaluators = evaluators_of_leaves(estimands, totals)
    wanted = {GAP_TOTALS}
    for leaf, evaluator in evaluators.items():
        if isinstance(evaluator, FromNearValues):
            wanted.add(evaluator.reads)
        elif leaf not in totals.evaluators:
            wanted |= variables_read_by([leaf])
    steps = totals.per_unit.with_spreading(totals.among(steps_for(estimands, task.survey)), wanted)
    seed = task.settings.seed
    imputer = Reimputation(task.survey, steps, seed, purpose, number, next_number, wanted)
    return Pass(imputer, [evaluator_of(each, evaluators.__getitem__) for each in estimands])


def pass_from_rows(imputer: Imputer, estimands: Sequence[Estimand]) -> Pass:
    """Return the pass that computes some estimands from the rows that an imputer completes."""
    evaluators = evaluators_of_leaves(estimands)
    return Pass(imputer, [evaluator_of(each, evaluators.__getitem__) for each in estimands])


def steps_for(estimands: Sequence[Estimand], survey: FittedSurvey) -> list[ChainStep]:
    """Return the steps of the chain that some estimands rest on, in order."""
    names = [name for estimand in estimands for name in estimand.varying]
    return steps_behind(survey.full_sample.chain, names)


def variables_read_by(estimands: Sequence[Estimand]) -> set[str]:
    """Return the variables of the chain that some estimands read, or their poverty lines do."""
    lines = [leaf.threshold for each in estimands for leaf in each.leaves() if leaf.threshold]
    return {name for estimand in (*estimands, *lines) for name in estimand.varying}


def random_steps_behind(estimand: Estimand, survey: FittedSurvey) -> list[ChainStep]:
    """Return the steps behind an estimand that draw donors or residuals."""
    return [step for step in steps_for([estimand], survey) if step.random]


def refusal_of_variant(estimand: Estimand, task: VarianceTask) -> str | None:
    """Refuse Bruch's variants, which are forms of the adjustment and not of re-imputation."""
    if task.variant.allows_reimputation:
        return None
    return (
        f"{estimand.key}: `variant: {task.settings.variant}` does not cover "
        f"`{estimand.varying[-1]}` here, for which the whole chain is imputed again in each "
        "replicate. Use `reweighted`."
    )


def bytes_to_run(
    steps: Sequence[ChainStep], survey: FittedSurvey, wanted: Collection[str] | None = None
) -> float:
    """Return the memory that running some steps takes in one replicate, as `run_chain` does it."""
    methods = [method for step in single_imputations(steps) for method in step.methods]
    widest_model = max((len(method.predictors.terms) for method in methods), default=0)
    if wanted is None:
        wanted = [name for step in steps for name in step.outputs]
    arrays = most_held_at_once(steps, wanted) + 4 + 4 * widest_model
    # A hot deck keeps its gaps' donors for the next pass, and any other random step its tables.
    hot_decks = [step for step in single_imputations(steps) if _has_only_hot_decks(step)]
    donors = sum(len(method.classes.gaps) for step in hot_decks for method in step.methods)
    arrays += 2 * sum(step.random and step not in hot_decks for step in steps)
    return 8.0 * (survey.sample.size * arrays + donors)


def _has_only_hot_decks(step: SingleImputation) -> bool:
    is_unbounded = step.imputed.bounds is None
    return is_unbounded and all(type(method) is HotDeck for method in step.methods)
