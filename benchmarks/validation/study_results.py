"""Read the results that run_studies.py and true_variance.py keep in build/studies."""

import json

import numpy as np
from folders import RESULTS
from run_studies import TOKEN_TRUTH_RUNS

RowsByMethod = dict[str, list[dict]]


def read_results(study: str) -> RowsByMethod:
    """Return a study's result rows for each method, without the regressions' intercepts."""
    rows_by_method: RowsByMethod = {}
    for row in json.loads((RESULTS / f"{study}.json").read_text())["results"]:
        if row["term"] == "(Intercept)":
            continue
        if row["truth_runs"] == TOKEN_TRUTH_RUNS:
            row = against_control_variate(row, read_true_variance(study))
        rows_by_method.setdefault(row["method"], []).append(row)
    return rows_by_method


def read_true_variance(study: str) -> dict[str, float]:
    """Return a study's benchmark from the control variate, with its error and its runs."""
    return json.loads((RESULTS / f"{study}.truth.json").read_text())


def against_control_variate(row: dict, benchmark: dict[str, float]) -> dict:
    """Return the row with its relative bias and relative errors taken from this benchmark."""
    rescaling = row["true_variance"] / benchmark["variance"]
    ratio = row["mean_variance"] / benchmark["variance"]
    spread_of_ratios = rescaling * np.sqrt(row["rrmse"] ** 2 - row["relative_bias"] ** 2)
    error_from_runs = spread_of_ratios / np.sqrt(row["runs"] - 1)
    error_from_benchmark = ratio * benchmark["error"] / benchmark["variance"]

    changes = {
        "relative_bias": ratio - 1,
        "relative_bias_error": np.hypot(error_from_runs, error_from_benchmark),
        "truth_runs": benchmark["runs"],
        "has_control_variate": True,
    }
    for key, value in row.items():
        if key.startswith("relative_error_p"):
            changes[key] = rescaling * (1 + value) - 1
    return row | changes
