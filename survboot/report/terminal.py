"""Write the tables that `--format table` shows: of estimates, of a study, and of a file's rows."""

from collections import Counter
from collections.abc import Iterator

import polars as pl

from survboot.errors import counted
from survboot.estimands.row_keys import TEST
from survboot.files.table import Labels
from survboot.report.attention import QUALITY_MARKS
from survboot.report.fitted_tables import Figures, TerminalRow, fit_table, tables_text
from survboot.report.numbers import (
    NOTHING,
    confidence_level,
    number,
    p_value,
    percent,
    with_shared_exponent,
)
from survboot.report.origins import distinct_values
from survboot.report.row_kinds import alternative_name
from survboot.report.text_layout import COLUMN_GAP, display_width, harmless, layout, paragraph
from survboot.report.wording import caption, caption_parts, flag_letters, places_by_heading
from survboot.results.rows import ORIGIN_KEYS, Row

_PREVIEW_ROWS = 20
_FEWEST_PREVIEW_COLUMNS = 2
# The column of footnote marks has no header.
_MARKS = ""


def estimates_table(rows: list[Row], labels: Labels, confidence: float, width: int) -> str:
    """Return the tables of estimates, followed by their method, their estimator and their legend.

    A table leaves out a column that would say nothing about any of its rows.
    """
    # The headers of the figures that are in the estimate's unit, with their keys in a row.
    amounts = {
        "estimate": "estimate",
        "se": "se",
        "naive se": "se_naive",
        f"{confidence_level(confidence)} from": "ci_lower",
        "to": "ci_upper",
    }
    letters = flag_letters(rows)
    # What all rows share stands once at the end. The rest stands with each table, or each row.
    varying = _varying_origins(rows)
    tables = []
    for title, places in places_by_heading(rows, labels).items():
        members = [rows[place] for place in places]
        table_tag, row_tags = _origin_tags(members, varying)
        names = [_name_of(row, labels, tag) for row, tag in zip(members, row_tags)]
        forms = _forms_of_figures(members, amounts, letters)
        tables.append(fit_table(title + table_tag, names, forms, width))

    text = tables_text(tables, [*amounts, "df", "p", "n", _MARKS], width, paired=["to"])
    footer = [_origin_line(rows[0], varying), *_legend(rows, letters)]
    return text + "\n" + "".join(paragraph(line, width) for line in footer)


def _varying_origins(rows: list[Row]) -> list[str]:
    """Return those of the keys `method` and `estimator` in which the rows differ."""
    return [key for key in ORIGIN_KEYS if len(distinct_values(rows, key)) > 1]


def _origin_tags(rows: list[Row], keys: list[str]) -> tuple[str, list[str]]:
    """Return the tag of a table's heading, and those of its rows, which give their `keys`.

    The heading takes the first row's origin, and in `compare` also names the settings that have
    another. Any other row that differs from the first has a tag of its own.
    """
    origins = [", ".join(row[key] for key in keys) for row in rows]
    if not keys:
        return "", origins
    usual = origins[0]
    settings = [alternative_name(row) for row in rows]
    pairs = list(dict.fromkeys(zip(origins, settings)))
    if len(pairs) > len(set(settings)):
        # The setting does not tell the origin.
        return f" [{usual}]", ["" if origin == usual else f" [{origin}]" for origin in origins]
    parts = [usual]
    for other in dict.fromkeys(origin for origin in origins if origin != usual):
        its_settings = [setting for origin, setting in pairs if origin == other]
        parts.append(f"{other} under {', '.join(its_settings)}")
    return f" [{'; '.join(parts)}]", ["" for _ in rows]


def _origin_line(row: Row, varying: list[str]) -> str:
    sentences = []
    for key in ORIGIN_KEYS:
        value = "in square brackets" if key in varying else row[key]
        sentences.append(f"{key.capitalize()}: {value}.")
    return " ".join(sentences)


def _name_of(row: Row, labels: Labels, tag: str = "") -> TerminalRow:
    parts = caption_parts(row, labels)
    if not parts and not tag:
        return TerminalRow("", [])
    *groups, last_part = parts or ["all"]
    return TerminalRow((caption(row, labels) or "all") + tag, [*groups, last_part + tag])


