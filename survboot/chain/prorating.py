"""Prorating: a row's imputed parts are scaled, so that all its parts add up to its total.

With t the row's total, and ỹ⁺ an imputed value or 0 if that is negative, part j becomes

    R ỹ⁺_j / Σ ỹ⁺,    R = max(0, t − the sum of the observed parts)

where Σ runs over the row's imputed parts. If that sum is 0, each ỹ⁺_j gives way to Σ w y_j over the
wave's rows whose parts are all observed. If those add up to 0 too, the parts share R equally.

Observed values never change. A part that a row was not asked for, and lacks, counts as 0.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, NoDerivative
from survboot.arrays.solve import divide
from survboot.chain.full_sample import FullSample
from survboot.chain.imputed_variable import ImputedVariable
from survboot.chain.prorated_entries import ProratedEntries, Scaling
from survboot.chain.step import ChainState, ChainStep, LinearisationPoint, StepOutput
from survboot.design.units import Units
from survboot.design.variable import Variable, in_any_sample, read_variable
from survboot.imputation.method import Values
from survboot.spec.prorate import Prorate


class Part(NamedTuple):
    """One of the parts, as it stands in the full sample before it is prorated."""

    variable: Variable
    imputed: ImputedVariable | None  # The entry under `impute` that fills it, if one does.
    # The rows in which a rule gave it its value. An answer that a unit shares is observed.
    is_imputed: Array
    is_unknown: Array  # The rows that lack it, though they are not known to be exempt from it.

    @classmethod
    def read(cls, name: str, key: str, data: FullSample) -> "Part":
        """Read a part, which must hold numbers."""
        variable = read_variable(data.columns, name, key, False, data.completed)
        imputed = data.imputed.get(name)
        if imputed is None:
            return cls(variable, None, np.zeros(data.sample.size, bool), variable.missing)
        is_imputed = imputed.status.to_fill[name] & data.has_weight
        return cls(variable, imputed, is_imputed, variable.missing & ~imputed.status.not_asked)

    @property
    def name(self) -> str:
        """Return the part's name."""
        return self.variable.name

    @property
    def units(self) -> Units | None:
        """Return the units of its imputation's `per`, if that has one."""
        return self.imputed.response.units if self.imputed else None

    @property
    def deciding_variables(self) -> list[str]:
        """Return the imputed or derived variables that decide which rows are asked for it."""
        where = self.imputed.response.where if self.imputed else None
        return list(where.varying) if where else []

    def is_imputed_in(self, values: Values) -> Array:
        """Return `is_imputed` (…, rows) in other completed samples, which may ask other rows."""
        deciding = {name: values[name] for name in self.deciding_variables if name in values}
        if not deciding:
            return self.is_imputed
        assert self.imputed
        response = self.imputed.response
        asked, _ = response.who_is_asked(deciding)
        is_imputed = np.tile(response.status.to_fill[self.name], (len(asked), 1))
        for replicate in np.flatnonzero((asked != response.status.asked).any(axis=-1)):
            sample = {name: column[replicate] for name, column in deciding.items()}
            is_imputed[replicate] = response.status_in(sample).to_fill[self.name]
        return is_imputed


