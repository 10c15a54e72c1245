"""Print the bias of the linearised variance where the second component has no closed form.

Usage: second_component.py [SURVEYS [WORD]]

With a WORD, only the designs that have it in their title are run.

Each survey has a population of its own, with a take-all stratum of large firms. The bias is
measured against the mean squared error about that population's value. One file holds many surveys,
which are strata, classes and domains, and so share nothing but the correlations between rules.
"""

import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

# The runs fill the cores already. This must be set before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl

import survboot

_SURVEYS = 2000
_SURVEYS_IN_A_FILE = 50
_FIRMS = 700
_LARGE = 100  # All are taken.
_SAMPLED = 120  # Of the others.
_WAVES = 3
_MEAN_SHARES = {"wages": 0.5, "goods": 0.35, "other": 0.15}

Random = np.random.Generator
Columns = dict[str, np.ndarray]  # Each is waves × firms.


class _Case(NamedTuple):
    """The firms' values and which of them are missing, a design, and the statistic."""

    population: Callable[[Random, np.ndarray], tuple[Columns, Columns]]
    keys: dict[str, Any]
    of: str
    is_census: bool = False
    statistic: str = "total"


def _ratio(predictor: str, *fallback: dict[str, Any], **keys: Any) -> dict[str, Any]:
    rule = {"method": "ratio", "predictors": [predictor], "classes": ["survey"], **keys}
    return rule | {"fallback": list(fallback)} if fallback else rule


