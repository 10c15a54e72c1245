"""Turn shares into percentages for the HTML page. All other output keeps them from 0 to 1."""

from collections.abc import Sequence
from dataclasses import replace

from survboot.results.estimates import Estimates
from survboot.results.methods_compared import MethodPair, MethodsCompared
from survboot.results.rows import Row

# The values of `unit`, a key that only the page's copy of a row has.
PERCENT = "%"
POINTS = "percentage points"

_SHARES = ("proportion", "poverty-rate", "poverty-gap")
_FIGURES = ("estimate", "se", "se_naive", "ci_lower", "ci_upper")


def in_percent(results: Estimates) -> Estimates:
    """Return a copy of the results in which each row has a `unit`, and shares are times 100.

    The variances and the replicates are left as they are.
    """
    shown = replace(results, rows=[_row_in_percent(row) for row in results.rows])
    if isinstance(shown, MethodsCompared):
        shown.pairs = [_pair_in_percent(pair) for pair in shown.pairs]
    return shown


def _pair_in_percent(pair: MethodPair) -> MethodPair:
    linearised = _row_in_percent(pair.linearised) if pair.linearised else None
    return MethodPair(_row_in_percent(pair.by_scheme), linearised)


def _row_in_percent(row: Row) -> Row:
    unit = _unit_of(row)
    shown = row | {"unit": unit}
    if unit:
        shown |= {key: 100 * row[key] for key in _FIGURES if row[key] is not None}
    return shown


def _unit_of(row: Row) -> str | None:
    if row["statistic"] not in _SHARES:
        return None
    if not (row["baseline"] or row["change"]):
        return PERCENT
    # The ratio of two shares is no share, and `as: percent` is a percentage already.
    return POINTS if row["as"] == "difference" else None


def on_units(rows: Sequence[Row]) -> str:
    """Return the sentence on the units of a table's figures, which is empty if it has no shares."""
    units = {row["unit"] for row in rows}
    if units >= {PERCENT, POINTS}:
        return "Shares are percentages. Their SEs and differences are in percentage points."
    if PERCENT in units:
        return "Shares are percentages, and their SEs are in percentage points."
    if POINTS in units:
        return "Differences, with their SEs and intervals, are in percentage points."
    return ""
