"""The result of `explain`: each variance by source, stage, stratum and most influential unit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from survboot.errors import Notes, SurvbootError, counted, list_first
from survboot.estimands.tabulation import Tabulation
from survboot.files.table import Labels
from survboot.inference.odds_ratios import values_as_shown
from survboot.loading.survey import LoadedSurvey
from survboot.parallel.runner import Runner
from survboot.results.estimates import estimate
from survboot.results.explanation_remarks import NEGATIVE_PARTS, remarks_on_design
from survboot.results.first_stage_labels import OTHER_STRATA, FirstStageLabels
from survboot.results.linearised_file import LinearisedColumns, check_can_be_saved
from survboot.results.notebook import notebook_table
from survboot.results.picked_results import PickedResult, is_picked, locate_results, with_only
from survboot.results.rows import ROW_KEYS, Row, name_row, rows_to_frame
from survboot.results.variance_sources import variance_sources
from survboot.variance.linearised.parts import (
    MOST_LISTED,
    SamplingParts,
    SplitOfVariance,
    sampling_parts,
)
from survboot.variance.linearised.values_of_results import ValuesOfResults
from survboot.version import FORMAT_VERSION

_FIGURES_OF_RESULT = ("estimate", "se", "variance", "method", "flags")
_ROUNDING = 1e-12  # An SE below this share of its estimate is rounding, and has no shares.
_SUPPLIED = "replicate_weights: supplied weights do not tell the stages, strata and units"


class VariancePart(NamedTuple):
    """One line of the output, without the keys of its result."""

    part: str  # source, stage, stratum or unit
    label: str
    variance: float | None
    share: float | None  # for a source, of the row's variance, and else of the linearised v₁


@dataclass
class ExplainedResult:
    """A row of the estimates, and its parts."""

    row: Row
    parts: list[VariancePart]
    linearised_variance: float | None = None  # v₁, to which the stages and the strata add up
    not_split: str | None = None  # why it has no stages, strata and units
    units_of_strata: dict[str, int] = field(default_factory=dict)  # how many each has in the sample

    def of_kind(self, part: str) -> list[VariancePart]:
        """Return its sources, stages, strata or units."""
        return [each for each in self.parts if each.part == part]


@dataclass
class Explanation:
    """The parts of each variance, as `explain` returns them.

    Attributes:
        design: The design as it was understood, as in the JSON output.
        warnings: The `code` and `message` of each warning.
        provenance: The version, the data's hash, and the design with its defaults filled in.
        remarks: What to know of this design, to read its parts.
        suppressed: How many results are left out under `publish.suppress`.

    Examples:
        >>> import survboot
        >>> data, design = "examples/schools.csv", "examples/schools.yaml"
        >>> why = survboot.explain(data, design, only="tested")
        >>> why.suppressed
        0
    """

    results: list[ExplainedResult] = field(repr=False)
    design: dict[str, Any]
    warnings: list[dict[str, str]]
    provenance: dict[str, Any]
    remarks: list[str]
    suppressed: int
    labels: Labels = field(repr=False)
    linearised: LinearisedColumns | None = field(repr=False)  # z, if it was asked for
    # No rows, and the columns that tell results apart.
    _no_results: pl.DataFrame = field(repr=False)

    @property
    def rows(self) -> list[Row]:
        """Return the rows of the estimates that are explained.

        Examples:
            >>> import survboot
            >>> data, design = "examples/schools.csv", "examples/schools.yaml"
            >>> why = survboot.explain(data, design, only="tested")
            >>> [row["variable"] for row in why.rows]
            ['tested']
        """
        return [result.row for result in self.results]

    @property
    def parts(self) -> list[Row]:
        """Return the parts as in the JSON output.

        Examples:
            >>> import survboot
            >>> data, design = "examples/schools.csv", "examples/schools.yaml"
            >>> why = survboot.explain(data, design, only="tested")
            >>> why.parts[0]["part"], why.parts[0]["label"]
            ('source', 'sampling')
        """
        parts = []
        for result in self.results:
            keys = _keys_of(result.row)
            parts += [keys | part._asdict() for part in result.parts]
        return parts

    @property
    def frame(self) -> pl.DataFrame:
        """Return the parts as in the CSV output.

        Examples:
            >>> import survboot
            >>> data, design = "examples/schools.csv", "examples/schools.yaml"
            >>> why = survboot.explain(data, design, only="tested")
            >>> why.frame.columns[-4:]
            ['part', 'label', 'variance', 'share']
        """
        keys = self._no_results
        if self.results:
            keys = rows_to_frame([_keys_of(row) for row in self.rows])
        counts = [len(result.parts) for result in self.results]
        parts = [part for result in self.results for part in result.parts]
        types = (pl.String, pl.String, pl.Float64, pl.Float64)
        columns = [
            pl.Series(name, [part[place] for part in parts], types[place])
            for place, name in enumerate(VariancePart._fields)
        ]
        return keys[np.repeat(np.arange(len(counts)), counts)].hstack(columns)

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON output. Its `results` are those of `z_1`, `z_2`, …, in order.

        Examples:
            >>> import survboot
            >>> data, design = "examples/schools.csv", "examples/schools.yaml"
            >>> why = survboot.explain(data, design, only="tested")
            >>> why.to_dict()["parts"] == why.parts
            True
        """
        return {
            "format_version": FORMAT_VERSION,
            "parts": self.parts,
            "design": self.design,
            "warnings": self.warnings,
            "provenance": self.provenance,
            "results": [_summary_of(result) for result in self.results],
            "remarks": self.remarks,
        }

    def _repr_html_(self) -> str:
        return notebook_table(self.frame, self.warnings, remarks=self.remarks)


