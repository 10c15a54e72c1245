"""Replicates in which imputed values stay, and all that uses the weights is derived again.

Every run computes them, for `se_naive`. A result that rests on a decile, say, but on no imputed
value, needs nothing more: they are its whole chain run again, which is the estimator `reimputed`.
"""

from collections.abc import Iterable

import numpy as np

from survboot.arrays.block import Block
from survboot.chain.moved_by_weights import steps_as_observed
from survboot.chain.step import ChainState, run_chain
from survboot.engine.pipeline import AsObserved, CompletedBlock, Imputer
from survboot.estimands.estimand import Estimand
from survboot.fit.survey import FittedSurvey
from survboot.variance.estimator import VarianceTask
from survboot.variance.plain import Plain
from survboot.variance.reimputed import Reimputed, bytes_to_run


class Rederived(Plain):
    """The estimator `reimputed`, for a chain that uses the weights and imputes nothing."""

    name = Reimputed.name

    @classmethod
    def applies(cls, estimand: Estimand, task: VarianceTask) -> bool:
        return estimand.moves_with_weights and not estimand.uses_imputation and task.variant.refits


def imputer_as_observed(survey: FittedSurvey, names: Iterable[str]) -> Imputer:
    """Return the imputer that gives some variables with their imputed values taken as observed."""
    rederivation = Rederivation(survey, names)
    return rederivation if rederivation.steps else AsObserved(survey.full_sample.stacked)


class Rederivation:
    """The imputer that keeps the full sample's imputed values, and derives with other weights."""

    def __init__(self, survey: FittedSurvey, names: Iterable[str]) -> None:
        data = survey.full_sample
        self.steps = steps_as_observed(data, names)
        self.bytes_per_replicate = bytes_to_run(self.steps, survey) * survey.completed_samples
        self._stacked = data.stacked
        self._completed_samples = survey.completed_samples
        self._outputs = [name for step in self.steps for name in step.outputs]
        # Under multiple imputation the steps were fitted on start values, and need the final ones.
        self._inputs = {}
        if data.stacked:
            inputs = (name for step in self.steps for name in step.varying_inputs)
            self._inputs = {name: data.completed[name].values[None] for name in inputs}

    def complete(self, block: Block, span: range) -> CompletedBlock:
        """Return the block with the variables that its weights move."""
        output = run_chain(self.steps, ChainState(block, self._inputs, stacked=self._stacked))
        values = {name: output.values[name] for name in self._outputs}
        if self._stacked:
            shape = (block.size, self._completed_samples, block.rows)
            values = {name: np.broadcast_to(each, shape) for name, each in values.items()}
        return CompletedBlock(block, values, output.fallbacks, stacked=self._stacked)
