"""Head each table of the HTML page and the workbook, with its request's `title` or in words."""

from collections.abc import Mapping, Sequence
from typing import Any

from survboot.errors import counted
from survboot.estimands.row_keys import ODDS_RATIO, TEST
from survboot.files.table import Labels
from survboot.report.wording import variable_text
from survboot.results.rows import Row

# A request as `provenance` holds it. It is empty for rows that belong to none.
Request = Mapping[str, Any]

_STATISTICS_IN_WORDS = {
    "quantile": "Quantiles",
    "regression": "Linear regression",
    "logistic": "Logistic regression",
    "gini": "Gini coefficient",
    "quintile-share": "Quintile share ratio",
    "sd": "Standard deviation",
    "independence": "Test of the independence",
}
# The word before a row's `with`, where it is not "with".
_PREPOSITIONS = {"regression": "on", "logistic": "on", "independence": "and"}
_INTERVALS_IN_WORDS = {
    "logit": "logit",
    "wilson": "Wilson",
    "korn-graubard": "Korn–Graubard",
    "woodruff": "Woodruff",
}
_KINDS_OF_MODEL_ROWS = {ODDS_RATIO: "odds ratios", TEST: "adjusted Wald tests"}
_CHANGES = {
    "difference": "change from",
    "percent": "change in percent from",
    "ratio": "ratio to",
    ODDS_RATIO: "ratio to",
}


def table_heading(request: Request, rows: Sequence[Row], labels: Labels) -> str:
    """Return the heading of a table of one request's rows.

    A request may give several tables. Its `title` heads them all, and is followed by what tells
    them apart: the variable if it has several, and the kind of row.
    """
    title = request.get("title")
    if not title:
        return heading_in_words(request, rows, labels)
    details = _kinds_of_rows(rows)
    if len(request["of"]) > 1:
        details.insert(0, variable_text(rows[0]["variable"], labels))
    return _with_details(title, details)


def heading_in_words(request: Request, rows: Sequence[Row], labels: Labels) -> str:
    """Say what a table's rows estimate, as in `Poverty rate of income, by region`."""
    row = rows[0]
    is_formula = row["statistic"] == "formula"
    parts = [_formula(request, row) if is_formula else _statistic(row, labels)]
    # A margin lacks some of the columns, so all rows are asked.
    columns = dict.fromkeys(column for each in rows for column in each["domain"])
    if columns:
        parts.append("by " + _listed([variable_text(column, labels) for column in columns]))
    if is_formula:
        return _with_details(", ".join(parts), _kinds_of_rows(rows))
    text = ", ".join([*parts, *_qualifiers(request, row)])
    if row["name"]:
        text += f" ({row['name']})"
    details = _kinds_of_rows(rows)
    if row["as"] == ODDS_RATIO:
        details.insert(0, _KINDS_OF_MODEL_ROWS[ODDS_RATIO])
    return _with_details(text, details)


def _formula(request: Request, row: Row) -> str:
    if request.get("formula"):
        return f"Formula {row['name']} = {request['formula']}"
    return f"Formula {row['name']}"


def _statistic(row: Row, labels: Labels) -> str:
    statistic = row["statistic"]
    if statistic == "count" and not row["variable"]:
        return "Weighted count"
    text = _STATISTICS_IN_WORDS.get(statistic) or statistic.replace("-", " ").capitalize()
    if row["variable"]:
        text += f" of {variable_text(row['variable'], labels)}"
    if row["over"]:
        text += f" to {variable_text(row['over'], labels)}"
    if row["with"]:
        text += f" {_PREPOSITIONS.get(statistic, 'with')} {variable_text(row['with'], labels)}"
    return text


def _qualifiers(request: Request, row: Row) -> list[str]:
    qualifiers = []
    if row["per"]:
        qualifiers.append(f"counting each {row['per']} once")
    if row["stage"]:
        qualifiers.append(f"over the units of stage {row['stage']}")
    if row["where"]:
        qualifiers.append(f"where {row['where']}")
    if row["standardised"]:
        qualifiers.append(f"standardised by {row['standardised']}")
    # The methods paragraph tells the usual poverty line.
    if row["line"] and request.get("line"):
        qualifiers.append(f"with the poverty line at {row['line']}")
    if row["interval"] in _INTERVALS_IN_WORDS:
        qualifiers.append(f"with {_INTERVALS_IN_WORDS[row['interval']]} intervals")
    return qualifiers


def _kinds_of_rows(rows: Sequence[Row]) -> list[str]:
    """Return what sets a table apart from the request's table of plain estimates."""
    row = rows[0]
    kinds = []
    if row["as"] == TEST:
        kinds.append(_KINDS_OF_MODEL_ROWS[TEST])
    if row["change"]:
        kinds.append(f"{_CHANGES[row['as']]} {counted(row['change'], 'wave')} before")
    if row["average"]:
        form = "geometric mean" if row["as"] == ODDS_RATIO else "average"
        kinds.append(f"{form} of {row['average']} waves")
    if all(each["baseline"] for each in rows):
        kinds.append("comparisons")
    return kinds


def _with_details(text: str, details: list[str]) -> str:
    return f"{text}: {', '.join(details)}" if details else text


def _listed(names: list[str]) -> str:
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"