def _keys_of(row: Row) -> Row:
    return {key: row[key] for key in ROW_KEYS}


def _summary_of(result: ExplainedResult) -> Row:
    return {
        **_keys_of(result.row),
        **{key: result.row[key] for key in _FIGURES_OF_RESULT},
        "linearised_variance": result.linearised_variance,
        "not_split": result.not_split,
    }


def explain(
    survey: LoadedSurvey,
    runner: Runner,
    only: Sequence[str] | None = None,
    keeps_linearised: bool = False,
) -> Explanation:
    """Return the parts of each variance. The survey must have kept its stages' columns.

    `only` picks requests by their `name` or variable. With `keeps_linearised`, z is kept too.
    """
    if only is not None and survey.design.estimates:
        survey = with_only(survey, only)
    if keeps_linearised:
        check_can_be_saved(survey, only)
    estimates = estimate(survey, runner)
    picked = [each for each in locate_results(survey, estimates) if is_picked(each.estimand, only)]
    asked_for = len(picked)
    if survey.design.publish.suppress:
        picked = [each for each in picked if each.row["quality"] != "suppress"]
    linearised = (
        LinearisedColumns(survey, [each.row for each in picked]) if keeps_linearised else None
    )

    results = []
    for each, sources in zip(picked, variance_sources(survey, picked, runner)):
        results.append(_by_source(each, sources))
    for tabulation in survey.tabulations:
        _split_by_design(tabulation, picked, results, linearised, runner)
    if linearised:
        _refuse_file_without_values(results)

    return Explanation(
        results=results,
        design=estimates.design,
        warnings=estimates.warnings + _notes_on(results).as_records(),
        provenance=estimates.provenance,
        remarks=remarks_on_design(survey),
        suppressed=asked_for - len(results),
        labels=estimates.labels,
        linearised=linearised,
        _no_results=rows_to_frame([_keys_of(estimates.rows[0])]).clear(),
    )


def _by_source(picked: PickedResult, sources: dict[str, float | None]) -> ExplainedResult:
    row = picked.row
    has_shares = row["se"] and row["se"] > _ROUNDING * abs(row["estimate"] or 0)
    parts = []
    for label, variance in sources.items():
        share = variance / row["variance"] if has_shares and variance is not None else None
        parts.append(VariancePart("source", label, variance, share))
    not_split = None
    if picked.estimand.is_test or row["df_numerator"]:
        not_split = f"{picked.estimand.key}: a test has no variance of its own"
    elif row["variance"] is None:
        not_split = f"{picked.estimand.key}: the result has no variance"
    elif not picked.tabulation.survey.sample.stages:
        not_split = _SUPPLIED
    return ExplainedResult(row, parts, not_split=not_split)


