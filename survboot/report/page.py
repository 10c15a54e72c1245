"""Write the HTML report of a run or a study, from the files in `templates/`.

A report is one page without scripts, links to the outside or any record's values. Only that of
`explain` names units.
"""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from survboot.files.table import Labels
from survboot.report import numbers, summary
from survboot.report.arrangement import CrossTable, ListedResult, Listing, tables_by_request
from survboot.report.attention import QUALITY_MARKS, opening, title_of
from survboot.report.columns_text import columns_explained
from survboot.report.diagnostics import monte_carlo_advice, variance_shares
from survboot.report.methods_text import accounted_for, methods_paragraph
from survboot.report.origins import distinct_values, estimators_explained, methods_explained
from survboot.report.percentages import PERCENT, in_percent, on_units
from survboot.report.plots import Axis, ReplicateHistogram, replicate_histogram
from survboot.report.row_kinds import is_comparison_row
from survboot.report.series import series_of
from survboot.report.side_by_side import comparison_summary, side_by_side_sections
from survboot.report.warning_groups import WarningGroup, group_warnings
from survboot.report.wording import caption, flag_letters, full_name, places_by_heading
from survboot.results.estimates import Estimates
from survboot.results.methods_compared import MethodsCompared
from survboot.results.profile import Profile
from survboot.results.rows import Row

if TYPE_CHECKING:
    from survboot.results.explanation import Explanation

# These limits keep the page readable, however many results there are.
_MOST_SHARES = 60
_MOST_HISTOGRAMS = 12
_MOST_SERIES = 24
_MOST_EXPLAINED = 50


def estimates_page(results: Estimates, profile: Profile) -> str:
    """Return the HTML report of `estimate` or `compare`.

    `profile` holds the binned weighting factors and imputed values that the page plots.
    """
    shares = variance_shares(results.rows, results.labels)
    results = in_percent(results)
    rows = results.rows
    design = results.design
    settings = results.provenance["design"]
    confidence = numbers.confidence_level(settings["variance"]["confidence"])
    # Only a result whose replicates vary has a histogram.
    has_replicates = np.count_nonzero(np.isfinite(results.replicates), axis=0)
    varying = [place for place, row in enumerate(rows) if row["se"] and has_replicates[place]]
    compared = results if isinstance(results, MethodsCompared) else None
    paragraph, references = methods_paragraph(settings, design, results.provenance["version"], rows)
    return _render(
        "estimates.html",
        # The top of the page
        title=title_of(results),
        opening=opening(results),
        warnings=_warning_groups(results.warnings, rows),
        letters=flag_letters(rows),
        # The two methods side by side
        side_by_side=side_by_side_sections(compared) if compared else [],
        comparison_summary=comparison_summary(compared) if compared else [],
        # The estimates
        rows=rows,
        rows_of=lambda table: [rows[place] for place in table.places],
        tables=_tables_with_axes(results),
        confidence=confidence,
        series=series_of(results),
        most_series=_MOST_SERIES,
        shares=shares[:_MOST_SHARES],
        more_shares=len(shares[_MOST_SHARES:]),
        # The design, the imputation and the weighting
        design=design,
        overview=summary.overview(design),
        stages=summary.stage_sections(design),
        not_linearised=summary.not_linearised_sections(design),
        features=accounted_for(settings, design),
        imputation=summary.imputation_sections(design),
        chain=summary.chain_sections(design),
        winsorising=summary.winsorising_sections(design),
        weighting=summary.weighting_sections(design),
        profile=profile,
        # The replicates
        monte_carlo_advice=monte_carlo_advice(rows, design["replicates"]),
        histograms=[_histogram(results, place) for place in varying[:_MOST_HISTOGRAMS]],
        more_histograms=len(varying[_MOST_HISTOGRAMS:]),
        # The methods
        is_comparison=is_comparison_row(rows[0]),
        paragraph=paragraph,
        columns=columns_explained(rows, confidence, is_page=True),
        references=references,
        provenance=results.provenance,
    )


def _warning_groups(warnings: list[dict[str, str]], rows: list[Row]) -> list[WarningGroup]:
    return group_warnings(warnings, rows, all_messages_in="the list below")


