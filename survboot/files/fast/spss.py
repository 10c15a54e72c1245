"""The rows of a .sav or .zsav file. Texts of over 255 bytes are left to the library.

A row is a series of slots of 8 bytes. A number has one, and a text as many as it needs.
"""

import math
import os
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from survboot.files.fast.layout import (
    Array,
    Field,
    Numbers,
    RowLayout,
    UnusualFile,
    bytes_from,
    consecutive_rows,
    read_exactly,
    read_values,
)
from survboot.files.fast.spss_codes import SLOT_BYTES, CodedRows, slots_of_codes

_LAYOUT_CODE_PLACE = 64
_HEADER_BYTES = 176
_UNCOMPRESSED, _CODED, _CODED_AND_ZIPPED = range(3)
_CODED_BYTES_AT_ONCE = 1 << 20
_USUAL_PIECE_BYTES = 1 << 22  # in a .zsav file, once unzipped

# The types of record in the dictionary, which comes before the rows.
_VARIABLE = 2
_VALUE_LABELS = 3
_LABELLED_VARIABLES = 4
_DOCUMENT = 6
_EXTENSION = 7
_END_OF_DICTIONARY = 999
_DOCUMENT_LINE_BYTES = 80
_SPECIAL_NUMBERS_EXTENSION = (4, 8, 3)  # its subtype, the size of an item, and the items
# The bits of the system's missing value, and of the highest and the lowest number.
_USUAL_SPECIAL_NUMBERS = (0xFFEF_FFFF_FFFF_FFFF, 0x7FEF_FFFF_FFFF_FFFF, 0xFFEF_FFFF_FFFF_FFFE)

_WIDEST_SHORT_TEXT = 255
_BYTES_PER_SEGMENT = 252  # A wider text is stored as several variables, one for so many bytes.


class _Dictionary(NamedTuple):
    # For each slot: 0 for a number, the width of a text that begins there, or -1 if one goes on.
    slot_types: list[int]
    special_numbers: tuple[int, ...]


def find_layout(file: IO[bytes], metadata: Any) -> RowLayout:
    """Return the layout of a .sav or .zsav file."""
    file.seek(_LAYOUT_CODE_PLACE)
    byte_order = "<" if read_values(file, "<i")[0] in (2, 3) else ">"
    _, compression, _, _, bias = read_values(file, f"{byte_order}4id")
    file.seek(_HEADER_BYTES)
    dictionary = _read_dictionary(file, byte_order)
    fields = _find_fields(dictionary, byte_order, metadata)
    n_slots = len(dictionary.slot_types)
    n_rows = metadata.number_rows  # This is None if the file does not say.

    if compression == _UNCOMPRESSED:
        start = file.tell()
        row_bytes = n_slots * SLOT_BYTES
        if n_rows is None:
            n_rows = bytes_from(file, start) // row_bytes
        return RowLayout(fields, partial(consecutive_rows, file, start, n_rows, row_bytes))
    if compression == _CODED:
        pieces: Iterator[bytes] = iter(partial(file.read, _CODED_BYTES_AT_ONCE), b"")
    elif compression == _CODED_AND_ZIPPED:
        pieces = _unzip(file, byte_order)
    else:
        raise UnusualFile
    meanings = slots_of_codes(bias, dictionary.special_numbers[0], byte_order)
    return RowLayout(fields, CodedRows(pieces, meanings, n_slots, n_rows).blocks)


