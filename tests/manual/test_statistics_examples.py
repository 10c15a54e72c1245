"""The worked examples of statistics, models and checks show the product's own numbers."""

import numpy as np
import polars as pl
from manual_pages import Example
from scipy import stats
from support import column

import survboot


def run(example, **changes):
    """Return an example's data and results. A column `rows` repeats the lines of its table."""
    data = example.table()
    if "rows" in data.columns:
        data = data[np.repeat(np.arange(data.height), data["rows"])].drop("rows")
    return data, survboot.estimate(data, example.design() | changes)


def test_totals_means_and_spread():
    example = Example("statistics.md", "Totals, means and spread")
    data, result = run(example)
    total, mean, variance = column(result, "estimate")
    example.shows(total, *(data["w"] * data["y"]), data["w"].dot((data["y"] - mean) ** 2))
    example.shows(mean, decimals=1)
    example.shows(variance, decimals=2)


def test_quantiles():
    example = Example("statistics.md", "Quantiles")
    _, result = run(example)
    (row,) = result.rows
    t = stats.t.ppf(0.975, row["df"])
    se_of_share = np.sqrt(0.25 / 9)
    example.shows(t, se_of_share, 0.5 - t * se_of_share, 0.5 + t * se_of_share, decimals=3)
    assert (row["estimate"], row["ci_lower"], row["ci_upper"]) == (12, 5, 24)
    example.shows(row["se"], decimals=2)


def test_poverty_and_inequality():
    example = Example("statistics.md", "Poverty and inequality")
    data, result = run(example)
    line, rate, gap, quintile_share, gini = column(result, "estimate")
    assert (line, quintile_share) == (12, 5)
    example.shows(rate, decimals=2)
    example.shows(gap, gini, decimals=3)
    assert data["weight so far"].equals(data["w"].cum_sum())
    example.shows((gini + 1) * data["w"].sum() * data["w"].dot(data["y"]))


def test_intervals_for_small_proportions():
    example = Example("statistics.md", "Intervals for small proportions")
    _, result = run(example)
    example.shows(result.rows[0]["se"], decimals=3)
    for row in result.rows:
        assert f"from {row['ci_lower']:.2f} to {row['ci_upper']:.2f}" in example.text


def test_results_that_jump():
    example = Example("statistics.md", "Results that jump")
    mean, line = column(run(example, weight="w")[1], "estimate")
    changed_mean, changed_line = column(run(example)[1], "estimate")
    assert f"from {mean:.1f} to {changed_mean:.2f}" in example.text
    assert f"from {line:.0f} to {changed_line:.0f}" in example.text


def test_linear_and_logistic_regression():
    example = Example("models.md", "Linear and logistic regression")
    _, result = run(example)
    intercept, slope, odds, odds_ratio = column(result, "estimate")
    se = result.rows[-1]["se"]
    example.shows(intercept, slope, se / odds_ratio, decimals=3)
    example.shows(odds, decimals=1)
    example.shows(odds_ratio)
    example.shows(se, decimals=2)


def test_joint_tests_of_coefficients():
    example = Example("models.md", "Joint tests of coefficients")
    _, result = run(example)
    coefficients = column(result, "estimate")[1:3]
    covariance = np.asarray(result.covariance([1, 2]))
    test = result.rows[-1]
    np.testing.assert_allclose(coefficients, [3, 6])
    example.shows(covariance[0, 0], 2 * covariance[0, 1], test["p_value"], decimals=3)
    example.shows(coefficients @ np.linalg.solve(covariance, coefficients), decimals=1)
    example.shows(test["estimate"], decimals=1)
    assert (test["df_numerator"], test["df"]) == (2, 10)


def test_the_test_of_independence():
    example = Example("models.md", "The test of independence")
    _, result = run(example)
    (test,) = result.rows
    pearson = stats.chi2_contingency(example.table()["rows"].to_numpy().reshape(2, 2), False)[0]
    example.shows(pearson, decimals=1)
    example.shows(pearson / test["estimate"], decimals=3)
    example.shows(test["estimate"], decimals=2)
    np.testing.assert_allclose([test["df_numerator"], test["df"]], [1, 39])


def test_the_design_effect():
    example = Example("checks.md", "The design effect and the Monte Carlo error")
    mean, variance = run(example)[1].rows
    of_simple_sample = mean["variance"] / mean["deff"]
    example.shows(
        mean["variance"], variance["estimate"], of_simple_sample, mean["deff"], decimals=2
    )


def test_the_imputed_share():
    example = Example("checks.md", "The imputed share")
    (row,) = run(example)[1].rows
    example.shows(row["estimate"], row["estimate"] * row["imputed_share"])
    example.shows(row["imputed_share"], decimals=2)


def test_skewness():
    example = Example("checks.md", "Skewness")
    data, result = run(example)
    skewness = stats.skew((data["w"] * data["y"]).to_numpy())
    example.shows(skewness, skewness / np.sqrt(data.height), decimals=2)
    assert "skewed" in result.rows[0]["flags"]


def test_what_a_model_omits():
    example = Example("checks.md", "What a model omits")
    data, result = run(example)
    of_respondents = data.group_by("x").agg(pl.col("y").mean()).sort("x")["y"].to_numpy()
    estimates = column(result, "estimate")
    example.shows(*estimates, *column(result, "se"), *abs(estimates - of_respondents), decimals=2)
    assert all("model_omits" in row["flags"] for row in result.rows)
