"""The derivatives of `previous` and of chained waves, held to central differences."""

import numpy as np
import pytest
from chained_panel import BY_REGISTER, LAST_Y, WAVES, panel, previous, ratio_to, totals_of
from linearised import assert_z_equals_differences, obstacles, task_of
from polars import col
from support import column

import survboot
from survboot.imputation.method import ModelErrors
from survboot.variance.choice import choose_estimators
from survboot.variance.linearised.values import Linearisation

DATA = panel(firms=45)
CHAINED = ratio_to("last_y", BY_REGISTER)
DESIGN = {
    "waves": {"column": "wave"},
    "stages": [{"id": "group"}, {"id": "firm"}],
    "weight": "w",
    "weighting": [{"step": "calibrate", "totals": {"trade": {"A": 200, "B": 220}}}],
    "derive": {"last_y": LAST_Y},
    "impute": {"y": CHAINED},
} | totals_of("y")
CHANGES = {
    "a ratio to the wave before": {},
    "unweighted, in classes": {
        "impute": {"y": CHAINED | {"classes": ["trade"], "fit_weights": "none"}}
    },
    "carried forward": {
        "impute": {"y": {"method": "copy", "from": "last_y", "fallback": [BY_REGISTER]}}
    },
    "prorated in each wave": {
        "derive": {"last_y": LAST_Y, "whole": "6 * x"},
        "impute": {"y": CHAINED, "z": BY_REGISTER},
        "prorate": [{"parts": ["y", "z"], "total": "whole"}],
    },
    "two lags": {
        "derive": {"last_y": LAST_Y, "older": previous("y", lag=2)},
        "impute": {
            "y": CHAINED | {"fallback": [{"method": "ratio", "predictors": ["older"]}, BY_REGISTER]}
        },
    },
    "two variables that feed each other": {
        "derive": {"last_y": previous("y + sqrt(z)")},
        "impute": {"y": CHAINED, "z": {"method": "regression", "predictors": ["y", "x"]}},
    }
    | totals_of("y", "z"),
    "a predictor that is imputed before the chain": {
        "impute": {"z": BY_REGISTER, "y": ratio_to("last_y", {**BY_REGISTER, "predictors": ["z"]})}
    },
    "a bound from the wave before": {
        "derive": {"last_y": LAST_Y, "cap": "coalesce(1.1 * last_y, 1000)"},
        "impute": {"y": BY_REGISTER | {"bounds": [0, "cap"]}},
    },
    "a change that is derived afterwards": {
        "derive": {"last_y": LAST_Y, "growth": "y - coalesce(last_y, x)"},
    }
    | totals_of("growth"),
    "previous without a chain": {
        "derive": {"last_y": previous("y * y"), "before": "coalesce(last_y, 0)"},
        "impute": {"y": BY_REGISTER},
    }
    | totals_of("before"),
    "a running total": {
        "derive": {"so_far": "y + coalesce(before, 0)", "before": previous("so_far")},
        "impute": {"y": BY_REGISTER},
    }
    | totals_of("so_far"),
    "a chain that uses the weights": {
        "derive": {
            "mean_x": {"statistic": "mean", "of": "x"},
            "so_far": "y / mean_x + coalesce(before, 0)",
            "before": previous("so_far"),
            "last_y": previous("y + so_far"),
        },
    }
    | totals_of("so_far"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_z_equals_central_differences(name):
    assert_z_equals_differences(DATA, DESIGN | CHANGES[name])


def test_a_first_wave_without_gaps():
    data = DATA.filter((col("wave") > 1) | col("y").is_not_null())
    assert_z_equals_differences(data, DESIGN)


def test_a_class_from_the_wave_before_is_a_jump():
    changes = {
        "derive": {"last_z": previous("z")},
        "impute": {
            "z": {"method": "copy", "from": "group"},
            "y": BY_REGISTER | {"classes": ["last_z"], "fallback": [BY_REGISTER]},
        },
    }
    (obstacle,) = obstacles(DATA, DESIGN | changes)
    assert obstacle.startswith("impute.y.classes: `last_z` differs")


def test_the_derivatives_by_the_errors_give_the_error_of_imputing():
    """To first order, the imputed total less the complete one is Σ c ε, over all rules and rows."""
    noise = 1e-6
    growth = 1.1
    rng = np.random.default_rng(0)
    exact = DATA["x"] * growth ** DATA["wave"]
    complete = DATA.with_columns(true=exact * (1 + noise * rng.normal(size=len(DATA))))
    earlier = complete.select("firm", col("wave") + 1, last_true="true")
    complete = complete.join(earlier, on=["firm", "wave"], how="left", maintain_order="left")
    data = complete.with_columns(
        y=col("true") + 0 * col("y"),
        last_y_error=(col("true") - growth * col("last_true")).fill_null(0),
        x_error=col("true") - exact,
    )
    estimates = column(survboot.estimate(data, DESIGN | totals_of("y", "true")), "estimate")

    task = task_of(data, DESIGN)
    (estimator,) = choose_estimators(task)
    (batch,) = Linearisation(task.survey, with_errors=True).batches(estimator)
    (chained,) = batch.steps
    predicted = np.zeros(WAVES)
    for step, rows in chained.imputations_by_wave():
        for method in step.methods:
            (predictor,) = method.predictors.variables
            errors = task.survey.full_sample.columns.numbers(f"{predictor}_error", "")[rows]
            c = batch.at_final_ratios.slopes_by(ModelErrors(method), len(rows)).dense()
            predicted += c @ errors
    assert predicted == pytest.approx(estimates[:WAVES] - estimates[WAVES:], rel=100 * noise)
