"""The derived variable `previous`: a unit's value in an earlier wave.

Where it helps to make the very variable that it reads, the waves must take turns: see
`chained_waves.py`.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import polars as pl

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, picking
from survboot.chain.deriving_step import DerivationInput, DerivingStep
from survboot.chain.step import ChainState, LinearisationPoint, StepOutput
from survboot.design.columns import Columns
from survboot.design.derive import Derived
from survboot.design.previous import (
    ABSENT,
    causes_in_earlier_wave,
    earlier_rows,
    from_earlier_rows,
)
from survboot.design.recoding import Recoding
from survboot.design.variable import Variable
from survboot.spec.derive import Aggregate, Derivation, expression_of, inputs_of, looks_back


class PreviousWaveStep(DerivingStep):
    """The value that an expression had for the row's unit, `lag` waves before.

    Under `values: completed` it reads imputed values too, and so a replicate's own.
    """

    reads_other_waves = True

    @staticmethod
    def applies(given: Derivation) -> bool:
        return looks_back(given)

    def __init__(self, entry: DerivationInput) -> None:
        super().__init__(entry)
        given = entry.given
        assert isinstance(given, Aggregate)
        self._earlier_row = earlier_rows(entry.name, given, entry.stages, entry.columns)
        columns = entry.columns
        if given.values == "observed" and entry.full_sample is not None:
            columns = _as_observed(entry)
            self.inputs = [name for name in self.inputs if name not in entry.full_sample.imputed]
        columns.causes.pop(self.name, None)
        self._source = Derived(
            entry.name, expression_of(given), entry.stages, columns, entry.completed
        )
        self._recoding = Recoding(None)
        self.varying_inputs = self._source.varying
        if self.name in columns.derived_types:
            entry.columns.derived_types[self.name] = columns.derived_types[self.name]
        entry.columns.causes[self.name] = causes_in_earlier_wave(
            columns.causes.get(self.name), self._earlier_row
        )

    def apply(self, state: ChainState) -> StepOutput:
        in_own_wave = self._recoding.apply(self._source.evaluate(state.values))
        return StepOutput({self.name: from_earlier_rows(in_own_wave, self._earlier_row)})

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """A row's value moves as the expression does in its unit's earlier row."""
        from_earlier_row = picking(self._earlier_row, len(self._earlier_row))
        in_own_wave = self._source.derivatives(point.moving)
        return [*in_own_wave, Derivative(self.name, {self.name: from_earlier_row})]

    def fixed_column(self) -> pl.Series | None:
        if self._source.column is None:
            return None
        was_absent = pl.Series(self._earlier_row == ABSENT)
        return self._source.column.gather(pl.Series(self._earlier_row).set(was_absent, None))

    def in_full_sample(self, full_sample: ChainState) -> Variable:
        in_own_wave = self._source.variable
        return replace(in_own_wave, values=from_earlier_rows(in_own_wave.values, self._earlier_row))

    def rows_that_read(self, marked: Array) -> Array:
        return marked.take(self._earlier_row) & (self._earlier_row != ABSENT)

    def note_causes(self, columns: Columns, values: Mapping[str, Array]) -> None:
        self._source.note_causes(columns, values)
        in_own_wave = columns.causes[self.name]
        columns.causes[self.name] = causes_in_earlier_wave(in_own_wave, self._earlier_row)

    def coded_as(self, variable: Variable) -> "PreviousWaveStep":
        """Return the same step, which gives text the codes that it has in `variable`."""
        step = copy(self)
        step._recoding = Recoding.between(self._source.variable, variable)
        return step


def _as_observed(entry: DerivationInput) -> Columns:
    """Return the columns without the values that were imputed before the weighting."""
    assert entry.full_sample is not None
    columns = entry.full_sample.answers.copy()
    for name in inputs_of(entry.given):
        if name in entry.columns and name not in columns:  # It was derived since.
            columns.add(name, entry.columns.added(name))
    return columns
