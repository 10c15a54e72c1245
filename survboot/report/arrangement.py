"""Arrange each request's results as the tables of the HTML page and the workbook.

Results that are classified in two ways form a cross-table. All others are listed one below the
other. A result's place is its index in `Estimates.rows`.
"""

from dataclasses import dataclass
from statistics import median_low

from survboot.files.table import Labels
from survboot.report.headings import Request, heading_in_words, table_heading
from survboot.report.wording import caption, level_text, places_by_heading
from survboot.results.estimates import Estimates
from survboot.results.rows import Row
from survboot.statistics import STATISTICS

# Requests are numbered from 1. The results of `compare` belong to none, and stand under this.
NO_REQUEST = 0

_ALL = "All"
_MOST_COLUMNS = 12

# The code of a variable's level, or None for the margin over all its levels.
_Code = str | None


@dataclass(frozen=True)
class ListedResult:
    """One line of a listing."""

    place: int
    name: str
    row: Row


@dataclass(frozen=True)
class Listing:
    """A table with one line for each result."""

    title: str
    subtitle: str
    results: list[ListedResult]

    @property
    def places(self) -> list[int]:
        """Return the places of its results among all rows."""
        return [result.place for result in self.results]


@dataclass(frozen=True)
class CrossTable:
    """A table with one cell for each result."""

    title: str
    subtitle: str
    down: str  # the variables whose levels form the lines
    across: str  # the variable whose levels form the columns
    columns: list[str]
    # Each line's name, and the place of its result in each column, or None where it has none.
    lines: list[tuple[str, list[int | None]]]
    typical_se: float  # all cells are rounded by this, so that their decimals line up

    @property
    def places(self) -> list[int]:
        """Return the places of its results among all rows."""
        return [place for _, places in self.lines for place in places if place is not None]


def tables_by_request(results: Estimates) -> dict[int, list[Listing | CrossTable]]:
    """Return the tables of each request, by the request's number."""
    labels = results.labels
    requests = results.requests or results.compared_requests
    tables: dict[int, list[Listing | CrossTable]] = {}
    for number, places in (requests or {NO_REQUEST: list(range(len(results.rows)))}).items():
        request = request_numbered(results, number)
        for rows in _rows_by_heading(results, places):
            if results.requests:
                tables.setdefault(number, []).extend(_tables_of_rows(request, rows, labels))
            else:
                tables.setdefault(NO_REQUEST, []).append(_listing(request, rows, labels))
    return tables


def request_numbered(results: Estimates, number: int) -> Request:
    """Return the keys of a request, or none for rows that no request under `estimates` gave."""
    requests = results.provenance["design"]["estimates"]
    return requests[number - 1] if 1 <= number <= len(requests) else {}


def _rows_by_heading(results: Estimates, places: list[int]) -> list[dict[int, Row]]:
    """Group the rows at `places` by their heading. Within a group, each is keyed by its place."""
    rows = [results.rows[place] for place in places]
    groups = places_by_heading(rows, results.labels).values()
    return [{places[member]: rows[member] for member in members} for members in groups]


def _tables_of_rows(
    request: Request, rows: dict[int, Row], labels: Labels
) -> list[Listing | CrossTable]:
    """Cross the rows if they allow it, and list any comparisons between domains below."""
    uncompared = {place: row for place, row in rows.items() if not _is_contrast(row)}
    cross_table = _cross_table(request, uncompared, labels) if uncompared else None
    if cross_table is None:
        return [_listing(request, rows, labels)]
    comparisons = {place: row for place, row in rows.items() if row["baseline"]}
    if not comparisons:
        return [cross_table]
    return [cross_table, _listing(request, comparisons, labels)]


def _subtitle(request: Request, rows: dict[int, Row], labels: Labels) -> str:
    """Return what is estimated, if the request's `title` has taken the place of those words."""
    return heading_in_words(request, list(rows.values()), labels) if request.get("title") else ""


def _is_contrast(row: Row) -> bool:
    """Return whether the row compares its domain with another, or with an earlier wave."""
    return bool(row["baseline"] or row["change"])


def _listing(request: Request, rows: dict[int, Row], labels: Labels) -> Listing:
    results = [
        ListedResult(place, caption(row, labels) or _ALL, row) for place, row in rows.items()
    ]
    title = table_heading(request, list(rows.values()), labels)
    return Listing(title, _subtitle(request, rows, labels), results)


def _cross_table(request: Request, rows: dict[int, Row], labels: Labels) -> CrossTable | None:
    """Return the rows as a cross-table, or None if they do not form one of a readable width."""
    first_row = next(iter(rows.values()))
    has_terms = first_row["term"] is not None
    variables = list(first_row["domain"])
    if has_terms:
        # The levels of a proportion classify it as a domain does. A model's terms do not.
        if not STATISTICS[first_row["statistic"]].of_levels:
            return None
        variables.append(first_row["variable"])
    if len(variables) < 2:
        return None
    down = variables[:-1]
    across = variables[-1]

    places: dict[tuple[_Code, ...], dict[_Code, int]] = {}
    for place, row in rows.items():
        line_codes = tuple(row["domain"].get(variable) for variable in down)
        column_code = row["term"] if has_terms else row["domain"].get(across)
        places.setdefault(line_codes, {})[column_code] = place
    column_codes = _merged_levels([list(line) for line in places.values()])
    if len(column_codes) > _MOST_COLUMNS:
        return None

    lines = []
    for line_codes, line in places.items():
        levels = [_level_name(variable, code, labels) for variable, code in zip(down, line_codes)]
        cells = [line.get(code) for code in column_codes]
        lines.append((", ".join(levels), cells))
    standard_errors = [row["se"] for row in rows.values() if row["se"]]
    return CrossTable(
        title=table_heading(request, list(rows.values()), labels),
        subtitle=_subtitle(request, rows, labels),
        down=", ".join(labels.variables.get(variable, variable) for variable in down),
        across=labels.variables.get(across) or across,
        columns=[_level_name(across, code, labels) for code in column_codes],
        lines=lines,
        typical_se=median_low(standard_errors) if standard_errors else 0,
    )


def _level_name(variable: str, code: _Code, labels: Labels) -> str:
    if code is None:
        return _ALL
    return level_text(variable, code, labels)


def _merged_levels(lines: list[list[_Code]]) -> list[_Code]:
    """Return the levels of all lines, in an order that agrees with each. The margin comes last.

    A line may lack some levels. The longest line sets the order, and a level that it lacks is put
    just after the one that it follows in its own line.
    """
    merged: list[_Code] = []
    for line in sorted(lines, key=len, reverse=True):
        position = 0
        for code in line:
            if code not in merged:
                merged.insert(position, code)
            position = merged.index(code) + 1
        if len(merged) > _MOST_COLUMNS:
            # The table is too wide already, and merging many levels is slow.
            break
    return sorted(merged, key=lambda code: code is None)
