"""The results of `estimate`, `compare` and `check`: rows, warnings and provenance."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from survboot.arrays import Array
from survboot.engine.failures import WeightingFails
from survboot.errors import Notes, SurvbootError
from survboot.files.table import Labels
from survboot.inference.infer import Inference, infer
from survboot.loading.survey import LoadedSurvey
from survboot.parallel.runner import Runner
from survboot.results.assembly import SavedReplicates, assemble_rows
from survboot.results.describe import describe
from survboot.results.rows import Row, rows_to_frame
from survboot.spec.design import Variance
from survboot.variance.alternatives import alternative_settings, dampable
from survboot.variance.estimator import VarianceTask
from survboot.variance.replicates import plan_estimators
from survboot.version import FORMAT_VERSION, VERSION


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
        """Return the rows as in the CSV output."""
        return rows_to_frame(self.rows)

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON output."""
        return {
            "format_version": FORMAT_VERSION,
            "estimates": self.rows,
            "design": self.design,
            "warnings": self.warnings,
            "provenance": self.provenance,
        }


def provenance(survey: LoadedSurvey) -> dict[str, Any]:
    """Return all that is needed to make the same results again from the same file."""
    return {
        "version": VERSION,
        "draws_version": survey.design.variance.draws_version,
        "input_sha256": survey.table.sha256(),
        "joined_sha256": {join.given.file: join.sha256() for join in survey.joins},
        "design": survey.design.model_dump(mode="json", by_alias=True),
        "frame_sha256": {file: sha256() for file, sha256 in survey.frames.items()},
    }


def estimate(survey: LoadedSurvey, runner: Runner) -> Estimates:
    """Return the results under the design's own settings."""
    (results,) = _run(survey, [(survey.design.variance, Notes(survey.notes))], runner)
    return results


def check(survey: LoadedSurvey) -> dict[str, Any]:
    """Do everything short of drawing the replicates, and return the JSON output of `check`."""
    notes = Notes(survey.notes)
    settings = survey.design.variance
    for tabulation in survey.tabulations:
        scheme = tabulation.survey.scheme(settings, notes)
        if tabulation.estimands:
            for estimator in plan_estimators(VarianceTask(tabulation, settings, scheme), notes):
                estimator.passes()  # A pass that would need too much memory is refused here.
    return {
        "format_version": FORMAT_VERSION,
        "design": describe(survey, scheme, {}),
        "warnings": notes.as_records(),
        "provenance": provenance(survey),
    }


def compare(survey: LoadedSurvey, runner: Runner) -> Estimates:
    """Return the results under every variant, or every pooling, that the design allows."""
    settings = alternative_settings(survey.tabulations[0])
    try:
        return _compare(survey, settings, runner)
    except WeightingFails:  # Damping may serve some of the settings.
        settings = dampable(settings, survey.design)
        if not settings:
            raise
        return _compare(survey, settings, runner)


def _compare(survey: LoadedSurvey, settings: dict[str, Variance], runner: Runner) -> Estimates:
    notes_by_name = {name: Notes() for name in settings}
    each = _run(survey, list(zip(settings.values(), notes_by_name.values())), runner)
    rows = []
    for name, results in zip(settings, each):
        rows += [{"variant": name, **row} for row in results.rows]
    saved = SavedReplicates.side_by_side(
        [SavedReplicates(results.replicates, results.replicates_2) for results in each]
    )
    return replace(
        each[0],
        requests={},
        rows=rows,
        warnings=_merged_warnings(survey.notes, notes_by_name).as_records(),
        replicates=saved.first,
        replicates_2=saved.second,
    )


def _merged_warnings(of_survey: Notes, notes_by_name: dict[str, Notes]) -> Notes:
    """Tell each code for the first setting that has it, but each setting's own fallbacks."""
    merged = Notes(of_survey)
    for name, notes in notes_by_name.items():
        # That some settings are there for comparison is the purpose of the command.
        known = {"comparison_only", *(note.code for note in merged)}
        for note in notes:
            if note.code in ("thin_categories", "singular_refit"):
                merged.add(note.code, f"{name}: {note.message}")
            elif note.code not in known:
                merged.append(note)
    return merged


def _run(
    survey: LoadedSurvey, settings: list[tuple[Variance, Notes]], runner: Runner
) -> list[Estimates]:
    if not survey.design.estimates:
        raise SurvbootError(
            "estimates: the design asks for nothing. Add `estimates`, such as "
            "[{statistic: mean, of: income}], or `impute`."
        )
    tabulations = [tabulation for tabulation in survey.tabulations if tabulation.estimands]
    by_tabulation = []
    for tabulation in tabulations:
        with ExitStack() as marking:
            for _, notes in settings:
                marking.enter_context(notes.of_level(tabulation.survey.stage))
            by_tabulation.append(infer(tabulation, settings, runner))
    results = []
    for place, (_, notes) in enumerate(settings):
        inferences: list[Inference] = [each[place] for each in by_tabulation]
        assembled = assemble_rows(survey, dict(zip(tabulations, inferences)), notes)
        results.append(
            Estimates(
                rows=assembled.rows,
                design=describe(survey, inferences[0].scheme, inferences[0].fallbacks),
                warnings=notes.as_records(),
                provenance=provenance(survey),
                replicates=assembled.replicates.first,
                labels=survey.table.labels,
                replicates_2=assembled.replicates.second,
                requests=assembled.requests,
            )
        )
    return results
