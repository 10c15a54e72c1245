"""Take a table that is already in memory: a polars or pandas frame, or an Arrow stream."""

import sys
from typing import Any, Protocol

import polars as pl

from survboot.errors import SurvbootError, shorten


class ArrowStream(Protocol):
    """A table that offers an Arrow stream, as those of pandas, pyarrow and DuckDB do."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


class _StreamAlone:
    """Shows polars only a table's stream, so that it imports no other library to read it."""

    def __init__(self, table: ArrowStream) -> None:
        self.__arrow_c_stream__ = table.__arrow_c_stream__


def is_pandas(given: object, kind: str = "DataFrame") -> bool:
    """Say whether an object is of a pandas class. Whoever made one has imported pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, getattr(pandas, kind))


def is_frame(given: object) -> bool:
    """Say whether an object is a table in memory. A single column is none."""
    if isinstance(given, pl.DataFrame | pl.LazyFrame) or is_pandas(given):
        return True
    if isinstance(given, pl.Series | type) or is_pandas(given, "Series"):
        return False
    return hasattr(given, "__arrow_c_stream__")


def as_polars(table: Any) -> pl.DataFrame:
    """Return a polars frame, the result of a lazy one, or the rows of an Arrow stream."""
    if isinstance(table, pl.DataFrame):
        return table
    try:
        if isinstance(table, pl.LazyFrame):
            return table.collect()
        records = pl.Series(_StreamAlone(table))
    except MemoryError:
        raise
    # The stream's maker may raise any error, and polars panics at a type that it does not know.
    except (Exception, pl.exceptions.PanicException) as error:
        raise SurvbootError(
            f"data: the `{type(table).__name__}` cannot be read ({shorten(str(error), 200)}). "
            "Correct what makes it, or save it as Parquet or CSV and give the path."
        ) from error
    if records.dtype != pl.Struct:
        raise SurvbootError(
            f"data: expected a table, and the Arrow stream of the `{type(table).__name__}` holds "
            "a single column. Give the whole table."
        )
    return records.struct.unnest()
