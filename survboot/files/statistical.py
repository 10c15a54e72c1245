"""Read SPSS, Stata and SAS files.

The library pyreadstat gives only bytes and numbers. Code pages, missing codes, dates and times get
their meaning here. Most cells come by the quick route in `fast/`, and the others from the library.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from survboot import limits
from survboot.errors import import_extra
from survboot.files.clocks import Clock
from survboot.files.code_pages import (
    COMMON_SAS_ENCODINGS,
    RAW_BYTES,
    SAS_ENCODING_PLACE,
    Decoder,
    spss_encoding,
)
from survboot.files.containers import Content, head_of, open_content, path_or_stream, size_of
from survboot.files.fast import read_stored, sas_pages, sas_transport
from survboot.files.fast.columns import StoredNumbers, StoredText
from survboot.files.table import FEWER_COLUMNS, Chooser, Table, check_distinct_names

# A column as the library or the quick route gives it.
_Cells = list[Any] | StoredNumbers | StoredText

_READERS = {"sav": "read_sav", "dta": "read_dta", "xpt": "read_xport", "sas7bdat": "read_sas7bdat"}
# Stata's narrower types. Every other number is a double.
_NARROW_TYPES = {"int8": pl.Int8, "int16": pl.Int16, "int32": pl.Int32, "float": pl.Float32}

_CELLS_AT_ONCE = 10_000_000  # The library makes a Python object of each.
_ROWS_COMPARED = 20
_MEMORY_PER_CELL = 24  # bytes
_STORED_BYTES_PER_CELL = 8
_XPT_RECORD_BYTES = 80
_SPSS_DICTIONARY_BYTES = 1 << 24  # So much of the file's start is searched for its encoding.

_STATA_HEADER = b"<stata_dta><header><release>"
_UNICODE_STATA_RELEASES = (b"118", b"119", b"120", b"121")  # the formats of Stata 14 and later


class _StatisticalFile:
    """One file, and the ways in which the library is asked about it."""

    def __init__(self, content: Content, kind: str) -> None:
        library = import_extra("pyreadstat", "formats", f"Reading {kind}")
        self._reader = getattr(library, _READERS[kind])
        self.content = content
        self.kind = kind
        # This asks for the codes of missing values in place of NaN. The .xpt reader cannot do so.
        self._missing_options = {} if kind == "xpt" else {"user_missing": True}
        self._first_rows: dict[str, list[Any]] = {}

    def read_metadata(self) -> Any:
        """Return the library's description of the columns, with all its text undecoded."""
        if self.kind != "sas7bdat":
            _, metadata = self._read_undecoded(metadataonly=True)
            return metadata
        # Asked for the description alone, the library goes through all pages. So it is asked for
        # the first rows too, and then stops after them, but counts only those.
        self._first_rows, metadata = self._read_undecoded(row_limit=_ROWS_COMPARED)
        with open_content(self.content) as file:
            metadata.number_rows = sas_pages.count_rows(file)
        return metadata

    def read_columns(self, raw_names: list[str], metadata: Any, n_rows: int) -> Iterator[_Cells]:
        """Yield some columns' cells: text undecoded, and dates as the numbers that are stored."""
        ready: dict[str, _Cells] = {**self._read_quickly(raw_names, metadata)}
        columns_at_once = max(_CELLS_AT_ONCE // n_rows, 1)
        for position, name in enumerate(raw_names):
            if name not in ready:
                unread = [later for later in raw_names[position:] if later not in ready]
                ready |= self._read_cells(unread[:columns_at_once])
            yield ready.pop(name)  # This frees each column's cells as soon as it is converted.

    def _read_quickly(
        self, raw_names: list[str], metadata: Any
    ) -> dict[str, StoredNumbers | StoredText]:
        """Return the columns that the quick route can read, if the library agrees with it.

        Many programs write these formats, and not all alike. A layout that was misunderstood would
        show in the first rows.
        """
        stored = read_stored(self.content, self.kind, metadata, raw_names)
        if not stored:
            return {}
        first_rows = self._first_rows or self._read_cells(list(stored), row_limit=_ROWS_COMPARED)
        agrees = all(column.begins_with(first_rows[name]) for name, column in stored.items())
        return stored if agrees else {}

    def _read_cells(self, raw_names: list[str], row_limit: int = 0) -> dict[str, list[Any]]:
        cells, _ = self._read_undecoded(usecols=raw_names, row_limit=row_limit)
        return cells

    def _read_undecoded(self, **options: Any) -> Any:
        options |= self._missing_options
        return self._read(encoding=RAW_BYTES, disable_datetime_conversion=True, **options)

    def is_old_stata(self) -> bool:
        """Say whether the file is of Stata 13 or older, which names no encoding."""
        if self.kind != "dta":
            return False
        release = head_of(self.content, len(_STATA_HEADER) + 3)[len(_STATA_HEADER) :]
        return release not in _UNICODE_STATA_RELEASES

    def declared_encoding(self) -> str | None:
        """Return the encoding that the file names or that its format prescribes, if any."""
        if self.kind == "xpt" or self.is_old_stata():
            return None
        if self.kind == "dta":
            return "utf-8"
        if self.kind == "sav":
            encoding = spss_encoding(head_of(self.content, _SPSS_DICTIONARY_BYTES))
        else:
            encoding = COMMON_SAS_ENCODINGS.get(head_of(self.content, SAS_ENCODING_PLACE + 1)[-1])
        if encoding:
            return encoding
        # The library reports the file's own encoding only if it is not given another.
        _, metadata = self._read(metadataonly=True, row_limit=1)
        return metadata.file_encoding

    def _read(self, **options: Any) -> Any:
        return self._reader(path_or_stream(self.content), output_format="dict", **options)


def read_statistical(
    content: Content, kind: str, file_name: str, encoding: str | None, choose: Chooser
) -> Table:
    """Load the chosen columns of a "sav", "dta", "xpt" or "sas7bdat" file, with their labels.

    `encoding` is the code page that the user named, if any.
    """
    file = _StatisticalFile(content, kind)
    # The library reads an .xpt file as far as it goes, and does not say that it is cut short.
    if kind == "xpt" and size_of(content) % _XPT_RECORD_BYTES:
        raise ValueError("it ends inside a record")
    metadata = file.read_metadata()
    if kind == "xpt":
        with open_content(content) as stream:
            if sas_transport.is_cut_short(stream, metadata):
                raise ValueError("it ends before its last row")
    fallback = "cp1252" if file.is_old_stata() else None
    decoder = Decoder(file_name, file.declared_encoding(), encoding, fallback)
    names = decoder.decode_all(metadata.column_names, "a column's name")
    check_distinct_names(names, file_name)
    raw_names = dict(zip(names, metadata.column_names))
    chosen = choose(names)

    # Where the file does not give its number of rows, its size gives an estimate.
    n_rows = metadata.number_rows or size_of(content) // (_STORED_BYTES_PER_CELL * len(names)) + 1
    needed = _MEMORY_PER_CELL * n_rows * len(chosen)
    limits.check_memory(needed, f"Reading {file_name}", FEWER_COLUMNS)

    # If no column is chosen, one is read all the same, to count the rows.
    names_to_read = chosen or names[:1]
    cells = file.read_columns([raw_names[name] for name in names_to_read], metadata, n_rows)
    table = Table(pl.DataFrame())
    columns = []
    for name in names_to_read:
        reader = _ColumnReader(table, name, raw_names[name], kind, metadata, decoder)
        columns.append(reader.read(next(cells)))
    table.frame = pl.DataFrame(columns) if chosen else pl.DataFrame(height=len(columns[0]))
    table.detected["encoding"] = decoder.encoding
    return table


class _ColumnReader:
    """Converts one column, and records in the table what the file says about it.

    The library's `metadata` knows the column by `raw_name`, which is its name before decoding.
    """

    def __init__(
        self, table: Table, name: str, raw_name: str, kind: str, metadata: Any, decoder: Decoder
    ) -> None:
        self._table = table
        self._name = name
        self._raw_name = raw_name
        # SAS has the same display formats in both its kinds of file.
        self._kind = "xpt" if kind == "sas7bdat" else kind
        self._metadata = metadata
        self._decoder = decoder
        self._stored_type = metadata.readstat_variable_types[raw_name]

    def read(self, cells: _Cells) -> pl.Series:
        """Return the cells as text, numbers, dates or times, null where they are missing."""
        self._record_labels()
        if isinstance(cells, StoredText):
            return self._without_declared_missing(self._stored_text(cells))
        if isinstance(cells, list) and self._stored_type == "string":
            return self._without_declared_missing(self._as_text(cells))

        numbers = self._without_declared_missing(self._as_numbers(cells))
        numbers = numbers.cast(_NARROW_TYPES.get(self._stored_type, pl.Float64))
        display = self._metadata.original_variable_types[self._raw_name] or ""
        clock = Clock.for_display(self._kind, display)
        if clock is None:
            return numbers
        self._table.labels.formats[self._name] = (self._kind, clock.display)
        return clock.read(numbers)

    def _as_text(self, cells: list[Any]) -> pl.Series:
        column = pl.Series(self._name, cells, pl.String)
        # Stata's long strings (strL) have no width, and the library decodes them itself.
        if self._kind == "dta" and not self._metadata.variable_storage_width[self._raw_name]:
            return column
        return self._decoded(column)

    def _stored_text(self, cells: StoredText) -> pl.Series:
        blocks = self._decoder.decode_joined(cells.blocks)
        if blocks is not None:
            return self._split(blocks)
        return self._decoded(self._split([block.decode(RAW_BYTES) for block in cells.blocks]))

    def _split(self, blocks: list[str]) -> pl.Series:
        return pl.Series(self._name, blocks, pl.String).str.split("\0").explode()

    def _decoded(self, column: pl.Series) -> pl.Series:
        not_ascii = column.filter(column.str.len_bytes() > column.str.len_chars()).unique().sort()
        if not_ascii.is_empty():
            return column
        decoded = self._decoder.decode_all(not_ascii.to_list(), f"column `{self._name}`")
        return column.replace(not_ascii, decoded)

    def _as_numbers(self, cells: list[Any] | StoredNumbers) -> pl.Series:
        if isinstance(cells, StoredNumbers):
            values, codes = cells.numbers()
            if codes is not None and codes.any():
                characters = pl.Series([None, *map(chr, range(1, 128))])
                self._table.declared_codes[self._name] = characters.gather(codes)
            return pl.Series(self._name, values, nan_to_null=True)
        try:
            values = np.array(cells, float)
        except ValueError:  # Stata's and SAS's missing values .a to .z come as letters.
            letters = [cell if isinstance(cell, str) else None for cell in cells]
            self._table.declared_codes[self._name] = pl.Series(letters)
            values = np.array([None if isinstance(cell, str) else cell for cell in cells], float)
        return pl.Series(self._name, values, nan_to_null=True)

    def _without_declared_missing(self, column: pl.Series) -> pl.Series:
        """Make null the codes, and the range of codes, that an SPSS file declares as missing."""
        ranges = self._metadata.missing_ranges.get(self._raw_name, [])
        if not ranges:
            return column
        declared = []  # in the form in which the library writes them to an SPSS file again
        is_missing = pl.repeat(False, len(column), eager=True)
        for code_range in ranges:
            low = self._decode_code(code_range["lo"])
            high = self._decode_code(code_range["hi"])
            declared.append(low if low == high else {"lo": low, "hi": high})
            is_missing |= ((column >= low) & (column <= high)).fill_null(False)
        self._table.declared_ranges[self._name] = declared
        if is_missing.any():
            self._table.declared_codes[self._name] = column.set(~is_missing, None)
        return column.set(is_missing, None)

    def _decode_code(self, code: Any) -> Any:
        """Decode a code that is text. One that is a number stays as it is."""
        if isinstance(code, str):
            return self._decoder.decode(code, f"a code of `{self._name}`")
        return code

    def _record_labels(self) -> None:
        what = f"a label of `{self._name}`"
        variable_label = self._metadata.column_names_to_labels.get(self._raw_name)
        if variable_label:
            self._table.labels.variables[self._name] = self._decoder.decode(variable_label, what)

        raw_labels = self._metadata.variable_value_labels.get(self._raw_name, {})
        labels = self._decoder.decode_all(list(raw_labels.values()), what)
        value_labels = {}
        for code, label in zip(raw_labels, labels):
            if self._stored_type == "string":
                value_labels[self._decode_code(code)] = label
            # Among numbers, a letter or NaN is a missing value such as Stata's .a, and no level.
            elif not isinstance(code, str) and not math.isnan(code):
                value_labels[str(code).removesuffix(".0")] = label
        if value_labels:
            self._table.labels.values[self._name] = value_labels
