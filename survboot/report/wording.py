"""Name result rows as people read them, on the terminal and in the report.

A row's name has two parts. Its heading says what is estimated, such as `mean of income`, and is
shared by the rows of one table. Its caption tells it from the others there, such as `region=2`.
"""

from string import ascii_letters

from survboot.errors import NOTE_CODES, counted
from survboot.estimands.row_keys import ODDS_RATIO, TEST
from survboot.files.table import Labels
from survboot.report.row_kinds import alternative_name
from survboot.results.rows import Row
from survboot.statistics import STATISTICS

# What stands between a domain and the baseline that it is compared with.
_COMPARISON_SIGNS = {
    "difference": " − ",
    "ratio": " / ",
    "percent": " in % above ",
    ODDS_RATIO: " / ",
}
# How a heading ends for the rows of a model that are not its coefficients.
_KINDS_OF_MODEL_ROWS = {ODDS_RATIO: ", odds ratios", TEST: ", adjusted Wald tests"}

# The keys of a row that qualify its statistic, with the words that introduce each in a heading.
_QUALIFIERS = {
    "per": " per ",
    "where": " where ",
    "standardised": ", standardised by ",
    "line": ", line at ",
    "interval": ", interval: ",
}


def heading(row: Row, labels: Labels) -> str:
    """Return what the row estimates, in the words that all rows of its table share."""
    if row["statistic"] == "formula":
        return f"{row['name']}{_across_waves(row)}"
    text = _statistic_text(row, labels)
    if row["name"]:
        text = f"{row['name']}: {text}"
    for key, introduction in _QUALIFIERS.items():
        if row[key]:
            text += introduction + row[key]
    text += _KINDS_OF_MODEL_ROWS.get(row["as"], "")
    text += _across_waves(row)
    if row["stage"]:
        text += f" (stage {row['stage']})"
    return text


def _statistic_text(row: Row, labels: Labels) -> str:
    """Return the statistic with its variables, such as `ratio of income over persons`."""
    variable = variable_text(row["variable"] or "rows", labels)
    text = f"{row['statistic']} of {variable}"
    if row["over"]:
        text += f" over {variable_text(row['over'], labels)}"
    if row["with"]:
        preposition = STATISTICS[row["statistic"]].link
        text += f" {preposition} {variable_text(row['with'], labels)}"
    return text


def variable_text(name: str, labels: Labels) -> str:
    """Return a variable's name, followed by its label if it has one."""
    if name in labels.variables:
        return f"{name} ({labels.variables[name]})"
    return name


def _across_waves(row: Row) -> str:
    """Return how a heading ends for a change or an average over waves, and nothing otherwise."""
    if row["change"]:
        form = "ratio" if row["as"] == ODDS_RATIO else row["as"]
        return f", {form} to {counted(row['change'], 'wave')} before"
    if row["average"]:
        form = "geometric mean" if row["as"] == ODDS_RATIO else "average"
        return f", {form} of {row['average']} waves"
    return ""


def level_text(variable: str, code: str, labels: Labels) -> str:
    """Return the code of a variable's level, followed by its value label if it has one."""
    label = labels.values.get(variable, {}).get(code)
    if code != code.strip():
        # Without quotes, `North ` could not be told from `North`.
        code = f'"{code}"'
    if label is None:
        return code
    return f"{code} {label}"


def caption(row: Row, labels: Labels) -> str:
    """Return what tells the row from the others under its heading.

    This is its domain, its term, and in a comparison or a study its variance estimator. It is empty
    for a row that has none of these.
    """
    return _joined(_domain_and_term(row, labels), alternative_name(row))


def full_name(row: Row, labels: Labels) -> str:
    """Return the heading and the caption together, for a row that stands alone."""
    return with_unit(_joined(heading(row, labels), caption(row, labels)), row)


def with_unit(name: str, row: Row) -> str:
    """Add the unit to the name of a row that the HTML page shows in percent."""
    return f"{name} ({row['unit']})" if row.get("unit") else name


def _joined(*parts: str) -> str:
    return ": ".join(part for part in parts if part)


def caption_parts(row: Row, labels: Labels) -> list[str]:
    """Return the caption in parts, each of which narrows down the one before it.

    A comparison first names the levels that its two domains share, and then compares the rest.
    """
    domain = row["domain"]
    baseline = row["baseline"]
    if baseline:
        shared = {name: code for name, code in domain.items() if baseline.get(name) == code}
        if len(shared) in (len(domain), len(baseline)):
            # One side of the comparison would be left without a name.
            shared = {}
        own = {name: code for name, code in domain.items() if name not in shared}
        other = {name: code for name, code in baseline.items() if name not in shared}
        parts = [*_levels(shared, labels), _comparison_text(own, row["as"], other, labels)]
    else:
        parts = _levels(domain, labels)
    parts += [_term_text(row, labels), alternative_name(row)]
    return [part for part in parts if part]


def _domain_and_term(row: Row, labels: Labels) -> str:
    if row["baseline"]:
        domain = _comparison_text(row["domain"], row["as"], row["baseline"], labels)
    else:
        domain = _domain_text(row["domain"], labels)
    return _joined(domain, _term_text(row, labels))


def _comparison_text(
    domain: dict[str, str], form: str, baseline: dict[str, str], labels: Labels
) -> str:
    return _domain_text(domain, labels) + _COMPARISON_SIGNS[form] + _domain_text(baseline, labels)


def _term_text(row: Row, labels: Labels) -> str:
    if row["term"] is None:
        return ""
    if STATISTICS[row["statistic"]].of_levels:
        return level_text(row["variable"], row["term"], labels)
    return row["term"]


def _domain_text(domain: dict[str, str], labels: Labels) -> str:
    return ", ".join(_levels(domain, labels))


def _levels(domain: dict[str, str], labels: Labels) -> list[str]:
    return [f"{name}={level_text(name, code, labels)}" for name, code in domain.items()]


def places_by_heading(rows: list[Row], labels: Labels) -> dict[str, list[int]]:
    """Return the places in `rows` of the rows under each heading.

    Rows keep their order, except that those which differ only in their variance estimator are
    brought together.
    """
    groups: dict[str, dict[str, list[int]]] = {}
    for place, row in enumerate(rows):
        group = groups.setdefault(heading(row, labels), {})
        alternatives = group.setdefault(_domain_and_term(row, labels), [])
        alternatives.append(place)

    places: dict[str, list[int]] = {}
    for title, group in groups.items():
        places[title] = []
        for alternatives in group.values():
            places[title] += alternatives
    return places


def flag_letters(rows: list[Row]) -> dict[str, str]:
    """Return a footnote letter for each flag of the rows. Those of mere notes come last."""
    codes: list[str] = []
    for row in rows:
        for code in row["flags"]:
            if code not in codes:
                codes.append(code)
    codes.sort(key=lambda code: code in NOTE_CODES)
    return dict(zip(codes, ascii_letters))
