"""The derivatives of single imputation, held to central differences through the pipeline."""

import polars as pl
import pytest
from linearised import assert_z_equals_differences, obstacles
from polars import col
from support import synthetic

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
