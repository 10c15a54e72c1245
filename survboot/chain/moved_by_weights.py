"""The variables that a replicate's weights move, even where no value is imputed again.

A decile, or an income relative to the median, is itself an estimate. So wherever imputed values are
taken as observed, as for `se_naive`, such variables are still derived again in each replicate.
"""

from collections.abc import Iterable

import numpy as np

from survboot.arrays.derivatives import Derivative
from survboot.chain.chained_waves import ChainedWaves
from survboot.chain.deriving_step import DerivingStep
from survboot.chain.full_sample import FullSample
from survboot.chain.step import (
    ChainState,
    ChainStep,
    LinearisationPoint,
    StepOutput,
    entry_steps_in_rounds,
    steps_behind,
)


def steps_as_observed(data: FullSample, names: Iterable[str]) -> list[ChainStep]:
    """Return the steps that give some variables in a replicate that imputes nothing again.

    They are those that use the weights, and those that derive something from their results.
    """
    moved: set[str] = set()
    steps: list[ChainStep] = []
    for step in _with_chained_imputations_apart(data.chain):
        if not isinstance(step, DerivingStep | ChainedWaves):
            steps += [_KeptImputations(name, data) for name in step.outputs if name in moved]
        elif step.uses_weights or moved.intersection(step.varying_inputs):
            steps.append(step)
            moved.update(step.outputs)
    return steps_behind(steps, names)


def variables_of_weights_alone(chain: Iterable[ChainStep]) -> set[str]:
    """Return the variables that differ between replicates, though they rest on no imputed value."""
    names: set[str] = set()
    for step in chain:
        if _only_derives(step) and names.issuperset(step.varying_inputs):
            names.update(step.outputs)
        else:
            names.difference_update(step.outputs)
    return names


def _only_derives(step: ChainStep) -> bool:
    return isinstance(step, DerivingStep) or (isinstance(step, ChainedWaves) and step.only_derives)


def _with_chained_imputations_apart(chain: Iterable[ChainStep]) -> list[ChainStep]:
    """Return the chain with no step that both imputes and derives, as chained waves may."""
    steps: list[ChainStep] = []
    for step in chain:
        steps += [step] if _only_derives(step) else entry_steps_in_rounds([step])
    return steps


class _KeptImputations(ChainStep):
    """For a variable that is derived and then imputed, it puts the full sample's values in gaps."""

    def __init__(self, name: str, data: FullSample) -> None:
        self.name = name
        self.outputs = [name]
        self.varying_inputs = [name]
        self._completed = data.completed[name].values
        self._gaps = np.zeros(data.sample.size, bool)
        self._derived = data.completed[name]
        if name in data.imputed:
            self._gaps = data.imputed[name].status.gaps[name]
            self._derived = data.imputed[name].response.observed[name]

    def apply(self, state: ChainState) -> StepOutput:
        derived = state.values[self.name]
        is_kept = self._gaps | np.isnan(derived)
        return StepOutput({self.name: np.where(is_kept, self._completed, derived)})

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """A kept value has the derivative 0, and any other that of the derived value."""
        if self.name not in point.moving:
            return [Derivative(self.name, {})]
        is_kept = self._gaps | self._derived.missing
        return [Derivative(self.name, {self.name: np.where(is_kept, 0.0, 1.0)})]
