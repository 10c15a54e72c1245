"""The results of `estimate`, `compare` and `check`: rows, warnings and provenance."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.engine.failures import WeightingFails
from survboot.errors import Notes, SurvbootError
from survboot.estimands.tabulation import Tabulation
from survboot.files.table import Labels
from survboot.inference.infer import Inference, infer
from survboot.loading.survey import LoadedSurvey
from survboot.parallel.runner import Runner
from survboot.results.assembly import SavedReplicates, assemble_rows
from survboot.results.covariance import CovarianceSource, FinishedRun, RowsOfRun
from survboot.results.describe import describe
from survboot.results.linearised_notes import keys_of, mark_notes_of_replicates, reasons_of
from survboot.results.notebook import notebook_table
from survboot.results.rows import Row, rows_to_frame
from survboot.spec.design import Variance
from survboot.variance.alternatives import alternative_settings, dampable
from survboot.variance.cautions import warn_of_variant
from survboot.variance.estimator import VarianceTask
from survboot.variance.not_linearised import (
    LinearisedRows,
    describe_requests,
    foresee_linearisation,
)
from survboot.variance.replicates import plan_estimators
from survboot.variance.thin_linearisation import warn_of_thin_linearisation
from survboot.version import FORMAT_VERSION, VERSION


@dataclass
class Estimates:
    """Estimates with their standard errors. A notebook shows them as a table.

    Attributes:
        rows: A mapping for each result, as in the JSON output.
        design: The design as it was understood.
        warnings: The `code` and `message` of each warning.
        provenance: The version, the data's hash, and the design with its defaults filled in.
        replicates: Each replicate's estimates, as an array of replicates × rows.
        replicates_2: The second pass of the rows that take two, or None if no row does.

    Examples:
        >>> import survboot
        >>> found = survboot.estimate("examples/schools.csv", "examples/schools.yaml")
        >>> len(found.rows), found.replicates.shape
        (5, (500, 5))
    """

    rows: list[Row]
    design: dict[str, Any]
    warnings: list[dict[str, str]]
    provenance: dict[str, Any]
    # (replicates × rows), NaN where a replicate failed. Under `linearised` it is NaN in the
    # linearised rows, and holds no replicates at all if every row is one.
    replicates: Array = field(repr=False)
    labels: Labels = field(default_factory=Labels, repr=False)
    # The second pass of the rows that take two, and NaN in the others; None if no row does.
    replicates_2: Array | None = field(default=None, repr=False)
    # The places in `rows` of each request's results, by its number from 1.
    requests: dict[int, list[int]] = field(default_factory=dict, repr=False)
    # The same for `compare`, whose `requests` is empty. A request has rows under every setting.
    compared_requests: dict[int, list[int]] = field(default_factory=dict, repr=False, kw_only=True)
    # What `covariance` estimates from. A pickle leaves it out, since it refers to the records.
    source: CovarianceSource = field(
        default=CovarianceSource(), repr=False, compare=False, kw_only=True
    )

    @property
    def frame(self) -> pl.DataFrame:
        """Return the rows as in the CSV output.

        Examples:
            >>> import survboot
            >>> found = survboot.estimate("examples/schools.csv", "examples/schools.yaml")
            >>> found.frame["statistic"].to_list()
            ['total', 'total', 'mean', 'ratio', 'median']
        """
        return rows_to_frame(self.rows)

    def _repr_html_(self) -> str:
        return notebook_table(self.frame, self.warnings)

    def covariance(self, rows: Iterable[int] | None = None) -> Array:
        """Return the covariance matrix of some result rows. Its diagonal is their `variance`.

        The cross terms come from the rows' own estimators, and so cover the weighting and the
        imputation. Each call estimates the rows again, with the run's draws. That needs the
        survey's records, which results that were read from a pickle do not have.

        Args:
            rows: The places in `rows` of up to 5,000 results, from 0. By default, all.

        Returns:
            A square array, in the order of those places. It is NaN for a row that is suppressed,
            undefined or a test, and between two variants, poolings or methods of `compare`.

        Examples:
            The SE of a difference between two domains, which share their PSUs:

            >>> import polars as pl
            >>> import survboot
            >>> data = pl.DataFrame(
            ...     {"psu": [1, 1, 2, 2, 3, 3], "sex": ["F", "M"] * 3, "y": [1, 2, 3, 5, 5, 8]}
            ... ).with_columns(w=10)
            >>> design = {
            ...     "stages": [{"id": "psu"}],
            ...     "weight": "w",
            ...     "variance": {"method": "linearised"},
            ...     "estimates": [{"statistic": "total", "of": "y", "by": ["sex"]}],
            ... }
            >>> matrix = survboot.estimate(data, design).covariance([0, 1])
            >>> matrix.round().tolist()
            [[1200.0, 1800.0], [1800.0, 2700.0]]
            >>> round(float(matrix[0, 0] + matrix[1, 1] - 2 * matrix[0, 1]) ** 0.5, 2)
            17.32
        """
        return self.source.covariance(self.rows, rows)

    def places_with_replicates(self) -> list[int]:
        """Return the places in `rows` of the results for which replicates were drawn.

        Examples:
            >>> import survboot
            >>> found = survboot.estimate("examples/schools.csv", "examples/schools.yaml")
            >>> found.places_with_replicates()
            [0, 1, 2, 3, 4]
        """
        has_any = np.count_nonzero(~np.isnan(self.replicates), axis=0) > 0
        numbered = enumerate(self.rows)
        return [place for place, row in numbered if has_any[place] or row["method"] != "linearised"]

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON output.

        Examples:
            >>> import survboot
            >>> found = survboot.estimate("examples/schools.csv", "examples/schools.yaml")
            >>> list(found.to_dict())
            ['format_version', 'estimates', 'design', 'warnings', 'provenance']
        """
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
    (results,) = estimate_under_each(
        survey, [(survey.design.variance, Notes(survey.notes))], runner
    )
    return results


