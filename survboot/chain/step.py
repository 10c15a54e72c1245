"""A step of the chain, and the run of the chain in a block of replicates.

An imputation and a derived variable are both steps. Each is fitted once, on the full sample. Its
`apply` then gives its variables in any replicate, from that replicate's weights and from the values
that the earlier steps gave there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.derivatives import Derivative, NoDerivative
from survboot.imputation.method import Fallbacks

# From a variable's name to the roots (replicates × 1) of its random numbers.
RandomKeys = Callable[[str], Array]


@dataclass(frozen=True)
class ChainState:
    """What a step sees: a weighted block of replicates, and the values so far.

    `values` holds the variables that earlier steps made, each as (replicates × rows). A variable
    that it lacks keeps its values of the full sample. With `stacked`, each replicate has several
    completed samples, and the values are (replicates, completed samples, rows).
    """

    block: Block
    values: Mapping[str, Array] = field(default_factory=dict)
    random_keys: RandomKeys | None = None
    stacked: bool = False
    # Those of the pass that will next run the same steps in this block, if there is one.
    next_keys: RandomKeys | None = None

    @property
    def weights(self) -> Array:
        """Return the final replicate weights, in a shape that broadcasts against `values`."""
        if self.stacked:
            return self.block.weights[:, None]
        return self.block.weights


@dataclass(frozen=True)
class StepOutput:
    """The variables that steps made, and the fits in which they had to fall back on others."""

    values: dict[str, Array]
    fallbacks: Fallbacks = field(default_factory=dict)


class LinearisationPoint(NamedTuple):
    """Where derivatives are taken: the full sample, as a weighted block of one replicate.

    Of the variables made so far, only those in `moving` move with the factors. Any other keeps its
    values of the full sample, as imputed values do when they are taken as observed.
    """

    block: Block
    moving: frozenset[str]
    # Whether imputations also give their derivatives by `ModelErrors`, for the second component.
    with_errors: bool = False


class ChainStep(ABC):
    """One entry under `impute` or `derive`, fitted on the full sample."""

    name: str
    outputs: Sequence[str]  # The variables that it makes.
    varying_inputs: Sequence[str]  # Those that it reads, and that differ between replicates.
    random = False  # Whether a replicate draws random numbers for it.
    reads_other_waves = False  # Whether a row's value may rest on those of an earlier wave.
    rounds = 1  # How often its `entry_steps` must run to derive everything from imputed values.

    @abstractmethod
    def apply(self, state: ChainState) -> StepOutput:
        """Return its `outputs` in each of the block's replicates, shaped as `state.values` are."""

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """Return the derivatives of `apply`, which end with one for each of its `outputs`.

        They are by the variables that move, and by `WEIGHT`, `RATIO` or `FACTOR`. A step that
        jumps as those move raises `NoDerivative`.
        """
        raise NoDerivative(f"`{self.name}` has no derivative")

    def entry_steps(self) -> Sequence["ChainStep"]:
        """Return one step for each entry that it makes. Only chained waves make more than one."""
        return [self]


StepKind = TypeVar("StepKind", bound=ChainStep)


def run_chain(
    steps: Sequence[ChainStep], state: ChainState, wanted: Collection[str] | None = None
) -> StepOutput:
    """Apply the steps in order, each to the values that those before it gave.

    The result holds the values that `state` came with, and all that the steps made. If only some
    are `wanted`, each of the others is dropped once no later step needs it.
    """
    values = dict(state.values)
    fallbacks = Fallbacks()
    for step, spent in zip(steps, _spent_variables(steps, wanted)):
        output = step.apply(replace(state, values=values))
        values = values | output.values
        fallbacks |= output.fallbacks
        for name in spent:
            values.pop(name, None)
        del output  # It would keep them alive.
    return StepOutput(values, fallbacks)


def most_held_at_once(steps: Sequence[ChainStep], wanted: Collection[str] | None) -> int:
    """Return how many of the steps' variables `run_chain` holds at most."""
    held: set[str] = set()
    most = 0
    for step, spent in zip(steps, _spent_variables(steps, wanted)):
        most = max(most, len(held) + len(step.outputs))
        held = held.union(step.outputs) - spent
    return most


def _spent_variables(steps: Sequence[ChainStep], wanted: Collection[str] | None) -> list[set[str]]:
    """Return for each step the unwanted variables that it is the last to read or to make."""
    if wanted is None:
        return [set() for _ in steps]
    needed = set(wanted)
    spent = []
    for step in reversed(steps):
        spent.append({*step.varying_inputs, *step.outputs} - needed)
        needed |= spent[-1]
    return spent[::-1]


def entry_steps(chain: Iterable[ChainStep]) -> list[ChainStep]:
    """Return a step over all rows for each entry that a chain makes.

    They tell what was fitted. A replicate that imputes again must run the chain itself.
    """
    return [each for step in chain for each in step.entry_steps()]


def entry_steps_in_rounds(chain: Iterable[ChainStep]) -> list[ChainStep]:
    """Return the `entry_steps` in the order that derives everything again from imputed values.

    A variable that is derived from its own earlier value, as a running total is, comes right in one
    more wave with each round. So its steps are there once for each wave.
    """
    return [each for step in chain for _ in range(step.rounds) for each in step.entry_steps()]


def steps_behind(chain: Sequence[StepKind], names: Iterable[str]) -> list[StepKind]:
    """Return the steps that some variables rest on, directly or through others, in order."""
    wanted = set(names)
    steps = []
    for step in reversed(chain):
        if wanted.intersection(step.outputs):
            wanted.update(step.varying_inputs)
            steps.append(step)
    return steps[::-1]
