"""Columns as whole-number codes, numbered in the order that fixes draws and result rows."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.arrays.partition import compact, cross
from survboot.files.cells import as_labels
from survboot.files.table import Table


class Coded(NamedTuple):
    """Each row's position in `levels`, or −1 where it is missing."""

    codes: Array
    levels: Array | pl.Series

    @property
    def size(self) -> int:
        return len(self.levels)

    def label(self, code: int) -> str:
        return str(self.levels[int(code)])

    def labels(self) -> list[str]:
        return [str(level) for level in self.levels]

    def text(self) -> pl.Series:
        """Each row's level."""
        padded = pl.Series(self.levels).cast(pl.String).extend_constant(None, 1)
        return padded.gather(np.where(self.codes < 0, self.size, self.codes))

    def within(self, rows: Array) -> "Coded":
        """The codes of some complete rows, renumbered over the levels that they hold."""
        codes, used = compact(self.codes.take(rows), self.size)
        return Coded(codes, self.levels[used])


def _code_integers(values: Array, low: int, high: int) -> Coded:
    codes, distinct = compact(np.subtract(values, low, dtype=np.int64), high - low + 1)
    return Coded(codes.astype(np.int32), distinct + low)


def ordered_levels(labels: pl.Series) -> pl.Series:
    """Levels go by value if all are whole numbers (`7` and `007` then by text), else by text."""
    levels = labels.drop_nulls().unique().sort()
    if not levels.str.contains(r"^[-+]?[0-9]+$").all():
        return levels
    whole = levels.cast(pl.Int128, strict=False)
    keys = whole.to_frame("value").with_columns(length=levels.str.len_bytes(), text=levels)
    return keys.sort(["length" if whole.has_nulls() else "value", "text"]).get_column("text")


def code_column(table: Table, name: str) -> Coded:
    column = table.as_written(name)
    if column.dtype in (pl.Int8, pl.Int16, pl.Int32, pl.Int64) and name not in table.missing:
        low, high = cast(tuple[int, int], (column.min(), column.max()))
        if not column.has_nulls() and max(-low, high) < 2**61:
            return _code_integers(column.to_numpy(), low, high)
    if column.dtype in (pl.Categorical, pl.Null) or isinstance(column.dtype, pl.Enum):
        column = column.cast(pl.String)
    cells = column.drop_nulls().unique()
    labels = as_labels(table, cells)
    levels = ordered_levels(labels)
    if levels.is_empty():
        return Coded(np.full(len(column), -1), levels)
    numbers = labels.replace_strict(levels, pl.int_range(len(levels), eager=True), default=-1)
    return Coded(column.replace_strict(cells, numbers, default=-1).to_numpy(), levels)


def cross_codes(columns: Sequence[Coded], size: int) -> tuple[Array, int]:
    """One code for each combination of complete columns that occurs, in order."""
    return refine(np.zeros(size, np.intp), 1, columns)


def refine(codes: Array, count: int, columns: Sequence[Coded]) -> tuple[Array, int]:
    for column in columns:
        codes, keys = cross(codes, count, column.codes, column.size)
        count = len(keys)
    return codes, count


def match_level(typed: str, known: Collection[str]) -> str:
    """A level as typed in a design, in the data's spelling: `1.0` is `1`, and `TRUE` is `true`."""
    if typed in known:
        return typed
    plain = re.sub(r"^([-+]?\d+)\.0*$", r"\1", unicodedata.normalize("NFC", typed))
    return plain.lower() if plain.lower() in ("true", "false") else plain
