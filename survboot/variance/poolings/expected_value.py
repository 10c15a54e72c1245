"""`pooling: expected-value`: a replicate puts each gap's expected value in it, and draws nothing.

    V = Σ c (θ_b − θ̄)² + B_M / M

The first term is the variance that infinitely many imputations would have. The second adds the
noise of the M that the estimate rests on. It needs B + M fits, where `corrected` needs B × M.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.partition import Partition
from survboot.chain.chained_equations import ChainedEquations, chance_name
from survboot.engine.evaluators import FromRows, evaluator_of
from survboot.engine.pipeline import CompletedBlock, Pass
from survboot.estimands.estimand import Estimand
from survboot.spec.design import Design
from survboot.statistics.totals import Count
from survboot.variance.estimator import PassResults, VarianceEstimate, replicate_variance
from survboot.variance.multiple import MultiplyImputed, between_imputations
from survboot.variance.poolings.refusals import (
    no_bounds,
    no_chains_or_matching,
    only_functions_of_totals,
)


class ExpectedValue(MultiplyImputed):
    """One pass, in which each model is fitted again and its gaps take their expected values."""

    pooling = "expected-value"
    sentence = (
        "In each replicate the model was fitted again and each missing value set to its "
        "expectation; the noise of the full sample's imputations was added."
    )

    @classmethod
    def refusals_of_design(cls, design: Design) -> Iterator[str]:
        yield from no_chains_or_matching(design)
        yield from no_bounds(design)
        yield from only_functions_of_totals(design)

    def passes(self) -> list[Pass]:
        imputer = ExpectedValues(self.equations, self.task.survey.completed_samples)
        return [Pass(imputer, [evaluator_of(each, _evaluator_of_leaf) for each in self.estimands])]

    def variance(self, results: PassResults) -> VarianceEstimate:
        sampling = replicate_variance(self.task.scheme, results.passes[0][:, 0], results)
        noise = between_imputations(results.estimates) / len(results.estimates)
        return replace(sampling, variance=sampling.variance + noise)


class ExpectedValues:
    """The imputer that gives each gap its expected value under the replicate's fit."""

    def __init__(self, equations: ChainedEquations, imputations: int) -> None:
        self.equations = equations
        self.bytes_per_replicate = equations.bytes_per_replicate(imputations)

    def complete(self, block: Block, span: range) -> CompletedBlock:
        """Return the block with values (replicates × rows)."""
        expected = self.equations.expected(block)
        return CompletedBlock(block, expected.values, expected.fallbacks)


def _evaluator_of_leaf(estimand: Estimand) -> FromRows:
    if isinstance(estimand.statistic, Count):
        return ExpectedCounts(estimand)
    return FromRows(estimand)


class ExpectedCounts(FromRows):
    """It computes counts or proportions in which a gap counts for each level by its chance."""

    def __call__(self, completed: CompletedBlock) -> Array:
        estimand = self.estimand
        statistic = estimand.statistic
        assert isinstance(statistic, Count)
        names = [chance_name(estimand.name, level) for level in statistic.levels]
        chances = {
            place: estimand.cells.pick(completed.values[name])
            for place, name in enumerate(names)
            if name in completed.values
        }
        if not chances:
            return super().__call__(completed)
        is_gap = sum(chances.values()) > 0

        def compute(cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
            columns = statistic.columns(values)
            for place in range(len(names)):
                columns[place] = np.where(is_gap, chances.get(place, 0), columns[place])
            totals = [cells.dot(weights, column) for column in columns]
            return statistic.combine(np.stack(np.broadcast_arrays(*totals), axis=-1))

        by_domain = estimand.over_domains(compute, completed.block.weights, completed.values)
        return estimand.to_rows(by_domain)
