"""A quick route for derived variables that all rows of a unit share, as a household's income is.

A sum over each unit, and whatever is derived from such sums alone, is computed once for each unit.
The chain hands it on under the name `of_units(name)`, as (replicates × units). The rows get their
units' values only if something reads them there.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.layers import Layers
from survboot.chain.expression_step import ExpressionStep
from survboot.chain.step import ChainState, ChainStep, StepOutput
from survboot.design.derive import Derived, without_infinities
from survboot.design.sql.program import Known, Program

_LEAST_MEAN_ROWS = 1.5  # With fewer rows in a unit, little is saved.


def of_units(name: str) -> str:
    """Return the name of a variable's values by unit. A null keeps it apart from any variable's."""
    return f"\0{name} by unit"


class ValuesPerUnit:
    """The variables of some steps that are computed by unit. `units` has each one's units."""

    def __init__(self, steps: Sequence[ChainStep]) -> None:
        self.units: dict[str, Layers] = {}
        self._steps: dict[ChainStep, ChainStep] = {}
        for step in steps:
            if isinstance(step, ExpressionStep) and step.derived.variable.coded is None:
                by_unit = _sum_by_unit(step.derived) or _expression_by_unit(
                    step.derived, self.units
                )
                if by_unit:
                    self._steps[step] = by_unit
                    self.units[step.name] = by_unit.units

    def in_place_of(self, steps: Sequence[ChainStep]) -> list[ChainStep]:
        """Return some steps, with those that it serves replaced by steps that work by unit."""
        return [self._steps.get(step, step) for step in steps]

    def with_spreading(
        self, steps: Sequence[ChainStep], wanted: Collection[str]
    ) -> list[ChainStep]:
        """Add the steps that give the rows any values that are read there, or are `wanted`."""
        read_in_rows = {*wanted, *(name for step in steps for name in step.varying_inputs)}
        all_steps: list[ChainStep] = []
        for step in steps:
            all_steps.append(step)
            if isinstance(step, _UnitStep) and step.name in read_in_rows:
                all_steps.append(_Spreading(step.name, step.units))
        return all_steps


class _UnitStep(ChainStep):
    """A derived variable by unit: a sum of its rows, or else a `program` of other such values."""

    def __init__(self, derived: Derived, units: Layers, program: Program | None) -> None:
        self.name = derived.name
        self.derived = derived
        self.units = units
        self.program = program
        self.outputs = [of_units(self.name)]
        self.varying_inputs = list(map(of_units, derived.varying)) if program else derived.varying

    def apply(self, state: ChainState) -> StepOutput:
        values = self.evaluate(state.values)
        shape = (state.block.size, self.units.count)
        return StepOutput({of_units(self.name): np.broadcast_to(values, shape)})

    def evaluate(self, values: Mapping[str, Array]) -> Array:
        """Return its values (… × units), given those of its `varying_inputs`."""
        derived = self.derived
        if self.program is None:
            return self.units.by_cell(np.add, derived.before_aggregating(values))
        inputs = {name: values[of_units(name)] for name in derived.varying}
        return without_infinities(derived.run(self.program, inputs))


class _Spreading(ChainStep):
    """It gives each row the value of its unit."""

    def __init__(self, name: str, units: Layers) -> None:
        self.name = name
        self.units = units
        self.outputs = [name]
        self.varying_inputs = [of_units(name)]

    def apply(self, state: ChainState) -> StepOutput:
        return StepOutput({self.name: self.units.spread(state.values[of_units(self.name)])})


def _sum_by_unit(derived: Derived) -> _UnitStep | None:
    """Return the step of a sum or count over small units, or None for any other variable."""
    if derived.units is None or derived.kind not in ("sum", "count"):
        return None
    units = derived.units.layers
    if units is None or derived.size < _LEAST_MEAN_ROWS * units.count:
        return None
    return _UnitStep(derived, units, None)


def _expression_by_unit(derived: Derived, units_of: Mapping[str, Layers]) -> _UnitStep | None:
    """Return the step of an expression whose inputs are all constant in the same units, or None."""
    units = units_of.get(derived.varying[0]) if derived.varying else None
    if derived.units is not None or units is None:
        return None
    for name in derived.varying:
        other = units_of.get(name)
        if other is None or not np.array_equal(other.place_of_row, units.place_of_row):
            return None

    program = list(derived.program)
    for place, step in enumerate(program):
        if not isinstance(step, Known):
            continue
        if not isinstance(step.values, np.ndarray) or step.values.dtype == object:
            return None
        if step.values.size > 1:
            if not units.is_constant(step.values):
                return None
            program[place] = Known(step.values[units.first_rows])
    return _UnitStep(derived, units, tuple(program))
