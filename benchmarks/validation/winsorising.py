"""Print how plain and winsorised totals behave in a skewed, stratified population of firms.

Usage: winsorising.py [RUNS]

A winsorised total is biased on purpose, so its interval is held against two values: the mean of
the estimates over all samples, and the population's total.
"""

import os
import sys
from functools import cache

# The runs fill the cores already. This must be set before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl

import survboot
from survboot.parallel.runner import Runner

_RUNS = 3000
_REPLICATES = 50
_FIRMS = np.array([6000, 2000, 500, 20])  # in each size class
_SAMPLED = np.array([100, 80, 60, 20])  # The largest firms are all taken.
_MEDIAN_VAT = np.array([100, 400, 1600, 10_000])
_SHARE_OF_OUTLIERS = 0.01
_SHARE_MISSING = 0.2
_L_VALUE = 30_000

_WINSORISE = {"predictor": "vat", "classes": "size_class", "l_value": _L_VALUE}
_TOTALS = {
    "turnover": "Plain",
    "winsorised": "Winsorised",
    "imputed_and_winsorised": "A fifth imputed by ratio, then winsorised",
}
_DESIGN = {
    "stages": [{"strata": "size_class", "id": "firm", "population": "firms"}],
    "impute": {"reported": {"method": "ratio", "predictors": "vat", "classes": "size_class"}},
    "derive": {
        "winsorised": {"winsorise": "turnover", **_WINSORISE},
        "imputed_and_winsorised": {"winsorise": "reported", **_WINSORISE},
    },
    "estimates": [{"statistic": "total", "of": list(_TOTALS)}],
}


@cache
def _population() -> pl.DataFrame:
    """Return the firms. A few have grown to many times the size that the register shows."""
    random = np.random.default_rng(1)
    size_class = np.repeat(np.arange(len(_FIRMS)), _FIRMS)
    count = len(size_class)
    vat = _MEDIAN_VAT[size_class] * random.lognormal(0, 0.4, count)
    has_grown = (random.random(count) < _SHARE_OF_OUTLIERS) & (_SAMPLED < _FIRMS)[size_class]
    growth = np.where(has_grown, random.lognormal(2, 0.6, count), 1)
    columns = {
        "firm": np.arange(count),
        "size_class": size_class,
        "firms": _FIRMS[size_class],
        "vat": vat,
        "turnover": vat * growth * random.lognormal(0, 0.4, count),
    }
    return pl.DataFrame(columns)


def _sample(seed: int) -> pl.DataFrame:
    """Return a stratified random sample. The firms that are all taken all respond."""
    random = np.random.default_rng([2, seed])
    starts = np.cumsum(_FIRMS) - _FIRMS
    rows = [
        start + random.choice(firms, sampled, replace=False)
        for start, firms, sampled in zip(starts, _FIRMS, _SAMPLED)
    ]
    sample = _population()[np.concatenate(rows)]
    is_missing = (random.random(sample.height) < _SHARE_MISSING) & np.repeat(
        _SAMPLED < _FIRMS, _SAMPLED
    )
    return sample.with_columns(reported=sample["turnover"].set(pl.Series(is_missing), None))


def _one_run(seed: int) -> list[list[float]]:
    """Return each total's estimate, its variance estimate and the ends of its interval."""
    results = survboot.estimate(_sample(seed), _DESIGN, replicates=_REPLICATES, seed=seed, jobs=1)
    keys = ("estimate", "variance", "ci_lower", "ci_upper")
    return [[row[key] for key in keys] for row in results.rows]


def _cells(figures: np.ndarray, true_total: float) -> list[str]:
    """Summarise one total's figures (runs × 4)."""
    estimates, variances, lower, upper = figures.T
    expectation = estimates.mean()
    squared_deviations = (estimates - expectation) ** 2
    true_variance = squared_deviations.mean()
    ratio = variances.mean() / true_variance
    # The Monte Carlo error of a ratio of two means, by linearisation.
    error = (variances - ratio * squared_deviations).std() / true_variance / np.sqrt(len(figures))
    root_mse = np.sqrt(np.mean((estimates - true_total) ** 2))
    coverages = [
        np.mean((lower <= value) & (value <= upper)) for value in (expectation, true_total)
    ]
    return [
        f"{100 * (expectation / true_total - 1):+.1f}",
        f"{100 * root_mse / true_total:.1f}",
        f"{100 * (ratio - 1):+.1f} ± {100 * error:.1f}",
        *(f"{100 * coverage:.1f}" for coverage in coverages),
    ]


def main(runs: int = _RUNS) -> None:
    seeds = range(1, runs + 1)
    figures = np.array([result for _, result in Runner().map(_one_run, seeds, processes=True)])
    true_total = _population()["turnover"].to_numpy().sum()
    print("| Total | Bias | Root MSE | RB of the variance | Covers its mean | Covers the truth |")
    print("|---|---|---|---|---|---|")
    for place, title in enumerate(_TOTALS.values()):
        print(f"| {title} | {' | '.join(_cells(figures[:, place], true_total))} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
