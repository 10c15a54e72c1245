"""Write a study's figures as the cells and tables of docs/methods/validation.md."""

import numpy as np
from study_results import RowsByMethod

_ERRORS_FOR_A_STAR = 3


def figure_cell(
    row: dict, paper: float | None = None, key: str = "relative_bias", paper_error: float = 0
) -> str:
    """Return our figure ± its Monte Carlo error, and then the paper's, all in percent.

    A star marks a difference of more than three errors, counting the paper's error too.
    """
    value = 100 * row[key]
    error = 100 * row[f"{key}_error"]
    if key == "rrmse":
        error = np.hypot(error, _rrmse_error_from_benchmark(row))

    number_format = "+.1f" if key == "relative_bias" else ".1f"
    text = f"{value:{number_format}} ± {error:.1f}"
    if paper is None:
        return text
    text += f" ({paper:{number_format}})"
    if abs(value - paper) > _ERRORS_FOR_A_STAR * np.hypot(error, paper_error):
        text += "\\*"
    return text


def _rrmse_error_from_benchmark(row: dict) -> float:
    """Return by how many points the benchmark's own error moves the RRMSE (the delta method)."""
    relative_error_of_benchmark = np.sqrt(2 / row["truth_runs"])
    slope = 100 * row["rrmse"] + 100 * row["relative_bias"] / row["rrmse"]
    return relative_error_of_benchmark * abs(slope)


def runs_cell(results: RowsByMethod) -> str:
    """Return a study's runs and truth runs. A dagger marks a benchmark from the control variate."""
    first_method = next(iter(results))
    row = results[first_method][0]
    text = f"{row['runs']:,} and {row['truth_runs']:,}"
    if row.get("has_control_variate"):
        text += "†"
    return text


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    """Return a table in Markdown."""
    rule = ["---"] * len(header)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, rule, *rows])
