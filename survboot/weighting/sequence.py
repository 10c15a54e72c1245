"""The weighting steps in order: once for the full sample, and again for each block of replicates.

A *ratio* is a row's current weight divided by its design weight, as in `step.py`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.cached import cached
from survboot.arrays.cell_sums import Layout
from survboot.arrays.derivatives import FACTOR, RATIO, Derivative
from survboot.arrays.solve import divide
from survboot.design.sample import LinkedWaves, Sample
from survboot.errors import Notes, SurvbootError
from survboot.spec import weighting as spec
from survboot.weighting import STEPS
from survboot.weighting.by_wave import ByWave
from survboot.weighting.fast import WeightingByCell
from survboot.weighting.step import AppliedStep, CellStep, StepInput, WeightingStep

# By the number of a step, as `Weighting.apply` gives it: replicates × parts, true where unsolved.
UnsolvedParts = dict[int, Array]


@dataclass(frozen=True, eq=False)
class Weighting:
    """A sample's weighting steps, as they were fitted to the full sample.

    `Weighting(sample)` has no steps, so its weights are the design weights. `with_step` returns a
    new value with one more step, and `apply` repeats all the steps in a block of replicates.

    A step's *place* is its position in `applied`, counted from 0.
    """

    sample: Sample
    applied: tuple[AppliedStep, ...] = ()
    wave: str | None = None  # the wave's label, if this is one of the values of `by_wave`

    def with_step(self, settings: spec.Step, context: StepInput, notes: Notes) -> "Weighting":
        """Apply one more step to the full sample, and return the weighting that ends with it.

        A step that fails in the full sample raises a `SurvbootError`. One that makes a weight
        negative adds a warning to `notes`.
        """
        step_class = ByWave if self.sample.waves else STEPS[settings.step]
        step = step_class.build(settings, context)
        step.add_warnings(context, notes)

        # The full sample is a single replicate whose factors are all 1.
        before = self.ratio[None]
        after, failed = step.apply(before, np.ones(before.shape))
        if failed[0]:
            raise SurvbootError(step.explain_failure(before))

        last = AppliedStep(context.key, settings.step, step, self.ratio, after[0])
        extended = replace(self, applied=(*self.applied, last))

        turned_negative = (extended.weights < 0) & (self.ratio >= 0)
        if turned_negative.any():
            rows = context.columns.describe(turned_negative)
            notes.add(
                "negative_weights",
                f"{context.key} gives a negative weight to {rows}. Set `bounds`, or use `raking`.",
            )
        return extended

    def apply(self, block: Block, unsolved: UnsolvedParts | None = None) -> Array:
        """Repeat every step in each replicate of a block, and leave the new weights in the block.

        The result holds, for each replicate, the number (from 1) of the first step that failed, or
        0 if none did. Under waves each step has a number for each wave: with three waves, 4 is the
        second step in the first wave. A failed replicate is given stand-in weights from the full
        sample, so that later arithmetic on it does no harm.

        The small parts that had no solution, and failed no replicate, are entered in `unsolved`.
        """
        unsolved = {} if unsolved is None else unsolved
        block.design_weights = self.design_weights
        failed_at = np.zeros(block.size, np.int32)

        if block.is_full_sample and self.applied:
            # The block is the full sample, to which `with_step` has applied the steps.
            block.adjust(np.broadcast_to(self.ratio, block.factor.shape), self.ratio)
            return failed_at

        for place, applied in enumerate(self.applied):
            if not self._quick_route.serves(place):
                ratio, number = _apply_step(applied.step, place, block, unsolved)
                failed_at = np.where(failed_at > 0, failed_at, number)
                ratio[failed_at > 0] = applied.ratio_after
                block.adjust(ratio, applied.ratio_after)
            else:
                # This gives the same weights as the lines above, from sums by cell.
                self._quick_route.apply_step(place, block, failed_at, unsolved)
        return failed_at

    def derivatives(self) -> list[Derivative]:
        """Return the derivatives of `apply` at the full sample, from `FACTOR` to `RATIO`."""
        derivatives = [Derivative(RATIO, {FACTOR: np.ones(self.sample.size)})]
        for applied in self.applied:
            derivatives += applied.step.derivatives(applied.ratio_before)
        return derivatives

    # The full sample's steps and weights. Every array is by row.

    @property
    def steps(self) -> list[WeightingStep]:
        """Return the steps, in order."""
        return [applied.step for applied in self.applied]

    @property
    def keys(self) -> list[str]:
        """Return the name that messages give to each step, such as "weighting[2]"."""
        return [applied.key for applied in self.applied]

    @property
    def design_weights(self) -> Array:
        """Return the weights before any step."""
        return self.sample.weights

    @property
    def ratio(self) -> Array:
        """Return the weights after the last step, divided by the design weights."""
        if not self.applied:
            return np.broadcast_to(1.0, self.sample.size)
        return self.applied[-1].ratio_after

    @cached
    def weights(self) -> Array:
        """Return the weights after the last step."""
        if not self.applied:
            return self.design_weights
        return self.ratio * self.design_weights

    @cached
    def has_weight(self) -> Array:
        """Return whether each row still has a weight after the last step."""
        if not self.applied:
            return self.design_weights > 0
        return self.applied[-1].step.has_weight

    def weights_around(self, place: int) -> tuple[Array, Array]:
        """Return the weights before and after the step at a place."""
        applied = self.applied[place]
        before = applied.ratio_before * self.design_weights
        after = applied.ratio_after * self.design_weights
        return before, after

    def response_rate(self, place: int) -> Array:
        """Return what the nonresponse step at a place divided each respondent's weight by.

        The other rows get 1.
        """
        applied = self.applied[place]
        return divide(applied.ratio_before, applied.ratio_after, 1)

    def by_wave(self) -> list["Weighting"]:
        """Return the weighting of each wave's own sample. Without waves, return this one alone."""
        waves = self.sample.waves
        if waves is None:
            return [self]
        return [self._within_wave(waves, wave) for wave in range(len(waves.labels))]

    def _within_wave(self, waves: LinkedWaves, wave: int) -> "Weighting":
        """Return the part of the weighting that concerns one wave, counted from 0."""
        label = waves.labels[wave]
        weighting = Weighting(waves.samples[wave], wave=label)
        for applied in self.applied:
            assert isinstance(applied.step, ByWave)
            in_wave = AppliedStep(
                key=f"{applied.key} in wave {label}",
                kind=applied.kind,
                step=applied.step.steps[wave],
                ratio_before=weighting.ratio,
                ratio_after=applied.ratio_after[waves.rows[wave]],
            )
            weighting = replace(weighting, applied=(*weighting.applied, in_wave))
        return weighting

    # What the user is told.

    def describe(self) -> list[dict[str, Any]]:
        """Return the figures that `check` and the report show for each step."""
        return [
            {
                "step": applied.kind,
                "wave": self.wave,
                "before": describe_weights(applied.ratio_before * self.design_weights),
                "after": describe_weights(applied.ratio_after * self.design_weights),
                **applied.step.describe(applied.ratio_before, applied.ratio_after),
            }
            for applied in self.applied
        ]

    def most_failing_step(self, failed: Array) -> tuple[str, str]:
        """Return the name of the step at which most replicates failed, and a remedy for it.

        `failed` holds what `apply` returned for those replicates.
        """
        waves = self.by_wave()
        counts = np.bincount(failed, minlength=1 + len(self.applied) * len(waves))[1:]
        failures = counts.reshape(len(self.applied), len(waves))
        place = int(failures.sum(axis=1).argmax())
        worst_wave = waves[int(failures[place].argmax())]

        in_wave = worst_wave.applied[place]
        remedy = in_wave.step.remedy(in_wave.ratio_before, in_wave.ratio_after)
        if worst_wave.wave is not None:
            count = failures[place].max()
            remedy = f"Wave {worst_wave.wave} is the first to fail in {count:,} of them. {remedy}"
        worst = self.applied[place]
        return f"{worst.key}: `{worst.kind}`", remedy

    def warn_of_unsolved(self, unsolved: UnsolvedParts, valid: Array, notes: Notes) -> None:
        """Warn of the small parts that had no solution in some of the `valid` replicates."""
        for number in sorted(unsolved):
            waves = self.by_wave()
            place, wave = divmod(number - 1, len(waves))
            marks = unsolved[number][valid]
            if marks.any():
                waves[wave].steps[place].warn_of_unsolved(marks, notes)

    def warn_of_missed_margins(self, notes: Notes) -> None:
        """Add a warning for each calibration whose totals the later steps have undone."""
        for applied in self.applied[:-1]:
            missed = applied.step.missed_total(self.ratio)
            if missed:
                notes.add(
                    "margins_missed",
                    f"{applied.key}: after the later steps, the weights miss its totals, most of "
                    f"all {missed}. Calibrate last and to all margins at once; to limit the "
                    "weights, give that step `weight_bounds` in place of a `trim`.",
                    all_rows=True,
                )

    # The quick route of `fast.py`, which changes no result.

    @cached
    def _quick_route(self) -> WeightingByCell:
        return WeightingByCell(self.applied, self.design_weights)

    def steps_by_cell(self) -> list[CellStep]:
        """Return the leading steps that the quick route serves."""
        return list(self._quick_route.steps)

    @property
    def needs_row_weights(self) -> bool:
        """Return whether some step has to form each row's weight in each replicate."""
        return len(self._quick_route.steps) < len(self.applied)

    @property
    def is_by_cell(self) -> bool:
        """Return whether every step leaves a block just a multiplier for each of a few cells."""
        return not self.needs_row_weights and not self._quick_route.forms_ratios

    def with_cells(self, layout: Layout) -> Layout:
        """Return the layout, with the cells whose rows the quick route's steps treat alike."""
        return self._quick_route.with_cells(layout)


