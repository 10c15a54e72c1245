"""The rows of a .sas7bdat file.

The file is a series of pages. A page has a header, and then rows, or pointers to records, or both.
The first records describe the columns. In a compressed file, each row is a record too.

A file with deleted or moved rows, or with `COMPRESS=BINARY`, is left to the library.
"""

import re
import struct
from collections.abc import Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from survboot.files.fast.layout import (
    BYTES_AT_ONCE,
    Array,
    Field,
    Numbers,
    RowLayout,
    UnusualFile,
    as_eight_bytes,
    at_every_byte,
    cut,
    read_exactly,
    read_values,
)
from survboot.files.fast.sas_runs import expand_rows

# The bits of a page's type.
_KIND_OF_PAGE = 0x0F00
_ROWS_ALONE = 0x0100
_RECORDS_AND_ROWS = 0x0200
_HAS_DELETED_ROWS = 0x0080
_INDEX_PAGE = 0x9000

# How a record is stored.
_PLAIN = 0
_ABANDONED = 1
_COMPRESSED = 4

# The signatures with which records begin.
_ROW_SIZES = b"\xf7\xf7\xf7\xf7"
_COLUMN_PLACES = -4
_TEXTS = -3
_BINARY_COMPRESSION = b"SASYZCR2"

_IS_SET = 0x33  # in the bytes of the header that tell of 64-bit integers and of padding
_STAT_TRANSFER_RELEASE = rb"[89]\.0000[MJT][0K]"
_NUMBER_COLUMN = 1
_NUMBER_WIDTHS = range(3, 9)
_BYTES_WORTH_A_GATHER = 100  # To fetch one field of a row takes as long as to copy so many.
_FEWEST_ROWS_EXPANDED_AT_ONCE = 2000  # Each step of `expand_rows` serves all rows of a block.
_MOST_BYTES_EXPANDED_AT_ONCE = 12 << 20

# A missing value is a NaN, one byte of which gives its letter: by its ASCII code, or by its rank.
_LETTERS = np.zeros(256, np.uint8)
_LETTERS[[0, *range(2, 28)]] = _ALPHABET = list(b"_ABCDEFGHIJKLMNOPQRSTUVWXYZ")
_LETTERS[_ALPHABET] = _ALPHABET


class _Records(NamedTuple):
    """The records of some pages."""

    starts: Array
    lengths: Array
    is_compressed: Array
    may_be_row: Array


class _Sizes(NamedTuple):
    row_bytes: int
    n_rows: int
    n_deleted: int
    rows_after_records: int  # on a page that has both


