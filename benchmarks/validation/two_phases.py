"""Print the variance's bias, and the coverage, in synthetic samples with several phases.

Usage: two_phases.py [WORDS] [RUNS]
With words, it runs the cases whose title has them.

Each run draws a new population of areas, households and persons, and its errors are measured from
that population's own values. The variable is correlated within areas and households. The first
phase takes all persons of 40 areas, which are the fraction f of all areas.
"""

import os
import sys
import zlib
from functools import partial
from typing import Any, NamedTuple

# The runs fill the cores already. This must be set before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl

import survboot
from survboot.parallel.runner import Runner

_RUNS = 1600
_REPLICATES = 50
_SAMPLED_AREAS = 40
_HOUSEHOLDS = 6  # in an area
_MOST_PERSONS = 5  # in a household
_FRACTION_BY_SCREEN = (0.3, 0.6)  # of the second phase, in its two strata
_RESPONSE_RATE = 0.6
_ID_OF = {"persons": "person", "households": "household", "areas": "area"}


class _Case(NamedTuple):
    """A design. `steps` holds each weighting step's kind, and what it keeps or drops as a whole."""

    title: str
    areas: int  # in the population
    steps: tuple[tuple[str, str], ...]
    names_units: bool = True  # whether a step of whole units has `per`
    imputation: str | None = None
    calibrated: bool = False


_OF_PERSONS = ("subsample", "persons")
_OF_HOUSEHOLDS = ("subsample", "households")
_PERSONS_RESPOND = ("nonresponse", "persons")
_CASES = (
    _Case("Persons, f = 0.02", 2000, (_OF_PERSONS,)),
    _Case("Persons, f = 0.8", 50, (_OF_PERSONS,)),
    _Case("Households, f = 0.02", 2000, (_OF_HOUSEHOLDS,)),
    _Case("Households, f = 0.8", 50, (_OF_HOUSEHOLDS,)),
    _Case("Areas, f = 0.8", 50, (("subsample", "areas"),)),
    _Case(
        "Households, then persons, then nonresponse and calibration, f = 0.8",
        50,
        (_OF_HOUSEHOLDS, _OF_PERSONS, _PERSONS_RESPOND),
        calibrated=True,
    ),
    _Case("Persons of a census, with mean imputation", 40, (_OF_PERSONS,), imputation="mean"),
    _Case(
        "No second phase: households refuse, without `per`, and then persons, in a census",
        40,
        (("nonresponse", "households"), _PERSONS_RESPOND),
        names_units=False,
    ),
)


class _FirstPhase(NamedTuple):
    """All persons of the sampled areas, and what is true of the population."""

    data: pl.DataFrame
    true_values: tuple[float, float]  # the total of y, and its mean among women
    persons_by_sex: dict[str, float]


def _first_phase(case: _Case, random: np.random.Generator) -> _FirstPhase:
    sizes = random.integers(1, _MOST_PERSONS + 1, case.areas * _HOUSEHOLDS)
    household = np.repeat(np.arange(len(sizes)), sizes)
    area = household // _HOUSEHOLDS
    is_female = random.random(len(household)) < 0.5
    of_area = 0.7 * random.normal(size=case.areas)[area]
    of_household = 2 * random.normal(size=len(sizes))[household]
    y = 4 + is_female + of_area + of_household + 2 * random.normal(size=len(household))

    # The areas are exchangeable, so the first ones are a simple random sample.
    sampled = np.flatnonzero(area < _SAMPLED_AREAS)
    columns = {
        "area": area[sampled],
        "household": household[sampled],
        "person": sampled,
        "sex": np.where(is_female[sampled], "F", "M"),
        "y": y[sampled],
    }
    persons_by_sex = {"F": float(is_female.sum()), "M": float((~is_female).sum())}
    return _FirstPhase(pl.DataFrame(columns), (y.sum(), y[is_female].mean()), persons_by_sex)


