"""Show the parts of each variance: as tables on a terminal, and as the bars of the report."""

import math
from typing import Any, NamedTuple

from survboot.errors import counted
from survboot.files.table import Labels
from survboot.report.numbers import number, percent
from survboot.report.text_layout import layout, paragraph
from survboot.report.wording import full_name, level_text
from survboot.results.explanation import ExplainedResult, Explanation, VariancePart
from survboot.results.first_stage_labels import OTHER_STRATA

_TITLES = {
    "source": "By source",
    "stage": "By stage",
    "stratum": "By stratum",
    "unit": "The units that add most",
}
# A linearised variance within this share of the row's own is that variance.
_SAME_VARIANCE = 1e-6
# Other variances are written with an exponent.
_SMALLEST_IN_FULL = 1e-4
_LARGEST_IN_FULL = 1e9
_LEGEND = (
    "A source's share is of the result's variance. All other shares are of the linearised "
    "sampling variance, which leaves out `response`. Strata and units are those of the first "
    "stage. Units' IDs are confidential."
)
_ON_NEGATIVE_PARTS = (
    "A negative part is the difference of two variance estimates, which can fall below 0. It is "
    "shown as it is, so that the parts add up."
)


class PartBar(NamedTuple):
    """A part as it is shown. `left` and `width` are percentages of the plot's width."""

    name: str
    variance: str
    share: str
    left: float
    width: float
    is_negative: bool
    sampled: int | None  # for a stratum, its number of first-stage units


class PartsPlot(NamedTuple):
    """The parts of one kind. `zero` is the place of 0, and `whole` the length of 100%."""

    kind: str
    title: str
    bars: list[PartBar]
    zero: float
    whole: float


class ShownResult(NamedTuple):
    """All that is shown of one result."""

    name: str
    figures: str
    finding: str
    plots: list[PartsPlot]


def shown_result(result: ExplainedResult, explanation: Explanation) -> ShownResult:
    """Return a result's name, its figures, its main finding, and its parts as bars."""
    stages = explanation.provenance["design"]["stages"]
    plots = []
    for kind in _TITLES:
        parts = result.of_kind(kind)
        if parts and result.row["variance"] is not None:
            names = [_name_of(part, stages, explanation.labels) for part in parts]
            plots.append(_plot(kind, parts, names, result))
    name = full_name(result.row, explanation.labels)
    return ShownResult(name, _figures(result), _finding(result, plots), plots)


def _name_of(part: VariancePart, stages: list[dict[str, Any]], labels: Labels) -> str:
    """Return a part's label, with what the design and the file's value labels add to it."""
    if part.part == "source":
        return part.label
    if part.part == "stage":
        units = ", ".join(stages[int(part.label) - 1]["id"]) or "rows"
        return f"{part.label}: {units}"
    columns = stages[0]["strata" if part.part == "stratum" else "id"]
    is_other_strata = part.part == "stratum" and part.label == OTHER_STRATA
    if len(columns) != 1 or is_other_strata or f"{columns[0]}=" in part.label:
        return part.label
    return f"{columns[0]}={level_text(columns[0], part.label, labels)}"


def _plot(
    kind: str, parts: list[VariancePart], names: list[str], result: ExplainedResult
) -> PartsPlot:
    """The axis runs from 0 to 100% in every plot, and further only if some share does."""
    shares = [part.share or 0 for part in parts]
    low = min(0, *shares)
    length = (max(1, *shares) - low) / 100
    bars = []
    for part, name, share in zip(parts, names, shares):
        left = round((min(share, 0) - low) / length, 2)
        width = round(abs(share) / length, 2)
        variance = _variance_text(part.variance, result)
        sampled = _sampled_units(part, result) if kind == "stratum" else None
        bars.append(PartBar(name, variance, percent(part.share), left, width, share < 0, sampled))
    return PartsPlot(kind, _TITLES[kind], bars, round(-low / length, 2), round(1 / length, 2))