class _Pages:
    """The pages of a file, and what its header says of them."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        head = read_exactly(file, 256)
        self.byte_order = "<" if head[37] == 1 else ">"
        self.integer_bytes = 8 if head[32] == _IS_SET else 4
        self.integer = "q" if self.integer_bytes == 8 else "i"
        self._header_bytes = 4 * self.integer_bytes + 8
        self._pointer_bytes = 3 * self.integer_bytes
        self._is_from_stat_transfer = bool(re.search(_STAT_TRANSFER_RELEASE, head[216:232]))
        file.seek(200 if head[35] == _IS_SET else 196)
        sizes = read_values(file, f"{self.byte_order}2i{self.integer}")
        self._first_page, self._page_bytes, self._n_pages = sizes
        self.n_bytes = self._n_pages * self._page_bytes

    def read(self, bytes_at_once: int) -> Iterator[Array]:
        """Yield matrices of pages × bytes, from the first page on."""
        pages_at_once = max(bytes_at_once // self._page_bytes, 1)
        self._file.seek(self._first_page)
        for first in range(0, self._n_pages, pages_at_once):
            n_pages = min(pages_at_once, self._n_pages - first)
            data = read_exactly(self._file, n_pages * self._page_bytes)
            yield np.frombuffer(data, np.uint8).reshape(n_pages, -1)

    def _headers(self, pages: Array) -> tuple[Array, Array, Array]:
        """Return each page's type, its rows if it holds nothing else, and its pointers."""
        counts = pages[:, self._header_bytes - 8 : self._header_bytes - 2]
        types, n_rows, n_pointers = counts.view(f"{self.byte_order}u2").astype(int).T
        has_rows_alone = types & _KIND_OF_PAGE == _ROWS_ALONE
        has_pointers = ~has_rows_alone & (types & _INDEX_PAGE == 0)
        return types, n_rows * has_rows_alone, n_pointers * has_pointers

    def records(self, pages: Array) -> _Records:
        """Return the records that are in use, with their places among the pages' bytes."""
        _, _, n_pointers = self._headers(pages)
        page_starts = np.arange(len(pages)) * self._page_bytes
        pointers = self._places(pages, self._header_bytes, n_pointers, self._pointer_bytes)
        data = pages.ravel()
        integers = at_every_byte(data, f"{self.byte_order}i{self.integer_bytes}")
        offsets = integers[pointers].astype(int)
        lengths = integers[pointers + self.integer_bytes].astype(int)
        storage = data[pointers + 2 * self.integer_bytes]
        may_be_row = data[pointers + 2 * self.integer_bytes + 1] != 0

        is_used = (lengths != 0) & (storage != _ABANDONED)
        is_in_page = (offsets > 0) & (lengths > 0) & (lengths <= self._page_bytes - offsets)
        is_known = (storage == _PLAIN) | (storage == _COMPRESSED)
        if (is_used & ~(is_in_page & is_known)).any():
            raise UnusualFile
        starts = np.repeat(page_starts, n_pointers) + offsets
        is_compressed = storage == _COMPRESSED
        return _Records(
            starts[is_used], lengths[is_used], is_compressed[is_used], may_be_row[is_used]
        )

    def plain_rows(self, pages: Array, sizes: _Sizes, rows_left: int) -> Array:
        """Return the places among the pages' bytes of the rows that are no records."""
        types, n_rows, n_pointers = self._headers(pages)
        offsets = self._header_bytes + n_pointers * self._pointer_bytes
        for page in np.flatnonzero(types & (_KIND_OF_PAGE | _INDEX_PAGE) == _RECORDS_AND_ROWS):
            n_rows[page] = max(min(sizes.rows_after_records, rows_left - n_rows[:page].sum()), 0)
            # Rows begin at a multiple of 8 bytes, but Stat/Transfer may leave no gap for that.
            gap = pages[page, offsets[page] :][: offsets[page] % 8].tobytes()
            if not self._is_from_stat_transfer or gap in (b"\0\0\0\0", b"    "):
                offsets[page] += len(gap)
        if (types[n_rows > 0] & _HAS_DELETED_ROWS).any():
            raise UnusualFile
        return self._places(pages, offsets, n_rows, sizes.row_bytes)

    def _places(self, pages: Array, offsets: Array | int, counts: Array, width: int) -> Array:
        """Return the place of each item, where each page has some in a row from an offset on."""
        if (offsets + counts * width > self._page_bytes).any():
            raise UnusualFile
        first_places = np.arange(len(pages)) * self._page_bytes + offsets
        items_before = np.cumsum(counts) - counts
        places = np.repeat(first_places - items_before * width, counts)
        return places + np.arange(len(places)) * width


def count_rows(file: IO[bytes]) -> int | None:
    """Return the rows that a .sas7bdat file declares, or None if they are not easily found."""
    try:
        sizes = _read_sizes(_Pages(file))
    except UnusualFile:
        return None
    return sizes.n_rows - sizes.n_deleted


def find_layout(file: IO[bytes], metadata: Any) -> RowLayout:
    """Return the layout of a .sas7bdat file."""
    pages = _Pages(file)
    sizes = _read_sizes(pages)
    if sizes.n_deleted or sizes.row_bytes <= 0:
        raise UnusualFile
    fields: list[Field | None] = []
    for record in _plain_records(pages):
        signature = _signature(record, pages)
        if signature == _TEXTS and _BINARY_COMPRESSION in record:
            raise UnusualFile
        if signature == _COLUMN_PLACES:
            fields += _read_fields(record, pages)
        if len(fields) >= len(metadata.column_names):
            break
    if any(field and field.start + field.width > sizes.row_bytes for field in fields):
        raise UnusualFile
    return RowLayout(fields, partial(_blocks, pages, sizes))


def _plain_records(pages: _Pages) -> Iterator[bytes]:
    """Yield the records that are not compressed, page by page."""
    for page in pages.read(bytes_at_once=1):
        for start, length, is_compressed, _ in zip(*pages.records(page)):
            if not is_compressed:
                yield page[0, start : start + length].tobytes()


def _signature(record: bytes, pages: _Pages) -> int:
    first_integer = record[: pages.integer_bytes]
    return int.from_bytes(
        first_integer, "big" if pages.byte_order == ">" else "little", signed=True
    )


