"""`odds_ratios`: each row is that of the coefficient, exponentiated."""

import numpy as np
import polars as pl
import pytest
from support import call, column, refusal, saved, simulate, synthetic

import survboot

DATA = synthetic((12, 2, 12)).with_columns(wave=pl.col("ssu"))
MODEL = {"statistic": "logistic", "of": "yes", "predictors": ["x", "u"]}
COMPARED = MODEL | {"by": "sex", "baseline": {"sex": "F"}, "change": 1, "average": 2}
ODDS = {"odds_ratios": True}
DESIGN = {
    "stages": [{"id": "psu"}],
    "weight": "w",
    "impute": {"yes": {"method": "hot-deck"}},
    "variance": {"replicates": 40},
}


def test_every_figure_follows_from_the_coefficients():
    design = DESIGN | {"waves": {"column": "wave"}}
    beta = survboot.estimate(DATA, design | {"estimates": [COMPARED]})
    odds = survboot.estimate(DATA, design | {"estimates": [COMPARED | ODDS]})
    assert {row["as"] for row in odds.rows} == {"odds-ratio"}
    ratio = np.exp(column(beta, "estimate"))
    for key in ("estimate", "ci_lower", "ci_upper"):
        assert column(odds, key) == pytest.approx(np.exp(column(beta, key)))
    for key, power in {"se": 1, "se_naive": 1, "variance": 2}.items():
        assert column(odds, key) == pytest.approx(ratio**power * column(beta, key))
    assert column(odds, "cv") == pytest.approx(column(beta, "se"))
    assert column(odds, "p_value") == pytest.approx(column(beta, "p_value"), nan_ok=True)
    assert odds.replicates == pytest.approx(np.exp(beta.replicates), nan_ok=True)


def test_odds_ratios_stand_beside_the_same_models_coefficients():
    result = survboot.estimate(DATA, DESIGN | {"estimates": [MODEL, MODEL | ODDS]})
    assert [row["as"] for row in result.rows] == [None] * 3 + ["odds-ratio"] * 3


def test_the_commands_take_the_scale_of_the_odds_ratio(tmp_path):
    DATA.drop_nulls("yes").write_csv(tmp_path / "data.csv")
    request = MODEL | ODDS | {"by": "sex", "baseline": {"sex": "F"}}
    design = DESIGN | {"impute": {}, "variance": {"method": "linearised"}, "estimates": [request]}
    arguments = [tmp_path / "data.csv", "--design", saved(tmp_path, design)]
    for result in call("explain", *arguments, "--format", "json").json()["results"]:
        assert result["linearised_variance"] == pytest.approx(result["variance"])
    shown = call("estimate", *arguments, "--format", "table").out
    assert ", odds ratios" in shown
    assert "sex=M / sex=F" in shown


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        (COMPARED | {"as": "percent"}, "Remove `as`"),
        (MODEL | {"statistic": "regression"}, "`odds_ratios` belongs to `statistic: logistic`"),
    ],
)
def test_refusals(request_, words):
    assert words in refusal(DATA, DESIGN | {"estimates": [request_ | ODDS]})


def test_a_study_takes_the_scale_of_the_odds_ratio_and_refuses_tests():
    model = {"statistic": "logistic", "of": "high", "predictors": ["x"]}
    design = {"derive": {"high": "CASE WHEN y > 0 THEN 1 ELSE 0 END"}}
    study = {
        "population": {
            "levels": [{"name": "psu", "units": 30}, {"name": "row", "units": 10}],
            "variables": [{"names": "x"}, {"names": "y", "on": {"x": 1}}],
        },
        "sample": {"stages": [{"id": "psu", "size": 12}]},
        "design": design | {"estimates": [model, model | ODDS]},
        "methods": {"linearised": {"method": "linearised"}},
        "runs": 10,
        "truth_runs": 10,
    }
    _, slope, _, odds_ratio = simulate(study)["linearised"]
    assert odds_ratio["coverage"] == slope["coverage"] > 0
    with pytest.raises(survboot.SurvbootError, match="Remove `tests`"):
        simulate(study | {"design": design | {"estimates": [model | {"tests": "x"}]}})
