"""Print the variance's bias and the coverage where imputation runs through three waves of firms.

Each wave is calibrated to the register. A gap takes its ratio to the firm's completed value of the
wave before, and a firm that is new takes its ratio to the register.

Usage: wave_to_wave.py [RUNS]
"""

import sys
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

import survboot
from survboot.parallel.runner import Runner

_RUNS = 2000
_REPLICATES = 50
_FIRMS = 50_000
_WAVES = 3
_SAMPLED = 300  # in each wave
_REPLACED = 60  # from one wave to the next

_BY_REGISTER = {"method": "ratio", "predictors": ["register"]}
# The table's rows, and their positions among the result rows.
_RESULT_ROWS = {"The third wave's total": 2, "Its change from the second": 4}


class _Population(NamedTuple):
    register: np.ndarray  # firms
    turnover: np.ndarray  # waves × firms


@cache
def _population() -> _Population:
    """Return the population. A firm's turnover grows at random from one wave to the next."""
    random = np.random.default_rng(1)
    register = random.gamma(3, 10, _FIRMS)
    level = register * random.gamma(10, 0.1, _FIRMS)
    growth = 1.02 * random.gamma(50, 0.02, (_WAVES, _FIRMS))
    return _Population(register, level * growth.cumprod(axis=0))


def _design() -> dict:
    population = _population()
    return {
        "waves": {"column": "wave", "panel": "rotation_group"},
        "stages": [{"id": "firm", "population": _FIRMS}],
        "weighting": [
            {"step": "calibrate", "totals": {"one": _FIRMS, "register": population.register.sum()}}
        ],
        "derive": {"last": {"previous": "turnover", "per": "firm", "values": "completed"}},
        "impute": {
            "turnover": {"method": "ratio", "predictors": ["last"], "fallback": [_BY_REGISTER]}
        },
        "estimates": [{"statistic": "total", "of": "turnover", "change": 1}],
    }


def _sample(seed: int) -> pl.DataFrame:
    """Return a sample in which 30% of the values are missing, and some firms often miss several."""
    random = np.random.default_rng(seed)
    population = _population()
    firms = random.choice(_FIRMS, _SAMPLED + _REPLACED * (_WAVES - 1), replace=False)
    response_probability = random.beta(2.1, 0.9, len(firms))  # the same in every wave
    waves = []
    for wave in range(_WAVES):
        places = _REPLACED * wave + np.arange(_SAMPLED)
        is_missing = pl.Series(random.random(_SAMPLED) > response_probability[places])
        columns = {
            "wave": wave + 1,
            "rotation_group": places // _REPLACED,
            "firm": firms[places],
            "one": 1,
            "register": population.register[firms[places]],
            "turnover": pl.Series(population.turnover[wave, firms[places]]).set(is_missing, None),
        }
        waves.append(pl.DataFrame(columns))
    return pl.concat(waves)


def _one_run(seed: int) -> list[list[float]]:
    """Return, for each result: the estimate, its variance, the naive SE and the interval's ends."""
    results = survboot.estimate(_sample(seed), _design(), replicates=_REPLICATES, seed=seed, jobs=1)
    keys = ("estimate", "variance", "se_naive", "ci_lower", "ci_upper")
    return [[results.rows[position][key] for key in keys] for position in _RESULT_ROWS.values()]


def _relative_bias(variances: np.ndarray, estimates: np.ndarray) -> str:
    """Return the bias in percent, with its Monte Carlo error as that of a ratio of two means."""
    squares = (estimates - estimates.mean()) ** 2
    ratio = variances.mean() / squares.mean()
    error = (variances - ratio * squares).std() / squares.mean() / np.sqrt(len(squares))
    return f"{100 * (ratio - 1):+.1f} ± {100 * error:.1f}"


def main(runs: int = _RUNS) -> None:
    seeds = range(1, runs + 1)
    figures = np.array([result for _, result in Runner().map(_one_run, seeds, processes=True)])
    totals = _population().turnover.sum(axis=1)
    true_values = (totals[-1], totals[-1] - totals[-2])

    print("| Result | Relative bias, % | Coverage, % | Relative bias of `se_naive`², % |")
    print("|---|---|---|---|")
    for title, true_value, of_runs in zip(_RESULT_ROWS, true_values, figures.transpose(1, 2, 0)):
        estimates, variances, naive_se, lower, upper = of_runs
        coverage = np.mean((lower <= true_value) & (true_value <= upper))
        bias = _relative_bias(variances, estimates)
        naive_bias = _relative_bias(naive_se**2, estimates)
        print(f"| {title} | {bias} | {100 * coverage:.1f} | {naive_bias} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
