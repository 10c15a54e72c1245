"""Write a table that arrives in batches of rows, in the format that its file name asks for."""

import gzip
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, cast

import polars as pl
from polars.io.plugins import register_io_source

from survboot import limits
from survboot.errors import Notes, SurvbootError, import_extra, quoted
from survboot.files.staging import descriptor_of
from survboot.files.statistical_out import check_column_names, write_statistical
from survboot.files.table import Labels
from survboot.files.temporal import as_text

TEXT_FORMATS = ("csv", "tsv", "csv.gz", "tsv.gz")
_FORMATS = (*TEXT_FORMATS, "json", "parquet", "arrow", "xlsx", "sav", "dta", "xpt")
_MOST_COLUMNS = {"xlsx": 16_384, "dta": 32_767, "xpt": 9_999}
_MOST_XLSX_ROWS = 1_048_575
_BATCH_CELLS = 2_000_000


@dataclass
class Batches:
    """A table that may be too large to hold. `make` yields its rows in order."""

    make: Callable[[], Iterator[pl.DataFrame]]
    schema: pl.Schema
    rows: int
    labels: Labels = field(default_factory=Labels)
    missing_ranges: dict[str, list[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pl.DataFrame) -> "Batches":
        return cls(lambda: iter([frame]), frame.schema, frame.height)

    def collect(self) -> pl.DataFrame:
        limits.check_memory(
            16 * self.rows * len(self.schema),
            "Holding the whole table",
            "Write Parquet or CSV from the command line, which take little memory.",
        )
        return pl.concat(self.make())


def batch_rows(columns: int) -> int:
    """The rows of a Parquet row group. Batches of this size are written without being cut."""
    return max(_BATCH_CELLS // columns, 1)


def format_of(path: Path, asked: str | None = None) -> str:
    """The format that the extension names. `asked` serves where it names none."""
    name = path.name.lower()
    if name.endswith((".feather", ".ipc")):
        return "arrow"
    for kind in _FORMATS:
        if name.endswith(f".{kind}"):
            if asked and not kind.startswith(asked):
                raise SurvbootError(f"--format {asked} disagrees with the name {path}. Drop one.")
            if kind in ("xlsx", "sav", "dta", "xpt"):
                module = "xlsxwriter" if kind == "xlsx" else "pyreadstat"
                import_extra(module, "formats", f"Writing {kind}")
            return kind
    if asked or descriptor_of(path) is not None or (path.exists() and not path.is_file()):
        return asked or "csv"  # also for a device or a named pipe
    raise SurvbootError(
        f"{path}: the extension names no format that can be written. "
        f"Use one of {quoted((f'.{kind}' for kind in _FORMATS), 20)}."
    )


def check_fits(names: list[str], rows: int, kind: str) -> None:
    """Refuse what the format cannot hold, which can be known before any replicate is drawn."""
    if len(names) > _MOST_COLUMNS.get(kind, len(names)):
        raise SurvbootError(
            f"A .{kind} file holds at most {_MOST_COLUMNS[kind]:,} columns, and the output has "
            f"{len(names):,}. Use fewer replicates, or write Parquet or CSV."
        )
    if kind == "xlsx" and rows > _MOST_XLSX_ROWS:
        raise SurvbootError(
            f"A .xlsx sheet holds at most {_MOST_XLSX_ROWS:,} rows, and the output has {rows:,}. "
            "Write Parquet or CSV."
        )
    if kind in ("sav", "dta", "xpt"):
        check_column_names(names, kind)


def write_table(table: Batches, path: Path, kind: str, notes: Notes) -> None:
    check_fits(table.schema.names(), table.rows, kind)
    if kind in (*TEXT_FORMATS, "json"):
        with path.open("wb") as file:
            # The header of a .gz shall hold neither the temporary name nor the time.
            packed = kind.endswith(".gz")
            with gzip.GzipFile("", "wb", 4, file, mtime=0) if packed else file as out:
                write_text(table, cast(IO[bytes], out), kind)
    elif kind in ("parquet", "arrow"):
        lazy = register_io_source(lambda *_: table.make(), schema=table.schema)
        if kind == "arrow":
            lazy.sink_ipc(path)
        else:
            group = batch_rows(len(table.schema))
            lazy.sink_parquet(path, row_group_size=group, compression="snappy", statistics=False)
    else:
        frame = pl.DataFrame([_as_text_if_changed(column) for column in table.collect()])
        if kind == "xlsx":
            from survboot.files.spreadsheet_out import write_spreadsheet

            write_spreadsheet(frame, path, table.labels)
        else:
            write_statistical(frame, path, kind, table.labels, table.missing_ranges, notes)


def _as_text_if_changed(column: pl.Series) -> pl.Series:
    """These formats would round an 18-digit ID, and have no time zones."""
    exact = column.dtype.is_integer() or column.dtype.is_decimal()
    long = exact and (column.cast(pl.Float64).abs() >= 1e15).any()
    if long or getattr(column.dtype, "time_zone", None):
        return column.cast(pl.String)
    return column


def write_text(table: Batches, file: IO[bytes], kind: str) -> None:
    binary = [name for name, dtype in table.schema.items() if dtype in (pl.Binary, pl.Object)]
    nested = [name for name, dtype in table.schema.items() if dtype.is_nested() and kind != "json"]
    if nested := nested + binary:
        raise SurvbootError(
            f"A .{kind} file cannot hold the nested or binary column {quoted(nested)}. "
            "Leave it out with `--keep`, or write Parquet."
        )
    clocks = [name for name, dtype in table.schema.items() if dtype in (pl.Duration, pl.Time)]
    for number, batch in enumerate(table.make()):
        if clocks:
            batch = batch.with_columns(as_text(batch.get_column(name)) for name in clocks)
        if kind == "json":
            text = ("," if number else "[") + batch.write_json()[1:-1]
        else:
            separator = "\t" if kind.startswith("tsv") else ","
            text = batch.write_csv(include_header=number == 0, separator=separator)
        file.write(text.encode())
    if kind == "json":
        file.write(b"]\n")
