"""Read delimited text. No cell loses its spelling, and every row must have all its fields."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import polars as pl

from survboot.decoding import to_utf8
from survboot.errors import SurvbootError, counted, some
from survboot.files.grid import filled_width, find_header
from survboot.files.numbers import decimal_hint, points_are_decimal
from survboot.files.plain_numbers import collect_as, plain_type
from survboot.files.table import Chooser, Spelling, Table, check_names
from survboot.spec.design import Input

_SAMPLE_ROWS = 300
_CHUNK = 1 << 22
_PLAIN_CHUNK = 1 << 18  # bytes, few enough for the processor's cache
_QUOTE, _NEWLINE, _RETURN = b'"\n\r'

csv.field_size_limit(2**31 - 1)


class _Start(NamedTuple):
    """The first rows under one separator."""

    separator: str
    rows: list[list[str]]
    header: int
    header_end: int  # in lines, which differ from rows where a cell holds a line break

    @property
    def body(self) -> list[list[str]]:
        return [row for row in self.rows[self.header + 1 :] if filled_width(row)]

    def merit(self) -> tuple[bool, bool, int, int]:
        width = filled_width(self.rows[self.header])
        fitting = sum(filled_width(row) <= width <= len(row) for row in self.body)
        return width > 1, fitting >= 0.9 * len(self.body), -self.header, width


def read_delimited(raw: bytes, name: str, options: Input, choose: Chooser, typed: bool) -> Table:
    """Unless `typed`, every cell stays text."""
    remedy = "Name it with `input.encoding`, such as cp1252, or save the file as UTF-8 CSV."
    text, encoding = to_utf8(raw, name, options.encoding, remedy)
    if not re.search(rb"[^\s,;|]", text):
        raise SurvbootError(f"{name}: the file is empty. Give a file with a header and rows.")
    declared = re.match(rb'\s*"?sep=([!#-~\t])"?[,;\t]*\r?\n', text, re.IGNORECASE)
    separator = options.separator or (declared and declared[1].decode())
    offset = declared.end() if declared else 0
    start = max((_start(text, offset, s) for s in separator or ",;\t|"), key=_Start.merit)
    if not separator:
        _refuse_fixed_width(start, name)
    header = [cell.strip() for cell in start.rows[start.header]]
    names = header[: filled_width(header)]
    for number, column in enumerate(names):
        if not column and (names.count("") > 1 or not "".join(_cells(start, number)).strip()):
            names[number] = f"column_{number + 1}"
    check_names(names, name)
    chosen = choose(names)
    for _ in range(start.header_end):
        offset = text.find(b"\n", offset) + 1 or len(text)
    first_line = text.count(b"\n", 0, offset) + 1
    places = [names.index(column) for column in chosen]
    spelling = Spelling(start.separator, options.decimal, decimal_hint(start.body))
    types = {
        f"column_{place}": plain_type(_cells(start, place) * typed, points_are_decimal(spelling))
        for place in places
    }
    scan, empty = _scan_regular(text, offset, start.separator, len(names)), 0
    frame = None if scan is None else _read_regular(*scan, types)
    if frame is None:
        body = text[offset:].decode()
        frame, empty = _read_irregular(body, start, len(names), places, name, first_line)
    written = {
        column: scan[0].select(place)
        for column, place, dtype in zip(chosen, types, frame.dtypes)
        if scan and dtype == pl.Float64
    }
    frame.columns = chosen
    detected = {
        "encoding": encoding,
        "separator": start.separator,
        "decimal": options.decimal or spelling.hint,
        "header_line": first_line - 1,
        "empty_rows_skipped": empty,
    }
    return Table(frame, spelling=spelling, written=written, detected=detected)


def _refuse_fixed_width(start: _Start, name: str) -> None:
    """One column, whose name is several words or a long number, as its cells are."""
    lines = [start.rows[start.header], *start.body]
    if len(lines) < 3 or any(filled_width(row) != 1 for row in lines):
        return
    cells = [row[0].strip() for row in lines]
    spaced = sum(bool(re.search(r"\d\s+\S|\S\s+-?\d", cell)) for cell in cells[1:])
    aligned = "  " in "".join(cells) and " " in cells[0] and spaced > 0.8 * len(start.body)
    packed = re.match(r"[\d ]{6}", cells[0]) and len({len(cell) for cell in cells}) == 1
    if aligned or packed:
        raise SurvbootError(
            f"{name}: this looks like fixed-width text, which survboot does not read. Convert it "
            "to CSV with its layout, such as by read.fwf() in R. If single spaces part the fields, "
            'set `input.separator: " "`; for a file of one column, set it to ",".'
        )


def _cells(start: _Start, column: int) -> list[str]:
    return [row[column] for row in start.body if column < len(row)]


def _start(text: bytes, offset: int, separator: str) -> _Start:
    lines = io.StringIO(text[offset : offset + _CHUNK].decode(errors="ignore"), newline="\n")
    cleaned = (line.replace("\r", "") for line in islice(lines, 4 * _SAMPLE_ROWS))
    reader = csv.reader(cleaned, delimiter=separator, skipinitialspace=separator != " ")
    numbered = [(row, reader.line_num) for row in islice(reader, _SAMPLE_ROWS)] or [([], 0)]
    rows = [row for row, _ in numbered]
    header = find_header(rows)
    return _Start(separator, rows, header, numbered[header][1])


def _scan_regular(
    text: bytes, offset: int, separator: str, width: int
) -> tuple[pl.LazyFrame, int] | None:
    """Let polars read a file whose rows all have the header's fields. With the number of rows."""
    end = len(text)
    while end > offset and text[end - 1] in b"\r\n":
        end -= 1
    if width == 1 or end == offset:
        return None
    if width <= 256 and text.find(_QUOTE, offset, end) < 0:
        rows = _count_plain_rows(text, range(offset, end), ord(separator), width)
    else:
        rows = _count_regular_rows(np.frombuffer(text, np.uint8)[offset:end], ord(separator), width)
    if rows is None:
        return None
    scan = pl.scan_csv(
        text if text[end:] in (b"", b"\n", b"\r\n") else text[:end],
        has_header=False,
        separator=separator,
        skip_lines=text.count(b"\n", 0, offset),
        schema={f"column_{place}": pl.String for place in range(width)},
    )
    return scan, rows


