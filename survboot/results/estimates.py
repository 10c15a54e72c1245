"""The results of `estimate` and `compare`: rows, warnings and provenance."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.engine.blocks import WeightingFails
from survboot.engine.passes import further_passes
from survboot.errors import Notes, SurvbootError, counted
from survboot.files.table import Labels
from survboot.imputation.poolings import POOLINGS
from survboot.imputation.variants import VARIANTS
from survboot.inference.flags import MESSAGES
from survboot.inference.infer import Inference, infer
from survboot.parallel.runner import Runner
from survboot.plan.estimators import MOST_RHO, choose_estimators
from survboot.plan.level import Plan
from survboot.plan.refusals import check_pooling, undampable
from survboot.plan.settings import with_variance
from survboot.plan.survey import Survey
from survboot.results.describe import describe
from survboot.results.rows import Row, finite, in_order, name_row, row_identity, rows_to_frame
from survboot.spec.design import Variance
from survboot.version import DRAWS_VERSION, FORMAT_VERSION, VERSION

_FIGURES = (
    *("estimate", "se", "variance", "cv", "ci_lower", "ci_upper", "se_naive", "response_variance"),
    *("deff", "se_error", "imputation_noise", "p_value", "df_numerator"),
)
Passes = tuple[Array, Array | None]  # the replicates, and any second pass


@dataclass
class Estimates:
    """`rows`, `design`, `warnings` and `provenance` are as in the JSON output."""

    rows: list[Row]
    design: dict[str, Any]
    warnings: list[dict[str, str]]
    provenance: dict[str, Any]
    # (replicates × rows), NaN where a replicate failed.
    replicates: Array = field(repr=False)
    labels: Labels = field(default_factory=Labels, repr=False)
    # The second pass of the rows that take two, and NaN in the others; None if no row does.
    replicates_2: Array | None = field(default=None, repr=False)
    # The places in `rows` of each request's results, by its number from 1.
    requests: dict[int, list[int]] = field(default_factory=dict, repr=False)

    @property
    def frame(self) -> pl.DataFrame:
        """The rows as in the CSV output."""
        return rows_to_frame(self.rows)

    def to_dict(self) -> dict[str, Any]:
        """The JSON output."""
        return {
            "format_version": FORMAT_VERSION,
            "estimates": self.rows,
            "design": self.design,
            "warnings": self.warnings,
            "provenance": self.provenance,
        }


def provenance(survey: Survey) -> dict[str, Any]:
    return {
        "version": VERSION,
        "draws_version": DRAWS_VERSION,
        "input_sha256": survey.table.sha256(),
        "design": survey.design.model_dump(mode="json", by_alias=True),
    }


def estimate(survey: Survey, runner: Runner) -> Estimates:
    return _run(survey, [survey.design.variance], runner, [Notes(survey.notes)])[0]


def check(survey: Survey) -> dict[str, Any]:
    """Everything short of drawing the replicates."""
    notes, variance = Notes(survey.notes), survey.design.variance
    for level in survey.levels:
        scheme = level.scheme(variance, notes)
        if level.estimands:
            further_passes(level, variance, scheme, None, notes)
    return {
        "format_version": FORMAT_VERSION,
        "design": describe(survey, scheme.count, {}, scheme.rho),
        "warnings": notes.as_records(),
        "provenance": provenance(survey),
    }


def compare(survey: Survey, runner: Runner) -> Estimates:
    """Every variant, or under multiple imputation every pooling, that the design allows."""
    settings = _alternatives(survey)
    try:
        parts = _run(survey, [*settings.values()], runner, told := [Notes() for _ in settings])
    except WeightingFails:  # damping may serve some of them
        settings = {
            name: v
            for name, v in settings.items()
            if not undampable(survey.design.model_copy(update={"variance": v}), MOST_RHO)
        }
        if not settings:
            raise
        parts = _run(survey, [*settings.values()], runner, told := [Notes() for _ in settings])
    notes = Notes(survey.notes)
    for name, said in zip(settings, told):
        known = {"comparison_only", *(note.code for note in notes)}
        for note in said:
            if note.code in ("thin_categories", "singular_refit"):
                notes.add(note.code, f"{name}: {note.message}")
            elif note.code not in known:
                notes.append(note)
    rows = [{"variant": name, **row} for name, part in zip(settings, parts) for row in part.rows]
    first, second = _side_by_side(
        [(part.replicates, part.replicates_2) for part in parts], slice(None)
    )
    return replace(
        parts[0],
        requests={},
        rows=rows,
        warnings=notes.as_records(),
        replicates=first,
        replicates_2=second,
    )


def _side_by_side(parts: list[Passes], kept: list[int] | slice) -> Passes:
    first = np.hstack([one for one, _ in parts])[:, kept]
    if all(two is None for _, two in parts):
        return first, None
    return first, np.hstack([one * np.nan if two is None else two for one, two in parts])[:, kept]


def _alternatives(survey: Survey) -> dict[str, Variance]:
    design, allowed = survey.design, {}
    count = survey.levels[0].scheme(design.variance, Notes()).count
    if not design.multiple:  # so that a design which is refused as it stands says why
        choose_estimators(survey.levels[0], design.variance, count)
    for name in POOLINGS if design.multiple else VARIANTS:
        with suppress(SurvbootError):
            if design.multiple:
                second = None if POOLINGS[name].separates else "omit"
                variance = with_variance(design, pooling=name, response_variance=second).variance
                check_pooling(survey.levels[0], POOLINGS[name])
                allowed[name] = variance
            elif VARIANTS[name].stage <= design.depth:
                variance = with_variance(design, variant=name).variance
                choose_estimators(survey.levels[0], variance, count)
                allowed[name] = variance
    return allowed


def _run(
    survey: Survey, settings: list[Variance], runner: Runner, notes: list[Notes]
) -> list[Estimates]:
    if not survey.design.estimates:
        raise SurvbootError(
            "estimates: the design asks for nothing. Add `estimates`, such as "
            "[{statistic: mean, of: income}], or `impute`."
        )
    levels = [level for level in survey.levels if level.estimands]
    by_level = [infer(level, settings, runner, notes) for level in levels]
    return [
        _assemble(survey, levels, inferences, said) for said, *inferences in zip(notes, *by_level)
    ]


def _assemble(
    survey: Survey, levels: list[Plan], inferences: list[Inference], notes: Notes
) -> Estimates:
    parts: list[tuple[int, list[Row], Passes]] = []
    for level, inference in zip(levels, inferences):
        for estimand, stretch in level.rows.items():
            span = stretch.start + estimand.shown
            names = estimand.variables()
            used = {*names, *level.completion.order.rests_on(names)}
            shared = [n.code for n in (*survey.notes, *notes) if n.all_rows or n.variable in used]
            rows = _rows(estimand.row_keys(), inference, span, shared)
            second = None if inference.second_pass is None else inference.second_pass[:, span]
            parts.append((estimand.number, rows, (inference.replicates[:, span], second)))
    parts.sort(key=lambda part: part[0])
    rows = [row for _, of_part, _ in parts for row in of_part]
    # A row that two requests share, such as a level beside its differences, stands once.
    places: dict[tuple[Any, ...], int] = {}
    kept, requests = list[int](), dict[int, list[int]]()
    numbers = (number for number, of_part, _ in parts for _ in of_part)
    for place, (number, row) in enumerate(zip(numbers, rows)):
        identity = row_identity(row) if len(parts) > 1 else (place,)
        if identity not in places:
            places[identity] = len(kept)
            kept.append(place)
        requests.setdefault(number, []).append(places[identity])
    rows = [rows[place] for place in kept]
    _warn_of_flags(rows, inferences, notes)
    first, second = _side_by_side([part[2] for part in parts], kept)
    if survey.design.publish.suppress:
        _suppress(rows, first, second)
    described, labels = (
        describe(survey, len(first), inferences[0].fallbacks, inferences[0].rho),
        survey.table.labels,
    )
    return Estimates(
        rows, described, notes.as_records(), provenance(survey), first, labels, second, requests
    )


def _rows(rows: list[Row], inference: Inference, span: Array, shared: list[str]) -> list[Row]:
    for key, values in inference.columns.items():
        for row, value in zip(rows, values[span].tolist()):
            row[key] = int(value) if key == "df" and value % 1 == 0 else finite(value)
    for row in rows:
        row["flags"] = list(dict.fromkeys(shared))
    for code, touched in inference.flags.items():
        for place in np.flatnonzero(touched[span]) if code not in shared else ():
            rows[place]["flags"].append(code)
    return [*map(in_order, rows)]


def _suppress(rows: list[Row], *passes: Array | None) -> None:
    """The counts and degrees of freedom stay, since they say why."""
    places = [place for place, row in enumerate(rows) if row["quality"] == "suppress"]
    for place in places:
        rows[place] |= dict.fromkeys(_FIGURES)
    for replicates in passes:
        if replicates is not None:
            replicates[:, places] = np.nan


def _warn_of_flags(rows: list[Row], inferences: list[Inference], notes: Notes) -> None:
    told = {note.code for note in notes}
    for code, message in MESSAGES.items():
        if code not in told and (touched := [row for row in rows if code in row["flags"]]):
            listing = "; ".join(name_row(row) for row in touched[:3])
            more = "; …" if len(touched) > 3 else ""
            message = message.format(
                "; ".join(d for i in inferences for d in i.details.get(code, ()))
            )
            notes.add(code, f"{message}. {counted(len(touched), 'row')}: {listing}{more}.")
