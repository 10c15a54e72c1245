"""The totals of a study's calibrations that are taken from its population.

A margin's `frame` is the study's population if it is the word `population`, or names the
population's own file. Under `known_totals` every frame is. That key also replaces the numbers under
`totals`, and those of each margin that has an `of` or falls under a `where`.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from survboot.design.columns import Columns
from survboot.design.conditions import select_rows
from survboot.design.frame_sums import PopulationFrame, summed_margin
from survboot.errors import SurvbootError, quoted
from survboot.loading.frames import with_frames
from survboot.spec.condition import columns_in
from survboot.spec.design import Design, Stage
from survboot.spec.input import InputWithJoins
from survboot.spec.study import Study
from survboot.spec.weighting import Calibrate, Margin, Step

_WORD_FOR_POPULATION = "population"


def with_other_frames(study: Study, steps: Sequence[Step], folder: Path) -> tuple[Step, ...]:
    """Return the weighting steps, with the sums of each frame that is not the population."""
    design = Design.model_construct(
        weighting=tuple(steps),
        derive=study.population.derive | study.design.derive,
        stages=_stages(study),
        input=InputWithJoins(**dict(study.population.input)),
    )
    return with_frames(design, folder, None, unread=_frames_of_population(study))[0]


def with_population_totals(study: Study, population: Columns) -> tuple[Step, ...]:
    """Return the study's weighting steps, with the totals that come from a population."""
    everyone = np.ones(population.size, bool)
    frame = PopulationFrame("the population", population, _stages(study), everyone, {})
    steps: list[Step] = []
    for number, step in enumerate(study.design.weighting, 1):
        if isinstance(step, Calibrate):
            key = f"design.weighting[{number}]"
            margins = []
            for place, margin in enumerate(step.margins, 1):
                is_replaced = study.population.known_totals and (
                    margin.of or margin.where or step.where
                )
                if margin.frame or is_replaced:
                    margin = _summed(margin, step, frame, f"{key}.margins[{place}]")
                margins.append(margin)
            totals = (
                _totals(step, population, key) if study.population.known_totals else step.totals
            )
            step = step.model_copy(update={"margins": tuple(margins), "totals": totals})
        steps.append(step)
    return tuple(steps)


def _stages(study: Study) -> tuple[Stage, ...]:
    """Return the stages, as far as they say which columns identify a unit."""
    stages = study.sample.stages
    return tuple(Stage.model_construct(strata=stage.strata, id=stage.id) for stage in stages)


def _frames_of_population(study: Study) -> set[str]:
    """Return the names of the frames that stand for the study's population."""
    population = study.population
    own_names = {Path(name) for name in (_WORD_FOR_POPULATION, population.file) if name}
    steps = (step for step in study.design.weighting if isinstance(step, Calibrate))
    frames = (margin.frame_keys for step in steps for margin in step.margins)
    names = {frame.file for frame in frames if frame}
    return {name for name in names if population.known_totals or Path(name) in own_names}


def _summed(margin: Margin, step: Calibrate, frame: PopulationFrame, key: str) -> Margin:
    names = [*(name for _, name in margin.columns()), *columns_in(step.where or "")]
    _require_in_population(names, frame.columns, key)
    try:
        return summed_margin(margin, step.where, frame)
    except SurvbootError as error:
        problems = (f"{key}, in the population: {problem}" for problem in error.problems)
        raise SurvbootError(*problems) from None


def _require_in_population(names: Sequence[str], population: Columns, key: str) -> None:
    absent = [name for name in names if name not in population]
    if absent:
        raise SurvbootError(
            f"{key}: only the samples have {quoted(absent)}, so the population gives no totals. "
            "Use a column of the population."
        )


def _totals(step: Calibrate, population: Columns, step_key: str) -> dict[str, object]:
    """Return a calibration's `totals`, over the population's rows that meet its `where`."""
    key = "population.known_totals"
    _require_in_population(columns_in(step.where or ""), population, f"{step_key}.where")
    everyone = np.ones(population.size, bool)
    rows = np.flatnonzero(select_rows(step.where, f"{step_key}.where", population, everyone))
    totals: dict[str, object] = {}
    for name, stated_total in step.totals.items():
        is_categorical = isinstance(stated_total, dict)
        if is_categorical:
            categories = population.complete_codes(name, key, rows, "Fill it in.")
            counts = np.bincount(categories.codes).astype(float)
            totals[name] = dict(zip(categories.labels(), counts.tolist()))
        else:
            totals[name] = float(np.nansum(population.numbers(name, key)[rows]))
    return totals
