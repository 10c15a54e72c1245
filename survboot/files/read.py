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
from survboot.files.containers import Content, DataFile, bytes_of, head_of, size_of, unpack
from survboot.files.delimited import read_delimited
from survboot.files.in_memory import ArrowStream, as_polars, is_pandas
from survboot.files.table import Chooser, Table, select
from survboot.spec.input import Input

DataSource = str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame | ArrowStream

_STANDARD_INPUT = "-"
_BINARY_EXTENSIONS = ("parquet", "xlsx", "sav", "dta")
_MEMORY_PER_BYTE_OF_TEXT = 3
_BYTES_HASHED_AT_ONCE = 1 << 22  # so many that the thread seldom waits for the interpreter


def read_table(
    source: DataSource, options: Input, choose: Chooser = list, typed: bool = False
) -> Table:
    """Load a table from a file, a folder of Parquet parts, standard input ("-") or a frame.

    `choose` is given all the column names and returns those to load; the default loads them all.
    `typed` lets a text file's columns of plain numbers be read as numbers, which is quicker. It
    must be false if the columns pass through to an output, where they keep their spelling.
    """
    if is_pandas(source):
        table = _from_pandas(source, options, choose)
    elif not isinstance(source, str | os.PathLike):
        table = _from_frame(as_polars(source), choose)
    else:
        file_name = "standard input" if source == _STANDARD_INPUT else os.fspath(source)
        try:
            if source != _STANDARD_INPUT and Path(source).is_dir():
                table = _from_folder(Path(source), file_name, choose)
            else:
                table = _from_file(source, file_name, options, choose, typed)
        except OSError as error:
            reason = error.strerror or shorten(str(error), 200)
            raise SurvbootError(
                f"{file_name}: cannot be read ({reason}). Check the path."
            ) from None
        table.name = file_name
    if table.frame.height == 0:
        raise SurvbootError(f"{table.name}: there are no rows. Give a file with data in it.")
    table.missing = dict(options.missing)
    return table


def _from_frame(frame: pl.DataFrame, choose: Chooser) -> Table:
    table = Table(select(frame, choose(frame.columns)), detected={"format": "frame"})
    # A frame is hashed as an Arrow file, which cannot hold Python objects.
    if not any(dtype == pl.Object for dtype in frame.dtypes):
        table.sha256 = _start_hashing_frame(frame)
    return table


def _from_pandas(frame: object, options: Input, choose: Chooser) -> Table:
    """Only the chosen columns are converted, and so the hash is of those alone."""
    from survboot.files.pandas_frame import read_pandas

    table = read_pandas(frame, choose, options.decimal)
    table.sha256 = _start_hashing_frame(table.frame)
    return table


def _start_hashing_frame(frame: pl.DataFrame) -> Callable[[], str]:
    arrow_file = io.BytesIO()
    frame.rechunk().write_ipc(arrow_file)
    return _start_hashing(arrow_file)


def _from_folder(folder: Path, file_name: str, choose: Chooser) -> Table:
    with _refusing_damaged_file(file_name, "parquet"):
        table = read_parts(folder.resolve(), file_name, choose)
    table.detected = {"format": "parquet", **table.detected}
    return table


def _from_file(
    source: str | os.PathLike[str], file_name: str, options: Input, choose: Chooser, typed: bool
) -> Table:
    content, sha256 = _open_source(source)
    data_file = unpack(content, file_name)
    content = data_file.content  # This frees the bytes of an archive that came through a pipe.
    kind = _kind_to_read(data_file, file_name)
    with _refusing_damaged_file(file_name, kind):
        table = _run_reader(content, kind, file_name, options, choose, typed)
    table.sha256 = sha256
    table.detected = {"format": ", ".join([kind, *data_file.archives]), **table.detected}
    return table


def _kind_to_read(data_file: DataFile, file_name: str) -> str:
    """Return the format that the content shows, unless it shows none and the name claims one.

    A damaged data.parquet is thus refused as Parquet, and not misread as text.
    """
    if data_file.kind != "text":
        return data_file.kind
    for kind in _BINARY_EXTENSIONS:
        # A blank file is left to the text reader, which says that it is empty.
        if file_name.lower().endswith(f".{kind}") and head_of(data_file.content).strip():
            return kind
    return "text"


def _run_reader(
    content: Content, kind: str, file_name: str, options: Input, choose: Chooser, typed: bool
) -> Table:
    """Call the format's reader. Those of the rarer formats are imported only when needed."""
    if kind == "text":
        needed = _MEMORY_PER_BYTE_OF_TEXT * size_of(content)
        limits.check_memory(needed, f"Reading {file_name}", "Save the data as Parquet.")
        return read_delimited(bytes_of(content), file_name, options, choose, typed)
    if kind in ("parquet", "arrow", "arrow-stream"):
        return read_columnar(content, kind, file_name, choose)
    if kind == "xlsx":
        from survboot.files.spreadsheet import read_spreadsheet

        return read_spreadsheet(bytes_of(content), file_name, options, choose)
    from survboot.files.statistical import read_statistical

    return read_statistical(content, kind, file_name, options.encoding, choose)


def _open_source(source: str | os.PathLike[str]) -> tuple[Content, Callable[[], str]]:
    """Return the content, and a function that gives its SHA-256.

    A plain file stays on disk. A pipe can be read only once, and so is held in memory.
    """
    if source == _STANDARD_INPUT:
        if sys.stdin is None:
            raise SurvbootError("Standard input is closed. Pipe the data in, or name a file.")
        piped = sys.stdin.buffer.read()
    else:
        path = Path(source)
        if path.is_file():
            return path.resolve(), _start_hashing(path.open("rb"))
        piped = path.read_bytes()
    return piped, _start_hashing(io.BytesIO(piped))


def _start_hashing(file: IO[bytes]) -> Callable[[], str]:
    """Hash and close a file on another thread. Return a function that waits for its SHA-256."""

    def digest() -> str:
        with file:
            file.seek(0)
            sha256 = hashlib.sha256()
            while chunk := file.read(_BYTES_HASHED_AT_ONCE):
                sha256.update(chunk)
            return sha256.hexdigest()

    executor = ThreadPoolExecutor(1)
    future = executor.submit(digest)
    executor.shutdown(wait=False)
    return future.result


@contextmanager
def _refusing_damaged_file(file_name: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises in the `with` block into a refusal of the file."""
    try:
        yield
    except (SurvbootError, MemoryError):
        raise
    except BaseException as error:
        # Each library has its own errors for a damaged file. Those written in Rust may only
        # panic, and a panic is no `Exception`. An interrupt by the user must pass.
        is_panic = type(error).__name__ == "PanicException"
        if not isinstance(error, Exception) and not is_panic:
            raise
        remedy = "It may be cut short or damaged: copy or export it again."
        if kind in _BINARY_EXTENSIONS:
            remedy += " If it is text under that name, rename it to end in .csv."
        raise SurvbootError(
            f"{file_name}: this is not a whole, valid {kind} file ({shorten(str(error), 150)}). "
            f"{remedy}"
        ) from error