def _split_by_design(
    tabulation: Tabulation,
    picked: list[PickedResult],
    results: list[ExplainedResult],
    linearised: LinearisedColumns | None,
    runner: Runner,
) -> None:
    """Add their stages, strata and units to those of the results that are one tabulation's."""
    place_of_row = np.full(tabulation.size, -1)
    for place, (each, result) in enumerate(zip(picked, results)):
        if each.tabulation is tabulation and not result.not_split:
            place_of_row[each.number] = place
    if (place_of_row < 0).all():
        return

    values = ValuesOfResults(tabulation, runner)
    depth = tabulation.survey.design.depth
    splits = [SplitOfVariance(each.survey.sample.stages[:depth]) for each in values.implicates]
    labels = FirstStageLabels(tabulation.survey)
    for batch in values.batches():
        wanted = np.flatnonzero(place_of_row[batch.rows] >= 0)
        if not len(wanted):
            continue
        places = place_of_row[batch.rows[wanted]]
        estimate = np.array([results[place].row["estimate"] for place in places], float)
        is_odds_ratio = tabulation.odds_ratio_rows[batch.rows[wanted]]
        z = [values_as_shown(each.of_results(wanted), is_odds_ratio, estimate) for each in batch.z]
        parts = sampling_parts(splits, z, labels.stratum_of_unit, estimate)
        for number in np.flatnonzero(np.isfinite(parts.variance)).tolist():
            result = results[places[number]]
            result.linearised_variance = float(parts.variance[number])
            result.units_of_strata = labels.units_of_strata
            result.parts += _lines_of(parts, number, labels)
        if linearised:
            linearised.add(tabulation, places, z)

    for place in place_of_row[place_of_row >= 0]:
        if results[place].linearised_variance is None:
            estimand = picked[place].estimand
            of_this_row = f"{estimand.key}: the result has no slope at this sample's values"
            results[place].not_split = values.obstacles.get(estimand, of_this_row)


def _lines_of(parts: SamplingParts, result: int, labels: FirstStageLabels) -> list[VariancePart]:
    """Return one result's stages, its strata, and those of its largest units that add anything."""
    whole = float(parts.variance[result])
    lines = []

    def add(part: str, label: str, variance: float) -> None:
        lines.append(VariancePart(part, label, variance, variance / whole if whole else None))

    for stage, variance in enumerate(parts.of_stages[result].tolist(), start=1):
        add("stage", str(stage), variance)
    strata = parts.strata
    for number, variance in zip(strata.numbers[result].tolist(), strata.variances[result].tolist()):
        add("stratum", labels.strata[number], variance)
    if len(labels.strata) > MOST_LISTED:
        add("stratum", OTHER_STRATA, float(parts.of_other_strata[result]))
    units = parts.units
    for number, variance in zip(units.numbers[result].tolist(), units.variances[result].tolist()):
        if variance > 0:
            add("unit", labels.unit(number), variance)
    return lines


def _refuse_file_without_values(results: list[ExplainedResult]) -> None:
    if any(result.linearised_variance is not None for result in results):
        return
    reason = results[0].not_split if results else "publish.suppress: all results are suppressed"
    raise SurvbootError(
        f"--save-linearised: no result has linearised values ({reason}). Drop the option."
    )


def _notes_on(results: list[ExplainedResult]) -> Notes:
    """Say which results are split by source alone, and why some parts are negative."""
    notes = Notes()
    rows_by_reason: dict[str, list[Row]] = {}
    for result in results:
        if result.not_split:
            rows_by_reason.setdefault(result.not_split, []).append(result.row)
    for reason, rows in rows_by_reason.items():
        message = f"{reason}. So there are no parts by stage, stratum or unit for {_listed(rows)}."
        notes.add("split_by_source_alone", message)

    for kind, reason in NEGATIVE_PARTS.items():
        rows = [each.row for each in results if _has_negative_part(each, kind)]
        if rows:
            notes.add("negative_parts", f"{reason} That is so for {_listed(rows)}.")
    return notes


def _has_negative_part(result: ExplainedResult, kind: str) -> bool:
    """Say whether one of a result's sources, or of its stages, is negative."""
    return any((part.variance or 0) < 0 for part in result.parts if part.part == kind)


def _listed(rows: list[Row]) -> str:
    names = list_first((name_row(row) for row in rows[:3]), len(rows))
    return f"{counted(len(rows), 'result')}: {names}"
