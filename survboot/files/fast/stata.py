"""The rows of a .dta file of Stata 8 to 19. Long strings (strL) are left to the library."""

import os
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from survboot.files.fast.layout import (
    Array,
    Field,
    Numbers,
    RowLayout,
    UnusualFile,
    consecutive_rows,
    read_exactly,
    read_values,
)


class _NumberType(NamedTuple):
    """A type of number. Its largest bit patterns stand for the missing values ., .a, … .z."""

    dtype: str
    first_missing: int
    step_between_letters: int


_BYTE = _NumberType("i1", 101, 1)
_INT = _NumberType("i2", 32_741, 1)
_LONG = _NumberType("i4", 2_147_483_621, 1)
_FLOAT = _NumberType("f4", 0x7F00_0000, 1 << 11)
_DOUBLE = _NumberType("f8", 0x7FE0_0000_0000_0000, 1 << 40)
_N_LETTERS = 26

# Any other code is the width of a text.
_OLD_TYPE_CODES = {251: _BYTE, 252: _INT, 253: _LONG, 254: _FLOAT, 255: _DOUBLE}
_TYPE_CODES = {65530: _BYTE, 65529: _INT, 65528: _LONG, 65527: _FLOAT, 65526: _DOUBLE}
_LONG_STRING_CODE = 32768
_LONG_STRING_BYTES = 8
_WIDEST_TEXT = 2045

_TAGGED_STARTS = tuple(b"<stata_dta><header><release>%d" % release for release in (117, 118, 119))
_MAP_TAG = b"</header><map>"
_LONGEST_HEADER = 1024
_OLD_HEADER_BYTES = 109
# For each old release, the bytes of a column's name, sort order, format, and two kinds of label.
_OLD_DESCRIPTION_BYTES = {113: 161, 114: 198, 115: 198}


class _Header(NamedTuple):
    byte_order: str
    type_codes: tuple[int, ...]
    number_types: dict[int, _NumberType]
    first_row: int  # its place in the file


def find_layout(file: IO[bytes], metadata: Any) -> RowLayout:
    """Return the layout of a .dta file."""
    head = file.read(_LONGEST_HEADER)
    is_tagged = head.startswith(_TAGGED_STARTS)
    read_header = _read_tagged_header if is_tagged else _read_old_header
    header = read_header(file, head, len(metadata.column_names))

    fields: list[Field | None] = []
    row_bytes = 0
    for code in header.type_codes:
        if number_type := header.number_types.get(code):
            width = np.dtype(number_type.dtype).itemsize
            to_numbers = partial(_to_numbers, number_type, header.byte_order)
            fields.append(Field(row_bytes, width, to_numbers))
        elif code == _LONG_STRING_CODE:
            width = _LONG_STRING_BYTES
            fields.append(None)
        elif 0 < code <= _WIDEST_TEXT:
            width = code
            fields.append(Field(row_bytes, width))
        else:
            raise UnusualFile
        row_bytes += width

    n_rows = metadata.number_rows or 0
    if is_tagged:
        _skip_tag(file, header.first_row + n_rows * row_bytes, b"</data>")
    blocks = partial(consecutive_rows, file, header.first_row, n_rows, row_bytes)
    return RowLayout(fields, blocks, pads_with_spaces=False)


def _read_tagged_header(file: IO[bytes], head: bytes, n_columns: int) -> _Header:
    """Read the header of Stata 13 and later, which has a map of the file's sections."""
    byte_order = ">" if b"</release><byteorder>MSF" in head else "<"
    _skip_tag(file, max(head.find(_MAP_TAG), 0), _MAP_TAG)
    sections = read_values(file, f"{byte_order}14q")
    _skip_tag(file, file.tell(), b"</map><variable_types>")
    type_codes = read_values(file, f"{byte_order}{n_columns}H")
    _skip_tag(file, sections[9], b"<data>")
    return _Header(byte_order, type_codes, _TYPE_CODES, file.tell())


def _read_old_header(file: IO[bytes], head: bytes, n_columns: int) -> _Header:
    """Read the header of Stata 8 to 12, whose sections simply follow each other."""
    release = head[0]
    if release not in _OLD_DESCRIPTION_BYTES:
        raise UnusualFile
    byte_order = ">" if head[1] == 1 else "<"
    file.seek(_OLD_HEADER_BYTES)
    type_codes = read_values(file, f"{n_columns}B")
    end_of_sort_order = 2
    file.seek(n_columns * _OLD_DESCRIPTION_BYTES[release] + end_of_sort_order, os.SEEK_CUR)
    while True:  # Notes follow, each with its kind and its length. Two zeros end them.
        kind, length = read_values(file, f"{byte_order}BI")
        if not kind and not length:
            return _Header(byte_order, type_codes, _OLD_TYPE_CODES, file.tell())
        file.seek(length, os.SEEK_CUR)


def _skip_tag(file: IO[bytes], place: int, tag: bytes) -> None:
    file.seek(place)
    if read_exactly(file, len(tag)) != tag:
        raise UnusualFile


def _to_numbers(number_type: _NumberType, byte_order: str, cells: Array) -> Numbers:
    bits = cells.view(f"{byte_order}i{cells.shape[1]}").ravel()
    missing = np.flatnonzero(bits >= number_type.first_missing)
    # This is 0 for a plain missing value, and 1 for .a.
    rank = (bits[missing] - number_type.first_missing) // number_type.step_between_letters
    has_letter = (rank >= 1) & (rank <= _N_LETTERS)
    letters = np.zeros(len(bits), np.uint8)
    letters[missing[has_letter]] = rank[has_letter] + (ord("a") - 1)

    with np.errstate(invalid="ignore"):  # Some patterns are NaNs that signal.
        values = cells.view(byte_order + number_type.dtype).ravel().astype(float, copy=False)
    values[missing] = np.nan
    return Numbers(values, letters)
