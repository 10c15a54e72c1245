"""Each warning of a wrong number fires where it is deserved, and only there."""

import numpy as np
import polars as pl
import pytest
from support import EXAMPLES, THREE_STAGES, call, codes, column, refusal, saved, synthetic

import survboot

ROWS = {"stages": [{}], "weight": 1, "variance": {"replicates": 40}}
MEAN = {"statistic": "mean", "of": "y"}


def related(seed=0, size=900):
    """y, its band and `high` rest on x and sex. u and group are noise."""
    rng = np.random.default_rng(seed)
    x, sex = rng.normal(size=size), rng.choice(["F", "M"], size)
    y, gap = x + 1.5 * (sex == "M") + rng.normal(size=size), pl.Series(rng.random(size) < 0.35)
    full = {"y": y, "band": np.array(list("abc"))[np.digitize(y, [0, 1.5])], "high": (y > 0.75) * 1}
    noise = {
        "u": rng.normal(size=size),
        "group": rng.integers(0, 5, size),
        "v": rng.normal(size=size),
    }
    return pl.DataFrame(
        {"x": x, "sex": sex, **noise, **{n: pl.Series(v).set(gap, None) for n, v in full.items()}}
    )


@pytest.mark.parametrize(
    ("name", "rule", "request_", "other"),
    [
        (
            "y",
            {"method": "hot-deck"},
            {"statistic": "regression", "of": "y", "predictors": "{}"},
            "x",
        ),
        ("y", {"method": "hot-deck"}, {"statistic": "median", "of": "y", "by": "{}"}, "sex"),
        ("y", {"method": "mean"}, MEAN | {"where": "{} > 0.5"}, "x"),
        ("y", {"method": "nearest", "predictors": "v"}, MEAN | {"by": "{}"}, "sex"),
        ("y", {"method": "normal", "predictors": "v"}, MEAN | {"by": "{}"}, "sex"),
        ("y", {"method": "hot-deck"}, {"statistic": "total", "of": "twice", "by": "{}"}, "sex"),
        (
            "band",
            {"method": "hot-deck"},
            {"statistic": "proportion", "of": "band", "by": "{}"},
            "sex",
        ),
        ("band", {"method": "hot-deck"}, {"statistic": "mean", "of": "{}", "by": "band"}, "x"),
        ("high", {"method": "logistic"}, {"statistic": "mean", "of": "high", "by": "{}"}, "sex"),
    ],
)
def test_model_omits_names_a_column_that_matters_and_no_other(name, rule, request_, other):
    def run(column, rule):
        asked = {key: value.format(column) for key, value in request_.items()}
        return survboot.estimate(
            related(),
            ROWS | {"impute": {name: rule}, "derive": {"twice": "2 * y"}, "estimates": asked},
        )

    results = run(other, rule)
    (message,) = (w["message"] for w in results.warnings if w["code"] == "model_omits")
    assert f"that of `{name}` lacks `{other}" in message
    assert "model_omits" not in codes(run({"x": "u", "sex": "group"}[other], rule))
    if other == "sex":
        assert "model_omits" not in codes(run(other, rule | {"classes": "sex"}))


def test_thin_models_warn_until_they_are_damped():
    rule = {"method": "regression", "predictors": ["x", "u"], "classes": ["area"]}
    design = ROWS | {"impute": {"y": rule}, "estimates": MEAN}
    assert "thin_model" not in codes(
        survboot.estimate(synthetic(), design)
    )  # few gaps are in area 3
    rule["classes"] = ["ssu", "sex", "area"]
    rule["min_respondents"] = 8
    assert "`variance.rho: 0.3`" in str(survboot.estimate(synthetic(), design).warnings)
    for variance in ({"rho": 0.3}, {"method": "jackknife"}):
        assert "thin_model" not in codes(
            survboot.estimate(synthetic(), design | {"variance": variance}, replicates=20)
        )
    step = {"step": "calibrate", "totals": {"x": 0, "u": 0, "v": 0}}
    design = ROWS | {"weighting": step, "estimates": {"statistic": "mean", "of": "group"}}
    assert [
        "thin_model" in codes(survboot.estimate(related(size=n), design)) for n in (35, 36)
    ] == [True, False]


def test_skewed_is_only_a_note(tmp_path):
    rng = np.random.default_rng(1)
    data = pl.DataFrame(
        {
            "y": rng.gamma(0.5, 1, 2000),
            "rare": rng.random(2000) < 0.03,
            "small": np.arange(2000) < 30,
        }
    )
    design = ROWS | {
        "estimates": [
            {"statistic": "mean", "of": ["y", "rare"], "by": "small"},
            {"statistic": "median", "of": "y", "by": "small"},
        ]
    }
    assert ["skewed" in row["flags"] for row in survboot.estimate(data, design).rows] == [
        False,
        True,
        *[False] * 4,
    ]
    data.write_csv(tmp_path / "data.csv")
    ran = call(
        "estimate",
        tmp_path / "data.csv",
        "--design",
        saved(tmp_path, ROWS | {"estimates": MEAN | {"by": "small"}}),
        "--strict",
    )
    assert ran.status == 0 and ran.err.startswith("note:")


