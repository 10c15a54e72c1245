"""A weighting step in a survey with waves, where each wave is weighted on its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import RATIO, Derivative
from survboot.design.coding import match_level
from survboot.design.conditions import select_rows
from survboot.design.sample import LinkedWaves
from survboot.errors import Notes, SurvbootError
from survboot.spec import weighting as spec
from survboot.spec.condition import columns_in
from survboot.weighting import STEPS
from survboot.weighting.known_totals import margin_name
from survboot.weighting.step import StepInput, StepOutcome, WeightingStep
from survboot.weighting.wave_slopes import joined_over_waves


class ByWave(WeightingStep):
    """One step of the design file, as a separate step for each wave.

    A replicate fails if the step fails in any wave.
    """

    def __init__(self, settings: spec.Step, context: StepInput) -> None:
        waves = context.sample.waves
        assert waves is not None
        self._waves = waves

        self.steps: list[WeightingStep] = []  # one for each wave
        self._notes = Notes()  # each kind of warning, from the first wave that has it
        for label, rows, sample in zip(waves.labels, waves.rows, waves.samples):
            wave_context = context._replace(
                key=f"{context.key} in wave {label}",
                columns=context.columns.take(rows),
                answers=context.answers.take(rows),
                sample=sample,
                has_weight=context.has_weight[rows],
                ratio=context.ratio[rows],
            )
            step = _step_in_wave(settings, context, wave_context, label)
            self.steps.append(step)
            wave_notes = Notes()
            step.add_warnings(wave_context, wave_notes)
            self._notes.add_new_codes(wave_notes)

        self.has_weight = waves.by_row([step.has_weight for step in self.steps])
        self.coefficients = sum(step.coefficients for step in self.steps)
        self.bytes_per_replicate = max(step.bytes_per_replicate for step in self.steps)

    def apply(self, ratio: Array, factor: Array) -> tuple[Array, Array]:
        new_ratio, outcomes = self.apply_by_wave(ratio, factor)
        return new_ratio, np.logical_or.reduce([outcome.failed for outcome in outcomes])

    def apply_by_wave(self, ratio: Array, factor: Array) -> tuple[Array, list[StepOutcome]]:
        """Return the new ratios as `apply` does, and each wave's outcome without its own ratios."""
        new_ratio = np.empty(ratio.shape)
        outcomes = []
        for step, rows in zip(self.steps, self._waves.rows):
            outcome = step.outcome(ratio.take(rows, axis=1), factor.take(rows, axis=1))
            new_ratio[:, rows] = outcome.ratio
            outcomes.append(outcome._replace(ratio=np.zeros(0)))  # which frees their memory
        return new_ratio, outcomes

    def derivatives(self, before: Array) -> list[Derivative]:
        """Return each wave's derivatives, as blocks of matrices over the rows of all waves."""
        by_wave = [
            step.derivatives(before[rows]) for step, rows in zip(self.steps, self._waves.rows)
        ]
        return joined_over_waves(by_wave, self._waves)

    def add_warnings(self, context: StepInput, notes: Notes) -> None:
        notes.extend(self._notes)

    @staticmethod
    def phrase(settings: Mapping[str, Any]) -> str:
        return STEPS[settings["step"]].phrase(settings)

    def explain_failure(self, ratio: Array) -> str:
        """Explain the failure of the first wave in which the step fails."""
        for step, rows in zip(self.steps, self._waves.rows):
            wave_ratio = ratio[:, rows]
            _, failed = step.apply(wave_ratio, np.ones(wave_ratio.shape))
            if failed[0]:
                return step.explain_failure(wave_ratio)
        raise AssertionError("the step fails in no wave")

    def missed_total(self, ratio: Array) -> str | None:
        """Name the total that is missed most, in the first wave that misses one."""
        for step, rows, label in zip(self.steps, self._waves.rows, self._waves.labels):
            missed = step.missed_total(ratio[rows])
            if missed:
                return f"{missed} in wave {label}"
        return None


class _LeftOut(WeightingStep):
    """A calibration in a wave that its `where` leaves out, so that the weights stay."""

    def __init__(self, settings: spec.Calibrate, context: StepInput) -> None:
        self.has_weight = context.has_weight

    def apply(self, ratio: Array, factor: Array) -> tuple[Array, Array]:
        return ratio, np.zeros(len(ratio), bool)

    def derivatives(self, before: Array) -> list[Derivative]:
        return [Derivative(RATIO, {RATIO: np.ones(len(before))})]

    @staticmethod
    def phrase(settings: Mapping[str, Any]) -> str:
        return "left as they were"

    def explain_failure(self, ratio: Array) -> str:
        raise AssertionError("the step cannot fail")


def _step_in_wave(
    settings: spec.Step, all_waves: StepInput, context: StepInput, label: str
) -> WeightingStep:
    """Build a step for one wave, whose rows `context` holds.

    Where a calibration gives totals by the wave column, only this wave's are kept. All other
    totals, and all other steps, are the same in every wave.
    """
    if not isinstance(settings, spec.Calibrate):
        return STEPS[settings.step].build(settings, context)
    waves = all_waves.sample.waves
    assert waves is not None

    margins = []
    for number, margin in enumerate(settings.margins, 1):
        in_wave = _margin_in_wave(margin, waves, label)
        key = f"margins[{number}].where"
        conditions = {"where": settings.where, key: margin.where}
        if in_wave.rows or waves.column not in margin.by:
            margins.append(in_wave)
        elif not _leave_wave_out(conditions, context, all_waves):
            raise SurvbootError(f"{context.key}: {_about_absent_wave(margin)}")

    totals = dict(settings.totals)
    totals_by_wave = totals.get(waves.column)
    if isinstance(totals_by_wave, dict):
        totals[waves.column] = {
            level: total
            for level, total in totals_by_wave.items()
            if match_level(level, waves.labels) == label
        }
    has_own_totals = any(waves.column in margin.by for margin in margins)
    names_waves = waves.column in columns_in(settings.where or "") and not has_own_totals
    if (not margins and not totals) or (
        names_waves and _leave_wave_out({"where": settings.where}, context, all_waves)
    ):
        return _LeftOut(settings, context)
    wave_settings = settings.model_copy(update={"margins": tuple(margins), "totals": totals})
    return STEPS[settings.step].build(wave_settings, context)


def _margin_in_wave(margin: spec.Margin, waves: LinkedWaves, label: str) -> spec.Margin:
    if waves.column not in margin.by:
        return margin
    rows = []
    for row in margin.rows or ():
        # A row that names no wave is kept, so that the check of the margin's rows refuses it.
        level = row.get(waves.column, label)
        if match_level(level, waves.labels) == label:
            rows.append(row)
    return margin.model_copy(update={"rows": tuple(rows)})


def _leave_wave_out(
    conditions: Mapping[str, str | None], in_wave: StepInput, all_waves: StepInput
) -> bool:
    """Say whether no row of a wave meets some conditions, given by key, though other rows do."""

    def any_row_meets_them(context: StepInput) -> bool:
        rows = context.has_weight
        for key, condition in conditions.items():
            rows = select_rows(condition, f"{context.key}.{key}", context.columns, rows)
        return bool(rows.any())

    return not any_row_meets_them(in_wave) and any_row_meets_them(all_waves)


def _about_absent_wave(margin: spec.Margin) -> str:
    name = margin_name(margin)
    if isinstance(margin, spec.SummedMargin):
        return (
            f"{margin.summed_from} has no rows of that wave to sum for `{name}`. Add them, or "
            "leave the wave out with the step's `where`."
        )
    return f"the margin of `{name}` has no totals for it. Add them."
