"""The rows of a SAS transport file (.xpt), whose numbers are in IBM's hexadecimal format."""

import re
from functools import cache, partial
from typing import IO, Any

import numpy as np

from survboot.files.fast.layout import (
    Array,
    Field,
    Numbers,
    RowLayout,
    UnusualFile,
    as_eight_bytes,
    bytes_from,
    consecutive_rows,
    read_exactly,
)

_RECORD_BYTES = 80
_ROWS_FOLLOW = b"HEADER RECORD*******OBS"
_DECLARED_ROWS = rb"HEADER RECORD\*{7}OBSV8   HEADER RECORD!{7}(.{15})"
_NUMBER_WIDTHS = range(3, 9)

_LARGEST = (1 << 63) - 1  # With either sign, this number stands for infinity.
_IEEE_FRACTION = (1 << 52) - 1
# For each first hexadecimal digit of a fraction, the number of bits after its leading 1.
_BITS_AFTER_LEADING_ONE = np.array([0, 0, 1, 1, 2, 2, 2, 2, *[3] * 8])
# IBM's exponent counts powers of 16 from 65, for a leading digit of 1. IEEE's counts from 1023.
_EXPONENT_OFFSET = 1023 - 4 * 65


def find_layout(file: IO[bytes], metadata: Any) -> RowLayout:
    """Return the layout of an .xpt file."""
    fields: list[Field | None] = []
    row_bytes = 0
    for name in metadata.column_names:
        width = metadata.variable_storage_width[name]
        if metadata.readstat_variable_types[name] == "string":
            fields.append(Field(row_bytes, width) if width else None)
        else:
            fields.append(Field(row_bytes, width, _to_numbers) if width in _NUMBER_WIDTHS else None)
        row_bytes += width
    if row_bytes <= 0:
        raise UnusualFile

    record = _record_before_rows(file)
    start = file.tell()
    n_rows = _declared_rows(record) or _count_rows(file, start, row_bytes)
    return RowLayout(fields, partial(consecutive_rows, file, start, n_rows, row_bytes))


def is_cut_short(file: IO[bytes], metadata: Any) -> bool:
    """Say whether an .xpt file ends inside a row, or has fewer rows than it declares."""
    row_bytes = sum(metadata.variable_storage_width.values())
    try:
        declared = _declared_rows(_record_before_rows(file))
    except UnusualFile:
        return True
    start = file.tell()
    available = bytes_from(file, start)
    if declared or not row_bytes:
        return available < declared * row_bytes
    file.seek(start + available - available % row_bytes)
    return bool(file.read().strip(b" \0"))


def _record_before_rows(file: IO[bytes]) -> bytes:
    """Read on to the record after which the rows begin, and return it."""
    record = b""
    while not record.startswith(_ROWS_FOLLOW):
        record = read_exactly(file, _RECORD_BYTES)
    return record


def _declared_rows(record: bytes) -> int:
    """Return the number of rows that a file of version 8 may declare, or else 0."""
    field = re.match(_DECLARED_ROWS, record)
    digits = re.match(rb" *\d+", field[1]) if field else None
    return int(digits[0]) if digits else 0


def _count_rows(file: IO[bytes], start: int, row_bytes: int) -> int:
    """Count the rows. Spaces fill the last record, and may look like further short rows."""
    n_rows = bytes_from(file, start) // row_bytes
    while n_rows and row_bytes < _RECORD_BYTES:
        file.seek(start + (n_rows - 1) * row_bytes)
        if file.read(row_bytes).strip(b" "):
            break
        n_rows -= 1
    return n_rows


@cache
def _conversions() -> tuple[Array, Array]:
    """Return for each first 12 bits of an IBM number IEEE's first 12, and the fraction's shift."""
    sign, power_of_16, first_digit = np.indices((2, 128, 16)).reshape(3, -1)
    shift = _BITS_AFTER_LEADING_ONE[first_digit]
    exponent = 4 * power_of_16 + shift + _EXPONENT_OFFSET
    return (sign << 11 | exponent).astype(np.uint64) << 52, shift.astype(np.uint8)


def _to_numbers(cells: Array) -> Numbers:
    """Convert a sign, a power of 16 and 56 bits of fraction. Up to 3 last bits are cut off."""
    ibm = as_eight_bytes(cells, ">")
    signs_and_exponents, shifts = _conversions()
    first_bits = (ibm >> 52).view(np.int64)
    ieee = ibm >> shifts.take(first_bits)
    ieee &= _IEEE_FRACTION
    ieee |= signs_and_exponents.take(first_bits)

    values = ieee.view(float)
    values[ibm & _LARGEST == _LARGEST] *= np.inf
    # Without a fraction it is 0, or else a missing value: a full stop or a letter, and then zeros.
    no_fraction = np.flatnonzero(ibm << 8 == 0)
    values[no_fraction] = np.where(ibm[no_fraction], np.nan, 0)
    return Numbers(values)
