"""Imputation that runs from wave to wave, as one step of the chain.

Let y be imputed by its ratio to `last_y`, which is `previous` y with `values: completed`. Then
neither can be made for all rows before the other. So the waves take turns, from the earliest:

1. `last_y` takes the values that an earlier wave handed on.
2. The wave's own chain of ordinary steps imputes y, and derives what lies between the two.
3. The wave hands its completed y on.

A replicate does the same with its own weights, so the error of one wave is carried into the next.
A turn touches only that wave's rows, and the time is therefore linear in the number of waves.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.derivatives import Derivative
from survboot.chain.deriving_step import DerivingStep
from survboot.chain.single_imputation import SingleImputation, single_imputations
from survboot.chain.step import ChainState, ChainStep, LinearisationPoint, StepOutput, run_chain
from survboot.chain.wave_derivatives import derivatives_of_turns
from survboot.design.previous import from_earlier_rows
from survboot.design.recoding import Recoding
from survboot.imputation.method import Fallbacks


class LinkToEarlierWave(NamedTuple):
    """Where one `previous` variable of a wave gets its values."""

    name: str
    wave: int  # The number of the earlier wave, from 0.
    earlier_row: Array  # Each row's place among that wave's rows, or `ABSENT`.


class WaveTurn(NamedTuple):
    """One wave's part in the chained waves. Its steps see that wave's rows alone.

    Attributes:
        rows: The wave's rows in the joint sample, in the order of the wave's own sample.
        psus: The wave's first-stage units in the joint sample, or None if no step needs them.
        links: One for each `previous` that has a wave to look back to.
        steps: The ordinary steps that impute, derive and prorate in this wave, in order.
        handed_on: For each `previous` that a later wave reads from this one, a step of that name,
            which evaluates its expression once the wave is complete.
        recodings: For each variable that the links and the steps make, how the wave's codes of text
            become those of all waves.
    """

    rows: Array
    psus: Array | None
    links: Sequence[LinkToEarlierWave]
    steps: Sequence[ChainStep]
    handed_on: Sequence[ChainStep]
    recodings: Mapping[str, Recoding]

    def block_of_wave(self, block: Block) -> Block:
        """Return a weighted block of the joint sample, cut down to this wave's rows."""
        first_stage = None if self.psus is None else block.first_stage()
        if first_stage is not None and self.psus is not None:
            first_stage = first_stage.take(self.psus, axis=1)
        of_wave = Block(_columns_of(block.factor, self.rows), first_stage)
        of_wave.is_full_sample = block.is_full_sample
        of_wave.design_weights = block.design_weights[self.rows]
        if block.full_ratio is not None:
            of_wave.adjust(_columns_of(block.ratio, self.rows), block.full_ratio[self.rows])
        return of_wave