def check(survey: LoadedSurvey) -> dict[str, Any]:
    """Do everything short of drawing the replicates, and return the JSON output of `check`."""
    notes = Notes(survey.notes)
    settings = survey.design.variance
    levels = []
    for tabulation in survey.tabulations:
        scheme = tabulation.survey.scheme(settings, notes)
        if settings.linearises and tabulation.estimands:
            levels.append(_check_linearisation(tabulation, settings, notes))
            tabulation = tabulation.with_estimands(levels[-1].partly_without())
        if tabulation.estimands:
            for estimator in plan_estimators(VarianceTask(tabulation, settings, scheme), notes):
                estimator.passes()  # A pass that would need too much memory is refused here.

    requests = None
    if settings.linearises:
        requests = describe_requests(levels)
        mark_notes_of_replicates(notes, survey.notes)
    if requests:
        notes.add(
            "not_linearised",
            f"Results of {keys_of(requests)} have no derivative, and so will take the `rescaled` "
            f"bootstrap: {reasons_of(requests)}.",
        )
    return {
        "format_version": FORMAT_VERSION,
        "design": describe(survey, scheme, {}, requests),
        "warnings": notes.as_records(),
        "provenance": provenance(survey),
    }


def _check_linearisation(
    tabulation: Tabulation, settings: Variance, notes: Notes
) -> LinearisedRows:
    """Return the rows that will be linearised, and add the warnings that they will have."""
    linearised = foresee_linearisation(tabulation, settings)
    warn_of_variant(tabulation.survey, settings, notes)
    if linearised.marks.any():
        warn_of_thin_linearisation(tabulation, settings, notes)
    return linearised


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
    each = estimate_under_each(survey, list(zip(settings.values(), notes_by_name.values())), runner)
    rows: list[Row] = []
    requests: dict[int, list[int]] = {}
    for name, results in zip(settings, each):
        for number, places in results.requests.items():
            requests.setdefault(number, []).extend(len(rows) + place for place in places)
        rows += [{"variant": name, **row} for row in results.rows]
    saved = SavedReplicates.side_by_side(
        [SavedReplicates(results.replicates, results.replicates_2) for results in each]
    )
    return replace(
        each[0],
        requests={},
        compared_requests=requests,
        rows=rows,
        warnings=_merged_warnings(survey.notes, notes_by_name).as_records(),
        replicates=saved.first,
        replicates_2=saved.second,
        source=reduce(CovarianceSource.followed_by, [results.source for results in each]),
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


def require_requests(survey: LoadedSurvey) -> None:
    """Refuse a design that asks for no result."""
    if not survey.design.estimates:
        raise SurvbootError(
            "estimates: the design asks for nothing. Add `estimates`, such as "
            "[{statistic: mean, of: income}], or `impute`."
        )


def estimate_under_each(
    survey: LoadedSurvey, settings: list[tuple[Variance, Notes]], runner: Runner
) -> list[Estimates]:
    """Return the results under each of some settings, and add their warnings to its notes."""
    require_requests(survey)
    tabulations = [tabulation for tabulation in survey.tabulations if tabulation.estimands]
    by_tabulation = []
    for tabulation in tabulations:
        with ExitStack() as marking:
            for _, notes in settings:
                marking.enter_context(notes.of_level(tabulation.survey.stage))
            by_tabulation.append(infer(tabulation, settings, runner))
    results = []
    for place, (given, notes) in enumerate(settings):
        inferences: list[Inference] = [each[place] for each in by_tabulation]
        assembled = assemble_rows(survey, dict(zip(tabulations, inferences)), given, notes)
        # Under `linearised`, it may be that only one level of the survey draws replicates.
        drawn = max(inferences, key=lambda inference: len(inference.replicates))
        requests = None
        if given.linearises:
            requests = describe_requests(inference.linearised for inference in inferences)
        schemes = {level: inference.scheme for level, inference in zip(tabulations, inferences)}
        run = FinishedRun(schemes, given, runner, assembled.rows, assembled.requests)
        results.append(
            Estimates(
                rows=assembled.rows,
                design=describe(survey, drawn.scheme, drawn.fallbacks, requests),
                warnings=notes.as_records(),
                provenance=provenance(survey),
                replicates=assembled.replicates.first,
                labels=survey.table.labels,
                replicates_2=assembled.replicates.second,
                requests=assembled.requests,
                source=CovarianceSource([RowsOfRun(run, range(len(assembled.rows)))]),
            )
        )
    return results
