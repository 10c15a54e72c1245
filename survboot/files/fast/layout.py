"""Where a file keeps its cells, in terms that are the same for all formats."""

import os
import struct
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

Array = np.typing.NDArray[Any]

BYTES_AT_ONCE = 1 << 21  # so few that a block of rows stays in the processor's cache


class UnusualFile(Exception):
    """The file is damaged, or is laid out in a way that the quick route leaves to the library."""


class Numbers(NamedTuple):
    """A column of numbers, with NaN where one is missing."""

    values: Array
    # The ASCII code of the letter in each missing value such as .a, and 0 in all other cells.
    letters: Array | None = None


class Field(NamedTuple):
    """The bytes of each row that hold one column."""

    start: int
    width: int
    # This turns a matrix of rows × bytes into numbers. A column of text has none.
    to_numbers: Callable[[Array], Numbers] | None = None


class RowLayout(NamedTuple):
    """The fields of a file, and the way to their bytes."""

    # One for each of the file's columns, or None for a column that is left to the library.
    fields: list[Field | None]
    # Given some fields, this yields for each block of rows each field's matrix of rows × bytes.
    blocks: Callable[[list[Field]], Iterator[list[Array]]]
    # SPSS and SAS fill a text's field with spaces. In Stata a final space is part of the text.
    pads_with_spaces: bool = True


def cut(rows: Array, fields: list[Field]) -> list[Array]:
    """Return each field's bytes from a matrix of rows × bytes."""
    return [rows[:, field.start : field.start + field.width] for field in fields]


def consecutive_rows(
    file: IO[bytes], start: int, n_rows: int, row_bytes: int, fields: list[Field]
) -> Iterator[list[Array]]:
    """Yield the blocks of a file whose rows follow each other from the byte `start` on."""
    rows_at_once = max(BYTES_AT_ONCE // row_bytes, 1)
    file.seek(start)
    for first in range(0, n_rows, rows_at_once):
        data = read_exactly(file, min(rows_at_once, n_rows - first) * row_bytes)
        yield cut(np.frombuffer(data, np.uint8).reshape(-1, row_bytes), fields)


def read_exactly(file: IO[bytes], length: int) -> bytes:
    """Return the next bytes of a file, which must have so many."""
    data = file.read(max(length, 0))
    if len(data) != length:
        raise UnusualFile
    return data


def read_values(file: IO[bytes], pattern: str) -> tuple[Any, ...]:
    """Return the next values of a file, by a pattern of the module `struct`."""
    return struct.unpack(pattern, read_exactly(file, struct.calcsize(pattern)))


def bytes_from(file: IO[bytes], start: int) -> int:
    """Return the number of bytes from `start` to the end of a file."""
    return file.seek(0, os.SEEK_END) - start


def at_every_byte(data: Array, dtype: str) -> Array:
    """Return a view of some bytes whose element i is the value that begins at byte i."""
    length = len(data) - np.dtype(dtype).itemsize + 1
    return np.ndarray((length,), dtype, data, strides=(1,))


def as_eight_bytes(cells: Array, byte_order: str) -> Array:
    """Return as 64-bit integers the numbers of which SAS stored only the leading bytes."""
    width = cells.shape[1]
    if width < 8:
        lacking = (0, 8 - width) if byte_order == ">" else (8 - width, 0)
        cells = np.pad(cells, [(0, 0), lacking])
    return cells.view(f"{byte_order}u8").ravel().astype(np.uint64, copy=False)
