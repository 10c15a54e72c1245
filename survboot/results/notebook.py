"""Results as an HTML table, which a notebook shows. Users' text stays text in it."""

from collections.abc import Sequence
from html import escape
from typing import Any

import polars as pl

from survboot.errors import NOTE_CODES, counted, shorten
from survboot.files.table import select
from survboot.files.temporal import with_zones_as_text

_MOST_ROWS = 60
_MOST_COLUMNS = 40
_LONGEST_CELL = 200  # characters
# Without these classes, a notebook would set whatever stands between two $ as a formula.
_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"


def notebook_table(
    frame: pl.DataFrame,
    warnings: list[dict[str, str]],
    most_rows: int = _MOST_ROWS,
    remarks: Sequence[str] = (),
) -> str:
    """Return the first rows of a result as HTML, and its warnings. Empty columns are left out."""
    filled = [column.name for column in frame if column.null_count() < frame.height]
    shown = select(frame, filled[:_MOST_COLUMNS]).head(most_rows)
    header = "".join(f"<th>{escape(name)}</th>" for name in shown.columns)
    body = ""
    for row in with_zones_as_text(shown).iter_rows():
        cells = "".join(f"<td>{escape(_cell_text(value))}</td>" for value in row)
        body += f"<tr>{cells}</tr>"

    size = (
        f"{shown.height:,} of {counted(frame.height, 'row')}, and {shown.width:,} of "
        f"{counted(frame.width, 'column')}. <code>frame</code> holds all."
    )
    paragraphs = "".join(f"<p>{escape(remark)}</p>" for remark in remarks)
    return (
        f'<div class="{_NO_FORMULAS}"><table><thead><tr>{header}</tr></thead>'
        f"<tbody>{body}</tbody></table><p>{size}</p>{paragraphs}{_warnings_list(warnings)}</div>"
    )


def _cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # A total is easier to read in full than with an exponent.
        return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.6g}"
    return shorten(str(value), _LONGEST_CELL)


def _warnings_list(warnings: list[dict[str, str]]) -> str:
    """List the first message of each code, so that many of one kind cannot hide another."""
    messages_by_code: dict[str, list[str]] = {}
    for warning in warnings:
        messages_by_code.setdefault(warning["code"], []).append(warning["message"])
    items = ""
    for code, (first, *others) in messages_by_code.items():
        kind = "Note" if code in NOTE_CODES else "Warning"
        more = f" <code>warnings</code> holds {len(others):,} more of these." if others else ""
        items += f"<li><b>{kind}:</b> {escape(first)} [{escape(code)}]{more}</li>"
    return f"<ul>{items}</ul>" if items else ""
