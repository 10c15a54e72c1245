"""Read a pandas frame so that its cells mean what they would in a CSV file of the same data.

Only the frame's own methods and numpy are used, so neither pandas nor pyarrow is imported.
"""

from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from survboot.errors import SurvbootError, counted, list_first
from survboot.files.table import Chooser, Spelling, Table, check_distinct_names, frame_of

_NAME_IN_MESSAGES = "the data"
_LARGEST_EXACT_FLOAT = 2**53
# These hold several values, or text of an unknown encoding.
_NO_SINGLE_VALUE = (bytes, bytearray, list, tuple, set, frozenset, dict, np.ndarray)


class _ConvertedColumn(NamedTuple):
    """A column in polars. One that mixed types is text, with its numbers written out."""

    values: pl.Series
    is_mixed: bool = False


def read_pandas(frame: Any, choose: Chooser, decimal: str | None) -> Table:
    """Convert the chosen columns. Each named level of the index counts as a column.

    `decimal` is the mark that the design names for numbers that are held as text.
    """
    columns = _columns_by_name(frame)
    converted = []
    spellings: dict[str, Spelling | None] = {}
    for name in choose(list(columns)):
        values, is_mixed = _convert(name, columns[name], decimal or ".")
        converted.append(values.alias(name))
        if is_mixed:
            # Its numbers were written with a known mark, which must not be guessed again.
            spellings[name] = Spelling(",", decimal or ".")
        elif _may_spell_other_values(values):
            spellings[name] = Spelling(",", decimal, hint=".")
    return Table(
        frame_of(converted, len(frame)), joined_spellings=spellings, detected={"format": "frame"}
    )


def _may_spell_other_values(values: pl.Series) -> bool:
    """Say whether a column has text that may stand for something else, such as `nan` or `1,5`.

    Codes of digits alone mean the same in any spelling, and so can stay text in an output.
    """
    if values.dtype not in (pl.String, pl.Enum):
        return False
    return not values.cast(pl.String).str.contains("^[0-9]*$").all()


def _columns_by_name(frame: Any) -> dict[str, Any]:
    """Return the named levels of the index, and then the columns, each by its name as text."""
    if frame.columns.nlevels > 1:
        raise SurvbootError(
            f"data: expected one name for each column, and the frame's names have "
            f"{frame.columns.nlevels} levels. Join them: "
            '`frame.columns = ["_".join(map(str, name)) for name in frame.columns]`.'
        )
    names = [str(name).strip() for name in frame.columns]
    check_distinct_names(names, _NAME_IN_MESSAGES)
    columns = {name: frame.iloc[:, place] for place, name in enumerate(names)}

    levels: dict[str, Any] = {}
    for place, level_name in enumerate(frame.index.names):
        if level_name is None:
            continue
        name = str(level_name).strip()
        level = frame.index.get_level_values(place).to_series()
        namesake = columns.get(name, levels.get(name))
        if namesake is None:
            levels[name] = level
        elif not level.reset_index(drop=True).equals(namesake.reset_index(drop=True)):
            raise SurvbootError(
                f"data: `{name}` names a level of the index, and also a column or level with other "
                "values. Rename one, or drop the index with `frame.reset_index(drop=True)`."
            )
    return levels | columns


def _convert(name: str, column: Any, decimal: str) -> _ConvertedColumn:
    dtype = column.dtype
    if dtype.name == "category":
        return _categories(name, column, decimal)
    if dtype.name.startswith("Sparse"):
        return _convert(name, column.sparse.to_dense(), decimal)
    if dtype.kind in "biuf":
        return _ConvertedColumn(_numbers(column))
    if dtype.kind in "mM":
        return _ConvertedColumn(_times(column))
    return _objects(name, column, decimal)


def _numbers(column: Any) -> pl.Series:
    """Convert numbers or truth values. Nullable integers never pass through floats."""
    missing = column.isna().to_numpy()
    stored = np.dtype(getattr(column.dtype, "numpy_dtype", column.dtype)).newbyteorder("=")
    values = np.zeros(len(column), stored)
    if isinstance(column.dtype, np.dtype):
        values[:] = column.to_numpy()
    else:
        values[~missing] = column.array[~missing].to_numpy(dtype=stored)
    if stored.kind == "f" and stored not in (np.float32, np.float64):
        values = values.astype(str).astype(np.float64)  # the decimals that a CSV file would hold
    return pl.Series(values, nan_to_null=True).scatter(np.flatnonzero(missing), None)


