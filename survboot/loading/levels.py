"""Fit a design at each level that its estimates ask for: the rows, and the units of a stage."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import NoReturn

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.design.columns import Columns
from survboot.design.needs import analysis_columns
from survboot.design.sample import Sample, SamplingStage
from survboot.design.stages import build_sample
from survboot.design.waves import build_waves
from survboot.errors import Notes, Problems, SurvbootError
from survboot.estimands.implicates import Implicate, tabulate_implicates
from survboot.estimands.tabulation import Tabulation, tabulate
from survboot.fit.order import ChainOrder
from survboot.fit.survey import level_of
from survboot.imputation import method_named
from survboot.loading.later_phases import warn_of_later_phases
from survboot.spec.design import Design
from survboot.spec.estimate import Estimate
from survboot.spec.weighting import Calibrate, Nonresponse, Subsample
from survboot.variance.settings import warn_of_unused_settings


def tabulate_levels(design: Design, columns: Columns, notes: Notes) -> list[Tabulation]:
    """Return the tabulation of the rows, and then one for each `stage` that an estimate names.

    `columns` must hold the derived variables that rest on no imputed value.
    """
    return tabulate_levels_of_implicates(design, {"": columns}, notes)


def tabulate_levels_of_implicates(
    design: Design, views: Mapping[str, Columns], notes: Notes
) -> list[Tabulation]:
    """Do what `tabulate_levels` does for a file of implicates, given the view of each by label."""
    implicates = [_with_sample(design, label, columns) for label, columns in views.items()]
    first = implicates[0]

    requests_of_level: dict[int | None, dict[int, Estimate]] = {None: {}}
    for number, request in enumerate(design.estimates, start=1):
        level = level_of(request.stage, design, first.sample)
        requests_of_level.setdefault(level, {})[number] = request
    tabulations = []
    problems = Problems()
    for level, requests in requests_of_level.items():
        with problems.gathering(), ExitStack() as marking:
            for implicate in implicates:
                marking.enter_context(implicate.notes.of_level(level))
            of_level = implicates
            if level is not None:
                of_level = [_as_units(design, each, requests, level) for each in implicates]
            tabulations.append(tabulate_implicates(design, of_level, requests, level))
    problems.stop_if_any()
    limits.check_result_rows(sum(tabulation.size for tabulation in tabulations), "estimates")

    notes.extend(first.notes)
    warn_of_unused_settings(design, notes)
    _warn_of_unused_calibrations(design, first.sample, list(requests_of_level), notes)
    warn_of_variables_held_fixed(tabulations[0], notes)
    warn_of_later_phases(tabulations[0].survey, notes)
    for other in implicates[1:]:
        for note in other.notes:
            notes.add_new_codes([note])
    return tabulations


def _with_sample(design: Design, label: str, columns: Columns) -> Implicate:
    """Build one implicate's stages and design weights, which also sorts its rows."""
    notes = Notes()
    build = build_waves if design.waves else build_sample
    try:
        sample, columns = build(design, columns, notes)
    except SurvbootError as fault_of_stages:
        _raise_with_other_faults(fault_of_stages, design, columns)
    return Implicate(label, sample, columns, notes)


def _raise_with_other_faults(
    fault_of_stages: SurvbootError, design: Design, columns: Columns
) -> NoReturn:
    """Look for the faults that do not depend on the stages, and raise them all together."""
    problems = Problems()
    for message in fault_of_stages.problems:
        problems.add(message)
    weights = np.ones(columns.size)
    if isinstance(design.weight, str):
        with problems.gathering():
            weights[columns.numbers(design.weight, "weight") == 0] = 0
    rules = [rule for given in design.impute.values() for rule in given.rules]
    needs_stages = design.waves or any(method_named(rule.method).needs_psus for rule in rules)
    if weights.any() and not needs_stages:
        # These steps say which rows need values.
        steps = tuple(
            step for step in design.weighting if isinstance(step, Nonresponse | Subsample)
        )
        numbered = enumerate(design.estimates, start=1)
        requests = {number: request for number, request in numbered if not request.stage}
        with problems.gathering():
            simpler = design.model_copy(update={"weighting": steps})
            tabulate(simpler, Sample((), weights), columns, requests, Notes())
    problems.stop_if_any()
    raise fault_of_stages


def _as_units(
    design: Design, implicate: Implicate, requests: dict[int, Estimate], stage: int
) -> Implicate:
    """Return the sample of a stage's units, each of which its first row stands for."""
    columns = implicate.columns
    units = implicate.sample.stages[stage - 1]
    key = f"estimates[{min(requests)}].stage"
    order = ChainOrder(design)
    for name in _columns_of_level(design, requests, stage):
        if order.imputations_behind([name]):
            raise SurvbootError(
                f"{key}: `{name}` rests on imputed values, which `stage` does not cover. "
                "Use `per` in its place, or give a file with one row for each of its units."
            )
        differs = _differs_within_units(name, key, columns, units)
        if differs.any():
            raise SurvbootError(
                f"{key}: `{name}` must be the same in all rows of a unit of stage {stage}, but "
                f"differs in {columns.describe(differs)}. Repeat the unit's value, or remove "
                "`stage`."
            )
    of_units = columns.take(units.first_rows)
    return implicate._replace(sample=implicate.sample.down_to(stage), columns=of_units)


def _columns_of_level(design: Design, requests: dict[int, Estimate], stage: int) -> list[str]:
    """Return the columns that a stage's own estimates and calibrations read."""
    calibrations = (step for step in design.weighting if isinstance(step, Calibrate))
    of_level = design.model_copy(
        update={
            "weighting": tuple(step for step in calibrations if step.stage == stage),
            "impute": {},
            "derive": {},
            "prorate": (),
            "estimates": tuple(requests.values()),
        }
    )
    return list(dict.fromkeys(name for _, name in analysis_columns(of_level, [])))


def _differs_within_units(name: str, key: str, columns: Columns, units: SamplingStage) -> Array:
    if columns.is_numeric(name):
        values = np.nan_to_num(columns.numbers(name, key), nan=np.inf)
    else:
        values = columns.codes(name).codes
    return values != units.to_rows(values[units.first_rows])


def _warn_of_unused_calibrations(
    design: Design, sample: Sample, levels: list[int | None], notes: Notes
) -> None:
    for number, step in enumerate(design.weighting, start=1):
        if isinstance(step, Calibrate) and level_of(step.stage, design, sample) not in levels:
            notes.add(
                "unused_setting",
                f"weighting[{number}] calibrates the units of stage {step.stage}, so it affects "
                "only estimates with that `stage`, and not the weights of the rows.",
            )


def warn_of_variables_held_fixed(tabulation: Tabulation, notes: Notes) -> None:
    survey = tabulation.survey
    calibrated = survey.calibration_variables()  # These have no variance left to miss.
    estimated = (name for estimand in tabulation.estimands for name in estimand.names)
    for name in dict.fromkeys(estimated):
        if name in calibrated:
            continue
        for imputed in survey.order.imputations_behind([name], directly=True):
            if imputed in survey.completion.held_fixed:
                notes.add(
                    "imputed_in_weighting",
                    f"impute.{imputed}: the weighting needs it, so it is imputed once and then "
                    f"held fixed, and the variance of `{name}` is too small. Estimate it in a "
                    "design whose weighting does without it.",
                    name,
                )
