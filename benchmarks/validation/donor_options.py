"""Print the variance's bias under `when_outside: draw` and under `scale_by`.

Usage: donor_options.py [RUNS [WORDS]]
With words, it runs only the settings whose title has them.
"""

import os
import sys
import zlib
from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

# The runs fill the cores already. This must be set before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl
from cells import figure_cell, markdown_table
from situations.common import MEAN, MEDIAN, TOTAL, make_design, with_gaps

import survboot
from survboot.parallel.runner import Runner

_RUNS = 2000
_REPLICATES = 50
_PSUS = 50
_ROWS_PER_PSU = 10
_FIRMS = 300
_SPREAD_OF_LOG_INCOME = 0.6
_WITHIN_BRACKETS = {"bounds": ["low", "high"], "when_outside": "draw"}


class _Trial(NamedTuple):
    """One sample with its design, and the true value of each result row."""

    data: pl.DataFrame
    design: dict
    true_values: list[float]


def _incomes(random: np.random.Generator, rule: dict, brackets: int) -> _Trial:
    """Draw incomes in PSUs, with unequal weights. Each gap has named its bracket.

    The brackets are equally likely, and the last is open. Under a single method the incomes are
    lognormal, and 20% to 40% are missing, more in the higher brackets. Under multiple imputation
    they are normal, and 30% are missing in every bracket.
    """
    psu = np.repeat(np.arange(_PSUS), _ROWS_PER_PSU)
    x = random.normal(size=len(psu))
    own = random.normal(size=len(psu))
    z = np.sqrt(0.05) * random.normal(size=_PSUS)[psu] + np.sqrt(0.3) * x + np.sqrt(0.65) * own
    inner_edges = [NormalDist().inv_cdf(number / brackets) for number in range(1, brackets)]
    edges = np.array([-20, *inner_edges, 20])
    bracket = np.searchsorted(edges, z) - 1

    if rule["method"] == "normal":
        income = with_gaps(random, z)
        true_values = [0.0, 0.0]
    else:
        share_missing = 0.2 + 0.2 * bracket / (brackets - 1)
        income = with_gaps(random, np.exp(_SPREAD_OF_LOG_INCOME * z), share_missing)
        edges = np.exp(_SPREAD_OF_LOG_INCOME * edges)
        true_values = [np.exp(_SPREAD_OF_LOG_INCOME**2 / 2), 1.0]
    columns = {"psu": psu, "w": random.uniform(50, 150, len(psu)), "x": x, "y": income}
    data = pl.DataFrame(columns | {"low": edges[bracket], "high": edges[bracket + 1]})
    sampling = {"stages": [{"id": "psu"}], "weight": "w"}
    design = make_design(sampling, [MEAN, MEDIAN], rule | _WITHIN_BRACKETS, replicates=_REPLICATES)
    return _Trial(data, design, true_values)


def _wages(random: np.random.Generator, rule: dict, is_census: bool = False) -> _Trial:
    """Draw firms whose wages are a share of their costs x. 30% of the wages are missing.

    In a census all the variance is the imputation's, and needs the second component. Each firm
    has also named the bracket of its wages, which is 25 wide.
    """
    costs = random.gamma(4, 25, _FIRMS)
    wages = costs * random.beta(2, 3, _FIRMS)
    low = 25 * np.floor(wages / 25)
    data = pl.DataFrame({"x": costs, "y": with_gaps(random, wages), "low": low, "high": low + 25})
    if not is_census:
        design = make_design({"stages": [{}], "weight": 1}, TOTAL, rule, replicates=_REPLICATES)
        return _Trial(data, design, [_FIRMS * 100 * 0.4])
    census = {"stages": [{"fraction": 1}]}
    variance = {"replicates": _REPLICATES, "response_variance": "independent"}
    return _Trial(data, make_design(census, TOTAL, rule, **variance), [wages.sum()])


_HOT_DECK = {"method": "hot-deck"}
_NEAREST = {"method": "nearest", "predictors": "x"}
_SCALED = {"scale_by": "x"}
_SETTINGS: dict[str, Callable[[np.random.Generator], _Trial]] = {
    "`hot-deck` in 5 brackets": partial(_incomes, rule=_HOT_DECK, brackets=5),
    "`hot-deck` in 60 brackets": partial(_incomes, rule=_HOT_DECK, brackets=60),
    "`nearest` in 5 brackets": partial(_incomes, rule=_NEAREST, brackets=5),
    "`normal` in 5 brackets": partial(
        _incomes, rule={"method": "normal", "predictors": "x"}, brackets=5
    ),
    "`hot-deck` with `scale_by`": partial(_wages, rule=_HOT_DECK | _SCALED),
    "`nearest` with `scale_by`": partial(_wages, rule=_NEAREST | _SCALED),
    "A census, `hot-deck` with `scale_by`": partial(
        _wages, rule=_HOT_DECK | _SCALED, is_census=True
    ),
    "A census, `hot-deck` with `scale_by` in brackets": partial(
        _wages, rule=_HOT_DECK | _SCALED | _WITHIN_BRACKETS, is_census=True
    ),
}


def _one_run(title: str, number: int) -> list[tuple[str, float, float, bool]]:
    """Return each result's statistic, error and variance, and whether its interval covers."""
    trial = _SETTINGS[title](np.random.default_rng([zlib.crc32(title.encode()), number]))
    rows = survboot.estimate(trial.data, trial.design, seed=number, jobs=1).rows
    outcomes = []
    for row, true_value in zip(rows, trial.true_values, strict=True):
        covers = row["ci_lower"] <= true_value <= row["ci_upper"]
        outcomes.append((row["statistic"], row["estimate"] - true_value, row["variance"], covers))
    return outcomes


def _figures(outcomes: tuple[tuple[str, float, float, bool], ...]) -> list[str]:
    """Return one result's cells. The Monte Carlo error of the relative bias is a ratio's."""
    statistics, errors, variances, covers = map(np.array, zip(*outcomes))
    squares = (errors - errors.mean()) ** 2
    ratio = variances.mean() / squares.mean()
    error = np.std(variances - ratio * squares) / squares.mean() / np.sqrt(len(errors))
    bias = figure_cell({"relative_bias": ratio - 1, "relative_bias_error": error})
    return [str(statistics[0]), bias, f"{100 * covers.mean():.1f}"]


def table(runs: int = _RUNS, words: str = "") -> str:
    """Run the settings whose title has the words, and return their table."""
    rows = []
    for title in _SETTINGS:
        if words in title:
            by_run = dict(Runner().map(partial(_one_run, title), range(runs), processes=True))
            rows += [[title, *_figures(outcomes)] for outcomes in zip(*by_run.values())]
    return markdown_table(["Imputation", "Statistic", "Relative bias", "Coverage"], rows)


if __name__ == "__main__":
    print(table(int(sys.argv[1]) if sys.argv[1:] else _RUNS, " ".join(sys.argv[2:])), end="")