def _around(random: Random, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return random.gamma(mean**2 / variance, variance / mean)


def _panel(random: Random, size: np.ndarray, power: int = 1, undone: bool = False):
    """Each wave grows from the last. Some firms often fail to respond, and others seldom."""
    y = [size]
    for _ in range(_WAVES):
        base = size if undone else y[-1]
        y.append(_around(random, 1.03 * base, 0.5 * base * (base / 50) ** (power - 1)))
    is_missing = random.random((_WAVES, _FIRMS)) > random.beta(3, 1, _FIRMS)
    return {"y": np.array(y[1:])}, {"y": is_missing}


def _parts(random: Random, size: np.ndarray):
    """The costs are imputed from the register, and their parts from the costs and the register."""
    costs = _around(random, size, 0.5 * size)
    amounts = random.gamma(np.outer(np.sqrt(costs), list(_MEAN_SHARES.values())))
    parts = dict(zip(_MEAN_SHARES, (costs[:, None] * amounts / amounts.sum(1, keepdims=True)).T))
    columns = {name: values[None] for name, values in {"costs": costs, **parts}.items()}
    missing = {name: random.random((1, _FIRMS)) < 0.3 for name in parts}
    is_silent = random.random((1, _FIRMS)) < 0.1
    return columns, {"costs": is_silent} | {
        name: each | is_silent for name, each in missing.items()
    }


def _business(random: Random, size: np.ndarray):
    """A tenth of the firms are new to the register, and half of those have a value of last year."""
    turnover = _around(random, size, 0.5 * size)
    purchases = turnover * random.beta(0.3 * turnover + 1.2, 0.2 * turnover + 0.8)
    is_new = random.random(_FIRMS) < 0.1
    columns = {
        "vat": size,
        "last_year": _around(random, size, 0.2 * size),
        "employees": _around(random, size / 5, size / 50),
        "turnover": turnover,
        "purchases": purchases,
        "value_added": turnover - purchases,
    }
    missing = {
        "vat": is_new,
        "last_year": random.random(_FIRMS) < 0.5,
        "turnover": random.random(_FIRMS) < 0.25,
        "purchases": random.random(_FIRMS) < 0.3,
    }
    return tuple({name: each[None] for name, each in both.items()} for both in (columns, missing))


def _incomes(random: Random, size: np.ndarray):
    """They have nothing to do with the size, so a hot deck suits them."""
    return {"y": random.lognormal(3, 0.5, (1, _FIRMS))}, {"y": random.random((1, _FIRMS)) < 0.3}


def _gini(values: np.ndarray, axis: int) -> np.ndarray:
    count = values.shape[axis]
    ranks = 2 * np.arange(1, count + 1) - count - 1
    return np.sort(values, axis) @ ranks / (count * values.sum(axis))


_TRUE_VALUES: dict[str, Any] = {"total": np.sum, "median": np.median, "gini": _gini}
_HOT_DECK = {"impute": {"y": {"method": "hot-deck", "classes": ["survey"]}}}
_PANEL = {
    "waves": {"column": "wave"},
    "derive": {"last": {"previous": "y", "per": "firm", "values": "completed"}},
    "impute": {"y": _ratio("last", _ratio("register"))},
}
_PRORATED = {
    "impute": {"costs": _ratio("register")} | {part: _ratio("costs") for part in _MEAN_SHARES},
    "prorate": [{"parts": list(_MEAN_SHARES), "total": "costs"}],
}
_BY_REGISTER = {"impute": _PRORATED["impute"] | {"goods": _ratio("register")}}
_BUSINESS = {
    "impute": {
        "turnover": _ratio("vat", {"method": "copy", "from": "last_year"}, _ratio("employees")),
        "purchases": _ratio("turnover", bounds=[0, "turnover"]),
    },
    "derive": {"value_added": "turnover - purchases"},
}
_CELLS = ["survey", "stratum"]
_SUBSAMPLE = {"weighting": [{"step": "subsample", "selected": "is_kept", "strata": _CELLS}]}
_NONRESPONSE = {"weighting": [{"step": "nonresponse", "response": "is_kept", "classes": _CELLS}]}
_CASES = {
    "Panel": _Case(_panel, _PANEL, "y"),
    "Panel, shocks that are undone": _Case(partial(_panel, undone=True), _PANEL, "y"),
    "Panel, spread ∝ x": _Case(partial(_panel, power=2), _PANEL, "y"),
    "Prorated parts": _Case(_parts, _PRORATED, "wages"),
    "Prorated parts, one from the register": _Case(_parts, _PRORATED | _BY_REGISTER, "goods"),
    "Business chain": _Case(_business, _BUSINESS, "value_added"),
    "Business chain, a subsampled census": _Case(
        _business, _BUSINESS | _SUBSAMPLE, "value_added", is_census=True
    ),
    "Business chain, unit nonresponse": _Case(_business, _BUSINESS | _NONRESPONSE, "value_added"),
    "Hot deck, the median": _Case(_incomes, _HOT_DECK, "y", statistic="median"),
    "Hot deck, the Gini coefficient": _Case(_incomes, _HOT_DECK, "y", statistic="gini"),
}


class _Survey(NamedTuple):
    sample: pl.DataFrame
    known_totals: list[dict[str, Any]]  # Of the register, in each stratum.
    true_values: np.ndarray  # The whole population and the take-all stratum × waves.


def _one_survey(case: _Case, number: int) -> _Survey:
    random = np.random.default_rng([1, number])
    size = np.sort(random.lognormal(3.5, 0.7, _FIRMS))[::-1]
    columns, missing = case.population(random, size)
    values = columns[case.of]
    true_values = np.array(
        [_TRUE_VALUES[case.statistic](each, axis=1) for each in (values, values[:, :_LARGE])]
    )

    sampled = _FIRMS - _LARGE if case.is_census else _SAMPLED
    others = _LARGE + random.choice(_FIRMS - _LARGE, sampled, replace=False)
    firms = np.tile(np.append(np.arange(_LARGE), others), len(values))
    wave = np.repeat(np.arange(len(values)), _LARGE + sampled)
    is_large = firms < _LARGE
    stratum = np.where(is_large, "large", "small")
    sample = {
        "survey": number,
        "stratum": stratum,
        "firms": np.where(is_large, _LARGE, _FIRMS - _LARGE),
        "firm": firms,
        "wave": wave + 1,
        "register": size[firms],
        "is_kept": random.random(len(firms)) < 0.7,
    }
    for name in missing.keys() | (columns.keys() - case.keys.get("derive", {}).keys()):
        given = np.where(missing.get(name, False), np.nan, columns[name])
        sample[name] = pl.Series(given[wave, firms], nan_to_null=True)
    known = [
        {"survey": number, "stratum": "large", "total": size[:_LARGE].sum()},
        {"survey": number, "stratum": "small", "total": size[_LARGE:].sum()},
    ]
    return _Survey(pl.DataFrame(sample), known, true_values)


def _design(case: _Case, surveys: list[_Survey]) -> dict[str, Any]:
    request = {"statistic": case.statistic, "of": case.of, "by": ["survey"]}
    if "waves" in case.keys:
        request["change"] = 1
    known = [row for survey in surveys for row in survey.known_totals]
    margin = {"by": _CELLS, "of": "register", "rows": known}
    calibration = {"step": "calibrate", "variance": "register", "margins": [margin]}
    return case.keys | {
        "stages": [{"strata": _CELLS, "id": "firm", "population": "firms"}],
        "weighting": [*case.keys.get("weighting", []), calibration],
        "variance": {"method": "linearised", "response_variance": "independent"},
        "estimates": [request, request | {"where": "stratum = 'large'"}],
    }


def _one_file(case: _Case, numbers: range) -> Iterator[tuple[str, list[float]]]:
    """Yield each result's name, with its error, v₁, whole variance and whether it covers."""
    surveys = {number: _one_survey(case, number) for number in numbers}
    data = pl.concat([survey.sample for survey in surveys.values()], how="diagonal")
    for row in survboot.estimate(data, _design(case, list(surveys.values())), jobs=1).rows:
        if int(row["domain"].get("wave", _WAVES)) < _WAVES:
            continue
        assert row["method"] == "linearised"
        assert "response_variance_undefined" not in row["flags"]
        values = surveys[int(row["domain"]["survey"])].true_values[int(bool(row["where"]))]
        truth = values[-1] - values[-2] if row["change"] else values[-1]
        name = ("Change" if row["change"] else "Level") + (", take-all" if row["where"] else "")
        first = row["variance"] - row["response_variance"]
        covers = row["ci_lower"] <= truth <= row["ci_upper"]
        yield name, [row["estimate"] - truth, first, row["variance"], covers]


def _cells(figures: np.ndarray) -> list[str]:
    """Summarise one result's figures (surveys × 4)."""
    errors, first, variances, covers = figures.T
    true_variance = np.mean(errors**2)
    ratio = variances.mean() / true_variance
    # The Monte Carlo error of a ratio of two means, by linearisation.
    error = (variances - ratio * errors**2).std() / true_variance / np.sqrt(len(figures))
    return [
        f"{100 * (first.mean() / true_variance - 1):+.0f}",
        f"{100 * (ratio - 1):+.1f} ± {100 * error:.1f}",
        f"{100 * covers.mean():.1f}",
    ]


def main(surveys: int = _SURVEYS, word: str = "") -> None:
    print("| Design | Result | RB of v₁ alone, % | RB of v₁ + v₂, % | Coverage, % |")
    print("|---|---|---|---|---|")
    for title, case in _CASES.items():
        if word not in title:
            continue
        by_result: dict[str, list[list[float]]] = {}
        for start in range(0, surveys, _SURVEYS_IN_A_FILE):
            for name, figures in _one_file(case, range(start, start + _SURVEYS_IN_A_FILE)):
                by_result.setdefault(name, []).append(figures)
        for name, figures in by_result.items():
            print(f"| {title} | {name} | {' | '.join(_cells(np.array(figures)))} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:])
