"""The columns of a table as checked arrays, for its rows or for a selection of them."""

from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.design.coding import Coded, code_column, cross_codes
from survboot.design.wave_order import in_wave_order
from survboot.errors import REPORTED, SurvbootError, counted, list_first, quoted
from survboot.files.cells import as_numbers
from survboot.files.table import Table
from survboot.files.temporal import as_text

FILL_OR_EXCLUDE = (
    "No row is dropped silently: fill the gaps with `impute`, or leave those rows out of the "
    "estimate with `where`."
)
LARGEST_NUMBER = 1e100  # beyond this size, the squares in a variance overflow

_NUMBER_IN_ANY_SPELLING = r"^\W*\d[\d\s.,']*\W*$"  # such as $1,200 or 1 200,50
_MOST_NUMBERS_AMONG_CATEGORIES = 10
_MOST_ROWS_NAMED = 5
_MOST_CELLS_COUNTED = 50


class _ParsedColumn(NamedTuple):
    """A column read as numbers."""

    values: Array  # NaN where a cell is missing or is no number
    holds_text: Array | None  # the rows whose cell is no number; None if the file has none


class CrossedColumns(NamedTuple):
    """The cells into which some columns split some `rows`, with each cell's level of each."""

    rows: Array
    cells: Partition
    levels: dict[str, Coded]