def _apply_step(
    step: WeightingStep, place: int, block: Block, unsolved: UnsolvedParts
) -> tuple[Array, Array]:
    """Return a block's ratios after a step, and by replicate the step's number if it failed, or 0.

    `Weighting.apply` says how steps are numbered, and what is entered in `unsolved`.
    """
    if isinstance(step, ByWave):
        ratio, outcomes = step.apply_by_wave(block.ratio, block.factor)
    else:
        outcomes = [step.outcome(block.ratio, block.factor)]
        ratio = outcomes[0].ratio
    failed_at = np.zeros(block.size, np.int32)
    for number, outcome in enumerate(outcomes, start=place * len(outcomes) + 1):
        failed_at[outcome.failed & (failed_at == 0)] = number
        if outcome.unsolved is not None and outcome.unsolved.any():
            unsolved[number] = outcome.unsolved
    return ratio, failed_at


def describe_weights(weights: Array) -> dict[str, Any]:
    """Summarise the weights (by row) that are not 0.

    Kish's effect of unequal weighting is n Σw² / (Σw)², over the n rows with a weight w.
    """
    nonzero = weights if weights.all() else weights[weights != 0]
    total = float(nonzero.sum())
    sum_of_squares = float(nonzero @ nonzero)
    return {
        "rows": len(nonzero),
        "sum": total,
        "min": float(nonzero.min()),
        "max": float(nonzero.max()),
        "kish_effect": len(nonzero) * sum_of_squares / total**2 if total else None,
    }
