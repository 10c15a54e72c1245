"""Linearisation of the functions of totals, where nothing is weighted or imputed."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences, task_of
from support import codes, column, synthetic

import survboot
from survboot.variance.choice import choose_estimators
from survboot.variance.linearised.values import Linearisation

DATA = synthetic(shape=(6, 3, 5)).with_columns(
    chance=0.1 + 0.15 * pl.col("psu"), own_chance=0.2 + pl.col("x") / 200
)
COUNTED = [{"id": "psu", "population": "N1"}, {"id": "ssu", "population": "N2"}]
STAGES = {
    "three stages": [*COUNTED, {"population": "N3"}],
    "with replacement": [{"id": "psu"}],
    "probabilities": [{"id": "psu", "probability": "chance"}, {"id": "ssu", "population": "N2"}],
    "poisson": [*COUNTED, {"probability": "own_chance", "sampling": "poisson"}],
}
REQUESTS = [
    {"statistic": "total", "of": "x", "by": ["sex", "area"], "margins": True},
    {"statistic": "mean", "of": "x", "by": "area", "baseline": {"area": 1}, "as": "ratio"},
    {"statistic": "ratio", "of": "u", "over": "x", "where": "sex = 'F'"},
    {"statistic": "proportion", "of": "area", "by": "sex", "baseline": {"sex": "F"}},
    {"statistic": "count", "of": "sex"},
]
LINEARISED = {"method": "linearised"}


def design_with(stages, requests=REQUESTS):
    return {"stages": stages, "weight": "w", "estimates": requests, "variance": LINEARISED}


def test_z_equals_central_differences():
    assert_z_equals_differences(DATA, design_with(COUNTED))


@pytest.mark.parametrize("name", STAGES)
def test_the_variance_is_the_closed_form_of_the_sum_of_z(name):
    design = design_with(STAGES[name])
    task = task_of(DATA, design)
    (estimator,) = choose_estimators(task)
    (batch,) = Linearisation(task.survey).batches(estimator)
    expected = task.survey.sample.total_variance(batch.z().dense())

    results = survboot.estimate(DATA, design)
    assert column(results, "variance") == pytest.approx(expected, rel=1e-10)
    assert {row["method"] for row in results.rows} == {"linearised"}
    assert {row["se_error"] for row in results.rows} == {None}
    assert results.replicates.size == 0


def test_a_large_constant_costs_no_digits():
    data = pl.DataFrame({"u": np.random.default_rng(0).normal(size=500)})
    requests = [{"statistic": "total", "of": ["u", "shifted"]}, {"statistic": "count"}]
    design = {"stages": [{"population": 3333}], "estimates": requests, "variance": LINEARISED}
    results = survboot.estimate(data.with_columns(shifted=pl.col("u") + 1e6), design)
    of_u, of_shifted, of_count = column(results, "se")
    assert of_shifted == pytest.approx(of_u, rel=1e-8)
    assert of_count == 0


def test_a_row_without_a_derivative_is_the_bootstraps():
    requests = [{"statistic": "mean", "of": "x"}, {"statistic": "mean", "of": "y"}]
    design = design_with(STAGES["three stages"], requests)
    design |= {"impute": {"y": {"method": "nearest", "predictors": ["x"]}}, "weight": 40}
    mixed = survboot.estimate(DATA, design, replicates=20)
    bootstrap = survboot.estimate(DATA, design | {"variance": {}}, replicates=20)
    assert [row["method"] for row in mixed.rows] == ["linearised", "rescaled"]
    assert mixed.rows[1]["se"] == bootstrap.rows[1]["se"]
    assert ["not_linearised" in row["flags"] for row in mixed.rows] == [False, True]
    assert "impute.y" in mixed.warnings[codes(mixed).index("not_linearised")]["message"]
    assert np.isnan(mixed.replicates).all(axis=0).tolist() == [True, False]
