"""From a completed block to an estimand's results, the general way."""

from collections.abc import Callable

import numpy as np

from survboot.arrays import Array
from survboot.engine.pipeline import AsObserved, CompletedBlock, Evaluator, Pass, Pipeline
from survboot.estimands.composite import Composite
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.estimands.user_function import UserEstimand
from survboot.replication.scheme import WholeSample


class FromRows:
    """It computes the statistic from each row's replicate weight and values, and serves any."""

    needs_row_weights = True

    def __init__(self, estimand: Estimand) -> None:
        self.estimand = estimand
        entries = len(estimand.cells)
        completed_samples = max(values.size // entries for values in estimand.values)
        arrays = estimand.statistic.working_arrays + (6 if estimand.domains.varies else 0)
        self.bytes_per_replicate = 8.0 * arrays * entries * completed_samples

    def __call__(self, completed: CompletedBlock) -> Array:
        weights = completed.block.weights
        if completed.stacked:
            weights = weights[:, None]
        return self.estimand.evaluate(weights, completed.values)


class FromParts:
    """It computes a function of other results, such as a formula, within each replicate."""

    def __init__(self, estimand: Composite, parts: list[Evaluator]) -> None:
        self.estimand = estimand
        self.parts = parts
        self.needs_row_weights = any(part.needs_row_weights for part in parts)
        largest = max(part.bytes_per_replicate for part in parts)
        self.bytes_per_replicate = largest + 24 * estimand.size

    def __call__(self, completed: CompletedBlock) -> Array:
        return self.estimand.combine([part(completed) for part in self.parts])


class FromFunction:
    """It calls a user's function in each sample, and notes in the block where that fails."""

    needs_row_weights = True

    def __init__(self, estimand: UserEstimand) -> None:
        self.estimand = estimand
        self.bytes_per_replicate = 8.0 * estimand.in_full_sample.size  # Frames come one at a time.

    def __call__(self, completed: CompletedBlock) -> Array:
        block = completed.block
        if block.is_full_sample and not completed.values:
            return np.tile(self.estimand.in_full_sample, (block.size, 1, 1))
        weights = block.weights[:, None] if completed.stacked else block.weights
        estimates, failures = self.estimand.evaluate_with_failures(weights, completed.values)
        for (replicate, *_), text in failures.items():
            completed.function_failures.setdefault(replicate, text)
        return estimates


def evaluator_of(
    estimand: Estimand, of_leaf: Callable[[Estimand], Evaluator] = FromRows
) -> Evaluator:
    """Return what computes an estimand. `of_leaf` chooses it for those that are made from rows."""
    if isinstance(estimand, Composite):
        return FromParts(estimand, [evaluator_of(part, of_leaf) for part in estimand.parts])
    if isinstance(estimand, UserEstimand):
        return FromFunction(estimand)
    return of_leaf(estimand)


def full_sample_estimates(tabulation: Tabulation) -> Array:
    """Return the estimates of each completed full sample: (completed samples × result rows)."""
    survey = tabulation.survey
    evaluators = [evaluator_of(estimand) for estimand in tabulation.estimands]
    one_pass = Pass(AsObserved(stacked=survey.full_sample.stacked), evaluators)
    pipeline = Pipeline(WholeSample(survey.sample.size), survey.weighting, [one_pass])
    estimates = pipeline(range(1)).estimates[0][0]
    return np.broadcast_to(estimates, (survey.completed_samples, tabulation.size))