def halves(scale=1.0, digits=None):
    """Two PSUs in each of 12 strata, with 16 replicates from a Hadamard matrix."""
    from scipy.linalg import hadamard

    rng, psu = np.random.default_rng(2), np.repeat(np.arange(24), 10)
    w = rng.uniform(80, 120, 240)
    weights = w * (1 + scale * hadamard(16)[:, 1 + psu // 2] * (1 - 2 * (psu % 2)))
    columns = {f"r{b}": x if digits is None else x.round(digits) for b, x in enumerate(weights)}
    return pl.DataFrame({"w": w, "h": psu // 2, "y": rng.normal(size=240), **columns})


def supplied(estimates=MEAN, **stated):
    return {"weight": "w", "replicate_weights": {"columns": "r*", **stated}, "estimates": estimates}


@pytest.mark.parametrize(
    ("scale", "stated", "fitting"),
    [
        (0.5, {"type": "brr"}, "type: fay, rho: 0.5"),
        (0.7, {"type": "bootstrap"}, None),
        (1, {"type": "fay", "rho": 0.3}, "type: brr"),
        (0.7, {"type": "fay", "rho": 0.5}, "type: fay, rho: 0.3"),
        (1, {"type": "jackknife"}, "type: brr"),
        (1, {"coefficients": 1}, "type: brr"),
        (1, {"type": "brr"}, None),
        (0.5, {"type": "fay", "rho": 0.5}, None),
    ],
)
def test_supplied_weights_of_another_type(scale, stated, fitting):
    warnings = survboot.estimate(halves(scale), supplied(**stated)).warnings
    assert [f"`{fitting}` would fit" in w["message"] for w in warnings] == [True] * bool(fitting)


@pytest.mark.parametrize("design", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_our_own_weights_pass(design):
    import yaml

    given = yaml.safe_load(design.read_text())
    if "stages" not in given:
        given = yaml.safe_load((design := EXAMPLES / "schools.yaml").read_text())
    data = EXAMPLES / {"schools-probabilities": "schools-by-size.csv"}.get(
        design.stem, design.stem.split("-")[0] + ".csv"
    )
    if design.stem == "nhanes-multiple":
        design = given | {"impute": {}}
    made = survboot.weights(data, design, keep=[], replicates=100)
    stated = (
        {"type": "bootstrap"}
        if len(made.coefficients) == 100
        else {"coefficients": made.coefficients}
    )
    reading = {
        "weight": "final_weight",
        "replicate_weights": {"columns": "rep_*", **stated},
        "estimates": {"statistic": "mean", "of": "final_weight"},
    }
    assert "supplied_type" not in codes(survboot.estimate(made.frame, reading))


def test_a_constant_column_is_no_replicate_weight():
    assert "`round` is 3 in every row" in refusal(
        halves().with_columns(round=3), supplied(type="brr")
    )


@pytest.mark.parametrize("digits", [None, 2, 0])
def test_a_domain_under_supplied_weights_has_the_rank_of_its_factors(digits):
    estimates = [MEAN, MEAN | {"where": "h < 3"}]
    assert column(
        survboot.estimate(halves(0.5, digits), supplied(estimates, type="fay", rho=0.5)), "df"
    ).tolist() == [12, 3]
    assert column(
        survboot.estimate(halves(), supplied(estimates, type="brr", df=30)), "df"
    ).tolist() == [30, 30]


def test_hints_point_to_what_was_meant():
    assert "under `derive`: {new_name: ln(x)}" in refusal(
        related(), ROWS | {"estimates": MEAN | {"of": "ln(x)"}}
    )
    message = refusal(related(), ROWS | {"estimates": MEAN | {"of": "sex"}})
    assert "`statistic: proportion`" in message and "Correct the cells" not in message


@pytest.mark.parametrize(
    ("derivation", "curved"),
    [
        ("y - 2 * z / x", False),
        ("CASE WHEN sex = 'F' THEN y ELSE z * z END", False),
        ("CASE WHEN y > 0 THEN round(100 * y) ELSE 0 END", False),
        ({"sum": "y + z", "per": "ssu"}, False),
        ("z * z", False),
        ("CASE WHEN y > 80 THEN 1 ELSE 0 END", True),
        ("ln(y) + z", True),
        ("z / y", True),
        ("least(y, 70)", True),
        ({"max": "y", "per": "ssu"}, True),
        ({"count": "y > 80", "per": "ssu"}, True),
    ],
    ids=str,
)
def test_a_total_needs_scatter_where_its_variable_is_curved_in_fitted_values(derivation, curved):
    design = {
        "stages": THREE_STAGES,
        "impute": {"y": {"method": "ratio", "predictors": "x"}, "z": {"method": "hot-deck"}},
        "derive": {"made": derivation, "twice": "2 * made"},
        "estimates": {"statistic": "total", "of": ["made", "twice"]},
    }
    rows = survboot.estimate(synthetic(), design, replicates=4).rows
    assert ["deterministic_imputation" in row["flags"] for row in rows] == [curved] * 2


def test_supplied_weights_cannot_give_the_variance_of_who_responds():
    data = survboot.weights(synthetic(), {"stages": THREE_STAGES}, replicates=20).frame
    design = {
        "weight": "final_weight",
        "replicate_weights": {"columns": "rep_*", "type": "bootstrap"},
        "impute": {"y": {"method": "mean"}},
    }
    assert "unused_setting" not in codes(survboot.estimate(data, design))
    asking = design | {"variance": {"response_variance": "independent"}}
    assert "unused_setting" in codes(survboot.estimate(data, asking))


def test_a_warning_tells_a_comparison_from_its_level():
    request = {"statistic": "mean", "of": "x", "by": "sex", "baseline": {"sex": "F"}}
    design = {"stages": THREE_STAGES, "estimates": request, "publish": {"max_cv": 0.2}}
    (warning,) = survboot.estimate(synthetic(), design, replicates=20).warnings
    assert "1 row: mean of x (sex=M against sex=F)" in warning["message"]
