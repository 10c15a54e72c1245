"""A quick route for text files: columns of plain numbers become numbers as they are read."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from survboot.files.numbers import MISSING_MARKS

_WHOLE = re.compile(r"0|[1-9][0-9]{0,14}")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?")


def plain_type(cells: Sequence[str], points_are_decimal: bool) -> type[pl.DataType]:
    """What a column's first cells suggest."""
    if cells and all(map(_WHOLE.fullmatch, cells)):
        return pl.Int64
    present = [cell for cell in cells if cell and cell not in MISSING_MARKS]
    plain = present and points_are_decimal and all(map(_NUMBER.fullmatch, present))
    return pl.Float64 if plain else pl.String


def collect_as(text: pl.LazyFrame, types: dict[str, type[pl.DataType]]) -> pl.DataFrame:
    """The columns in those types. One stays text if any of its cells would lose its meaning.

    A whole number must tell how it was written, since `007` and `7` are two codes.
    """
    columns, checks = [], []
    for name, dtype in types.items():
        cells = pl.col(name)
        columns.append(typed := cells.cast(dtype, strict=False))
        if dtype == pl.Int64:
            checks.append(cells.str.len_bytes().clip(0, 99).cast(pl.UInt8).alias(f"{name}?"))
        elif dtype == pl.Float64:
            checks.append((typed.is_null() & ~cells.is_in(MISSING_MARKS)).alias(f"{name}?"))
    frame = text.select(*columns, *checks).collect()
    unfit = [
        name
        for name, dtype in types.items()
        if (dtype == pl.Int64 and not _in_digits_alone(frame[name], frame[f"{name}?"]))
        or (dtype == pl.Float64 and frame[f"{name}?"].any())
    ]
    frame = frame.select(*types)
    return frame.with_columns(text.select(unfit).collect()) if unfit else frame


def _in_digits_alone(numbers: pl.Series, lengths: pl.Series) -> bool:
    """Any other spelling of a number, as with a sign or a first zero, is longer."""
    if numbers.has_nulls():
        return False
    powers = 10 ** np.arange(1, len(str(numbers.max())))
    return len(numbers) + sum((numbers >= power).sum() for power in powers) == lengths.sum()
