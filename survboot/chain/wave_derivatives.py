"""The derivatives of chained waves, from those of each wave's ordinary steps.

They follow `ChainedWaves.apply`. A wave's steps speak of "y" and of the weights, and mean those of
their own rows. So each wave's quantities get names of their own, and three kinds of derivative that
only pick rows tie them together: from the joint sample to a wave, from a wave to a later one, and
from the waves back to the joint sample.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from survboot.arrays.derivatives import (
    FACTOR,
    RATIO,
    WEIGHT,
    Derivative,
    Quantity,
    Sparse,
    picking,
)
from survboot.chain.step import ChainStep, LinearisationPoint
from survboot.imputation.method import ModelErrors

if TYPE_CHECKING:
    from survboot.chain.chained_waves import WaveTurn

# For each name that a wave's steps use, the quantity that it stands for at that point of the turn.
_WaveNames = dict[Hashable, Quantity]


def derivatives_of_turns(
    turns: Sequence["WaveTurn"], outputs: Sequence[str], point: LinearisationPoint
) -> list[Derivative]:
    """Return the derivatives that lead through all turns, to the `outputs` over all rows."""
    derivatives: list[Derivative] = []
    completed: list[_WaveNames] = []
    handed_on: list[_WaveNames] = []
    for turn in turns:
        names: _WaveNames = {}
        its_rows = picking(turn.rows, point.block.rows)
        for name in (FACTOR, RATIO, WEIGHT, *sorted(point.moving)):
            names[name] = Quantity(f"{name} in one wave")
            derivatives.append(Derivative(names[name], {name: its_rows}))
        for link in turn.links:
            if link.name in handed_on[link.wave]:
                earlier_rows = picking(link.earlier_row, len(turns[link.wave].rows))
                source = handed_on[link.wave][link.name]
                names[link.name] = Quantity(f"{link.name} in one wave")
                derivatives.append(Derivative(names[link.name], {source: earlier_rows}))

        in_wave = point._replace(block=turn.block_of_wave(point.block))
        for step in turn.steps:
            derivatives += _of_step(step, in_wave, names)
        completed.append(names)

        handed_on.append({})
        for step in turn.handed_on:
            if any(name in names for name in step.varying_inputs):
                # It has the name of a `previous`, which in this wave must keep its own value.
                its_names = dict(names)
                derivatives += _of_step(step, in_wave, its_names)
                handed_on[-1][step.name] = its_names[step.name]
    return derivatives + _joined(turns, completed, outputs)


def _of_step(step: ChainStep, point: LinearisationPoint, names: _WaveNames) -> list[Derivative]:
    """Return a step's derivatives under a wave's `names`, and add those of what it makes."""
    moving = frozenset(name for name in step.varying_inputs if name in names)
    renamed = []
    for of, by in step.derivatives(point._replace(moving=moving)):
        # The errors are named after a method, which belongs to one wave already.
        by = {name if isinstance(name, ModelErrors) else names[name]: by[name] for name in by}
        names[of] = Quantity(f"{of} in one wave")
        renamed.append(Derivative(names[of], by))
    return renamed


def _joined(
    turns: Sequence["WaveTurn"], completed: Sequence[_WaveNames], outputs: Iterable[str]
) -> list[Derivative]:
    """Return the derivatives of the variables over all rows, by the same variables in each wave.

    The waves are put end to end two at a time, then those pairs, and so on. A matrix from each wave
    straight to all rows would take time and memory that grow with the square of the waves.
    """
    starts = np.cumsum([0, *(len(turn.rows) for turn in turns)])
    derivatives: list[Derivative] = []

    @cache
    def placing(part: range, whole: range) -> Sparse:
        places = np.arange(starts[whole.start], starts[whole.stop]) - starts[part.start]
        size = starts[part.stop] - starts[part.start]
        return picking(np.where((places >= 0) & (places < size), places, -1), size)

    def end_to_end(name: str, waves: range) -> Quantity:
        joined = Quantity(f"{name} in some waves")
        if len(waves) == 1:
            # Where a wave's variable does not move, no derivative leads on from the new name.
            return completed[waves.start].get(name, joined)
        middle = len(waves) // 2
        halves = (waves[:middle], waves[middle:])
        by: dict[Hashable, Sparse] = {end_to_end(name, h): placing(h, waves) for h in halves}
        derivatives.append(Derivative(joined, by))
        return joined

    place_of_row = np.empty(starts[-1], np.intp)
    place_of_row[np.concatenate([turn.rows for turn in turns])] = np.arange(starts[-1])
    in_order_of_rows = picking(place_of_row, starts[-1])
    of_all = {name: end_to_end(name, range(len(turns))) for name in outputs}
    return derivatives + [Derivative(name, {of_all[name]: in_order_of_rows}) for name in of_all]
