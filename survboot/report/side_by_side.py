"""Set out the results of `compare --methods`, for the terminal, the page and the workbook.

Those whose two SEs differ come first, from the furthest apart. The others keep their order.
"""

import math
from statistics import median
from typing import NamedTuple

from survboot.errors import counted
from survboot.report.attention import QUALITY_MARKS
from survboot.report.numbers import NOTHING, number, percent
from survboot.report.summary import Section
from survboot.report.text_layout import layout, paragraph
from survboot.report.wording import caption, full_name, places_by_heading, with_unit
from survboot.results.agreement import CHANCE_OF_FALSE_ALARM, FIXED_TOLERANCE
from survboot.results.estimates import Estimates
from survboot.results.methods_compared import MethodPair, MethodsCompared
from survboot.results.rows import Row

_WHAT_A_DIFFERENCE_MEANS = (
    "Where a domain is small or the margins are many, linearisation tends to be too small and "
    "replication too large. Unless a warning speaks against it, the larger SE is the cautious one."
)
# Why two SEs may differ for every result, by the scheme.
_LIMITS_OF_SCHEMES = {
    "sdr": "`sdr` gains from the order of a systematic sample, which linearisation ignores.",
}


class ComparedResult(NamedTuple):
    """One line: a result's name, and its figures under both methods. None stands for none."""

    name: str
    estimate: float | None
    se: float | None
    linearised_se: float | None
    ratio: float | None
    ratio_lower: float | None
    ratio_upper: float | None
    n: int
    remark: str  # why there is no ratio, or what else differs


class ComparedGroup(NamedTuple):
    """The results that have one verdict. A text among them is the heading of those below it."""

    title: str
    lines: list[ComparedResult | str]


def scheme_of(results: MethodsCompared) -> str:
    """Return the name of the scheme that linearisation is compared with."""
    return str(results.pairs[0].by_scheme["variant"])


def compared_groups(results: MethodsCompared) -> list[ComparedGroup]:
    """Return those that differ, those that agree and those not compared, each if there are any."""
    groups = []
    differing = sorted(_with_verdict(results, "differs"), key=_distance, reverse=True)
    if differing:
        names = [full_name(_without_side(pair), results.labels) for pair in differing]
        lines: list[ComparedResult | str] = [*map(_line, names, differing)]
        groups.append(ComparedGroup(f"SEs that differ by more than {_allowance(results)}", lines))
    for verdict, title in (("agrees", "SEs that agree"), (None, "Not compared")):
        pairs = _with_verdict(results, verdict)
        if pairs:
            groups.append(ComparedGroup(title, _under_headings(pairs, results)))
    return groups


def _with_verdict(results: MethodsCompared, verdict: str | None) -> list[MethodPair]:
    return [pair for pair in results.pairs if (pair.linearised or {}).get("agreement") == verdict]


def _allowance(results: MethodsCompared) -> str:
    if results.has_monte_carlo_error:
        return "the Monte Carlo error explains"
    return percent(FIXED_TOLERANCE, decimals=0)


def _distance(pair: MethodPair) -> float:
    """Return how far apart the two SEs are. It is infinite if only one of them is 0."""
    assert pair.linearised
    ratio = pair.linearised["se_ratio"]
    return abs(math.log(ratio)) if ratio else math.inf


def _without_side(pair: MethodPair) -> Row:
    return {key: value for key, value in pair.by_scheme.items() if key != "variant"}


def _under_headings(pairs: list[MethodPair], results: Estimates) -> list[ComparedResult | str]:
    rows = [_without_side(pair) for pair in pairs]
    lines: list[ComparedResult | str] = []
    for title, places in places_by_heading(rows, results.labels).items():
        captions = [caption(rows[place], results.labels) for place in places]
        if captions == [""]:
            lines.append(_line(with_unit(title, rows[places[0]]), pairs[places[0]]))
            continue
        lines.append(title)
        for text, place in zip(captions, places):
            lines.append(_line(with_unit(f"  {text or 'all'}", rows[place]), pairs[place]))
    return lines


def _line(name: str, pair: MethodPair) -> ComparedResult:
    linearised = pair.linearised or {}
    return ComparedResult(
        name=name,
        estimate=pair.by_scheme["estimate"],
        se=pair.by_scheme["se"],
        linearised_se=linearised.get("se"),
        ratio=linearised.get("se_ratio"),
        ratio_lower=linearised.get("se_ratio_lower"),
        ratio_upper=linearised.get("se_ratio_upper"),
        n=pair.by_scheme["n"],
        remark=_remark(pair),
    )


