"""The derivatives of variances, correlations and models, by the weights and by the values."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences, task_of
from support import column, synthetic

import survboot
from survboot.arrays.derivatives import NoDerivative
from survboot.estimands.derivatives import entries_in_full_sample

DATA = synthetic(shape=(6, 3, 8)).with_columns(
    high=(pl.col("u") + pl.col("x") / 20 + pl.col("person") % 3 > 2).cast(int),
    v=(pl.col("person") * 7 + pl.col("psu")).sin(),
    # The first PSUs lack the level 2.
    kind=pl.col("person") % pl.when(pl.col("psu") < 3).then(2).otherwise(3),
    half=pl.col("psu") // 3,
)
MODEL = {"predictors": ["x", "kind", "v"], "categorical": ["kind"]}
REQUESTS = {
    "variance": {"statistic": "variance", "of": "x"},
    "sd": {"statistic": "sd", "of": "x"},
    "correlation": {"statistic": "correlation", "of": "x", "with": "u"},
    "regression": {"statistic": "regression", "of": "u", **MODEL},
    "logistic": {"statistic": "logistic", "of": "high", **MODEL},
}


def design_with(*requests):
    return {
        "stages": [{"id": "psu", "population": "N1"}, {"id": "ssu", "population": "N2"}],
        "weight": "w",
        "estimates": list(requests),
        "variance": {"method": "linearised"},
    }


@pytest.mark.parametrize("name", REQUESTS)
def test_by_the_weights(name):
    in_domains = REQUESTS[name] | {"by": "half", "baseline": {"half": 0}}
    assert_z_equals_differences(DATA, design_with(REQUESTS[name], in_domains))


@pytest.mark.parametrize("name", REQUESTS)
@pytest.mark.parametrize("by", [[], ["half"]])
def test_by_the_values(name, by):
    (estimand,) = task_of(DATA, design_with(REQUESTS[name] | {"by": by})).tabulation.estimands
    cells, values = entries_in_full_sample(estimand)
    weights = cells.pick(estimand.design_weights)
    moves = [each != "kind" for each in estimand.names]
    slopes = estimand.statistic.derivatives(cells, weights, values, moves)

    direction = np.random.default_rng(0).normal(size=len(cells))
    for place in np.flatnonzero(moves):
        both_ways = list(values)
        both_ways[place] = values[place] + 1e-5 * np.outer([1, -1], direction)
        up, down = estimand.statistic.compute(cells, weights, both_ways)
        of_sums = cells.sums(np.array(slopes.by_values[place]) * direction).T
        found = np.vecdot(slopes.of_terms, of_sums[:, None, :])
        np.testing.assert_allclose(found, (up - down) / 2e-5, rtol=1e-6, atol=1e-9)


def test_a_categorical_predictor_that_moves_is_a_jump():
    (estimand,) = task_of(DATA, design_with(REQUESTS["regression"])).tabulation.estimands
    cells, values = entries_in_full_sample(estimand)
    with pytest.raises(NoDerivative, match="`kind` is categorical"):
        estimand.statistic.derivatives(cells, np.ones(len(cells)), values, [0, 0, 1, 0])


@pytest.mark.parametrize("name", REQUESTS)
def test_a_constant_or_lone_domain_leaves_the_others_alone(name):
    first_row = pl.int_range(pl.len()) == 0
    domain = pl.when(first_row).then(0).when(pl.col("psu") < 2).then(1).otherwise(2)
    data = DATA.with_columns(domain=domain, x=pl.when(domain == 1).then(0.1).otherwise("x"))
    results = survboot.estimate(data, design_with(REQUESTS[name] | {"by": "domain"}))
    alone = survboot.estimate(data, design_with(REQUESTS[name] | {"where": "domain = 2"}))
    assert {row["method"] for row in results.rows} == {"linearised"}

    of_lone, of_constant, of_others = column(results, "se").reshape(3, -1)
    assert np.isnan(of_lone).all()
    if name in ("regression", "logistic"):
        # The constant `x` costs its own coefficient and the intercept, and `kind` lacks a level.
        assert np.isnan(of_constant).tolist() == [True, True, False, True, False]
    else:
        np.testing.assert_array_equal(of_constant, np.nan if name == "correlation" else 0)
    assert of_others == pytest.approx(column(alone, "se"), rel=1e-10)


IMPUTED = {
    "y": {"method": "regression", "predictors": ["x"]},
    "z": {"method": "ratio", "predictors": ["y"], "classes": ["sex"]},
    "yes": {"method": "mean", "classes": ["sex"]},
}
REWEIGHTED = [{"step": "nonresponse", "response": "answered", "classes": ["sex"]}]


@pytest.mark.parametrize(
    "request_",
    [
        {"statistic": "variance", "of": "y"},
        {"statistic": "sd", "of": "z"},
        {"statistic": "correlation", "of": "y", "with": "z"},
        {"statistic": "regression", "of": "z", "predictors": ["y", "sex"]},
        {"statistic": "logistic", "of": "yes", "predictors": ["u", "z"]},
        {"statistic": "proportion", "of": "yes"},
        {"statistic": "ratio", "of": "y", "over": "y"},
        {"statistic": "mean", "of": "z", "standardise": {"sex": {"F": 1, "M": 2}}},
    ],
    ids=lambda request: request["statistic"],
)
def test_through_the_imputation_and_the_weighting(request_):
    design = design_with(request_ | {"by": "half"}) | {"impute": IMPUTED, "weighting": REWEIGHTED}
    assert_z_equals_differences(DATA, design)


def test_a_model_on_an_imputed_category_takes_the_bootstrap():
    design = design_with({"statistic": "regression", "of": "x", "predictors": ["status"]})
    design["impute"] = {"status": {"method": "hot-deck"}}
    results = survboot.estimate(DATA, design, replicates=20)
    assert {row["method"] for row in results.rows} == {"rescaled"}


def test_predictors_far_from_zero_cost_a_model_no_digits():
    request = {"statistic": "regression", "of": "u", "categorical": ["kind"]}
    design = design_with(request | {"predictors": ["kind", "x", "square"]})

    def se_of_square(origin):
        x = pl.col("x") + origin
        return survboot.estimate(DATA.with_columns(x=x, square=x**2), design).rows[-1]["se"]

    assert se_of_square(2000) == pytest.approx(se_of_square(-20), rel=1e-8)
