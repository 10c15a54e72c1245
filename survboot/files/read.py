"""Open a table of any format. The format is told from the content, never from the name."""

import hashlib
import io
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import polars as pl

from survboot import limits
from survboot.errors import SurvbootError, shorten
from survboot.files.columnar import read_columnar, read_parts
from survboot.files.containers import Content, bytes_of, head_of, size_of, unpacked
from survboot.files.delimited import read_delimited
from survboot.files.table import Chooser, Table, select
from survboot.spec.design import Input

DataSource = str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame
_HASHED_AT_ONCE = 1 << 22  # bytes, so many that the thread seldom waits for the interpreter


def read_table(
    source: DataSource, options: Input, choose: Chooser = list, typed: bool = False
) -> Table:
    """Load the chosen columns. `typed` lets text become numbers, where it is not passed on."""
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        table = _from_frame(source.lazy().collect(), choose)
    else:
        name = "standard input" if source == "-" else os.fspath(source)
        try:
            table = _from_file(source, name, options, choose, typed)
        except OSError as error:
            reason = error.strerror or shorten(str(error), 200)
            raise SurvbootError(f"{name}: cannot be read ({reason}). Check the path.") from None
        table.name = name
    if table.frame.height == 0:
        raise SurvbootError(f"{table.name}: there are no rows. Give a file with data in it.")
    table.missing = dict(options.missing)
    return table


def _from_frame(frame: pl.DataFrame, choose: Chooser) -> Table:
    table = Table(select(frame, choose(frame.columns)), detected={"format": "frame"})
    buffer = io.BytesIO()
    if not any(dtype == pl.Object for dtype in frame.dtypes):
        frame.rechunk().write_ipc(buffer)
        table.sha256 = _hashing(buffer)
    return table


def _from_file(
    source: str | os.PathLike[str], name: str, options: Input, choose: Chooser, typed: bool
) -> Table:
    if source != "-" and Path(source).is_dir():
        with _blaming_the_file(name, "parquet"):
            table = read_parts(Path(source).resolve(), name, choose)
        table.detected = {"format": "parquet", **table.detected}
        return table
    content, digest = _content(source)
    content, kind, layers = unpacked(content, name)
    if kind == "text" and name.lower().endswith((".parquet", ".xlsx", ".sav", ".dta")):
        kind = "text" if head_of(content).strip() == b"" else name.lower().rpartition(".")[2]
    with _blaming_the_file(name, kind):
        if kind == "text":
            limits.check_memory(
                3 * size_of(content), f"Reading {name}", "Save the data as Parquet."
            )
            table = read_delimited(bytes_of(content), name, options, choose, typed)
        elif kind == "xlsx":
            from survboot.files.spreadsheet import read_spreadsheet

            table = read_spreadsheet(bytes_of(content), name, options, choose)
        elif kind in ("parquet", "arrow", "arrow-stream"):
            table = read_columnar(content, kind, name, choose)
        else:
            from survboot.files.statistical import read_statistical

            table = read_statistical(content, kind, name, options.encoding, choose)
    table.sha256 = digest
    table.detected = {"format": ", ".join([kind, *layers]), **table.detected}
    return table


def _content(source: str | os.PathLike[str]) -> tuple[Content, Callable[[], str]]:
    """A plain file stays where it is, and a stream is read. With its SHA-256."""
    if source != "-" and Path(source).is_file():
        return Path(source).resolve(), _hashing(Path(source).open("rb"))
    if source == "-" and sys.stdin is None:
        raise SurvbootError("Standard input is closed. Pipe the data in, or name a file.")
    content = sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    return content, _hashing(io.BytesIO(content))


def _hashing(file: IO[bytes]) -> Callable[[], str]:
    """Hash it on another thread, and close it. The function waits for the SHA-256."""

    def digest() -> str:
        with file:
            file.seek(0)
            sha256 = hashlib.sha256()
            while chunk := file.read(_HASHED_AT_ONCE):
                sha256.update(chunk)
            return sha256.hexdigest()

    pool = ThreadPoolExecutor(1)
    hashed = pool.submit(digest)
    pool.shutdown(wait=False)
    return hashed.result


@contextmanager
def _blaming_the_file(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (SurvbootError, MemoryError):
        raise
    except BaseException as error:
        # Each library has its own errors for a damaged file, and some have only a panic.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise SurvbootError(
            f"{name}: this is not a whole, valid {kind} file ({shorten(str(error), 150)}). It may "
            "be cut short or damaged: copy or export it again."
        ) from error