def _read_dictionary(file: IO[bytes], byte_order: str) -> _Dictionary:
    """Read the records up to the first row."""

    def integers(count: int) -> tuple[int, ...]:
        return read_values(file, f"{byte_order}{count}i")

    def skip(length: int, multiple_of: int = 1) -> None:
        if length < 0:
            raise UnusualFile
        file.seek(length + -length % multiple_of, os.SEEK_CUR)

    slot_types: list[int] = []
    special_numbers: tuple[int, ...] = _USUAL_SPECIAL_NUMBERS
    while True:
        record, first_value = integers(2)
        if record == _END_OF_DICTIONARY:
            return _Dictionary(slot_types, special_numbers)
        if record == _VARIABLE:
            slot_types.append(first_value)
            has_label, n_missing_codes, *_formats_and_name = integers(6)
            if has_label:
                skip(integers(1)[0], multiple_of=4)
            skip(abs(n_missing_codes) * SLOT_BYTES)
        elif record == _VALUE_LABELS:
            for _ in range(first_value):
                code_and_length = read_exactly(file, SLOT_BYTES + 1)
                skip(code_and_length[-1] // 8 * 8 + 7)  # With its length, a label fills slots.
        elif record == _LABELLED_VARIABLES:
            skip(4 * first_value)
        elif record == _DOCUMENT:
            skip(_DOCUMENT_LINE_BYTES * first_value)
        elif record == _EXTENSION:
            item_bytes, n_items = integers(2)
            if (first_value, item_bytes, n_items) == _SPECIAL_NUMBERS_EXTENSION:
                special_numbers = read_values(file, f"{byte_order}3Q")
            else:
                skip(item_bytes * n_items)
        else:
            raise UnusualFile


def _find_fields(dictionary: _Dictionary, byte_order: str, metadata: Any) -> list[Field | None]:
    """Match the library's columns with the variables of the dictionary."""
    slot_types = dictionary.slot_types
    first_slots = [slot for slot, slot_type in enumerate(slot_types) if slot_type >= 0]
    for first, end in zip(first_slots, [*first_slots[1:], len(slot_types)]):
        if end - first != max(math.ceil(slot_types[first] / SLOT_BYTES), 1):
            raise UnusualFile

    to_numbers = partial(_to_numbers, dictionary.special_numbers, byte_order)
    fields: list[Field | None] = []
    variable = 0
    for name in metadata.column_names:
        if variable >= len(first_slots):
            raise UnusualFile
        slot = first_slots[variable]
        width = metadata.variable_storage_width[name]
        if metadata.readstat_variable_types[name] != "string":
            fields.append(Field(slot * SLOT_BYTES, SLOT_BYTES, to_numbers))
        elif width == slot_types[slot] <= _WIDEST_SHORT_TEXT:
            fields.append(Field(slot * SLOT_BYTES, width))
        else:
            fields.append(None)
        variable += math.ceil(width / _BYTES_PER_SEGMENT) if width > _WIDEST_SHORT_TEXT else 1
    if variable != len(first_slots):
        raise UnusualFile
    return fields


def _unzip(file: IO[bytes], byte_order: str) -> Iterator[bytes]:
    """Yield the unzipped pieces of a .zsav file, which an index at its end lists."""
    here = file.tell()
    own_place, index_place, index_bytes = read_values(file, f"{byte_order}3q")
    if own_place != here or index_place < here:
        raise UnusualFile
    file.seek(index_place)
    *_, n_pieces = read_values(file, f"{byte_order}2q2i")
    if index_bytes != 24 * (n_pieces + 1):
        raise UnusualFile
    index = [read_values(file, f"{byte_order}2q2i") for _ in range(n_pieces)]
    # zlib frees the interpreter, so the next piece is unzipped while this one is expanded.
    with ThreadPoolExecutor(1) as executor:
        piece = b""
        for _, place, unzipped_bytes, zipped_bytes in index:
            file.seek(place)
            zipped = read_exactly(file, zipped_bytes)
            next_piece = executor.submit(_unzip_piece, zipped, unzipped_bytes)
            yield from _in_parts(piece)
            piece = next_piece.result()
    yield from _in_parts(piece)


def _unzip_piece(zipped: bytes, unzipped_bytes: int) -> bytes:
    try:
        piece = zlib.decompress(zipped, bufsize=_USUAL_PIECE_BYTES)
    except zlib.error:
        raise UnusualFile from None
    if len(piece) != unzipped_bytes:
        raise UnusualFile
    return piece


def _in_parts(piece: bytes) -> Iterator[bytes]:
    for start in range(0, len(piece), _CODED_BYTES_AT_ONCE):
        yield piece[start : start + _CODED_BYTES_AT_ONCE]


def _to_numbers(special_numbers: tuple[int, ...], byte_order: str, cells: Array) -> Numbers:
    bits = cells.view(f"{byte_order}u8").ravel().astype(np.uint64, copy=False)
    values = bits.view(float)
    for special in special_numbers:
        values[bits == special] = np.nan
    return Numbers(values)
