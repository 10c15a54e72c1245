"""Write the report as an Excel workbook, with a sheet for each request and one of notes.

The user's text is always written as text, and never becomes a formula.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from survboot.errors import SurvbootError
from survboot.files.spreadsheet_out import cut_to_length, new_sheet, new_workbook
from survboot.report import summary
from survboot.report.arrangement import NO_REQUEST, CrossTable, Listing, tables_by_request
from survboot.report.attention import opening, title_of
from survboot.report.columns_text import columns_explained
from survboot.report.methods_text import methods_paragraph
from survboot.report.numbers import confidence_level, decimals_for
from survboot.report.origins import estimators_explained, methods_explained, origin_of
from survboot.report.side_by_side import compared_groups, comparison_summary, scheme_of
from survboot.report.warning_groups import group_warnings
from survboot.results.estimates import Estimates
from survboot.results.methods_compared import MethodsCompared
from survboot.results.rows import Row

# Excel's limits. The first two are rounded down.
_MOST_ROWS = 1_048_000
_LONGEST_TEXT = 16_000  # characters, of which Excel counts some twice
_LONGEST_SHEET_NAME = 31
_FORBIDDEN_IN_SHEET_NAME = re.compile(r"[\[\]:*?/\\'\x00-\x1f\ufffe\uffff]")

# The keys of a result row that a listing shows, with their headers.
_HEADERS = {
    "estimate": "Estimate",
    "se": "SE",
    "ci_lower": "From",
    "ci_upper": "To",
    "cv": "CV",
    "p_value": "p",
    "n": "n",
    "n_imputed": "Imputed",
    "df_numerator": "Numerator df",
    "df": "df",
    "quality": "Quality",
    "flags": "Flags",
    "method": "Method",
    "estimator": "Estimator",
}
_CROSS_TABLE_KEYS = ["estimate", "se", "ci_lower", "ci_upper", "n", "quality", "flags"]
_ALWAYS_SHOWN = ("estimate", "se", "n")

_GENERAL = "General"
# The figures that are not rounded by their row's standard error.
_FIXED_NUMBER_FORMATS = {
    "cv": "0.0%",
    "p_value": "0.0000",
    "n": "#,##0",
    "n_imputed": "#,##0",
    "df_numerator": _GENERAL,
    "df": _GENERAL,
}
_RATIO_FORMAT = "0.000"
_MOST_DECIMALS = 10

_HEADER_STYLE = {"bold": True, "bottom": 1, "bg_color": "#F1F4F8"}
_STYLES: dict[str | None, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 13},
    "heading": {"bold": True},
    "name_header": _HEADER_STYLE,
    "figure_header": {**_HEADER_STYLE, "align": "right", "text_wrap": True},
    "prose": {"text_wrap": True, "valign": "top"},
    # A figure's style is its row's `quality`.
    "caution": {"bg_color": "#FDF0D5"},
    "suppress": {"bg_color": "#F4D6D6"},
}


def write_workbook(results: Estimates, path: Path) -> None:
    """Write the report of `estimate` or `compare` as an .xlsx file."""
    with new_workbook(path) as book:
        formats = _CellFormats(book)
        if isinstance(results, MethodsCompared):
            _write_side_by_side(_ReportSheet(book, "Side by side", formats), results)
        for request, tables in tables_by_request(results).items():
            sheet = _ReportSheet(book, _sheet_name(results, request), formats)
            sheet.write_texts([title_of(results)], "title")
            for table in tables:
                if isinstance(table, CrossTable):
                    _write_cross_table(sheet, table, results.rows)
                else:
                    _write_listing(sheet, table)
        _write_notes(_ReportSheet(book, "Notes", formats), results)


def _sheet_name(results: Estimates, request: int) -> str:
    """Name a request's sheet. The number in front keeps the names distinct."""
    if request == NO_REQUEST:
        return "Estimates"
    settings = results.provenance["design"]["estimates"][request - 1]
    in_brief = " ".join([settings["statistic"], *settings["of"]])
    subject = settings["title"] or settings["name"] or in_brief
    name = _FORBIDDEN_IN_SHEET_NAME.sub(" ", f"{request} {subject}")
    return cut_to_length(name, _LONGEST_SHEET_NAME).strip()


