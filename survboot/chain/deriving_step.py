"""What every kind of entry under `derive` is given, and what it must provide."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import polars as pl

from survboot.arrays import Array
from survboot.chain.full_sample import FullSample
from survboot.chain.step import ChainState, ChainStep
from survboot.design.columns import Columns
from survboot.design.variable import Variable
from survboot.spec import design as spec
from survboot.spec.derive import (
    Derivation,
    inputs_of,
)


class DerivationInput(NamedTuple):
    """One entry under `derive`, and the full sample's variables as they stand before it."""

    name: str
    given: Derivation
    stages: Sequence[spec.Stage]
    columns: Columns  # The variables that are the same in every replicate.
    completed: Mapping[str, Variable]  # The others.
    # The weighted full sample, which a step that `uses_weights` always gets.
    full_sample: FullSample | None = None


class DerivingStep(ChainStep):
    """A step that computes one variable from others. A new kind needs `applies` and `apply`."""

    uses_weights = False  # If it does, it waits for the weighting, and each replicate repeats it.
    reads_other_rows = True  # Whether a row's value may rest on the inputs of other rows.

    @staticmethod
    @abstractmethod
    def applies(given: Derivation) -> bool:
        """Say whether an entry under `derive` is of this kind."""

    def __init__(self, entry: DerivationInput) -> None:
        self.name = entry.name
        self.outputs = [entry.name]
        self.inputs: Sequence[str] = inputs_of(entry.given)
        self.varying_inputs = [name for name in self.inputs if name in entry.completed]

    def fixed_column(self) -> pl.Series | None:
        """Return its values as a column if they are the same in every replicate, or else None."""
        return None

    def in_full_sample(self, full_sample: ChainState) -> Variable:
        """Return the variable in the full sample, which is a block of one replicate."""
        return Variable(self.name, self.apply(full_sample).values[self.name][0])

    def rows_that_read(self, marked: Array) -> Array:
        """Return the rows whose value counts as resting on the inputs of the marked rows."""
        return marked

    def note_causes(self, columns: Columns, values: Mapping[str, Array]) -> None:
        """Record in `columns` why its missing values are missing, for later error messages."""
