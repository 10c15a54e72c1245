"""Bring a design and its data together, finding as many problems as one pass can."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from survboot import limits
from survboot.design.columns import Columns
from survboot.design.implicates import implicates_of, warn_of_undeclared
from survboot.design.margins import margin_files, with_margins
from survboot.design.needs import analysis_columns, needed_columns, require_columns
from survboot.design.sample import Sample
from survboot.design.stages import build_sample
from survboot.design.suspect_codes import warn_of_suspect_codes
from survboot.design.waves import build_waves
from survboot.errors import Notes, Problems, SurvbootError
from survboot.files.read import DataSource, read_table
from survboot.files.table import Table
from survboot.imputation import method_named
from survboot.imputation.poolings import POOLINGS
from survboot.plan.completion import with_derived
from survboot.plan.implicates import join_implicates
from survboot.plan.level import Plan, level_of
from survboot.plan.order import Order
from survboot.plan.settings import DesignSource, load_design, with_variance
from survboot.spec.design import Design
from survboot.spec.estimate import Estimate
from survboot.spec.weighting import Calibrate, Nonresponse


@dataclass
class Survey:
    """`levels[0]` is that of the rows. Estimates with a `stage` have a level of their own."""

    design: Design
    table: Table
    levels: list[Plan]
    notes: Notes


@dataclass
class Job:
    """A design that has been read, and the files that it names."""

    design: Design
    folder: Path

    @classmethod
    def load(cls, source: DesignSource, **overrides: Any) -> "Job":
        return cls(*load_design(source, **overrides))

    def files(self) -> list[Path]:
        return margin_files(self.design, self.folder)

    def open(
        self, data: DataSource, estimating: bool = True, passing: list[str] | bool = False
    ) -> Survey:
        """`passing` loads more columns than the design needs: all of them, or those listed."""
        design, problems = self.design, Problems()
        if not estimating and design.implicates:
            raise SurvbootError(
                "implicates: only estimates can be pooled over them. To write a file, give the "
                "rows of one implicate, and a design without this key."
            )
        if not estimating:
            design = design.model_copy(update={"estimates": ()})

        def choose(names: list[str]) -> list[str]:
            needed = needed_columns(design, names, problems)
            if isinstance(passing, bool):
                return names if passing else needed
            require_columns([("--keep", name) for name in passing], [*names, *design.derive])
            return [name for name in names if name in {*needed, *passing}]

        with problems.gathering():
            table = read_table(data, design.input, choose, typed=passing is False)
            steps = with_margins(design, self.folder, design.input)
            design = design.model_copy(update={"weighting": steps})
            views = implicates_of(
                design, Columns(table, design.waves.column if design.waves else None)
            )
            views = {label: with_derived(design, view) for label, view in views.items()}
            columns = next(iter(views.values()))
            if estimating and not design.estimates:
                design = _with_default_estimates(design, columns)
            survey = _prepare_implicates(design, views)
        problems.stop_if_any()
        survey.notes[:0] = table.notes
        warn_of_undeclared(design, columns, survey.notes)
        warn_of_suspect_codes(design, columns, survey.notes)
        if design.stages and passing is False and not (design.multiple or design.implicates):
            # Only the search for what a model omits still reads columns. The rest is in arrays.
            related = {
                name
                for e in design.estimates
                for name in (*e.domain_columns(), *e.companions, *e.of)
            } | {columns.wave}
            table.keep(related - survey.levels[0].data.completed.keys())
        return survey


def _with_default_estimates(design: Design, columns: Columns) -> Design:
    requests: list[Estimate] = []
    for name, entry in design.imputed.items():
        rule = design.impute[entry]
        statistics: list[Any] = ["total", "mean"]
        if name in columns and not columns.is_numeric(name):
            statistics = ["proportion"]
        if rule.where and design.variance.pooling and POOLINGS[design.variance.pooling].decomposes:
            statistics = statistics[-1:]
        requests += [Estimate(statistic=s, of=(name,), where=rule.where) for s in statistics]
    return with_variance(design.model_copy(update={"estimates": tuple(requests)}))


def _prepare_implicates(design: Design, views: dict[str, Columns]) -> Survey:
    surveys = {label: prepare(design, view) for label, view in views.items()}
    first, *others = surveys.values()
    for levels in zip(*(survey.levels for survey in surveys.values())) if others else ():
        join_implicates(dict(zip(surveys, levels)))
    for note in (note for other in others for note in other.notes):
        first.notes.add_new_kinds([note])
    return first


def prepare(design: Design, columns: Columns) -> Survey:
    """`columns` hold the derived variables that rest on no imputed value."""
    notes, problems, sample = Notes(), Problems(), None
    with problems.gathering():
        sample, columns = (build_waves if design.waves else build_sample)(design, columns, notes)
    if sample is None:
        _check_without_sample(design, columns, problems)
    assert sample is not None
    by_level: dict[int | None, dict[int, Estimate]] = {None: {}}
    for number, request in enumerate(design.estimates, 1):
        by_level.setdefault(level_of(request.stage, design, sample), {})[number] = request
    levels = []
    for stage, requests in by_level.items():
        with problems.gathering():
            if stage is None:
                levels.append(Plan(design, sample, columns, requests, notes))
            else:
                levels.append(_stage_level(design, sample, columns, requests, notes, stage))
    problems.stop_if_any()
    limits.check_result_rows(sum(level.size for level in levels), "estimates")
    _warn_of_unused(design, sample, list(by_level), notes)
    _warn_of_held(levels[0], notes)
    return Survey(design, columns.table, levels, notes)


def _warn_of_unused(design: Design, sample: Sample, levels: list[int | None], notes: Notes) -> None:
    variance, unused = design.variance, partial(notes.add, "unused_setting")
    if design.replicate_weights and variance.replicates:
        unused("variance.replicates: all of the file's own replicates are used.")
    if design.replicate_weights and variance.response_variance != "omit":
        unused(
            "variance.response_variance: supplied weights do not tell the sampling fractions, so "
            "nothing is added. If those are large, give `stages` with their counts instead."
        )
    for number, stage in enumerate(design.stages, 1):
        if stage.order and (number > 1 or variance.method != "sdr"):
            unused(f"stages[{number}].order: only `method: sdr` uses it, and only at stage 1.")
    if not design.multiple and variance.pooling not in (None, "corrected"):
        unused("variance.pooling: no variable is multiply imputed.")
    for number, step in enumerate(design.weighting, 1):
        if isinstance(step, Calibrate) and level_of(step.stage, design, sample) not in levels:
            unused(
                f"weighting[{number}] calibrates the units of stage {step.stage}, so it affects "
                "only estimates with that `stage`, and not the weights of the rows.",
            )


def _warn_of_held(plan: Plan, notes: Notes) -> None:
    """A variable that is calibrated on has no variance left to miss."""
    steps = (step for step in plan.design.weighting if isinstance(step, Calibrate))
    calibrated, order = (
        {name for step in steps for _, name in step.columns()},
        plan.completion.order,
    )
    for name in {
        n: None for estimand in plan.estimands for n in estimand.names if n not in calibrated
    }:
        for held in (n for n in order.rests_on([name], directly=True) if n in plan.completion.held):
            notes.add(
                "imputed_in_weighting",
                f"impute.{held}: the weighting needs it, so it is held fixed in the replicates, "
                f"and the variance of `{name}` is too small. Estimate it in a design whose "
                "weighting does without it.",
                name,
            )


def _check_without_sample(design: Design, columns: Columns, problems: Problems) -> None:
    """The stages are at fault. Look for the faults that do not depend on them, and stop."""
    weights = np.ones(columns.size)
    if isinstance(design.weight, str):
        with problems.gathering():
            weights[columns.numbers(design.weight, "weight") == 0] = 0
    steps = tuple(step for step in design.weighting if isinstance(step, Nonresponse))
    requests = {n: request for n, request in enumerate(design.estimates, 1) if not request.stage}
    if (
        weights.any()
        and not design.waves
        and not any(
            method_named(r.method).needs_psus for i in design.impute.values() for r in i.rules
        )
    ):
        with problems.gathering():
            bare = design.model_copy(update={"weighting": steps})
            Plan(bare, Sample((), weights), columns, requests, Notes())
    problems.stop_if_any()


def _stage_level(
    design: Design,
    sample: Sample,
    columns: Columns,
    requests: dict[int, Estimate],
    notes: Notes,
    stage: int,
) -> Plan:
    units = sample.stages[stage - 1]
    steps = tuple(s for s in design.weighting if isinstance(s, Calibrate) and s.stage == stage)
    of_stage = design.model_copy(
        update={
            "weighting": steps,
            "impute": {},
            "derive": {},
            "estimates": tuple(requests.values()),
        }
    )
    for name in dict.fromkeys(name for _, name in analysis_columns(of_stage, [])):
        key = f"estimates[{min(requests)}].stage"
        if Order(design).rests_on([name]):
            raise SurvbootError(
                f"{key}: `{name}` rests on imputed values, which `stage` does not cover. "
                "Use `per` in its place, or give a file with one row for each of its units."
            )
        if columns.is_numeric(name):
            values = np.nan_to_num(columns.numbers(name, key), nan=np.inf)
        else:
            values = columns.codes(name).codes
        if (varying := values != units.to_rows(values[units.first_rows])).any():
            raise SurvbootError(
                f"{key}: `{name}` must be the same in all rows of a unit of stage {stage}, but "
                f"differs in {columns.describe(varying)}. Repeat the unit's value, or remove "
                "`stage`."
            )
    return Plan(
        design, sample.down_to(stage), columns.take(units.first_rows), requests, notes, stage
    )