class _CellFormats:
    """The formats of a workbook's cells. Each is made once, and shared by all sheets."""

    def __init__(self, book: Any) -> None:
        self._book = book
        self._formats: dict[tuple[str | None, str], Any] = {}

    def get(self, style: str | None, number_format: str) -> Any:
        key = (style, number_format)
        if key not in self._formats:
            properties = {"num_format": number_format, **_STYLES.get(style, {})}
            self._formats[key] = self._book.add_format(properties)
        return self._formats[key]


class _ReportSheet:
    """A worksheet that is written line by line, from the top down."""

    def __init__(self, book: Any, name: str, formats: _CellFormats) -> None:
        self._formats = formats
        self._line = 0
        self._worksheet = new_sheet(book, name)
        self._worksheet.set_column(first_col=0, last_col=0, width=36)
        self._worksheet.set_column(first_col=1, last_col=14, width=14)
        self._worksheet.hide_gridlines(2)  # both on the screen and in print
        self._worksheet.set_landscape()
        self._worksheet.fit_to_pages(1, 0)  # one page wide, and as long as it takes

    def set_width(self, column: int, width: int) -> None:
        self._worksheet.set_column(column, column, width)

    def write_texts(self, texts: list[str], style: str | None) -> None:
        """Write a line of texts."""
        for column, text in enumerate(texts):
            self._write_cell(column, text, style)
        self._line += 1

    def start_table(self, title: str, name_header: str, figure_headers: list[str]) -> None:
        """Leave an empty line, and write a table's title and its line of headers."""
        self._line += 1
        self.write_texts([title], "heading")
        self._write_cell(0, name_header, "name_header")
        for column, header in enumerate(figure_headers, 1):
            self._write_cell(column, header, "figure_header")
        self._line += 1

    def write_figures(self, name: str, cells: list[tuple[Row | None, str]]) -> None:
        """Write a name and a line of figures. Each cell names a result row, if any, and its key."""
        self._write_cell(0, name, style=None)
        for column, (row, key) in enumerate(cells, 1):
            if row is not None:
                value = _cell_value(row, key)
                self._write_cell(column, value, row["quality"], _number_format(row, key))
        self._line += 1

    def write_values(self, values: Sequence[Any], number_formats: Sequence[str]) -> None:
        """Write a line of texts and numbers, each in its format."""
        for column, (value, number_format) in enumerate(zip(values, number_formats)):
            self._write_cell(column, value, None, number_format)
        self._line += 1

    def _write_cell(
        self, column: int, value: Any, style: str | None, number_format: str = _GENERAL
    ) -> None:
        # The general `write` would turn a text that begins with `=` into a formula.
        if isinstance(value, str):
            write = self._worksheet.write_string
        elif value is None:
            write = self._worksheet.write_blank
        else:
            write = self._worksheet.write_number
        # XlsxWriter reports a cell that does not fit by a status other than 0.
        status = write(self._line, column, value, self._formats.get(style, number_format))
        if status or self._line > _MOST_ROWS:
            raise SurvbootError(
                "--report: the results do not fit in a sheet. Leave `--report` out, and name a "
                ".csv file with `--output`."
            )


def _cell_value(row: Row, key: str) -> Any:
    if key == "flags":
        return " ".join(row["flags"]) or None
    return row[key]


def _number_format(row: Row, key: str) -> str:
    """Return a format that shows three digits of the standard error. The cell holds all digits."""
    if key in _FIXED_NUMBER_FORMATS:
        return _FIXED_NUMBER_FORMATS[key]
    return _format_for_se(row["se"])


def _format_for_se(se: float | None) -> str:
    if not se:
        return _GENERAL
    decimals = min(decimals_for(se), _MOST_DECIMALS)
    if decimals <= 0:
        return "#,##0"
    return "#,##0." + "0" * decimals