def _tables_with_axes(results: Estimates) -> list[tuple[Listing | CrossTable, Axis | None]]:
    """Pair each listing with the axis of its intervals. A cross-table has no plot, and no axis."""
    pairs: list[tuple[Listing | CrossTable, Axis | None]] = []
    for tables in tables_by_request(results).values():
        for table in tables:
            axis = None
            if isinstance(table, Listing):
                axis = Axis.around_intervals([result.row for result in table.results])
            pairs.append((table, axis))
    return pairs


def _histogram(results: Estimates, place: int) -> ReplicateHistogram:
    row = results.rows[place]
    name = full_name(row, results.labels)
    replicates = results.replicates[:, place] * (100 if row["unit"] else 1)
    return replicate_histogram(name, row["estimate"], replicates)


def explanation_page(explanation: "Explanation") -> str:
    """Return the HTML report of `explain`."""
    from survboot.report.explanation import on_suppressed, shown_result

    settings = explanation.provenance["design"]
    title = "Where the variances come from"
    drawn = explanation.results[:_MOST_EXPLAINED]
    return _render(
        "explanation.html",
        title=f"{title}: {settings['title']}" if settings["title"] else title,
        warnings=_warning_groups(explanation.warnings, explanation.rows),
        letters={},  # no letter points from a plot to a warning
        design=explanation.design,
        count=len(explanation.results),
        suppressed=on_suppressed(explanation),
        includes_response=settings["variance"]["response_variance"] != "omit",
        remarks=explanation.remarks,
        results=[shown_result(result, explanation) for result in drawn],
        provenance=explanation.provenance,
    )


@dataclass(frozen=True)
class _StudyGroup:
    """The rows of a study that share a heading, and the axis of their box plots."""

    title: str
    results: list[ListedResult]
    axis: Axis


def study_page(study: dict[str, Any]) -> str:
    """Return the HTML report of a simulation study, from the study's JSON output."""
    rows = study["results"]
    return _render(
        "study.html",
        warnings=_warning_groups(study["warnings"], rows),
        letters={},  # a study's rows have no flags
        runs=rows[0]["runs"],
        truth_runs=rows[0]["truth_runs"],
        groups=_study_groups(rows),
        provenance=study["provenance"],
    )


def _study_groups(rows: list[Row]) -> list[_StudyGroup]:
    no_labels = Labels()
    groups = []
    for title, places in places_by_heading(rows, no_labels).items():
        results = []
        # The axis holds both whiskers of every box, and the line that marks no error.
        plotted = [0]
        for place in places:
            row = rows[place]
            results.append(ListedResult(place, caption(row, no_labels) or "all", row))
            plotted += [row["relative_error_p5"], row["relative_error_p95"]]
        groups.append(_StudyGroup(title, results, Axis.around(plotted)))
    return groups


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("survboot.report"),
        autoescape=True,  # names and labels come from the user's file
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=numbers.number,
        percent=numbers.percent,
        p_value=numbers.p_value,
        figure=_figure,
        on_units=on_units,
        methods_explained=methods_explained,
        estimators_explained=estimators_explained,
        distinct=distinct_values,
        whole="{:,}".format,
        settings_text=_settings_text,
    )
    environment.globals["quality_marks"] = QUALITY_MARKS
    return environment.get_template(template).render(**values)


def _figure(row: Row, key: str, scale: float | None) -> str:
    """Write an estimate or an end of its interval, with a percent sign if it is a share."""
    text = numbers.number(row[key], scale)
    return text + PERCENT if row["unit"] == PERCENT and row[key] is not None else text


def _settings_text(settings: dict[str, Any]) -> str:
    """Write the settings as JSON, with a line for each key and for each entry of a list."""
    lines = []
    for key, value in settings.items():
        if isinstance(value, list) and value:
            entries = ",\n  ".join(_one_line_json(entry) for entry in value)
            text = f"[\n  {entries}]"
        else:
            text = _one_line_json(value)
        lines.append(f"{_one_line_json(key)}: {text}")
    return "{" + ",\n".join(lines) + "}"


def _one_line_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
