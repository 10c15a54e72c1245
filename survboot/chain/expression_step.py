"""The derived variables that are SQL about each row, or an aggregate of that over a unit."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative
from survboot.chain.deriving_step import DerivationInput, DerivingStep
from survboot.chain.step import ChainState, LinearisationPoint, StepOutput
from survboot.design.columns import Columns
from survboot.design.derive import Derived
from survboot.design.variable import Variable
from survboot.spec.derive import Aggregate, Derivation, looks_back


class ExpressionStep(DerivingStep):
    """An expression about each row, or its sum, mean, minimum, maximum or count over a unit."""

    @staticmethod
    def applies(given: Derivation) -> bool:
        return isinstance(given, str | Aggregate) and not looks_back(given)

    def __init__(self, entry: DerivationInput) -> None:
        super().__init__(entry)
        assert isinstance(entry.given, str | Aggregate)
        self.derived = Derived(
            entry.name, entry.given, entry.stages, entry.columns, entry.completed
        )
        self.inputs = self.derived.names
        self.varying_inputs = self.derived.varying
        self.reads_other_rows = self.derived.units is not None

    def apply(self, state: ChainState) -> StepOutput:
        return StepOutput({self.name: self.derived.evaluate(state.values)})

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """Each operation has its derivative in `design/sql/slopes.py`. No weight enters."""
        return self.derived.derivatives(point.moving)

    def fixed_column(self) -> pl.Series | None:
        return self.derived.column

    def in_full_sample(self, full_sample: ChainState) -> Variable:
        return self.derived.variable

    def rows_that_read(self, marked: Array) -> Array:
        units = self.derived.units
        if units is None:
            return marked
        return units.reduce(np.logical_or, marked)

    def note_causes(self, columns: Columns, values: Mapping[str, Array]) -> None:
        self.derived.note_causes(columns, values)
