"""The same tables from Parquet, SPSS, Stata and SAS files: a long one, and a wide one.

Run as a script, it writes the files. `file_formats` gives the cases to `run.py`, and so keeps to
the standard library.
"""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from cases import WORK_FOLDER, Case, CaseGroup
from measure import HERE, THIS_CHECKOUT

if TYPE_CHECKING:
    import polars as pl

# For each table: its rows, and its further questions, which the design does not use.
_SHAPES = {"long": (500_000, 0), "wide": (50_000, 400)}
_FORMATS = {
    "parquet": "Parquet",
    "sav": "SPSS",
    "compressed.sav": "SPSS, compressed",
    "zsav": "SPSS, `.zsav`",
    "dta": "Stata",
    "xpt": "SAS, `.xpt`",
    "sas7bdat": "SAS, `.sas7bdat`",
    "compressed.sas7bdat": "SAS, compressed",
}
_REGIONS = ["North", "South", "Île-de-France", "Třebíč", "Ελλάδα"]
_ROWS_PER_PSU = 50
_REFUSED = -9  # SPSS declares this code as missing. Elsewhere a refusal is a plain missing value.
_REPLICATES = 20  # so few that the run is mostly reading

_DESIGN = {
    "stages": [{"strata": "stratum", "id": "psu"}, {"id": "person"}],
    "weight": "weight",
    "estimates": [
        {"statistic": "mean", "of": "income", "by": "region", "where": "income IS NOT NULL"},
        {"statistic": "total", "of": "hours", "by": "status", "where": "visited IS NOT NULL"},
    ],
}


def _path(shape: str, suffix: str) -> Path:
    return WORK_FOLDER / f"formats-{shape}.{suffix}"


def _table(n_rows: int, n_questions: int) -> "pl.DataFrame":
    """Return numbers, codes, text and dates. One further question in ten asks for an amount."""
    import numpy as np
    import polars as pl

    random = np.random.default_rng(1)
    psu = np.arange(n_rows) // _ROWS_PER_PSU
    income = random.lognormal(10, 0.6, n_rows).round(2)
    columns = {
        "stratum": psu // 20,
        "psu": psu,
        "person": [f"P{row:09}" for row in range(n_rows)],
        "weight": random.uniform(50, 150, n_rows),
        "region": random.choice(_REGIONS, n_rows),
        "status": random.integers(1, 4, n_rows),
        "hours": random.integers(0, 60, n_rows),
        "income": pl.Series(income).set(pl.Series(random.random(n_rows) < 0.1), None),
        "visited": np.datetime64("2025-01-01") + random.integers(0, 365, n_rows),
    }
    for number in range(n_questions):
        is_amount = number % 10 == 0
        answers = random.gamma(2, 500, n_rows) if is_amount else random.integers(1, 6, n_rows)
        columns[f"q{number}"] = answers
    # The design's columns lie scattered among the others.
    return pl.DataFrame(columns).select(random.permutation(list(columns)).tolist())


def write_files() -> None:
    """Write each table in each format."""
    import pyreadstat

    WORK_FOLDER.mkdir(parents=True, exist_ok=True)
    labels = {"variable_value_labels": {"status": {1: "Employé", 2: "Chômeur", 3: "Inactif"}}}
    spss = labels | {"missing_ranges": {"income": [_REFUSED]}}
    for shape, size in _SHAPES.items():
        table = _table(*size)
        coded = table.with_columns(table["income"].fill_null(_REFUSED))
        pyreadstat.write_sav(coded, _path(shape, "sav"), **spss)
        pyreadstat.write_sav(coded, _path(shape, "compressed.sav"), row_compress=True, **spss)
        pyreadstat.write_sav(coded, _path(shape, "zsav"), compress=True, **spss)
        pyreadstat.write_dta(table, _path(shape, "dta"), **labels)
        pyreadstat.write_xport(table, _path(shape, "xpt"))
        pyreadstat.write_sas7bdat(table, _path(shape, "sas7bdat"))
        pyreadstat.write_sas7bdat(table, _path(shape, "compressed.sas7bdat"), row_compress=True)
        table.write_parquet(_path(shape, "parquet"))


def file_formats() -> list[CaseGroup]:
    """Return for each table the run from Parquet, and then those from the other formats."""
    if not _path("wide", "parquet").exists():  # This is written last.
        # In a process of its own, or its memory would count in that of every later command.
        THIS_CHECKOUT.python(HERE / "file_formats.py").run()
    design = WORK_FOLDER / "formats.yaml"
    design.write_text(json.dumps(_DESIGN))
    options = ["-q", "--design", design, "--replicates", _REPLICATES]
    groups = []
    for shape in _SHAPES:
        cases = [
            Case(f"{shape}, {title}", ["estimate", _path(shape, suffix), *options])
            for suffix, title in _FORMATS.items()
        ]
        groups.append(CaseGroup(cases))
    return groups


if __name__ == "__main__":
    write_files()
