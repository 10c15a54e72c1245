"""Synthetic situations in which a standard error or an interval can be wrong in silence.

`CASES` lists the rows of their table in docs/methods/validation.md. The other modules draw the
samples. Their figures depend on the order of the random draws, so moving a draw changes them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from situations import awkward_values, imputation, supplied_weights, weighting
from situations.common import MEAN, MEDIAN, Situation


@dataclass(frozen=True)
class Case:
    """A situation with its number of runs, and the code of the warning to count, if any.

    The title also seeds the samples, so a new title gives new figures.
    """

    title: str
    draw: Callable[[np.random.Generator], Situation]
    runs: int
    warning: str | None = None


def _sound_model(name: str, method: str, categorical: bool = False) -> Case:
    draw = partial(imputation.sound_model, method=method, categorical=categorical)
    return Case(f"Sound: three requests under {name}", draw, runs=500, warning="model_omits")


CASES = [
    Case(
        "A correlation after a hot deck",
        imputation.correlation_after_hot_deck,
        runs=300,
        warning="model_omits",
    ),
    Case(
        "A domain difference after a hot deck",
        imputation.difference_after_hot_deck,
        runs=300,
        warning="model_omits",
    ),
    _sound_model("hot-deck", method="hot-deck"),
    _sound_model("categories", method="hot-deck", categorical=True),
    _sound_model("regression", method="regression"),
    _sound_model("ratio", method="ratio"),
    _sound_model("nearest", method="nearest"),
    _sound_model("normal", method="normal"),
    Case(
        "Take-all class under `ratio`, constant spread",
        partial(imputation.take_all_class, spread_power=0),
        runs=2000,
    ),
    Case(
        "The same, spread ∝ x",
        partial(imputation.take_all_class, spread_power=1),
        runs=2000,
    ),
    Case(
        "The same under `mean`, 6 times the others' spread",
        partial(imputation.take_all_class, spread_power=0, method="mean"),
        runs=2000,
    ),
    Case(
        "Calibration stands in for nonresponse",
        weighting.calibration_for_nonresponse,
        runs=2000,
    ),
    Case(
        "Whole households refuse",
        partial(weighting.units_refuse, members=3, sampled_members=3),
        runs=2000,
    ),
    Case(
        "Whole clusters refuse, which are subsampled",
        partial(weighting.units_refuse, members=20, sampled_members=4),
        runs=2000,
    ),
    Case(
        "`omit`, with clustered response",
        imputation.clustered_response,
        runs=500,
        warning="response_variance_omitted",
    ),
    Case(
        "4 respondents for each coefficient",
        imputation.thin_regression,
        runs=500,
        warning="thin_model",
    ),
    Case(
        "The same, `rho: 0.3`",
        partial(imputation.thin_regression, rho=0.3),
        runs=2000,
        warning="thin_model",
    ),
    Case(
        "6 rows for each calibration column",
        weighting.thin_calibration,
        runs=500,
        warning="thin_model",
    ),
    Case(
        "The same rows, `rho: 0.3`",
        partial(weighting.thin_calibration, rho=0.3),
        runs=2000,
        warning="thin_model",
    ),
    Case(
        "Tight `bounds`, a mean",
        partial(weighting.bounded_calibration, bounds=[0.85, 1.15]),
        runs=1000,
        warning="damped",
    ),
    Case(
        "`weight_bounds`, a mean",
        partial(weighting.bounded_calibration, weight_bounds=[7, 13]),
        runs=1000,
        warning="damped",
    ),
    Case(
        "`rho: 0.5`, a median",
        partial(imputation.damped_replicates, estimate=MEDIAN, method=None, rho=0.5),
        runs=1000,
    ),
    Case(
        "`rho: 0.5`, a mean under `nearest`",
        partial(imputation.damped_replicates, estimate=MEAN, method="nearest", rho=0.5),
        runs=1000,
    ),
    Case(
        "`rho: 0.5`, a mean under `normal`",
        partial(imputation.damped_replicates, estimate=MEAN, method="normal", rho=0.5),
        runs=1000,
    ),
    Case("`pmm` with informative weights", imputation.informative_weights, runs=1000),
    Case("`corrected` with M = 2", imputation.two_imputations, runs=2000),
    Case("A small domain under supplied weights", supplied_weights.small_domain, runs=1000),
    Case(
        "Supplied weights of another type",
        supplied_weights.wrongly_declared,
        runs=500,
        warning="supplied_type",
    ),
    Case(
        "Sound: supplied weights of six types",
        supplied_weights.rightly_declared,
        runs=500,
        warning="supplied_type",
    ),
    Case(
        "A median of heaped values",
        partial(awkward_values.heaped_median, step=500, share=0.9),
        runs=1000,
        warning="heaped_quantile",
    ),
    Case(
        "Sound: a median of values rounded to 10",
        partial(awkward_values.heaped_median, step=10, share=1),
        runs=500,
        warning="heaped_quantile",
    ),
    Case("A mean of very skewed values", awkward_values.skewed_mean, runs=500, warning="skewed"),
]