def _forms_of_figures(
    rows: list[Row], amounts: dict[str, str], letters: dict[str, str]
) -> Iterator[list[Figures]]:
    """Yield the figures of a table's rows in full, and then shortened by exponents."""
    if not any(row["n_imputed"] or _naive_se_differs(row) for row in rows):
        amounts = {header: key for header, key in amounts.items() if key != "se_naive"}
    are_tests_of_model = rows[0]["as"] == TEST
    if are_tests_of_model:
        amounts = {"estimate": "estimate"}
    has_p_values = any(row["p_value"] is not None for row in rows)
    marks = [_marks_cell(row, letters) for row in rows]
    has_marks = any(marks)

    in_full = []
    for row, marks_of_row in zip(rows, marks):
        figures = {header: number(row[key], row["se"]) for header, key in amounts.items()}
        if row["df_numerator"] and row["estimate"] is not None:
            figures["estimate"] = f"F = {number(row['estimate'], scale=1)}"
        if are_tests_of_model:
            figures["df"] = _both_df(row)
        if has_p_values:
            figures["p"] = "" if row["p_value"] is None else p_value(row["p_value"])
        figures["n"] = f"{row['n']:,}"
        if has_marks:
            figures[_MARKS] = marks_of_row
        in_full.append(figures)
    yield in_full
    yield [_shortened(figures, row, amounts) for figures, row in zip(in_full, rows)]


def _both_df(row: Row) -> str:
    """Return a test's degrees of freedom, such as `3, 13`. Those of implicates are fractional."""
    if not row["df_numerator"]:
        return NOTHING
    denominator = NOTHING if row["df"] is None else f"{round(row['df'], 1):.10g}"
    return f"{row['df_numerator']:g}, {denominator}"


def _naive_se_differs(row: Row) -> bool:
    """A domain without imputed values may still rest on some, as through a poverty line."""
    if row["se_naive"] is None:
        return False
    return number(row["se_naive"], row["se"]) != number(row["se"], row["se"])


def _shortened(figures: Figures, row: Row, amounts: dict[str, str]) -> Figures:
    if row["df_numerator"] or row["estimate"] is None:
        return figures
    values = [row[key] for key in amounts.values()]
    cells = with_shared_exponent(values, row["estimate"], row["se"])
    if sum(map(len, cells)) >= sum(len(figures[header]) for header in amounts):
        return figures
    return figures | dict(zip(amounts, cells))


def _marks_cell(row: Row, letters: dict[str, str]) -> str:
    return QUALITY_MARKS.get(row["quality"], "") + "".join(letters[code] for code in row["flags"])


def _legend(rows: list[Row], letters: dict[str, str]) -> list[str]:
    """Return a line for each mark that stands on a row, with the number of those rows."""
    counts = Counter(row["quality"] for row in rows)
    counts.update(code for row in rows for code in row["flags"])
    lines = []
    for meaning, mark in (QUALITY_MARKS | letters).items():
        if counts[meaning]:
            lines.append(f"{mark}: {meaning}, on {counted(counts[meaning], 'result')}")
    return lines


def study_table(rows: list[Row], width: int) -> str:
    """Return the table of how well each variance estimator of a study did."""
    no_labels = Labels()
    figures = [_study_figures(row) for row in rows]
    tables = []
    for title, places in places_by_heading(rows, no_labels).items():
        names = [_name_of(rows[place], no_labels) for place in places]
        only_form = [figures[place] for place in places]
        tables.append(fit_table(title, names, [only_form], width))
    return tables_text(tables, list(figures[0]), width, paired=["± error"])


def _study_figures(row: Row) -> Figures:
    return {
        "relative bias": percent(row["relative_bias"], signed=True),
        "± error": percent(row["relative_bias_error"]),
        "rrmse": percent(row["rrmse"]),
        "coverage": percent(row["coverage"]),
        "width": number(row["interval_width"], row["interval_width"]),
    }


def preview(frame: pl.DataFrame, rows: int, width: int) -> str:
    """Return the first rows of a large table, in as many columns as fit.

    `frame` is the table's first batch, and `rows` is the number of rows in the whole table.
    """
    columns: list[list[str]] = []
    used_width = 0
    for column in frame.head(_PREVIEW_ROWS):
        cells = [column.name] + [_preview_cell(value) for value in column]
        used_width += max(display_width(harmless(cell)) for cell in cells) + COLUMN_GAP
        if used_width > width and len(columns) >= _FEWEST_PREVIEW_COLUMNS:
            break
        columns.append(cells)
    header, *body = zip(*columns)
    footer = (
        f"{len(body):,} of {rows:,} rows and {len(columns):,} of {frame.width:,} columns. "
        "Write all with --output, or --format csv."
    )
    return layout(header, body, width) + paragraph(footer, width)


def _preview_cell(value: object) -> str:
    if value is None:
        return NOTHING
    if isinstance(value, float):
        return f"{value:.6g}"
    return str(value)