def _read_regular(
    scan: pl.LazyFrame, rows: int, types: dict[str, type[pl.DataType]]
) -> pl.DataFrame | None:
    try:
        frame = collect_as(scan, types)
    except pl.exceptions.PolarsError:
        return None
    return frame if frame.height == rows and not _has_blank_row(frame) else None


def _has_blank_row(frame: pl.DataFrame) -> bool:
    """Such a row is for the careful reader to judge, which sees all its cells."""
    for place in range(frame.width):
        cells = frame.to_series(place)
        if cells.dtype == pl.String:
            cells = cells.set(cells.str.strip_chars() == "", None)
        if not cells.has_nulls():
            return False
        frame = frame.filter(cells.is_null())
    return True


def _count_plain_rows(text: bytes, body: range, separator: int, width: int) -> int | None:
    """As `_count_regular_rows`, but quicker, for text without quotes and of up to 256 fields."""
    first, rows = body.start, 0
    while first < body.stop:
        stop = text.find(_NEWLINE, first + _PLAIN_CHUNK, body.stop) + 1 or body.stop
        chunk = np.frombuffer(text, np.uint8, stop - first, first)
        starts, marks = np.append(0, np.flatnonzero(chunk[:-1] == _NEWLINE) + 1), chunk == separator
        # A byte counts modulo 256, and the total shows whether any row went round.
        counts = np.add.reduceat(marks.view(np.uint8), starts, dtype=np.uint8)
        if (counts != width - 1).any() or np.count_nonzero(marks) != len(starts) * (width - 1):
            return None
        first, rows = stop, rows + len(starts)
    return rows


def _count_regular_rows(cells: np.ndarray, separator: int, width: int) -> int | None:
    """The number of rows, if each has `width` fields and quotes stand only around fields."""
    open_quotes = marks_seen = 0
    for first in range(0, len(cells), _CHUNK):
        chunk = cells[first : first + _CHUNK]
        marks = np.flatnonzero((chunk == separator) | (chunk == _NEWLINE))
        quotes = np.flatnonzero(chunk == _QUOTE)
        if len(quotes) or open_quotes:
            opening, closing = quotes[open_quotes::2] + first, quotes[1 - open_quotes :: 2] + first
            before, after = (
                cells[opening[opening > 0] - 1],
                cells[closing[closing < len(cells) - 1] + 1],
            )
            if not np.isin(np.append(before, after), (separator, _NEWLINE, _RETURN, _QUOTE)).all():
                return None
            marks = marks[(np.searchsorted(quotes, marks) + open_quotes) % 2 == 0]
            open_quotes = (open_quotes + len(quotes)) % 2
        ends = chunk[marks] == _NEWLINE
        due = ends[(width - 1 - marks_seen) % width :: width]
        if not due.all() or ends.sum() != len(due):
            return None
        marks_seen += len(marks)
    return None if open_quotes or (marks_seen + 1) % width else (marks_seen + 1) // width


def _read_irregular(
    body: str, start: _Start, width: int, places: list[int], name: str, first_line: int
) -> tuple[pl.DataFrame, int]:
    """Row by row: skips empty rows and trailing separators, and names the rows that do not fit."""
    usual = Counter(map(len, start.body)).most_common(1)[0][0] if start.body else width
    columns: list[list[str | None]] = [[] for _ in places]
    faults, rows, empty = [], 0, 0
    for line, row in _rows(body.rstrip("\r\n"), start.separator, name, first_line):
        filled = filled_width(row)
        if width == 1 and not filled:
            row = [""]  # with one column, an empty line is a missing value
        elif not filled:
            empty += 1
            continue
        # Where all rows end in a separator, a lost field hides behind it.
        elif filled > width or len(row) < width or filled < len(row) < usual:
            faults.append(f"line {line} has {len(row)}")
            continue
        rows += 1
        for column, place in zip(columns, places):
            column.append(row[place] or None)
    if faults:
        raise SurvbootError(
            f"{name}: the header has {counted(width, 'field')}, but {counted(len(faults), 'row')} "
            f"with too few or too many: {some(faults)}. Complete or remove those rows, and quote "
            f"text that holds {start.separator!r}; for another separator, set `input.separator`."
        )
    series = [pl.Series(str(place), column, pl.String) for place, column in zip(places, columns)]
    return pl.DataFrame(series or None, height=rows), empty


def _rows(body: str, separator: str, name: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    body = re.sub(
        rf'(?<=[^\s"{re.escape(separator)}]") +(?={re.escape(separator)}|\r?$)',
        "",
        body,
        flags=re.MULTILINE,
    )
    reader = csv.reader(
        io.StringIO(body, newline=""),
        delimiter=separator,
        skipinitialspace=separator != " ",
        strict=True,
    )
    line = first_line
    try:
        for row in reader:
            yield line, row
            line = first_line + reader.line_num
    except csv.Error as error:
        raise SurvbootError(
            f"{name}: the quotes from line {line} on do not pair up ({error}). Close the quote, "
            'and write a quote inside quoted text as "".'
        ) from None