def _second_phase(
    unit: np.ndarray, y: np.ndarray, is_left: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Screen the units by a noisy measure of y, and draw a fixed share of each stratum.

    Return each row's stratum, and whether it is selected.
    """
    unit_means = np.bincount(unit, y) / np.bincount(unit)
    screen = unit_means + 2 * unit_means.std() * random.normal(size=len(unit_means))
    stratum = (screen > np.median(screen)).astype(int)
    selected = np.zeros(len(stratum), bool)
    for number, fraction in enumerate(_FRACTION_BY_SCREEN):
        candidates = np.flatnonzero((stratum == number) & (np.bincount(unit, is_left) > 0))
        selected[random.choice(candidates, round(fraction * len(candidates)), replace=False)] = True
    return stratum[unit], selected[unit]


def _survey(
    case: _Case, first_phase: _FirstPhase, random: np.random.Generator
) -> tuple[pl.DataFrame, dict]:
    """Return the data with each step's flags and with its gaps, and the design."""
    data = first_phase.data
    y = data["y"].to_numpy()
    is_left = np.ones(data.height, bool)
    weighting: list[dict] = []
    for number, (kind, units) in enumerate(case.steps):
        unit = data[_ID_OF[units]].to_numpy()
        flag = f"kept_{number}"
        if kind == "subsample":
            stratum, is_kept = _second_phase(unit, y, is_left, random)
            data = data.with_columns(pl.Series(f"screen_{number}", stratum))
            step = {"step": kind, "selected": flag, "strata": [f"screen_{number}"]}
        else:
            is_kept = (random.random(unit.max() + 1) < _RESPONSE_RATE)[unit]
            step = {"step": kind, "response": flag}
        if units != "persons" and case.names_units:
            step["per"] = _ID_OF[units]
        data = data.with_columns(pl.Series(flag, is_kept))
        weighting.append(step)
        is_left &= is_kept
    if case.calibrated:
        weighting.append({"step": "calibrate", "totals": {"sex": first_phase.persons_by_sex}})

    stages = [{"id": "area", "population": case.areas}]
    if not case.names_units:
        stages.append({"id": "household", "fraction": 1})
    design: dict[str, Any] = {
        "stages": stages,
        "weighting": weighting,
        "estimates": [
            {"statistic": "total", "of": "y"},
            {"statistic": "mean", "of": "y", "where": "sex = 'F'"},
        ],
    }
    if case.imputation:
        is_left &= random.random(data.height) < _RESPONSE_RATE
        design["impute"] = {"y": {"method": case.imputation, "classes": ["screen_0", "sex"]}}
    if case.imputation or any(kind == "nonresponse" for kind, _ in case.steps):
        design["variance"] = {"response_variance": "independent"}
    return data.with_columns(data["y"].set(pl.Series(~is_left), None)), design


def _one_run(case: _Case, number: int) -> np.ndarray:
    """Return the error, the variance estimate and whether the interval covers: 3 × results."""
    random = np.random.default_rng([zlib.crc32(case.title.encode()), number])
    first_phase = _first_phase(case, random)
    data, design = _survey(case, first_phase, random)
    rows = survboot.estimate(data, design, replicates=_REPLICATES, seed=number, jobs=1).rows
    figures = [
        (row["estimate"] - true, row["variance"], row["ci_lower"] <= true <= row["ci_upper"])
        for row, true in zip(rows, first_phase.true_values)
    ]
    return np.transpose(figures)


def main(words: str = "", runs: int = _RUNS) -> None:
    print(
        "| The later phase draws | Total: RB, % | Coverage, % | Women's mean: RB, % | Coverage, % |"
    )
    print("|---|---|---|---|---|")
    for case in _CASES:
        if words not in case.title:
            continue
        results = Runner().map(partial(_one_run, case), range(runs), processes=True)
        errors, variances, covered = np.stack([figures for _, figures in results], axis=1)

        squared_errors = errors**2
        true_variances = squared_errors.mean(0)
        ratios = variances.mean(0) / true_variances
        # The Monte Carlo error of a ratio of two means, by linearisation.
        spreads = (variances - ratios * squared_errors).std(0) / true_variances / np.sqrt(runs)
        cells = [
            f"{100 * (ratio - 1):+.1f} ± {100 * spread:.1f} | {100 * coverage:.1f}"
            for ratio, spread, coverage in zip(ratios, spreads, covered.mean(0))
        ]
        print(f"| {case.title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:2], *map(int, sys.argv[2:]))
