"""Print how the variance of prorated parts' totals behaves, at small and at large fractions.

Usage: prorating.py [SURVEYS]

Each survey has a population of its own, whose firms divide their costs into wages, goods and other
costs. Each of those parts is missing for three firms in ten. One file holds many surveys, which
are strata, imputation classes and domains, and so have nothing to do with each other.
"""

import os
import sys
from typing import Any, NamedTuple

# The runs fill the cores already. This must be set before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl

import survboot
from survboot.parallel.runner import Runner

_SURVEYS = 2000
_SURVEYS_IN_A_FILE = 50
_SAMPLED = 150
_REPLICATES = 50
_SHARE_MISSING = 0.3
_MEAN_SHARES = {"wages": 0.5, "goods": 0.35, "other": 0.15}
_PARTS = list(_MEAN_SHARES)


class _Case(NamedTuple):
    """A way to impute the parts, and the number of firms in each population."""

    impute: dict[str, Any]
    firms: int
    power: float = 1.5  # A part's variance grows as this power of the costs. `ratio` assumes 1.

    @property
    def imputed(self) -> list[str]:
        """The parts that have gaps."""
        together = self.impute["wages"].get("together", [])
        return [*self.impute, *together]


def _each(method: str, parts: list[str] = _PARTS) -> dict[str, Any]:
    return {part: {"method": method, "predictors": "costs", "classes": "survey"} for part in parts}


_ONE_DONOR = {
    "wages": {
        "method": "hot-deck",
        "classes": "survey",
        "together": _PARTS[1:],
        "scale_by": "costs",
    }
}
_CASES = {
    "Ratio, f = 0.02": _Case(_each("ratio"), 7500),
    "One scaled donor, f = 0.02": _Case(_ONE_DONOR, 7500),
    "`normal`, f = 0.02": _Case(_each("normal"), 7500),
    "Ratio, f = 0.75": _Case(_each("ratio"), 200),
    "Ratio, a census": _Case(_each("ratio"), _SAMPLED),
    "Ratio, a census, variance ∝ costs": _Case(_each("ratio"), _SAMPLED, power=1),
    "Ratio, `other` always observed, a census": _Case(_each("ratio", _PARTS[:2]), _SAMPLED),
    "One scaled donor, f = 0.75": _Case(_ONE_DONOR, 200),
}


def _one_survey(case: _Case, number: int) -> tuple[pl.DataFrame, np.ndarray]:
    """Return a simple random sample, and its population's totals of the parts."""
    random = np.random.default_rng([1, number])
    costs = random.lognormal(4, 0.6, case.firms)
    # Larger firms lie nearer to the mean shares.
    concentration = np.exp(2) * (costs / np.exp(4)) ** (2 - case.power)
    amounts = random.gamma(np.outer(concentration, list(_MEAN_SHARES.values())))
    parts = costs[:, None] * amounts / amounts.sum(axis=1, keepdims=True)

    columns = {"survey": number, "firms": case.firms, "costs": costs[:_SAMPLED]}
    for name, values in zip(_PARTS, parts[:_SAMPLED].T):
        is_missing = (random.random(_SAMPLED) < _SHARE_MISSING) & (name in case.imputed)
        columns[name] = pl.Series(np.where(is_missing, np.nan, values), nan_to_null=True)
    return pl.DataFrame(columns), parts.sum(axis=0)


def _one_file(task: tuple[str, int]) -> np.ndarray:
    """Return (surveys, parts, 4): the error, v₁, the whole variance, and whether it covers."""
    title, seed = task
    case = _CASES[title]
    numbers = range(seed * _SURVEYS_IN_A_FILE, (seed + 1) * _SURVEYS_IN_A_FILE)
    samples, totals = zip(*(_one_survey(case, number) for number in numbers))
    is_large = case.firms < 2 * _SAMPLED
    design = {
        "stages": [{"strata": "survey", "population": "firms"}],
        "impute": case.impute,
        "prorate": [{"parts": _PARTS, "total": "costs"}],
        "variance": {"response_variance": "independent" if is_large else "omit"},
        "estimates": [{"statistic": "total", "of": case.imputed, "by": "survey"}],
    }
    results = survboot.estimate(
        pl.concat(samples), design, replicates=_REPLICATES, seed=seed, jobs=1
    )
    figures = np.empty((len(numbers), len(case.imputed), 4))
    for row in results.rows:
        survey = numbers.index(int(row["domain"]["survey"]))
        part = _PARTS.index(row["variable"])
        truth = totals[survey][part]
        first = row["variance"] - (row["response_variance"] if is_large else 0)
        covers = row["ci_lower"] <= truth <= row["ci_upper"]
        figures[survey, part] = row["estimate"] - truth, first, row["variance"], covers
    return figures


def _cells(figures: np.ndarray) -> list[str]:
    """Summarise one part's figures (surveys × 4)."""
    errors, first, variances, covers = figures.T
    squared_deviations = (errors - errors.mean()) ** 2
    true_variance = squared_deviations.mean()
    ratio = variances.mean() / true_variance
    # The Monte Carlo error of a ratio of two means, by linearisation.
    error = (variances - ratio * squared_deviations).std() / true_variance / np.sqrt(len(figures))
    return [
        f"{100 * (first.mean() / true_variance - 1):+.0f}",
        f"{100 * (ratio - 1):+.1f} ± {100 * error:.1f}",
        f"{100 * covers.mean():.1f}",
    ]


def main(surveys: int = _SURVEYS) -> None:
    print("| Imputation | Part | RB of v₁ alone | RB of the variance | Coverage |")
    print("|---|---|---|---|---|")
    for title, case in _CASES.items():
        tasks = [(title, seed) for seed in range(surveys // _SURVEYS_IN_A_FILE)]
        figures = np.vstack([each for _, each in Runner().map(_one_file, tasks, processes=True)])
        for place, part in enumerate(case.imputed):
            print(f"| {title} | {part} | {' | '.join(_cells(figures[:, place]))} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