def _read_sizes(pages: _Pages) -> _Sizes:
    for record in _plain_records(pages):
        if record.startswith(_ROW_SIZES):
            integers = struct.unpack_from(f"{pages.byte_order}16{pages.integer}", record)
            row_bytes, n_rows, n_deleted = integers[5:8]
            return _Sizes(row_bytes, n_rows, n_deleted, rows_after_records=integers[15])
    raise UnusualFile


def _read_fields(record: bytes, pages: _Pages) -> list[Field | None]:
    """Return the fields of a record that gives some columns' places, widths and types."""
    entry = struct.Struct(f"{pages.byte_order}{pages.integer.upper()}I2xBx")
    first = pages.integer_bytes + 8
    n_columns = (len(record) - first - 8) // entry.size
    to_numbers = partial(_to_numbers, pages.byte_order)
    fields: list[Field | None] = []
    for start, width, column_type in entry.iter_unpack(record[first:][: n_columns * entry.size]):
        if column_type == _NUMBER_COLUMN:
            fields.append(Field(start, width, to_numbers) if width in _NUMBER_WIDTHS else None)
        else:
            fields.append(Field(start, width) if width else None)
    return fields


def _blocks(pages: _Pages, sizes: _Sizes, fields: list[Field]) -> Iterator[list[Array]]:
    """Yield the fields' bytes for each block of pages. They must have just the declared rows."""
    rows_left = sizes.n_rows
    enough_bytes = _FEWEST_ROWS_EXPANDED_AT_ONCE * pages.n_bytes // max(sizes.n_rows, 1)
    is_compressed = pages.n_bytes < sizes.n_rows * sizes.row_bytes
    bytes_at_once = max(BYTES_AT_ONCE, enough_bytes) if is_compressed else BYTES_AT_ONCE
    for block in pages.read(min(bytes_at_once, _MOST_BYTES_EXPANDED_AT_ONCE)):
        data = block.ravel()
        starts = pages.plain_rows(block, sizes, rows_left)
        records = pages.records(block)
        # A row that compression would not shorten is a plain record.
        is_plain_row = records.may_be_row & (records.lengths == sizes.row_bytes)
        is_row = records.is_compressed | is_plain_row
        if is_row.any():
            if len(starts):
                raise UnusualFile
            row_records = _Records(*(part[is_row] for part in records))
            for rows in _rows_of_records(data, row_records, sizes.row_bytes, fields):
                rows_left -= len(rows)
                yield cut(rows, fields)
        elif len(starts):
            rows_left -= len(starts)
            yield _fields_of_rows(data, starts, sizes.row_bytes, fields)
    if rows_left:
        raise UnusualFile


def _fields_of_rows(data: Array, starts: Array, row_bytes: int, fields: list[Field]) -> list[Array]:
    """Return the fields' bytes. Many fields are more quickly cut out of whole rows."""
    if len(fields) * _BYTES_WORTH_A_GATHER > row_bytes:
        return cut(_gather(data, starts, row_bytes), fields)
    return [_gather(data, starts + field.start, field.width) for field in fields]


def _rows_of_records(
    data: Array, records: _Records, row_bytes: int, fields: list[Field]
) -> Iterator[Array]:
    """Yield matrices of rows × bytes. They are bounded, since blank rows may grow a hundredfold."""
    rows_at_once = max(_MOST_BYTES_EXPANDED_AT_ONCE // row_bytes, 1)
    for first in range(0, len(records.starts), rows_at_once):
        starts, lengths, is_compressed, _ = (part[first:][:rows_at_once] for part in records)
        expanded = expand_rows(
            data, starts[is_compressed], lengths[is_compressed], row_bytes, fields
        )
        if is_compressed.all():
            yield expanded
            continue
        rows = np.empty((len(starts), row_bytes), np.uint8)
        rows[is_compressed] = expanded
        rows[~is_compressed] = _gather(data, starts[~is_compressed], row_bytes)
        yield rows


def _gather(data: Array, starts: Array, width: int) -> Array:
    """Return a matrix with the `width` bytes from each start on."""
    return at_every_byte(data, f"V{width}")[starts].view(np.uint8).reshape(-1, width)


def _to_numbers(byte_order: str, cells: Array) -> Numbers:
    bits = as_eight_bytes(cells, byte_order)
    values = bits.view(float)
    missing = np.flatnonzero(np.isnan(values))
    letters = np.zeros(len(values), np.uint8)
    letters[missing] = _LETTERS[~(bits[missing] >> 40).astype(np.uint8)]
    values[missing] = np.nan
    return Numbers(values, letters)
