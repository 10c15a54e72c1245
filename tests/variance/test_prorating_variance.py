"""The second component of prorated parts, and a study of their whole variance."""

import numpy as np
import polars as pl
import pytest
from support import assert_bias, column, simulate

import survboot
from survboot.variance.second_component import from_derivatives

PARTS = ["wages", "goods"]
ON_COSTS = {"method": "ratio", "predictors": "costs"}


def census(wages_gaps, goods_gaps, rows=400):
    """Two parts, whose errors have a variance in proportion to the total."""
    rng = np.random.default_rng(0)
    costs = rng.uniform(50, 150, rows)
    wages = 0.6 * costs + 0.5 * np.sqrt(costs) * rng.normal(size=rows)
    fifth = pl.Series(np.arange(rows) % 5)
    return pl.DataFrame(
        {
            "costs": costs,
            "vat": costs * rng.lognormal(0, 0.1, rows),
            "wages": pl.Series(wages).set(fifth.is_in(wages_gaps), None),
            "goods": pl.Series(costs - wages).set(fifth.is_in(goods_gaps), None),
        }
    )


def design(rule=ON_COSTS, model="independent", replicates=20, **keys):
    return {
        "stages": [{"fraction": 1}],
        "impute": {"wages": ON_COSTS, "goods": rule},
        "prorate": [{"parts": PARTS, "total": "costs"}],
        "variance": {"response_variance": model, "replicates": replicates},
        "estimates": [{"statistic": "total", "of": PARTS}],
    } | keys


def test_a_lone_gap_is_known_and_has_no_second_component():
    result = survboot.estimate(census([0], [1]), design())
    assert column(result, "response_variance") == pytest.approx([0, 0], abs=1e-12)
    unprorated = survboot.estimate(census([0], [1]), design(prorate=[]))
    assert (column(unprorated, "response_variance") > 1000).all()


@pytest.mark.slow
def test_where_prorating_changes_nothing_the_simulation_gives_the_formula(monkeypatch):
    """Parts that go missing together have ratios that add up to 1.

    If each took the residual of a respondent of its own, prorating would halve v₂.
    """
    monkeypatch.setattr(from_derivatives, "rests_on_values", lambda estimand, task: False)
    data, rounds = census([0, 1], [0, 1]), 800
    simulated = column(survboot.estimate(data, design(replicates=rounds)), "response_variance")
    formula = column(survboot.estimate(data, design(prorate=[])), "response_variance")
    assert simulated[0] == pytest.approx(simulated[1])
    # A mean of squared normal differences has the relative SD √(2 / rounds).
    assert simulated == pytest.approx(formula, rel=3 * np.sqrt(2 / rounds))


@pytest.mark.parametrize(
    "given",
    [
        design({"method": "hot-deck"}),
        design(model="clustered"),
        design(impute={key: {"method": "normal", "predictors": "costs"} for key in PARTS}),
    ],
    ids=["drawn", "clustered", "multiple"],
)
def test_elsewhere_the_second_component_is_flagged(given):
    given = given | {"derive": {"double": "2 * wages"}}
    given["estimates"] = [{"statistic": "total", "of": [*PARTS, "double"]}]
    for row in survboot.estimate(census([0, 1], [1, 2]), given).rows:
        assert row["response_variance"] is None
        assert "response_variance_undefined" in row["flags"]


def test_it_is_flagged_too_if_no_row_has_all_parts():
    for row in survboot.estimate(census([0, 1, 2], [2, 3, 4]), design()).rows:
        assert "response_variance_undefined" in row["flags"]


@pytest.mark.slow
def test_a_study_of_prorated_parts():
    study = {
        "population": {
            "levels": [{"name": "firm", "units": 4000}],
            "variables": [{"names": PARTS, "distribution": "lognormal", "variance": 0.2}],
            "derive": {"costs": "wages + goods"},
        },
        "sample": {"stages": [{"id": "firm", "size": 80}]},
        "response": [{"variable": name, "rate": 0.6} for name in PARTS],
        "design": {key: design()[key] for key in ("impute", "prorate", "estimates")},
        "methods": {"rescaled": {"replicates": 30}},
        "runs": 100,
        "truth_runs": 500,
    }
    rows = simulate(study)["rescaled"]
    complete = study | {"response": [], "design": {"estimates": design()["estimates"]}}
    without_gaps = simulate(complete | {"runs": 2, "truth_runs": 2})["rescaled"]
    for row, other in zip(rows, without_gaps, strict=True):
        assert row["true_value"] == pytest.approx(other["true_value"])
        assert_bias(row)