class ChainedWaves(ChainStep):
    """The entries that rest on their own values in an earlier wave.

    `turns` holds the waves from the earliest to the latest. `over_all_waves` holds the same entries
    fitted on all rows at once, given the values of `previous` that the turns gave in the full
    sample. `full_sample` holds the values there of the variables that they make.
    """

    reads_other_waves = True

    def __init__(
        self,
        turns: Sequence[WaveTurn],
        over_all_waves: Sequence[ChainStep],
        varying_inputs: Sequence[str],
        full_sample: Mapping[str, Array],
        rounds: int,
    ) -> None:
        self.turns = turns
        self.rounds = rounds
        self.outputs = list(full_sample)
        self.varying_inputs = varying_inputs
        self._over_all_waves = over_all_waves
        self._full_sample = full_sample
        drawing = [step for turn in turns for step in turn.steps if step.random]
        self.random = bool(drawing)
        # Messages that name a random step mean the variable that is drawn.
        self.name = drawing[0].name if drawing else over_all_waves[0].name

    @property
    def only_derives(self) -> bool:
        """Say whether it imputes nothing, as for a running total."""
        return all(isinstance(step, DerivingStep) for step in self._over_all_waves)

    @property
    def uses_weights(self) -> bool:
        """Say whether it derives some variable with the final weights."""
        steps = self._over_all_waves
        return any(isinstance(step, DerivingStep) and step.uses_weights for step in steps)

    def entry_steps(self) -> Sequence[ChainStep]:
        return self._over_all_waves

    def apply(self, state: ChainState) -> StepOutput:
        """Complete the waves in order, each from what the earlier ones gave in that replicate."""
        inputs = {name: state.values[name] for name in self.varying_inputs if name in state.values}
        completed = {name: np.empty((state.block.size, state.block.rows)) for name in self.outputs}
        handed_on: list[dict[str, Array]] = []
        fallbacks = []
        for turn in self.turns:
            block = turn.block_of_wave(state.block)
            values = {name: _columns_of(by_row, turn.rows) for name, by_row in inputs.items()}
            for link in turn.links:
                in_earlier_wave = handed_on[link.wave].pop(link.name)
                values[link.name] = from_earlier_rows(in_earlier_wave, link.earlier_row)

            output = run_chain(turn.steps, ChainState(block, values, state.random_keys))

            handed_on.append(_hand_on(turn, ChainState(block, output.values)))
            fallbacks.append(output.fallbacks)
            for name, by_row in completed.items():
                _put_columns(by_row, turn.rows, self._in_joint_codes(name, turn, output))
        return StepOutput(completed, _of_all_waves(fallbacks))

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """Apply the chain rule from wave to wave: see `wave_derivatives.py`.

        The `ModelErrors` in them are those of each wave's own methods, and run over that wave's
        rows. `imputations_by_wave` gives those methods, and their rows in the joint sample.
        """
        moving = point.moving.intersection(self.varying_inputs)
        return derivatives_of_turns(self.turns, self.outputs, point._replace(moving=moving))

    def imputations_by_wave(self) -> list[tuple[SingleImputation, Array]]:
        """Return each wave's own imputations, with the wave's rows in the joint sample.

        For a pair (step, rows), row i of any method in `step.methods`, and element i of its
        `ModelErrors`, is row `rows[i]` of the joint sample. The methods of `entry_steps` are
        others, and no derivative is by their errors.
        """
        return [(step, turn.rows) for turn in self.turns for step in single_imputations(turn.steps)]

    def _in_joint_codes(self, name: str, turn: WaveTurn, output: StepOutput) -> Array:
        """Return one wave's values of a variable. Where none can differ, they are the sample's."""
        if name not in output.values:
            return self._full_sample[name][turn.rows]
        return turn.recodings[name].apply(output.values[name])


def _hand_on(turn: WaveTurn, state: ChainState) -> dict[str, Array]:
    """Return what later waves read from a completed one, as (replicates × its rows)."""
    shape = (state.block.size, state.block.rows)
    return {
        step.name: np.broadcast_to(step.apply(state).values[step.name], shape)
        for step in turn.handed_on
    }


def _columns_of(by_row: Array, rows: Array) -> Array:
    """Return some rows' values (replicates × rows)."""
    if by_row.flags.c_contiguous:
        return by_row.take(rows, axis=-1)
    # `take` would first copy the rows of all waves.
    return np.ascontiguousarray(by_row[..., rows])


def _put_columns(by_row: Array, rows: Array, values: Array) -> None:
    """Write some rows' values. numpy writes to scattered places faster one replicate at a time."""
    for replicate, new in zip(by_row, np.broadcast_to(values, (len(by_row), len(rows)))):
        replicate[rows] = new


def _of_all_waves(by_wave: Sequence[Fallbacks]) -> Fallbacks:
    """Put the waves' classes side by side. A replicate has failed if it did in any wave."""
    marks: dict[tuple[str, str], list[Array]] = {}
    for fallbacks in by_wave:
        for key, of_wave in fallbacks.items():
            marks.setdefault(key, []).append(of_wave)
    joined = Fallbacks()
    for (code, name), of_waves in marks.items():
        if code == "failed_replicates":
            joined[code, name] = np.logical_or.reduce(of_waves)
        else:
            joined[code, name] = np.hstack(of_waves)
    return joined
