"""The derivatives of single imputation, held to central differences through the pipeline."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences, obstacles, task_of
from polars import col
from support import column, synthetic

import survboot
from survboot.imputation.method import ModelErrors
from survboot.variance.choice import choose_estimators
from survboot.variance.linearised.values import Linearisation

SAMPLE = synthetic(shape=(6, 4, 5))
DATA = SAMPLE.with_columns(
    patchy=pl.when(col("person") > 0).then(col("x")),
    filled=col("y").fill_null(3 * col("x")),
    has_y=col("y").is_not_null(),
    band=col("person") % 3,
)
STAGES = [{"id": "psu", "population": "N1"}, {"id": "ssu", "population": "N2"}]
MEAN = {"method": "mean"}
RATIO = {"method": "ratio", "predictors": ["x"]}
REGRESSION = {"method": "regression", "predictors": ["x", "sex", "u"]}
BY_Y = {"method": "regression", "predictors": ["u", "y", "sex"]}
BORROWING = {"classes": ["sex", "area"], "min_respondents": 9}


def design_of(impute, **keys):
    names = list(impute)
    requests = [
        {"statistic": "total", "of": names, "by": "psu", "margins": True},
        {"statistic": "ratio", "of": names[-1], "over": "x"},
    ]
    return {"stages": STAGES, "weight": "w", "impute": impute, "estimates": requests} | keys


IMPUTATIONS = {
    "mean": {"y": MEAN},
    "ratio": {"y": RATIO},
    "regression": {"y": REGRESSION},
    "hot deck": {"y": {"method": "hot-deck", "classes": ["sex"]}},
    "random regression": {"y": REGRESSION | {"method": "random-regression"}},
    "copy": {"y": {"method": "copy", "from": "x"}},
    "mean in classes that borrow": {"y": MEAN | BORROWING},
    "ratio in classes that borrow": {"y": RATIO | BORROWING},
    "a predictor that some classes do not use": {"y": REGRESSION | BORROWING},
    "three levels in each class": {
        "y": {
            "method": "regression",
            "predictors": ["band", "x"],
            "categorical": ["band"],
            "classes": ["sex"],
        }
    },
    "unweighted ratio": {"y": RATIO | {"fit_weights": "none", "classes": ["sex"]}},
    "unweighted regression": {"y": REGRESSION | {"fit_weights": "none"}},
    "the weight as a predictor": {"y": REGRESSION | {"fit_weights": "predictor"}},
    "fallback": {
        "y": {"method": "ratio", "predictors": ["patchy"], "fallback": [MEAN | BORROWING]}
    },
    "bounds": {"y": REGRESSION | {"bounds": [50, 70]}},
    "where": {"y": RATIO | {"where": "person < 4", "otherwise": 0}},
    "kept": {"filled": RATIO | {"response": "has_y", "existing": "keep"}},
    "kept beside bounds": {
        "filled": RATIO | {"response": "has_y", "existing": "keep", "bounds": [40, 70]}
    },
    "replaced": {"filled": RATIO | {"response": "has_y", "existing": "replace"}},
    "ratio to an imputed value": {
        "y": REGRESSION,
        "z": {"method": "ratio", "predictors": ["y"]} | BORROWING,
    },
    "regression on an imputed value": {"y": RATIO, "z": BY_Y | BORROWING},
    "drawn from a drawn value": {
        "y": {"method": "hot-deck"},
        "z": BY_Y | {"method": "random-regression"},
    },
    "copy of an imputed value": {"y": RATIO, "z": {"method": "copy", "from": "y"}},
    "a lower bound that moves": {"y": RATIO, "z": RATIO | {"bounds": ["y", None]}},
    "an upper bound that moves": {"z": RATIO, "y": MEAN | {"bounds": [None, "z"]}},
    "two rules with one imputed predictor": {
        "y": RATIO,
        "z": {"method": "regression", "predictors": ["patchy", "y"], "fallback": [BY_Y]},
    },
}


@pytest.mark.parametrize("name", IMPUTATIONS)
def test_z_equals_central_differences(name):
    assert_z_equals_differences(DATA, design_of(IMPUTATIONS[name]))


def households():
    """Each household has one x, y and z. Some lack y or z in all rows, and others in some."""
    unit = ["psu", "ssu"]
    data = synthetic(shape=(6, 8, 3)).filter((col("ssu") % 3 > 0) | (col("person") < 2))
    data = data.with_columns(col("x", "u", "sex", "y", "z").first().over(unit))
    return data.with_columns(pl.when(col("answered")).then(col("y", "z")).name.keep())


@pytest.mark.parametrize("fit_weights", ["survey", "none", "predictor"])
def test_one_value_for_each_unit(fit_weights):
    per_unit = {"per": "ssu", "fit_weights": fit_weights}
    impute = {"y": REGRESSION | per_unit | {"bounds": [50, 70]}, "z": BY_Y | per_unit}
    assert_z_equals_differences(households(), design_of(impute))


JUMPS = {
    "impute.z.classes: `yes` differs": {
        "yes": {"method": "copy", "from": "band"},
        "z": MEAN | {"classes": ["yes"]},
    },
    "impute.z.fallback[1].predictors: `yes` differs": {
        "yes": {"method": "copy", "from": "band"},
        "z": {
            "method": "ratio",
            "predictors": ["patchy"],
            "fallback": [{"method": "regression", "predictors": ["yes"], "categorical": ["yes"]}],
        },
    },
    "impute.z.where: `y` differs": {"y": RATIO, "z": MEAN | {"where": "y > 0", "otherwise": 0}},
    "impute.y: `cluster-mean`": {"y": {"method": "cluster-mean"}},
    "impute.y: each replicate must draw": {"y": {"method": "hot-deck", "bounds": [40, 70]}},
}


@pytest.mark.parametrize("start", JUMPS)
def test_a_jump_names_its_key(start):
    impute = JUMPS[start]
    requests = [{"statistic": "total", "of": list(impute)[-1]}]
    (obstacle,) = obstacles(DATA, design_of(impute, estimates=requests))
    assert obstacle.startswith(start)


CALIBRATION = [{"step": "calibrate", "totals": {"sex": {"F": 7000, "M": 7400}, "x": 300_000}}]


@pytest.mark.parametrize("fit_weights", ["survey", "none", "predictor"])
def test_after_a_calibration(fit_weights):
    """An unweighted fit moves with the factors, and a weighted one with the final weights."""
    keys = {"fit_weights": fit_weights}
    impute = {"y": REGRESSION | keys, "z": BY_Y | keys | {"per": "ssu"}}
    impute["y"] |= {"per": "ssu"}
    assert_z_equals_differences(households(), design_of(impute, weighting=CALIBRATION))


@pytest.mark.parametrize("fit_weights", ["survey", "none"])
def test_with_rows_that_lost_their_weight(fit_weights):
    """Under `per`, a row without weight may stand for its unit."""
    weighting = [{"step": "nonresponse", "response": "answered", "classes": ["sex"]}]
    data = households().with_columns(answered=(col("psu") + col("ssu") + col("person")) % 4 > 0)
    keys = {"fit_weights": fit_weights}
    impute = {"y": RATIO | keys | {"per": "ssu"}, "z": BY_Y | keys}
    assert_z_equals_differences(data, design_of(impute, weighting=weighting))


DERIVED = {
    "from an imputed value": ({"both": "y + z"}, {"y": RATIO, "both": REGRESSION}),
    "with rows that are not asked": (
        {"both": "y + z"},
        {"y": RATIO, "both": RATIO | {"where": "person < 4", "otherwise": 1}},
    ),
    "from the weights": (
        {"mean_x": {"statistic": "mean", "of": "x"}, "relative": "y / mean_x"},
        {"relative": RATIO | {"classes": ["sex"]}},
    ),
    "with no gap left": ({"both": "y + x"}, {"y": RATIO, "both": MEAN}),
}


@pytest.mark.parametrize("name", DERIVED)
def test_derived_and_then_imputed(name):
    derive, impute = DERIVED[name]
    assert_z_equals_differences(DATA, design_of(impute, derive=derive))


def test_derived_and_then_imputed_for_each_unit():
    impute = {"y": RATIO | {"per": "ssu"}, "both": REGRESSION | {"per": "ssu"}}
    assert_z_equals_differences(households(), design_of(impute, derive={"both": "y + z"}))


def test_ratio_imputation_under_simple_random_sampling_has_the_closed_form():
    """The mean is R x̄, with R = ȳᵣ/x̄ᵣ from the r respondents among n. With e = y − R x,

    v = (1 − f) [R² s²ₓ / n + 2 R (x̄/x̄ᵣ) Σ e x / (r (n − 1)) + (x̄/x̄ᵣ)² n Σ e² / (r² (n − 1))]
    """
    x, y = DATA["x"].to_numpy(), DATA["y"].to_numpy()
    answered = ~np.isnan(y)
    n, r = len(x), answered.sum()
    ratio = y[answered].sum() / x[answered].sum()
    e = (y - ratio * x)[answered]
    g = x.mean() / x[answered].mean()
    closed_form = (1 - n / 1000) * (
        ratio**2 * x.var(ddof=1) / n
        + 2 * ratio * g * (e @ x[answered]) / (r * (n - 1))
        + g**2 * n * (e @ e) / (r**2 * (n - 1))
    )
    design = {
        "stages": [{"population": 1000}],
        "impute": {"y": RATIO},
        "estimates": [{"statistic": "mean", "of": "y"}],
        "variance": {"method": "linearised"},
    }
    (row,) = survboot.estimate(DATA, design).rows
    assert row["method"] == "linearised"
    assert row["variance"] == pytest.approx(closed_form, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("first", ["ratio", "hot-deck"])
def test_the_damped_bootstrap_tends_to_the_linearised_se(first):
    """They differ by less than four Monte Carlo errors, which would not hide the imputation."""
    y = RATIO if first == "ratio" else {"method": first}
    requests = [{"statistic": "mean", "of": ["y", "z"]}]
    design = design_of({"y": y | {"classes": ["sex"]}, "z": BY_Y}, estimates=requests)
    data = synthetic(shape=(12, 3, 4))
    linearised = survboot.estimate(data, design | {"variance": {"method": "linearised"}})
    damped = survboot.estimate(data, design | {"variance": {"rho": 0.99, "replicates": 20_000}})
    assert {row["method"] for row in linearised.rows} == {"linearised"}

    se = column(linearised, "se")
    margin = 4 * column(damped, "se_error") * se
    assert (abs(column(damped, "se") - se) < margin).all()
    assert (abs(column(damped, "se_naive") - column(linearised, "se_naive")) < margin).all()
    assert (abs(column(linearised, "se_naive") - se) > 2 * margin).any()


@pytest.mark.parametrize("per", [{}, {"per": "ssu"}])
def test_the_derivatives_by_the_errors_give_the_error_of_imputing(per):
    """To first order, the imputed total less the complete one is Σ c ε, over all rules and rows."""
    noise = 1e-5
    data = households()
    unit = (data["psu"] * 8 + data["ssu"]).to_numpy()
    errors = noise * np.random.default_rng(0).normal(size=(3, unit.max() + 1))[:, unit]
    data = data.with_columns(y_error=errors[0], z_error=errors[1], q_error=errors[2])
    data = data.with_columns(true_y=3 * col("x") + col("y_error"))
    data = data.with_columns(true_z=2 + col("true_y") / 2 - col("u") + col("z_error"))
    data = data.with_columns(true_q=col("true_z") + col("q_error"))
    data = data.with_columns(
        y=col("true_y") + 0 * col("y"),
        z=col("true_z") + 0 * col("z"),
        q=pl.when(col("ssu") % 2 == 0).then(col("true_q")),
    )
    impute = {
        "y": RATIO | {"classes": ["sex", "psu"], "min_respondents": 3} | per,
        "z": BY_Y | {"bounds": [0, None]} | per,
        "q": {"method": "copy", "from": "z"} | per,
    }

    def totals_of(*names):
        return design_of(impute, estimates=[{"statistic": "total", "of": list(names)}])

    imputed, complete = column(survboot.estimate(data, totals_of("q", "true_q")), "estimate")
    task = task_of(data, totals_of("q"))
    (estimator,) = choose_estimators(task)
    (batch,) = Linearisation(task.survey, with_errors=True).batches(estimator)
    predicted = 0
    for step in batch.steps:
        (c,) = batch.at_final_ratios.slopes_by(ModelErrors(*step.methods), len(data)).dense()
        predicted += c @ task.survey.full_sample.columns.numbers(f"{step.name}_error", "")
    assert predicted == pytest.approx(imputed - complete, rel=100 * noise)