def _keys_to_show(keys: list[str], rows: list[Row]) -> list[str]:
    """Leave out the optional figures that are empty in every row."""
    shown = []
    for key in keys:
        if key in _ALWAYS_SHOWN or any(_cell_value(row, key) is not None for row in rows):
            shown.append(key)
    return shown


def _write_listing(sheet: _ReportSheet, table: Listing) -> None:
    keys = _keys_to_show(list(_HEADERS), [result.row for result in table.results])
    sheet.start_table(table.title, "", [_HEADERS[key] for key in keys])
    for result in table.results:
        sheet.write_figures(result.name, [(result.row, key) for key in keys])


def _write_cross_table(sheet: _ReportSheet, table: CrossTable, rows: list[Row]) -> None:
    """Write one block for each figure, so that each block can be copied as a table."""
    rows_in_table = [rows[place] for place in table.places]
    name_header = f"{table.down} \\ {table.across}"
    for key in _keys_to_show(_CROSS_TABLE_KEYS, rows_in_table):
        sheet.start_table(f"{table.title}: {_HEADERS[key]}", name_header, table.columns)
        for name, places in table.lines:
            rows_in_line = [None if place is None else rows[place] for place in places]
            sheet.write_figures(name, [(row, key) for row in rows_in_line])
    sheet.write_texts([origin_of(rows_in_table)], style=None)


def _write_side_by_side(sheet: _ReportSheet, results: MethodsCompared) -> None:
    sheet.set_width(column=0, width=60)
    sheet.write_texts([title_of(results)], "title")
    for text in comparison_summary(results):
        sheet.write_texts([text], style=None)
    both_ses = [f"SE, {scheme_of(results)}", "SE, linearised"]
    headers = ["Estimate", *both_ses, "Ratio", "Lower limit", "Upper limit", "n", "Remark"]
    for title, lines in compared_groups(results):
        sheet.start_table(title, "", headers)
        for line in lines:
            if isinstance(line, str):
                sheet.write_texts([line], style=None)
                continue
            amounts = [_format_for_se(line.se or line.linearised_se)] * 3
            ratios = [_RATIO_FORMAT] * 3
            count = _FIXED_NUMBER_FORMATS["n"]
            sheet.write_values(line, [_GENERAL, *amounts, *ratios, count, _GENERAL])


def _write_notes(sheet: _ReportSheet, results: Estimates) -> None:
    sheet.set_width(column=0, width=28)
    sheet.set_width(column=1, width=120)
    sheet.write_texts([title_of(results)], "title")
    for subject, text in _notes(results):
        # A text that is too long for one cell continues on the next line.
        for start in range(0, len(text), _LONGEST_TEXT):
            sheet.write_texts([subject, text[start : start + _LONGEST_TEXT]], "prose")


def _notes(results: Estimates) -> list[tuple[str, str]]:
    """Return the subject and the text of each note."""
    settings = results.provenance["design"]
    version = results.provenance["version"]
    paragraph, references = methods_paragraph(settings, results.design, version, results.rows)
    level = confidence_level(settings["variance"]["confidence"])

    notes = [("Summary", opening(results))]
    for group in group_warnings(results.warnings, results.rows, all_messages_in="the JSON output"):
        notes.append((group.code, group.text))
    for header, text in columns_explained(results.rows, level, is_page=False):
        notes.append((f"Column: {header}", text))
    notes.append(("Design", " ".join(summary.overview(results.design))))
    notes.append(("Methods", paragraph))
    for meaning in methods_explained(results.rows):
        notes.append((f"Method: {meaning.name}", meaning.text))
    for meaning in estimators_explained(results.rows):
        notes.append((f"Estimator: {meaning.name}", meaning.text))
    for reference in references:
        notes.append(("Reference", reference))
    notes.append(("Input's SHA-256", results.provenance["input_sha256"]))
    other_files = results.provenance["joined_sha256"] | results.provenance["frame_sha256"]
    for file, sha256 in other_files.items():
        notes.append((f"SHA-256 of {file}", sha256))
    return notes
