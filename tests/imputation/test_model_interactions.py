"""An imputation or propensity model with an interaction is the model with the derived product."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences
from numpy.testing import assert_allclose
from support import call, codes, column, refusal, saved, synthetic

import survboot

DATA = synthetic((10, 3, 10)).with_columns(web=pl.col("person") % 3 == 0)
SAMPLE = {"stages": [{"id": "psu"}], "weight": "w", "variance": {"replicates": 20}}
CROSSED = {"predictors": ["x", "u", "sex"], "interactions": [["x", "u"], ["sex", "x"]]}
DERIVED = {"predictors": ["x", "u", "sex", "xu", "mx"]}
PRODUCTS = {"xu": "x * u", "mx": "CASE WHEN sex = 'M' THEN x ELSE 0 END"}


def design_of(of, variance=None, **keys):
    estimates = [{"statistic": statistic, "of": of, "by": "sex"} for statistic in ("mean", "sd")]
    return (
        SAMPLE | {"estimates": estimates, "variance": SAMPLE["variance"] | (variance or {})} | keys
    )


def assert_same(crossed, derived, data=DATA):
    first, second = (survboot.estimate(data, design) for design in (crossed, derived))
    for key in ("estimate", "se"):
        assert np.isfinite(column(first, key)).all()
        assert_allclose(column(first, key), column(second, key), rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "method", "variance"),
    [
        ("y", "regression", {}),
        ("y", "regression", {"method": "linearised"}),
        ("y", "random-regression", {}),
        ("y", "normal", {}),
        ("y", "pmm", {}),
        ("yes", "logistic", {}),
    ],
)
def test_imputation_on_complete_parts(name, method, variance):
    crossed = design_of(name, variance, impute={name: {"method": method, **CROSSED}})
    derived = design_of(name, variance, impute={name: {"method": method, **DERIVED}})
    assert_same(crossed, derived | {"derive": PRODUCTS})


def test_a_fallback_rule():
    first = {"method": "ratio", "predictors": "z"}
    crossed = design_of(
        "y", impute={"y": first | {"fallback": {"method": "regression", **CROSSED}}}
    )
    derived = design_of(
        "y", impute={"y": first | {"fallback": {"method": "regression", **DERIVED}}}
    )
    assert_same(crossed, derived | {"derive": PRODUCTS})


@pytest.mark.parametrize(
    ("method", "variance"),
    [("regression", {}), ("regression", {"method": "linearised"}), ("normal", {})],
)
def test_imputation_on_an_imputed_part(method, variance):
    """Under `normal`, each variable predicts the other, in chained equations."""
    of_z = {"method": method, "predictors": ["x", "y"] if method == "normal" else ["x", "sex"]}
    crossed = {"method": method, "predictors": ["z", "u"], "interactions": [["z", "u"]]}
    derived = {"method": method, "predictors": ["z", "u", "zu"]}
    assert_same(
        design_of("y", variance, impute={"z": of_z, "y": crossed}),
        design_of("y", variance, impute={"z": of_z, "y": derived}, derive={"zu": "z * u"}),
    )


def test_derivatives_by_two_imputed_parts():
    crossed = {"predictors": ["z", "yes", "sex"], "interactions": [["z", "yes"], ["sex", "z"]]}
    impute = {
        "z": {"method": "regression", "predictors": "x"},
        "yes": {"method": "regression", "predictors": "u"},
        "y": {"method": "regression", "classes": "web", **crossed},
    }
    assert_z_equals_differences(DATA.head(180), design_of("y", impute=impute))


def test_waves_whose_levels_come_up_in_another_order():
    waves = pl.concat([DATA.with_columns(wave=1), DATA.reverse().with_columns(wave=2)])
    waves = waves.with_columns(
        sex=pl.when(pl.col("wave") == 2)
        .then(pl.col("sex").replace({"F": "M", "M": "F"}))
        .otherwise("sex")
    )
    stages = [{"id": "psu"}, {"id": "ssu"}, {"id": "person"}]
    keys = {"waves": {"column": "wave"}, "stages": stages, "variance": {"draws_version": 2}}
    crossed = design_of("y", impute={"y": {"method": "regression", **CROSSED}}, **keys)
    derived = design_of("y", impute={"y": {"method": "regression", **DERIVED}}, **keys)
    assert_same(crossed, derived | {"derive": PRODUCTS}, waves)


@pytest.mark.parametrize("method", ["rescaled", "linearised"])
@pytest.mark.parametrize(
    "step",
    [{"step": "nonresponse", "response": "answered"}, {"step": "blend", "convenience": "web"}],
    ids=["nonresponse", "blend"],
)
def test_propensity_models(step, method):
    crossed = design_of("x", {"method": method}, weighting=[step | CROSSED])
    derived = design_of("x", {"method": method}, weighting=[step | DERIVED], derive=PRODUCTS)
    assert_same(crossed, derived)


@pytest.mark.parametrize("method", ["ratio", "nearest", "hot-deck"])
def test_methods_without_a_regression_are_refused(method):
    design = design_of("y", impute={"y": {"method": method, **CROSSED}})
    assert f"`{method}` takes no `interactions`" in refusal(DATA, design)


def test_a_gap_in_a_cell_without_respondents_is_refused():
    data = DATA.with_columns(y=pl.when((pl.col("sex") == "F") | ~pl.col("web")).then("y"))
    model = {"predictors": ["sex", "web"], "categorical": "web", "interactions": [["sex", "web"]]}
    design = design_of("y", impute={"y": {"method": "regression", **model}})
    assert "its gaps have (`sex:web`)" in refusal(data, design)


@pytest.mark.parametrize(
    ("imputed", "lacking"), [("y", ["x", "sex"]), ("x", ["y", "sex"])], ids=["outcome", "part"]
)
def test_an_estimated_interaction_that_the_imputation_lacks_is_warned_of(imputed, lacking):
    sign = pl.when(pl.col("sex") == "M").then(1).otherwise(-1)
    data = DATA.with_columns(
        has_gap=pl.col("y").is_null(), y=sign * (pl.col("x") - 21) + pl.col("u")
    )
    data = data.with_columns(pl.when(~pl.col("has_gap")).then(imputed).alias(imputed))
    model = {"predictors": ["x", "sex"], "interactions": [["x", "sex"]]}
    estimates = [{"statistic": "regression", "of": "y", **model}]

    def result(**keys):
        rule = {"method": "regression", "predictors": lacking, **keys}
        design = {"stages": [{"id": "row"}], "impute": {imputed: rule}, "estimates": estimates}
        return survboot.estimate(data.with_row_index("row"), SAMPLE | design)

    (warning,) = [each for each in result().warnings if each["code"] == "model_omits"]
    assert f"`{':'.join(lacking)}`" in warning["message"]
    assert "model_omits" not in codes(result(interactions=[lacking]))
    assert "model_omits" not in codes(result(predictors=lacking[0], classes="sex"))


def test_check_and_the_report_name_them(tmp_path):
    step = {"step": "nonresponse", "response": "answered", **CROSSED}
    design = design_of("y", weighting=[step], impute={"y": {"method": "regression", **CROSSED}})
    DATA.write_csv(data := tmp_path / "data.csv")
    checked = call("check", data, "--design", saved(tmp_path, design)).out
    assert "(model with x:u, sex:x)" in checked
    assert "regression on x, u, sex, x:u, sex:x" in checked
    call("estimate", data, "--design", saved(tmp_path, design), "--report", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "by a logistic model on x, u, sex, x:u, sex:x" in page
    assert "regression method on x, u, sex, x:u, sex:x" in page


@pytest.mark.slow
def test_an_interaction_of_an_imputed_outcome_is_covered_without_false_alarms():
    """The imputation has the true interaction, x:sex, and rightly lacks the other, u:sex."""
    rng = np.random.default_rng(0)
    runs, size = 100, 300
    predictors = ["x", "u", "sex"]
    rule = {"method": "regression", "predictors": predictors, "interactions": [["x", "sex"]]}
    model = {"predictors": predictors, "interactions": [["x", "sex"], ["u", "sex"]]}
    design = {
        "stages": [{"id": "row"}],
        "weight": "w",
        "impute": {"y": rule},
        "variance": {"method": "linearised"},
        "estimates": [{"statistic": "regression", "of": "y", **model}],
    }
    t_values = []
    alarms = 0
    for _ in range(runs):
        x, u, error = rng.normal(size=(3, size))
        is_male = rng.random(size) < 0.5
        y = np.where(rng.random(size) < 0.6, x + u + x * is_male + error, np.nan)
        columns = {"x": x, "u": u, "y": y, "sex": np.where(is_male, "M", "F"), "w": 10.0}
        result = survboot.estimate(
            pl.DataFrame(columns).fill_nan(None).with_row_index("row"), design
        )
        (row,) = [row for row in result.rows if row["term"] == "x:sex=M"]
        t_values.append((row["estimate"] - 1) / row["se"])
        alarms += "model_omits" in codes(result)
    # Each margin is three Monte Carlo errors. A false alarm has a chance of at most 0.0027.
    assert abs(np.mean(t_values)) < 3 / np.sqrt(runs)
    assert abs(np.std(t_values) - 1) < 3 / np.sqrt(2 * runs)
    assert alarms <= 0.0027 * runs + 3 * np.sqrt(0.0027 * runs)
