"""A quick route for text files: columns of plain numbers become numbers as they are read."""

import re
from collections.abc import Sequence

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
    columns, doubts = [], {}
    for name, dtype in types.items():
        cells = pl.col(name)
        columns.append(typed := cells.cast(dtype, strict=False))
        if dtype == pl.Int64:  # signs and zeros sort before 1
            doubts[name] = typed.is_null() | ((cells < "1") & (cells != "0"))
        elif dtype == pl.Float64:
            doubts[name] = typed.is_null() & ~cells.is_in(MISSING_MARKS)
    frame = text.select(*columns, *(x.alias(f"{name}?") for name, x in doubts.items())).collect()
    unfit = [name for name in doubts if frame[f"{name}?"].any()]
    frame = frame.select(*types)
    return frame.with_columns(text.select(unfit).collect()) if unfit else frame
