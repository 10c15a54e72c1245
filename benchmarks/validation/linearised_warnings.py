"""Study the limit of `thin_linearisation`, and the false alarms of `compare --methods`.

Usage: linearised_warnings.py [RUNS]

The first table calibrates samples of 120 to more and more variables. The second compares the two
methods for totals, whose SEs differ by chance alone, and counts the seeds that mark any.
"""

import sys

import numpy as np
import polars as pl

import survboot
from survboot.loading.design import load_design
from survboot.loading.survey import load_for_estimates
from survboot.parallel.runner import Runner
from survboot.results.methods_compared import compare_methods

_RUNS = 300
_TRUTH_RUNS = 20_000
_POPULATION = 12_000
_SAMPLE = 120
_COLUMNS = (4, 10, 20)  # of the calibration, the count among them
_DOMAINS = (1, 200)


def _thin_row(columns: int, runs: int) -> str:
    random = np.random.default_rng([1, columns])
    x = np.column_stack([np.ones(_POPULATION), random.normal(size=(_POPULATION, columns - 1))])
    y = x.sum(axis=1) + random.normal(size=_POPULATION)
    totals = x.sum(axis=0)

    def draw() -> np.ndarray:
        return random.choice(_POPULATION, _SAMPLE, replace=False)

    def error(rows: np.ndarray) -> float:
        """With an intercept, the calibrated total is the known totals times the coefficients."""
        return totals @ np.linalg.solve(x[rows].T @ x[rows], x[rows].T @ y[rows]) - y.sum()

    squares = np.array([error(draw()) for _ in range(_TRUTH_RUNS)]) ** 2
    names = [f"x{column}" for column in range(columns)]
    design = {
        "stages": [{"population": _POPULATION}],
        "weighting": {"step": "calibrate", "totals": dict(zip(names, totals.tolist()))},
        "estimates": {"statistic": "total", "of": "y"},
        "variance": {"method": "linearised"},
    }
    results = []
    for _ in range(runs):
        rows = draw()
        data = pl.DataFrame(x[rows], names, orient="row").with_columns(y=y[rows])
        (result,) = survboot.estimate(data, design).rows
        assert np.isclose(result["estimate"] - y.sum(), error(rows))
        results.append(result)

    variances = np.array([result["variance"] for result in results])
    ratio = variances.mean() / squares.mean()
    spread = sum(each.var() / each.mean() ** 2 / len(each) for each in (variances, squares))
    coverage = np.mean([each["ci_lower"] <= y.sum() <= each["ci_upper"] for each in results])
    warned = "yes" if "thin_linearisation" in results[0]["flags"] else "no"
    bias = f"{100 * (ratio - 1):+.0f} ± {100 * ratio * np.sqrt(spread):.0f}"
    return f"| {_SAMPLE // columns} | {bias} | {coverage:.0%} | {warned} |"


def _alarm_row(domains: int, runs: int) -> str:
    random = np.random.default_rng(2)
    size = 2000
    data = pl.DataFrame({"y": random.lognormal(size=size), "area": np.arange(size) % domains})
    design = {
        "stages": [{"fraction": 0.01}],
        "estimates": {"statistic": "total", "of": "y", "by": "area"},
    }
    alarms = 0
    for seed in range(runs):
        survey = load_for_estimates(load_design(design, replicates=100, seed=seed), data)
        rows = compare_methods(survey, Runner(jobs=1)).rows
        alarms += any(row["agreement"] == "differs" for row in rows)
    return f"| {domains} | {alarms} of {runs} |"


def main(runs: int) -> None:
    print("| Rows for each column | Relative bias in % | Coverage | Warned |")
    print("|---|---|---|---|")
    for columns in _COLUMNS:
        print(_thin_row(columns, runs), flush=True)
    print("\n| Results compared | Seeds with any `differs` |")
    print("|---|---|")
    for domains in _DOMAINS:
        print(_alarm_row(domains, runs), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else _RUNS)