class Prorating(ChainStep):
    """One entry under `prorate`. Its `name` is its place in the design file, as `prorate[1]`."""

    def __init__(self, key: str, given: Prorate, data: FullSample) -> None:
        self.name = key
        self.given = given
        self.parts = [Part.read(name, f"{key}.parts", data) for name in given.parts]
        self.total = read_variable(data.columns, given.total, f"{key}.total", False, data.completed)
        self.outputs = [
            part.name for part in self.parts if part.is_imputed.any() or part.name in data.completed
        ]
        inputs = [*given.parts, given.total]
        inputs += [name for part in self.parts for name in part.deciding_variables]
        self.varying_inputs = [name for name in dict.fromkeys(inputs) if name in data.completed]

        self.has_weight = data.has_weight
        self._weights = data.weights
        self.lacks_a_part = np.any([part.is_unknown for part in self.parts], axis=0)
        waves = data.sample.waves
        self._rows_of_wave = waves.rows if waves else [np.arange(data.sample.size)]
        self._wave_of_row = waves.of_row if waves else np.zeros(data.sample.size, np.intp)
        # Under `per`, the rows of a unit have the same parts, which count once toward the shares.
        self.units = next((part.units for part in self.parts if part.units), None)

    def waits_for(self, name: str) -> bool:
        """Say whether a variable is a part or the total, whose model reads no prorated part."""
        return name in self.given.parts or name == self.given.total

    def apply(self, state: ChainState) -> StepOutput:
        """Prorate the parts that each replicate has imputed."""
        is_imputed = {part.name: part.is_imputed_in(state.values) for part in self.parts}
        return StepOutput(self.prorate(state, is_imputed))

    def prorate(self, state: ChainState, is_imputed: Mapping[str, Array]) -> dict[str, Array]:
        """Return the `outputs`, with each part scaled in the rows (…, rows) marked for it."""
        scaling = self._scaling(state, is_imputed)
        shares = divide(scaling.sizes, scaling.sizes.sum(axis=0), 0)
        prorated = np.where(scaling.is_scaled, scaling.remainder * shares, scaling.parts)

        outputs = {}
        for part, after in zip(self.parts, prorated):
            if part.name in self.outputs:
                before = part.variable.in_samples(state.values).values
                shape = (*after.shape[:-1], len(self.has_weight))
                column = np.array(np.broadcast_to(before, shape), order="C")
                column[..., scaling.rows] = after
                outputs[part.name] = self._shared_within_units(part, column)
        return outputs

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """Each row stays in the case that it is in. `prorated_entries.py` has the formulas."""
        for part in self.parts:
            moving = sorted(point.moving.intersection(part.deciding_variables))
            if moving:
                raise NoDerivative(
                    f"{self.name}: who is asked for `{part.name}` rests on `{moving[0]}`, which "
                    "differs between replicates"
                )
        state = ChainState(point.block)
        scaling = self._scaling(state, {part.name: part.is_imputed for part in self.parts})
        entries = ProratedEntries(scaling, [part.variable for part in self.parts], point)
        counts = self._once_per_unit(self._is_complete({}).astype(float))
        derivatives = entries.derivatives(self.total.name, counts, self._wave_of_row)
        for place, part in enumerate(self.parts):
            if part.name in self.outputs:
                entry_of_row = self._shared_within_units(part, entries.of_rows(place))
                derivatives.append(entries.derivative_of_part(part.name, entry_of_row))
        return derivatives

    def _scaling(self, state: ChainState, is_imputed: Mapping[str, Array]) -> Scaling:
        """Find what is left of each total, and the sizes by which the imputed parts share that."""
        values = [part.variable.in_samples(state.values).values for part in self.parts]
        marks = [is_imputed[part.name] & self.has_weight for part in self.parts]
        total = self.total.in_samples(state.values).values
        samples = (state.block.size, 1) if state.stacked else (state.block.size,)
        shape = np.broadcast_shapes((*samples, 1), *(a.shape for a in (total, *values, *marks)))
        rows = np.flatnonzero(np.any([in_any_sample(marked) for marked in marks], axis=0))
        parts = _in_rows(values, rows, shape)
        is_scaled = _in_rows(marks, rows, shape)

        observed_sum = np.where(is_scaled | np.isnan(parts), 0, parts).sum(axis=0)
        remainder = np.maximum(total.take(rows, axis=-1) - observed_sum, 0)
        sizes = np.where(is_scaled, np.maximum(parts, 0), 0)
        needs_shares = (sizes.sum(axis=0) == 0) & is_scaled.any(axis=0) & (remainder > 0)
        if needs_shares.any():
            amounts = self._observed_amounts(state, values, shape)[..., self._wave_of_row[rows]]
            sizes = np.where(needs_shares & is_scaled, amounts, sizes)
            sizes = np.where(sizes.sum(axis=0) == 0, is_scaled, sizes)
        return Scaling(rows, parts, is_scaled, remainder, sizes, needs_shares)

    def _observed_amounts(
        self, state: ChainState, values: list[Array], shape: tuple[int, ...]
    ) -> Array:
        """Return Σ w y (parts, …, waves) over each wave's rows whose parts are all observed.

        A replicate that gives those rows no weight takes the full sample's weights.
        """
        is_complete = self._is_complete(state.values)
        weights = self._once_per_unit(state.weights) * is_complete
        full_weights = self._once_per_unit(self._weights) * is_complete

        by_wave = []
        for rows in self._rows_of_wave:
            its_weights = weights.take(rows, axis=-1)
            has_any = (its_weights != 0).any(axis=-1, keepdims=True)
            its_weights = np.where(has_any, its_weights, full_weights.take(rows, axis=-1))
            by_wave.append(np.nansum(its_weights * _in_rows(values, rows, shape), axis=-1))
        # Only negative weights can make a sum negative.
        return np.maximum(np.stack(by_wave, axis=-1), 0)

    def _is_complete(self, values: Values) -> Array:
        """Mark the rows (…, rows) that have a weight, and whose parts are all observed."""
        is_complete = self.has_weight & ~self.lacks_a_part
        for part in self.parts:
            is_complete = is_complete & ~part.is_imputed_in(values)
        return is_complete

    def _once_per_unit(self, weights: Array) -> Array:
        """Return weights (…, rows) that add up, in each unit of a `per`, to its mean weight."""
        if self.units is None:
            return weights
        return weights / np.bincount(self.units.of_row)[self.units.of_row]

    def _shared_within_units(self, part: Part, column: Array) -> Array:
        """Give a unit's rows without a weight, which are not prorated, the value of its others."""
        if part.imputed is None or part.units is None:
            return column
        filled = part.imputed.status.to_fill[part.name]
        source = part.units.first(filled & self.has_weight)
        rows = np.flatnonzero(filled & ~self.has_weight)
        column[..., rows] = column[..., source[rows]]
        return column


def _in_rows(columns: list[Array], rows: Array, shape: tuple[int, ...]) -> Array:
    """Stack some rows of columns that broadcast to `shape`, as (columns, …, rows)."""
    wanted = (*shape[:-1], len(rows))
    return np.array([np.broadcast_to(column.take(rows, axis=-1), wanted) for column in columns])