def _remark(pair: MethodPair) -> str:
    by_scheme, linearised = pair
    if linearised is None:
        return "no derivative"
    if by_scheme["method"] == "linearised":
        return "both linearised"
    if by_scheme["df_numerator"] and linearised["df_numerator"]:
        if linearised["estimate"] is None:
            return "no linearised F"
        return f"linearised F = {number(linearised['estimate'], scale=1)}"
    if by_scheme["quality"] != linearised["quality"]:
        return f"{by_scheme['quality']} / {linearised['quality']}"
    if by_scheme["quality"] in QUALITY_MARKS:
        return str(by_scheme["quality"])
    return "" if linearised["agreement"] else "no SE"


def comparison_summary(results: MethodsCompared) -> list[str]:
    """Return the paragraphs that say how many SEs agree, and by what rule."""
    differing = len(_with_verdict(results, "differs"))
    compared = differing + len(_with_verdict(results, "agrees"))
    twins = [(pair.by_scheme, pair.linearised) for pair in results.pairs if pair.linearised]
    ratios = [row["se_ratio"] for _, row in twins if row["se_ratio"] is not None]

    text = (
        f"Compared: {compared:,} of {counted(len(results.pairs), 'result')}. SEs that differ by "
        f"more than {_allowance(results)}: {differing or 'none'}."
    )
    if ratios:
        text += f" The median ratio is {median(ratios):.3f}."
    other_verdicts = sum(one["quality"] != other["quality"] for one, other in twins)
    if other_verdicts:
        text += (
            f" The rules for publishing judge {counted(other_verdicts, 'result')} differently, "
            f"shown as {scheme_of(results)} / linearised."
        )
    paragraphs = [text, _on_rule(results)]
    if differing:
        of_scheme = _LIMITS_OF_SCHEMES.get(scheme_of(results), "")
        paragraphs.append(f"{_WHAT_A_DIFFERENCE_MEANS} {of_scheme}".strip())
    return paragraphs


def _on_rule(results: MethodsCompared) -> str:
    scheme = scheme_of(results)
    text = f"The ratio is the linearised SE over that of `{scheme}`."
    if not results.has_monte_carlo_error:
        return f"{text} Neither has a Monte Carlo error, so the limits of agreement are fixed."
    return (
        f"{text} With {results.design['replicates']:,} replicates, chance alone keeps all ratios "
        f"within their limits in about {percent(1 - CHANCE_OF_FALSE_ALARM, decimals=0)} of runs. "
        "More replicates narrow the limits."
    )


def side_by_side_sections(results: MethodsCompared) -> list[Section]:
    """Return the tables as text. Each leaves out the columns that are empty in all its lines."""
    header = [
        "",
        "estimate",
        f"se {scheme_of(results)}",
        "se linearised",
        "ratio",
        "limits",
        "n",
        "",
    ]
    sections = []
    for title, lines in compared_groups(results):
        rows = [[line] if isinstance(line, str) else _cells(line) for line in lines]
        full_rows = [row for row in rows if len(row) > 1]
        shown = [
            column
            for column in range(len(header))
            if any(row[column] not in ("", NOTHING) for row in full_rows)
        ]
        rows = [row if len(row) == 1 else [row[column] for column in shown] for row in rows]
        sections.append(Section(title, [header[column] for column in shown], rows))
    return sections


def _cells(line: ComparedResult) -> list[str]:
    scale = line.se or line.linearised_se
    limits = ""
    if line.ratio_lower is not None:
        upper = "∞" if line.ratio_upper is None else f"{line.ratio_upper:.2f}"
        limits = f"{line.ratio_lower:.2f}–{upper}"
    return [
        line.name,
        number(line.estimate, scale),
        number(line.se, scale),
        number(line.linearised_se, scale),
        NOTHING if line.ratio is None else f"{line.ratio:.3f}",
        limits,
        f"{line.n:,}",
        line.remark,
    ]


def side_by_side_text(results: MethodsCompared, width: int) -> str:
    """Return what `compare --methods` prints on a terminal that has `width` columns."""
    text = ""
    for section in side_by_side_sections(results):
        text += paragraph(section.title, width)
        text += layout(section.header, section.rows, width) + "\n"
    return text + "".join(paragraph(each, width) for each in comparison_summary(results))