def _sampled_units(stratum: VariancePart, result: ExplainedResult) -> int:
    sizes = result.units_of_strata
    if stratum.label != OTHER_STRATA:
        return sizes[stratum.label]
    listed = result.of_kind("stratum")[:-1]
    return sum(sizes.values()) - sum(sizes[part.label] for part in listed)


def _variance_text(variance: float | None, result: ExplainedResult) -> str:
    """Write all of a result's variances alike, so that the whole has four significant digits."""
    whole = max(result.row["variance"], result.linearised_variance or 0)
    if not variance or not whole:
        return number(variance)
    if _SMALLEST_IN_FULL <= whole < _LARGEST_IN_FULL:
        return number(variance, whole / 10)
    exponent = 3 * math.floor(math.log10(whole) / 3)
    unit = 10.0**exponent
    return f"{number(variance / unit, whole / unit / 10)}e{exponent}"


def _figures(result: ExplainedResult) -> str:
    row = result.row
    if row["df_numerator"] and row["estimate"] is not None:
        return f"F = {number(row['estimate'], scale=1)}."
    text = f"Estimate {number(row['estimate'], row['se'])}"
    if row["variance"] is None:
        return text + "."
    text += f", SE {number(row['se'], row['se'])}"
    text += f", variance {_variance_text(row['variance'], result)} ({row['method']})."
    linearised = result.linearised_variance
    if linearised is not None and abs(linearised - row["variance"]) > _SAME_VARIANCE * linearised:
        text += f" Stages and strata add up to {_variance_text(linearised, result)} (linearised)."
        sources = [part for part in result.of_kind("source") if part.label != "response"]
        own = sum(part.variance or 0 for part in sources)
        if row["method"] != "linearised" and max(own, linearised) > 2 * min(own, linearised) > 0:
            text += " The two methods differ by over a factor of 2, so take these shares as rough."
    return text


def _finding(result: ExplainedResult, plots: list[PartsPlot]) -> str:
    """Return the largest part of each kind that has several, or why the result has none."""
    if result.not_split:
        return f"No parts by stage, stratum or unit. {result.not_split}."
    if not result.linearised_variance:
        return "The linearised sampling variance is 0: no other sample would move this result."
    largest = []
    for plot in plots:
        if plot.kind == "source" or len(plot.bars) == 1:
            continue
        # Strata and units come in the order of their size.
        bar = plot.bars[0]
        if plot.kind == "stage":
            bar = max(plot.bars, key=lambda bar: 0 if bar.is_negative else bar.width)
        largest.append(f"{plot.kind} {bar.name} ({bar.share})")
    return f"The largest parts: {'; '.join(largest)}." if largest else ""


def explanation_tables(explanation: Explanation, width: int) -> str:
    """Return a table for each result, followed by how to read them."""
    texts = []
    for result in explanation.results:
        shown = shown_result(result, explanation)
        text = paragraph(shown.name, width) + paragraph(shown.figures, width)
        lines: list[list[str]] = []
        for plot in shown.plots:
            lines.append([plot.title])
            lines += [[f"  {bar.name}", bar.variance, bar.share] for bar in plot.bars]
        if lines:
            text += layout(["", "variance", "share"], lines, width)
        if result.not_split:
            text += paragraph(shown.finding, width)
        texts.append(text)
    footer = [_LEGEND, *explanation.remarks, *on_suppressed(explanation)]
    if any((part.variance or 0) < 0 for each in explanation.results for part in each.parts):
        footer.insert(1, _ON_NEGATIVE_PARTS)
    return "\n".join([*texts, "".join(paragraph(line, width) for line in footer)])


def on_suppressed(explanation: Explanation) -> list[str]:
    """Return a sentence on the results that are left out, if there are any."""
    if not explanation.suppressed:
        return []
    results = counted(explanation.suppressed, "result is", "results are")
    return [f"{results} suppressed under `publish`, and left out."]