def _categories(name: str, column: Any, decimal: str) -> _ConvertedColumn:
    """Convert each row's category. Ordered text keeps its order, for `<` and `>` in conditions."""
    used = column.cat.remove_unused_categories()
    categories, is_mixed = _convert(name, used.cat.categories.to_series(), decimal)
    values = _gather(categories, used.cat.codes.to_numpy())
    if column.cat.ordered and values.dtype == pl.String and not is_mixed:
        order = _convert(name, column.cat.categories.to_series(), decimal).values.cast(pl.String)
        if categories.is_in(order.to_list()).all():
            values = values.cast(pl.Enum(order.unique(maintain_order=True)))
    return _ConvertedColumn(values, is_mixed)


def _times(column: Any) -> pl.Series:
    """Convert whole days to dates, and other moments and durations to the text of a CSV file."""
    codes, distinct = column.factorize()
    text = pl.Series(distinct.astype(str).tolist(), dtype=pl.String)
    if text.str.contains(r"^\d{4}-\d\d-\d\d$").all():
        return _gather(text.str.to_date("%Y-%m-%d"), codes)
    return _gather(text, codes)


def _gather(distinct: pl.Series, codes: Any) -> pl.Series:
    """Return the value of each code, and null for the code −1."""
    places = np.where(codes < 0, len(distinct), codes.astype(np.int64))
    return distinct.extend_constant(None, 1).gather(places)


def _objects(name: str, column: Any, decimal: str) -> _ConvertedColumn:
    """Convert Python objects. They keep their type if they share one, and else become text."""
    cells = column.to_numpy(dtype=object, copy=True)
    cells[column.isna().to_numpy()] = None
    values = cells.tolist()
    types = set(map(type, values)) - {type(None)}
    if any(issubclass(each, _NO_SINGLE_VALUE) for each in types):
        raise _refusal_of_cells(name, values)
    if types and types <= {bool, np.bool_}:
        truths = [None if value is None else bool(value) for value in values]
        return _ConvertedColumn(pl.Series(truths, dtype=pl.Boolean))
    if types == {date}:
        return _ConvertedColumn(pl.Series(values, dtype=pl.Date))
    if types and types <= {int, float} and _fit_in_floats(values):
        dtype = pl.Int64 if types == {int} else pl.Float64
        return _ConvertedColumn(pl.Series(values, dtype=dtype, strict=False))

    if types != {str}:
        values = [None if value is None else _written(value, decimal) for value in values]
    try:
        text = pl.Series(values, dtype=pl.String)
    except UnicodeError:
        raise SurvbootError(
            f"Column `{name}` holds text that is not valid Unicode. Read its file again with the "
            "right `encoding`."
        ) from None
    is_text = all(issubclass(each, str) for each in types)
    # The classes of `pandas.cut` are labels, which may have an order.
    return _ConvertedColumn(text, not is_text and not column.dtype.name.startswith("interval"))


def _written(value: Any, decimal: str) -> str:
    if isinstance(value, float | np.floating | Decimal):
        return str(value).replace(".", decimal)
    return str(value)


def _fit_in_floats(values: list[Any]) -> bool:
    return all(abs(value) <= _LARGEST_EXACT_FLOAT for value in values if isinstance(value, int))


def _refusal_of_cells(name: str, values: list[Any]) -> SurvbootError:
    numbered = enumerate(values, start=1)
    rows = [row for row, value in numbered if isinstance(value, _NO_SINGLE_VALUE)]
    first = values[rows[0] - 1]
    remedy = "Give each cell one value, or drop the column."
    if isinstance(first, bytes):
        remedy = 'Decode it with `.str.decode("utf-8")`, or drop the column.'
    return SurvbootError(
        f"Column `{name}` must hold numbers, text or dates, but has the type "
        f"`{type(first).__name__}` in {counted(len(rows), 'row')} (data rows {list_first(rows)}). "
        f"{remedy}"
    )
