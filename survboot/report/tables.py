"""Turn results into the flat tables that `--output` and `--save-replicates` write."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survboot.errors import counted
from survboot.files.write import Batches
from survboot.results.estimates import Estimates
from survboot.results.rows import LATER_KEYS, ROW_KEYS, rows_to_frame

if TYPE_CHECKING:
    from survboot.results.explanation import Explanation

# The replicates' table is made in batches of about this many rows, which bounds its memory.
_BATCH_ROWS = 200_000


def estimates_batches(results: "Estimates | Explanation", kind: str) -> Batches:
    """Return the table of estimates, or of their parts, for a file of the format `kind`."""
    table = Batches.of(_without_reserved_names(results.frame, kind))
    if kind == "xlsx":
        _add_labels(table, results)
    return table


def _without_reserved_names(frame: pl.DataFrame, kind: str) -> pl.DataFrame:
    """Rename the column `with` for SPSS and Stata, in which it is a reserved word."""
    if kind in ("sav", "dta"):
        return frame.rename({"with": "with_"})
    return frame


def _add_labels(table: Batches, results: "Estimates | Explanation") -> None:
    """Give the table the labels of the variables that are estimated or that define domains."""
    domain_variables: set[str] = set()
    for row in results.rows:
        domain_variables.update(row["domain"])
    estimated_variables = {row["variable"] for row in results.rows}
    labels = results.labels.of([*domain_variables, *estimated_variables])

    value_labels = {}
    for variable, labels_by_code in labels.values.items():
        column = f"by_{variable}" if variable in domain_variables else variable
        value_labels[column] = labels_by_code
    table.labels.variables = labels.variables
    table.labels.values = value_labels


def replicates_batches(results: Estimates, kind: str) -> Batches:
    """Return the table of replicate estimates, for a file of the format `kind`.

    It has one row for each replicate and result. The estimate is empty where a replicate failed.
    A result that has no replicates, since it is linearised, is left out.
    """
    places = results.places_with_replicates()
    identifiers = _without_reserved_names(_identifying_columns(results), kind)[places]
    replicates_per_batch = max(_BATCH_ROWS // max(len(places), 1), 1)
    count = len(results.replicates)

    def batches() -> Iterator[pl.DataFrame]:
        # Without any replicate, one empty batch gives the file its columns.
        for start in range(0, max(count, 1), replicates_per_batch):
            span = slice(start, start + replicates_per_batch)
            yield _replicates_batch(results, identifiers, span, places)

    schema = next(batches()).schema
    return Batches(batches, schema, count * len(places))


def on_missing_replicates(results: Estimates) -> str | None:
    """Return a note on the results that the table of replicates leaves out, if there are any."""
    missing = len(results.rows) - len(results.places_with_replicates())
    if not missing:
        return None
    if missing == len(results.rows):
        return (
            "--save-replicates: every result is linearised and has no replicates, so the file has "
            "no rows. To draw them, set `variance.method: rescaled`."
        )
    return (
        f"--save-replicates: the file leaves out {counted(missing, 'linearised result')}, for "
        "which no replicate is drawn."
    )


def _identifying_columns(results: Estimates) -> pl.DataFrame:
    """Return the columns that tell one result from another, with a row for each result."""
    keys = [key for key in ("variant", *ROW_KEYS) if key in results.rows[0]]
    rows = []
    for row in results.rows:
        rows.append({key: row[key] for key in keys})
    return rows_to_frame(rows)


def _replicates_batch(
    results: Estimates, identifiers: pl.DataFrame, span: slice, places: list[int]
) -> pl.DataFrame:
    """Return the rows of a span of replicates, which count from 0, for the results at `places`."""
    first_pass = results.replicates[span, places]
    if results.replicates_2 is None:
        second_pass = first_pass * np.nan
    else:
        second_pass = results.replicates_2[span, places]
    estimates = [
        pl.Series("estimate", first_pass.ravel(), nan_to_null=True),
        pl.Series("estimate_2", second_pass.ravel(), nan_to_null=True),
    ]
    # A pass is replicates × results, so its cells run through all results for each replicate.
    replicate, result = np.divmod(np.arange(first_pass.size), identifiers.height)
    return (
        identifiers[result]
        .insert_column(0, pl.Series("replicate", replicate + span.start + 1))
        .hstack(estimates)
        .select(pl.exclude(LATER_KEYS), *LATER_KEYS)
    )
