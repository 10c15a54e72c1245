"""Print the variance's bias and the coverage of calibration in many cells, some of them tiny.

Usage: calibration_cells.py [RUNS]

The population is synthetic: 48 cells of 200 firms and 12 of 28, of which an eighth is sampled. The
true variance comes from many further samples, by the estimator's closed form.
"""

import sys
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

import survboot
from survboot.parallel.runner import Runner

_RUNS = 150
_TRUTH_RUNS = 6000
_REPLICATES = 60
_FIRMS_BY_CELL = np.array([200] * 48 + [28] * 12)
_LARGE_CELLS = 48
_WEIGHT = 8
_LEAST_SAMPLED = 2  # A sample with fewer firms in some cell is drawn again.
_DOMAINS = ("all firms", "the cells of 25", "the cells of about 4")


class _Case(NamedTuple):
    title: str
    cells_are_strata: bool  # or else one simple random sample is drawn, with replacement
    bounds: tuple[float, float] | None = None
    rho: float | None = None


_CASES = (
    _Case("Ratio estimator, cells are strata", cells_are_strata=True),
    _Case("Cells cut across, and replicates leave some empty", cells_are_strata=False),
    _Case("The same with `bounds: [0.2, 3]`", cells_are_strata=False, bounds=(0.2, 3)),
    _Case("Cells cut across, with `rho: 0.3`", cells_are_strata=False, rho=0.3),
)


class _Population(NamedTuple):
    cell: np.ndarray
    vat: np.ndarray
    turnover: np.ndarray
    vat_by_cell: np.ndarray


@cache
def _population() -> _Population:
    random = np.random.default_rng(1)
    cell = np.repeat(np.arange(len(_FIRMS_BY_CELL)), _FIRMS_BY_CELL)
    vat = random.lognormal(4, 0.4, len(cell))
    slopes = random.uniform(0.8, 1.4, len(_FIRMS_BY_CELL))
    turnover = slopes[cell] * vat + 1.5 * np.sqrt(vat) * random.normal(size=len(cell))
    return _Population(cell, vat, turnover, np.bincount(cell, vat))


def _draw(case: _Case, random: np.random.Generator) -> np.ndarray:
    """Return the firms of a sample that has a solution."""
    population = _population()
    size = len(population.cell)
    if case.cells_are_strata:
        shuffled = np.argsort(population.cell + random.random(size))
        place_in_cell = np.arange(size) - np.searchsorted(population.cell, population.cell)
        return shuffled[place_in_cell < _FIRMS_BY_CELL[population.cell] // _WEIGHT]
    low, high = case.bounds or (0, np.inf)
    while True:
        firms = random.integers(size, size=size // _WEIGHT)
        cell = population.cell[firms]
        if np.bincount(cell, minlength=len(_FIRMS_BY_CELL)).min() >= _LEAST_SAMPLED:
            g = population.vat_by_cell / np.bincount(cell, _WEIGHT * population.vat[firms])
            if low < g.min() and g.max() < high:
                return firms


def _by_domain(by_cell: np.ndarray) -> np.ndarray:
    return np.array([by_cell.sum(), by_cell[:_LARGE_CELLS].sum(), by_cell[_LARGE_CELLS:].sum()])


def _errors(firms: np.ndarray) -> np.ndarray:
    """Return each domain's estimate less its true total."""
    population = _population()
    cell = population.cell[firms]
    slopes = np.bincount(cell, population.turnover[firms]) / np.bincount(
        cell, population.vat[firms]
    )
    true_totals = np.bincount(population.cell, population.turnover)
    return _by_domain(slopes * population.vat_by_cell - true_totals)


def _design(case: _Case) -> dict:
    totals = _population().vat_by_cell.tolist()
    rows = [{"cell": cell, "total": total} for cell, total in enumerate(totals)]
    margin = {"by": "cell", "of": "vat", "rows": rows}
    sampling: dict = {"stages": [{}], "weight": _WEIGHT}
    if case.cells_are_strata:
        sampling = {"stages": [{"strata": "cell", "population": "firms"}]}
    return sampling | {
        "weighting": {
            "step": "calibrate",
            "variance": "vat",
            "margins": margin,
            "bounds": case.bounds,
        },
        "estimates": [{"statistic": "total", "of": "turnover", "by": by} for by in ([], ["tiny"])],
        "variance": {"replicates": _REPLICATES, "rho": case.rho},
    }


def _one_run(case_and_number: tuple[_Case, int]) -> np.ndarray:
    """Return each domain's variance estimate, and whether its interval covers: 2 × domains."""
    case, number = case_and_number
    population = _population()
    firms = _draw(case, np.random.default_rng([2, number]))
    cell = population.cell[firms]
    data = pl.DataFrame(
        {
            "cell": cell,
            "tiny": cell >= _LARGE_CELLS,
            "firms": _FIRMS_BY_CELL[cell],
            "vat": population.vat[firms],
            "turnover": population.turnover[firms],
        }
    )
    rows = survboot.estimate(data, _design(case), seed=number, jobs=1).rows
    true_totals = _by_domain(np.bincount(population.cell, population.turnover))
    assert np.allclose([row["estimate"] for row in rows] - true_totals, _errors(firms))
    covers = [row["ci_lower"] <= true <= row["ci_upper"] for row, true in zip(rows, true_totals)]
    return np.array([[row["variance"] for row in rows], covers])


def _table_row(case: _Case, runs: int) -> str:
    random = np.random.default_rng(3)
    squares = np.array([_errors(_draw(case, random)) for _ in range(_TRUTH_RUNS)]) ** 2
    results = Runner().map(_one_run, [(case, number) for number in range(runs)])
    variances, covers = np.array([figures for _, figures in results]).swapaxes(0, 1)

    ratio = variances.mean(0) / squares.mean(0)
    relative_variance = sum(
        values.var(0) / values.mean(0) ** 2 / len(values) for values in (variances, squares)
    )
    errors = ratio * np.sqrt(relative_variance)
    cells = [
        f"{100 * (each - 1):+.0f} ± {100 * error:.0f}, {100 * coverage:.0f}%"
        for each, error, coverage in zip(ratio, errors, covers.mean(0))
    ]
    return f"| {case.title} | {' | '.join(cells)} |"


def main(runs: int) -> None:
    print(f"| Relative bias in %, and coverage | {' | '.join(_DOMAINS)} |")
    print("|---|---|---|---|")
    for case in _CASES:
        print(_table_row(case, runs), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else _RUNS)
