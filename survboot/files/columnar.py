"""Read Parquet and Arrow: one file, or a folder of Parquet parts."""

import hashlib
import io
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import polars as pl

from survboot import limits
from survboot.errors import SurvbootError, quoted
from survboot.files.containers import Content, head_of
from survboot.files.table import Chooser, Table, check_names

_BYTES_PER_CELL = 24  # the cell, and the arrays that are made from it
# In bytes. A smaller table's memory hardly counts, and a larger one's is back before the peak.
_MOVED = range(30_000_000, 250_000_000)


def read_columnar(content: Content, kind: str, name: str, choose: Chooser) -> Table:
    source: Any = content if isinstance(content, Path) else io.BytesIO(content)
    if kind == "arrow-stream":
        return _load(pl.read_ipc_stream(source).lazy(), name, choose)
    scan = pl.scan_parquet if kind == "parquet" else pl.scan_ipc
    return _load(scan(source, glob=False), name, choose)


def read_parts(folder: Path, name: str, choose: Chooser) -> Table:
    """The parts in the order of their names. A subfolder `region=North` gives a column of text."""
    parts, scans, digest = _parts(folder, name), [], hashlib.sha256()
    for part in parts:
        with (folder / part).open("rb") as file:
            digest.update(part.as_posix().encode() + hashlib.file_digest(file, "sha256").digest())
        scan = pl.scan_parquet(folder / part, glob=False, hive_partitioning=False)
        held = scan.collect_schema()
        for key, mark, value in (step.partition("=") for step in part.parts[:-1]):
            if mark and unquote(key) not in held:
                cell = None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
                scan = scan.with_columns(pl.lit(cell, pl.String).alias(unquote(key)))
        scans.append(scan)
        first, own = ({*x.collect_schema().items()} for x in (scans[0], scan))
        if differing := sorted({column for column, _ in first ^ own}):
            raise SurvbootError(
                f"{name}: the parts `{parts[0]}` and `{part}` differ in the column "
                f"{quoted(differing)}, or in its type. Write all parts alike."
            )
    table = _load(pl.concat(scans, how="diagonal"), name, choose)
    table.sha256, table.detected = digest.hexdigest, {"parts": len(parts)}
    return table


def _parts(folder: Path, name: str) -> list[Path]:
    if (folder / "_delta_log").exists():
        raise SurvbootError(
            f"{name}: this is a Delta table, whose folder also holds outdated parts. "
            "Export it as plain Parquet."
        )
    files = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    files = [f for f in files if not any(s[0] in "._" and "=" not in s for s in f.parts)]
    others = [file for file in files if head_of(folder / file, 4) != b"PAR1"]
    if others or not files:
        raise SurvbootError(
            f"{name}: a folder must hold Parquet parts alone, and this has "
            f"{quoted(sorted(others)) or 'none'}. Name the data file, or move the others."
        )
    return sorted(files, key=lambda f: re.sub(r"\d+", lambda n: n[0].zfill(20), f.as_posix()))


def _load(lazy: pl.LazyFrame, name: str, choose: Chooser) -> Table:
    names = lazy.collect_schema().names()
    trimmed = [column.strip() for column in names]
    check_names(trimmed, name)
    chosen = choose(trimmed)
    rows = lazy.select(pl.len()).collect().item()
    limits.check_memory(
        rows * len(chosen) * _BYTES_PER_CELL,
        f"Reading {name}",
        "Use a larger machine, or `--keep`.",
    )
    frame = lazy.select(pl.nth(trimmed.index(c)).alias(c) for c in chosen).collect()
    if int(frame.estimated_size()) in _MOVED:
        frame = _in_numpy(frame)
    return Table(frame if chosen else pl.DataFrame(height=rows))


def _in_numpy(frame: pl.DataFrame) -> pl.DataFrame:
    """The same columns, in memory that later arrays can reuse as soon as a column is freed.

    polars gives its own back only after some 0.2 s, by when the run may have reached its peak.
    """
    for place, column in enumerate(frame):
        if column.dtype in (pl.Int64, pl.Float64) and not column.has_nulls():
            values = np.concatenate([chunk.to_numpy() for chunk in column.get_chunks()])
            frame.replace_column(place, pl.Series(column.name, values))
    return frame
