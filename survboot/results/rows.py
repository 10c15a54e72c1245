"""Result rows: what identifies one, the order of its keys, and many rows as a flat table."""

import math
from operator import itemgetter
from typing import Any

import polars as pl

from survboot.errors import counted
from survboot.estimands.row_keys import TEST

Row = dict[str, Any]

# The keys that tell rows apart, and stand before the figures.
FIRST_KEYS = (
    "statistic",
    "variable",
    "term",
    "domain",
    "over",
    "with",
    "where",
    "baseline",
    "stage",
)
# These also tell rows apart. They stand after the figures, whose places scripts may rely on.
LATER_KEYS = ("name", "interval", "per", "standardised", "line", "as", "change", "average")
ROW_KEYS = (*FIRST_KEYS, *LATER_KEYS)
# How a row's standard error was made. A study's rows have another `method`, which comes first.
ORIGIN_KEYS = ("method", "estimator")
LAST_KEYS = (*ORIGIN_KEYS, "imputed_share")
_plain_keys_of = itemgetter(*(key for key in ROW_KEYS if key not in ("domain", "baseline")))

_WHOLE_NUMBERS = {
    "stage",
    "change",
    "average",
    "n",
    "n_imputed",
    "failed_replicates",
    "runs",
    "truth_runs",
    "failed_runs",
}
_TEXT = {"variant", "flags", "quality", "agreement", *ORIGIN_KEYS, *ROW_KEYS} - _WHOLE_NUMBERS


def rows_to_frame(rows: list[Row]) -> pl.DataFrame:
    """Return the rows as in the CSV output. Each `by` column becomes a column `by_…`."""
    columns = []
    for key in rows[0]:
        values = [row[key] for row in rows]
        if key == "domain":
            columns += _domain_columns(values)
            continue
        if key == "baseline":
            values = [name_levels(levels) if levels else None for levels in values]
        elif key == "flags":
            values = [";".join(codes) or None for codes in values]
        columns.append(pl.Series(key, values, _type_of(key)))
    return pl.DataFrame(columns)


def _domain_columns(domains: list[dict[str, str]]) -> list[pl.Series]:
    names = dict.fromkeys(name for domain in domains for name in domain)
    return [
        pl.Series(f"by_{name}", [domain.get(name) for domain in domains], pl.String)
        for name in names
    ]


def _type_of(key: str) -> type[pl.DataType]:
    if key in _TEXT:
        return pl.String
    if key in _WHOLE_NUMBERS:
        return pl.Int64
    return pl.Float64


def in_order(row: Row, last: tuple[str, ...] = ()) -> Row:
    """Return a row with its keys in the order of the output. `last` names those that end it."""
    later = [
        key for key in (*LATER_KEYS, "p_value", "df_numerator", "quality", *last) if key in row
    ]
    earlier = [key for key in row if key not in later]
    return {key: row[key] for key in (*earlier, *later)}


def name_levels(levels: dict[str, str]) -> str:
    """Return a domain in words, such as `region=North, sex=F`."""
    return ", ".join(f"{name}={level}" for name, level in levels.items())


def name_row(row: Row) -> str:
    """Return a row's name in a warning, such as `mean of income (region=North)`."""
    name = row["name"] or f"{row['statistic']} of {row['variable'] or 'rows'}"
    if row["as"] == TEST:
        name += f" [test of {row['term']}]"
    elif row["term"] is not None:
        name += f" [{row['term']}]"
    details = []
    if row["domain"]:
        details.append(name_levels(row["domain"]))
    if row["baseline"]:
        details.append(f"against {name_levels(row['baseline'])}")
    if row["change"]:
        details.append(f"change over {counted(row['change'], 'wave')}")
    if row["average"]:
        details.append(f"average of {row['average']} waves")
    if row["where"]:
        details.append(f"where {row['where']}")
    return f"{name} ({' '.join(details)})" if details else name


def row_identity(row: Row) -> tuple[Any, ...]:
    """Return a value that is equal for two rows if, and only if, they estimate the same thing."""
    baseline = row["baseline"]
    levels = frozenset(row["domain"].items())
    baseline_levels = None if baseline is None else frozenset(baseline.items())
    return (levels, baseline_levels, *_plain_keys_of(row))


def finite(value: Any) -> Any:
    """Return None for a number that is NaN or infinite, which JSON cannot hold."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
