"""Warnings of designs that do not suit their `subsample` steps, found once they are fitted."""

import numpy as np

from survboot.design.units import Units
from survboot.errors import Notes, counted, quoted
from survboot.fit.survey import FittedSurvey
from survboot.spec.weighting import Subsample
from survboot.weighting.responding_units import as_typed
from survboot.weighting.subsample import later_phases


def warn_of_later_phases(survey: FittedSurvey, notes: Notes) -> None:
    """Warn of a phase that drops no row, and of units that a phase takes only in part."""
    if not any(isinstance(step, Subsample) for step in survey.design.weighting):
        return
    _warn_of_phases_that_take_all(survey, notes)
    _warn_of_units_taken_in_part(survey, notes)


def _warn_of_phases_that_take_all(survey: FittedSurvey, notes: Notes) -> None:
    """A file that holds only the selected rows has lost the first phase."""
    had_weight = survey.sample.weights > 0
    for applied in survey.weighting.applied:
        if applied.kind == "subsample" and applied.step.has_weight.sum() == had_weight.sum():
            notes.add(
                "unused_setting",
                f"{applied.key}: every row is selected, so the step changes nothing. If the file "
                "lacks the rows that were not selected, the estimates lack this phase's weights "
                "and variance: add those rows, with their strata. Otherwise remove the step.",
            )
        had_weight = applied.step.has_weight


def _warn_of_units_taken_in_part(survey: FittedSurvey, notes: Notes) -> None:
    """An estimate's `per` gives a unit the weight of its rows, as if it had their chance."""
    data = survey.full_sample
    for number, request in enumerate(survey.design.estimates, start=1):
        if not request.per or request.stage:
            continue
        key = f"estimates[{number}].per"
        units = Units(request.per, key, data.stages, data.columns)
        for phase in later_phases(survey.weighting):
            unit = units.of_row[phase.rows]
            drawn_from = np.bincount(unit[phase.step.eligible_rows], minlength=units.count)
            selected = np.bincount(unit[phase.step.has_weight], minlength=units.count)
            parted = int(((selected > 0) & (selected < drawn_from)).sum())
            if parted:
                notes.add(
                    "per_subsampled",
                    f"{key}: it gives each unit of {quoted(request.per)} the weight of its rows, "
                    f"but {phase.key} selects only some rows of {counted(parted, 'unit')}, and "
                    "their weight includes that draw. Counts and totals of the units are then too "
                    f"large, and their means biased. Remove `per: {as_typed(request.per)}`, and "
                    "give each row its share of the unit's value under `derive`.",
                )
                break
