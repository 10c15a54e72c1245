"""Print the variance's bias for deciles, and for incomes that are compared with an estimate.

Usage: derived_estimates.py [RUNS [TRUTH_RUNS]]
Each sample has 1,000 lognormal incomes from a synthetic population, 200 from each of five regions
of unequal size. The last column takes a simple random sample instead. Its equal weights put every
cut-off exactly at the edge of a row, which lowers the variance of the deciles' means.
"""

import os
import sys

# The runs fill the cores already. This must be set before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from cells import figure_cell, markdown_table

from survboot.parallel.runner import Runner
from survboot.simulation.study import load_study, run_study

_RUNS = 500
_TRUTH_RUNS = 2500
_REPLICATES = 50

_POPULATION = {
    "levels": [{"name": "person", "units": 200_000}],
    "variables": [
        {
            "names": "region",
            "distribution": "categorical",
            "probabilities": [0.1, 0.15, 0.2, 0.25, 0.3],
        },
        {"names": "ability", "mean": 0},
        {
            "names": "income",
            "distribution": "lognormal",
            "mean": 10,
            "variance": 0.25,
            "on": {"region": 0.15, "ability": 0.2},
        },
        {"names": "rent", "mean": 50, "variance": 25, "on": {"ability": 5}},
    ],
}
_DERIVE = {
    "decile": {"groups": 10, "of": "income"},
    "median": {"statistic": "median", "of": "income"},
    "relative": "income / median",
    "average": {"statistic": "mean", "of": "income"},
    "above": "CASE WHEN income > average THEN 1 ELSE 0 END",
}
_ESTIMATES = [
    {"statistic": "mean", "of": "income", "by": "decile"},
    {"statistic": "mean", "of": "rent", "where": "decile = 5"},
    {"statistic": "mean", "of": "relative"},
    {"statistic": "mean", "of": "above"},
]
_TITLES = [
    *(f"Mean income in decile {number}" for number in range(1, 11)),
    "Mean of another variable in decile 5",
    "Mean of income over the median",
    "Share above the mean",
]

# Each study's further keys, and the methods that it compares, by their columns' headings.
_COMPLETE = {"methods": {"Complete": {}, "Complete, `rho: 0.8`": {"rho": 0.8}}}
_IMPUTED = {
    "response": [{"variable": "income", "rate": 0.7}],
    "impute": {"income": {"method": "hot-deck", "classes": "region"}},
    "methods": {"30% by hot deck": {}, "The same, `variant: naive`": {"variant": "naive"}},
}
_EQUAL_WEIGHTS = {"stage": {"size": 1000}, "methods": {"Complete, equal weights": {}}}


def _rows_by_method(keys: dict, runs: int, truth_runs: int) -> dict[str, list[dict]]:
    study = {
        "population": _POPULATION,
        "sample": {"stages": [keys.get("stage", {"strata": "region", "size": 200})]},
        "response": keys.get("response", []),
        "design": {"derive": _DERIVE, "impute": keys.get("impute", {}), "estimates": _ESTIMATES},
        "methods": {
            name: settings | {"replicates": _REPLICATES}
            for name, settings in keys["methods"].items()
        },
        "runs": runs,
        "truth_runs": truth_runs,
    }
    rows: dict[str, list[dict]] = {}
    results = run_study(load_study(study), Runner())
    results.journal.remove()  # Or a later call would take these runs, even after the code changed.
    for row in results.rows:
        rows.setdefault(row["method"], []).append(row)
    return rows


def table(runs: int = _RUNS, truth_runs: int = _TRUTH_RUNS) -> str:
    """Run the studies. Each cell has the relative bias in percent, and then the coverage."""
    columns = {}
    for keys in (_COMPLETE, _IMPUTED, _EQUAL_WEIGHTS):
        for method, rows in _rows_by_method(keys, runs, truth_runs).items():
            columns[method] = [f"{figure_cell(row)}; {100 * row['coverage']:.0f}" for row in rows]
    lines = [list(cells) for cells in zip(_TITLES, *columns.values(), strict=True)]
    return markdown_table(["Result", *columns], lines)


if __name__ == "__main__":
    print(table(*map(int, sys.argv[1:])))