class Columns:
    """A view of a table, which reads each column as numbers or as codes when first asked.

    A view can add columns and blank values without changing the table. In the methods, `key` is the
    place in the design that asks for a column, and `remedy` says what to do if it is refused; both
    go into messages. A `mask` is true or false for each row of the view.

    Attributes:
        table: The table.
        wave: The name of the column that holds the wave, if the design has waves.
        wave_order: The waves' labels from the earliest to the latest, if the design lists them.
        size: The number of rows in this view.
        source: Each row's position in the table, or None if the view has the table's own rows.
        causes: For each derived variable with missing values, why each of them is missing.
        derived_types: For each derived text that takes the values of an Enum, or of a column of
            dates or times, that column's type.
        crossed: For some lists of columns, the cells that were last formed from them.
        units: For some values of `per`, the units that were formed from them.
    """

    def __init__(self, table: Table, wave: str | None = None) -> None:
        self.table = table
        self.wave = wave
        self.wave_order: Sequence[str] = ()
        self.size = table.frame.height
        self.source: Array | None = None
        self.causes: dict[str, Coded] = {}
        self.derived_types: dict[str, pl.DataType] = {}
        self.crossed: dict[tuple[str, ...], list[CrossedColumns]] = {}
        self.units: dict[Hashable, Any] = {}
        # Selections read the table through the view of all its rows, so that it is parsed once.
        self._whole_table = self
        self._added: dict[str, pl.Series] = {}
        self._blanked: dict[str, Array] = {}
        self._kept_as_text: frozenset[str] = frozenset()
        self._numbers: dict[str, _ParsedColumn] = {}
        self._codes: dict[str, Coded] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._added or name in self.table.frame

    # Making and changing views.

    def take(self, rows: Array) -> "Columns":
        """Return a view of some of this view's rows, in the order given."""
        view = Columns(self.table, self.wave)
        view.wave_order = self.wave_order
        view.size = len(rows)
        view.source = rows if self.source is None else self.source.take(rows)
        view.causes = {name: causes.take(rows) for name, causes in self.causes.items()}
        view.derived_types = dict(self.derived_types)
        view._whole_table = self._whole_table
        view._added = {name: values.gather(rows) for name, values in self._added.items()}
        view._blanked = {name: mask.take(rows) for name, mask in self._blanked.items()}
        return view

    def copy(self) -> "Columns":
        """Return a view of the same rows, which can be changed without changing this one."""
        view = copy(self)
        view.causes = dict(self.causes)
        view.derived_types = dict(self.derived_types)
        view.crossed = {}
        view.units = {}
        view._added = dict(self._added)
        view._blanked = dict(self._blanked)
        view._numbers = dict(self._numbers)
        view._codes = dict(self._codes)
        return view

    def add(self, name: str, values: Array | pl.Series) -> None:
        """Add a column to this view, or replace one."""
        self._added[name] = pl.Series(name, values)
        self._blanked.pop(name, None)
        self.release([name])

    def added(self, name: str) -> pl.Series:
        """Return a column as it was given to `add`."""
        return self._added[name]

    def keep_as_text(self, name: str) -> None:
        """Take an added column as text, even if this view's own cells all read as numbers."""
        self._kept_as_text |= {name}
        self.release([name])

    def blank(self, name: str, missing: Array) -> None:
        """Make a column's values missing in this view, where the mask `missing` is true."""
        self._blanked[name] = missing | self._blanked.get(name, False)
        self.release([name])

    def release(self, names: Iterable[str]) -> None:
        """Free the arrays of some columns. They are read again if they are asked for."""
        self.crossed = {}
        self.units = {}
        for name in names:
            self._numbers.pop(name, None)
            self._codes.pop(name, None)

    # Columns as numbers.

    def numbers(self, name: str, key: str, other_remedy: str = "") -> Array:
        """Return a column as floats, NaN where missing. Text and infinite values are refused."""
        values, holds_text = self._parsed(name)
        if holds_text is not None and holds_text.any():
            spelling = self.table.spelling_of(name)
            decimal_key = spelling.decimal_key if spelling else "input.decimal"
            raise SurvbootError(
                f"{key}: `{name}` must hold numbers, but has text in {self.describe(holds_text)}: "
                f"{self.cells(name, holds_text)}. Correct the cells, or list missing-value codes "
                f"under `input.missing`; for decimal commas, set `{decimal_key}`{other_remedy}."
            )
        if np.fmax.reduce(values) > LARGEST_NUMBER or np.fmin.reduce(values) < -LARGEST_NUMBER:
            too_large = np.abs(values) > LARGEST_NUMBER
            raise SurvbootError(
                f"{key}: `{name}` is infinite, or beyond 1e100, in {self.describe(too_large)}. "
                "Give finite numbers, or leave the cells empty."
            )
        return values

    def numbers_or_constant(self, given: str | float, key: str) -> Array:
        """Return a number for each row, from a column's name or from one number for all rows."""
        if isinstance(given, str):
            return self.numbers(given, key)
        return np.full(self.size, given)

    def is_numeric(self, name: str) -> bool:
        """Say whether every cell of a column is a number or is missing."""
        return self._parsed(name).holds_text is None

    def is_words(self, name: str) -> bool:
        """Say whether most cells of a column are words, rather than numbers in any spelling."""
        values, holds_text = self._parsed(name)
        if holds_text is None or holds_text.sum() <= np.isfinite(values).sum():
            return False
        cells = as_text(self._table_of(name).frame.get_column(name).drop_nulls())
        like_numbers = cells.str.contains(_NUMBER_IN_ANY_SPELLING).sum()
        return 2 * like_numbers < len(cells)

    def is_text(self, name: str, key: str) -> bool:
        """Say whether to take a column as categories. Words among many numbers are refused."""
        values, holds_text = self._parsed(name)
        if holds_text is None:
            return False
        distinct_numbers = len(np.unique(values[np.isfinite(values)]))
        if distinct_numbers > _MOST_NUMBERS_AMONG_CATEGORIES:
            # Asking for the numbers raises the error that names the words.
            self.numbers(name, key, ", or name the column under `categorical`")
        return True

    def _parsed(self, name: str) -> _ParsedColumn:
        self._require(name)
        if name not in self._numbers:
            values, holds_text = self._parse(name)
            if holds_text is None and name in self._kept_as_text:
                holds_text = np.zeros(self.size, bool)
            if name in self._blanked:
                values = np.where(self._blanked[name], np.nan, values)
            self._numbers[name] = _ParsedColumn(values, holds_text)
        return self._numbers[name]

    def _parse(self, name: str) -> _ParsedColumn:
        if name in self._added and self._added[name].dtype.is_numeric():
            return _ParsedColumn(self._added[name].to_numpy().astype(float, copy=False), None)
        if name in self._added or self.source is None:
            numbers, text = as_numbers(self._table_of(name), name)
            return _ParsedColumn(numbers.to_numpy(), None if text is None else text.to_numpy())
        values, holds_text = self._whole_table._parsed(name)
        if holds_text is not None:
            holds_text = holds_text.take(self.source)
        return _ParsedColumn(values.take(self.source), holds_text)

    # Columns as categories.

    def codes(self, name: str) -> Coded:
        """Return a column as codes. Its levels include those of the table's other rows.

        The levels of the wave column go from the earliest to the latest.
        """
        coded = self.codes_by_label(name)
        if name == self.wave:
            return in_wave_order(coded, self.wave_order)
        return coded

    def codes_by_label(self, name: str) -> Coded:
        """Return a column as `codes` does, but with even the waves in the order of their labels."""
        self._require(name)
        if name not in self._codes:
            if name in self._added or self.source is None:
                coded = code_column(self._table_of(name), name)
            else:
                coded = self._whole_table.codes_by_label(name).take(self.source)
            if name in self._blanked:
                coded = Coded(np.where(self._blanked[name], -1, coded.codes), coded.levels)
            self._codes[name] = coded
        return self._codes[name]

    def complete_codes(self, name: str, key: str, rows: Array | None, remedy: str) -> Coded:
        """Return a column's codes in some rows, or in all if `rows` is None. Gaps are refused."""
        coded = self.codes(name)
        if coded.codes.min() < 0:
            self.refuse_missing(name, key, self.among(rows, coded.codes < 0), remedy)
        return coded if rows is None else coded.within(rows)

    def classes(
        self, names: Sequence[str], key: str, rows: Array, remedy: str
    ) -> tuple[Array, int]:
        """Cross some columns, and return the class of each of `rows` and the number of classes."""
        columns = [self.complete_codes(name, key, rows, remedy) for name in names]
        return cross_codes(columns, len(rows))

    def _require(self, name: str) -> None:
        """Stop in silence at an absent column, since `needs.py` has reported it with a hint."""
        if name not in self:
            raise SurvbootError(REPORTED)

    def _table_of(self, name: str) -> Table:
        """Return the table that holds a column. An added column is a table by itself."""
        if name in self._added:
            return Table(self._added[name].to_frame())
        return self.table

    # Refusals, and the parts of messages.

    def refuse_missing(self, name: str, key: str, missing: Array, remedy: str) -> None:
        """Refuse a column if the mask `missing` is true in any row."""
        if missing.any():
            raise SurvbootError(
                f"{key}: `{name}` is missing in {self.describe(missing)}. "
                f"{self.explain([name], missing)}{remedy}"
            )

    def explain(self, names: Sequence[str], missing: Array) -> str:
        """Say why each derived variable among `names` is missing in the rows of a mask."""
        sentences = []
        for name in names:
            if name not in self.causes:
                continue
            causes = self.causes[name]
            codes = np.unique(causes.codes[missing])
            labels = [causes.label(code) for code in codes if code >= 0]
            if labels:
                sentences.append(f"`{name}` is derived, and rests on {list_first(labels)}. ")
        return "".join(sentences)

    def among(self, rows: Array | None, mask: Array) -> Array:
        """Return the mask, made false outside `rows`. None stands for all rows."""
        if rows is None:
            return mask
        inside = np.zeros(self.size, bool)
        inside[rows] = True
        return mask & inside

    def describe(self, mask: Array) -> str:
        """Describe the rows of a mask, such as `3 rows (data rows 4, 9, 17)`, counting from 1."""
        rows = self._table_rows(mask) + 1
        word = "row" if len(rows) == 1 else "rows"
        listed = list_first(rows[:_MOST_ROWS_NAMED], len(rows))
        return f"{counted(len(rows), 'row')} (data {word} {listed})"

    def cells(self, name: str, mask: Array) -> str:
        """Quote the first few distinct cells that a column has in the rows of a mask."""
        rows = np.flatnonzero(mask) if name in self._added else self._table_rows(mask)
        cells = self._table_of(name).frame.get_column(name).gather(rows)
        distinct = cells.unique(maintain_order=True)[:_MOST_CELLS_COUNTED]
        return quoted("(empty)" if cell is None else cell for cell in distinct)

    def name_row(self, names: Sequence[str], row: int) -> str:
        """Name a row by its levels of some columns, such as `region North, municipality 17`."""
        parts = []
        for name in names:
            coded = self.codes(name)
            parts.append(f"{name} {coded.label(coded.codes[row])}")
        return ", ".join(parts)

    def _table_rows(self, mask: Array) -> Array:
        """Return the table's rows behind a mask, in order and each once."""
        if self.source is None:
            return np.flatnonzero(mask)
        return np.unique(self.source[mask])
