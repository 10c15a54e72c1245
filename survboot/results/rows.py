"""Result rows: what identifies one, and many as a flat table."""

import math
from typing import Any

import polars as pl

from survboot.errors import counted

Row = dict[str, Any]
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
_WHOLE = (
    "stage",
    "change",
    "average",
    "n",
    "n_imputed",
    "failed_replicates",
    "runs",
    "truth_runs",
    "failed_runs",
)
_TEXT = ("variant", "method", *FIRST_KEYS[:-1], *LATER_KEYS[:-2], "flags", "quality")


def rows_to_frame(rows: list[Row]) -> pl.DataFrame:
    columns = []
    for key in rows[0]:
        values = [row[key] for row in rows]
        if key == "domain":
            names = dict.fromkeys(name for domain in values for name in domain)
            columns += [pl.Series(f"by_{n}", [d.get(n) for d in values], pl.String) for n in names]
            continue
        if key == "baseline":
            values = [value and name_levels(value) for value in values]
        elif key == "flags":
            values = [";".join(value) or None for value in values]
        kind = pl.String if key in _TEXT else pl.Int64 if key in _WHOLE else pl.Float64
        columns.append(pl.Series(key, values, kind))
    return pl.DataFrame(columns)


def in_order(row: Row) -> Row:
    last = [key for key in (*LATER_KEYS, "p_value", "df_numerator", "quality") if key in row]
    return {key: row[key] for key in (*(key for key in row if key not in last), *last)}


def name_levels(levels: dict[str, str]) -> str:
    return ", ".join(f"{name}={level}" for name, level in levels.items())


def name_row(row: Row) -> str:
    term = f" [{row['term']}]" if row["term"] is not None else ""
    place = [name_levels(row["domain"])] if row["domain"] else []
    place += [f"against {name_levels(row['baseline'])}"] if row["baseline"] else []
    place += [f"change over {counted(row['change'], 'wave')}"] if row["change"] else []
    place += [f"average of {row['average']} waves"] if row["average"] else []
    place += [f"where {row['where']}"] if row["where"] else []
    subject = row["name"] or f"{row['statistic']} of {row['variable'] or 'rows'}"
    return f"{subject}{term} ({' '.join(place)})" if place else subject + term


def row_identity(row: Row) -> tuple[Any, ...]:
    return tuple(frozenset(v.items()) if isinstance(v := row[key], dict) else v for key in ROW_KEYS)


def finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
