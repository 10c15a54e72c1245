"""The linearised values of quantiles, and of the measures of poverty and inequality."""

from statistics import NormalDist

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences, obstacles, task_of

from survboot.variance.choice import choose_estimators
from survboot.variance.linearised.values import Linearisation


def incomes(size=240, seed=0):
    rng = np.random.default_rng(seed)
    region = rng.integers(3, size=size)
    return pl.DataFrame(
        {
            "id": np.arange(size),
            "w": rng.uniform(10, 60, size),
            "region": region,
            "sex": rng.integers(2, size=size),
            "y": np.exp(10 + 0.2 * region + 0.7 * rng.normal(size=size)),
        }
    )


def design_of(*estimates, **more):
    return {"stages": [{"id": "id"}], "weight": "w", "estimates": list(estimates)} | more


def z_of(data, request):
    task = task_of(data, design_of(request))
    (batch,) = Linearisation(task.survey).batches(choose_estimators(task)[0])
    return batch.z().dense()


def quantile(y, w, p):
    order = np.argsort(y)
    return y[order][np.argmax(np.cumsum(w[order]) >= (p - 1e-10) * w.sum())]


def density(y, w, p):
    z = NormalDist().inv_cdf(p)
    n = w.sum() ** 2 / (w**2).sum()
    h = (1.5 * 1.96**2 * NormalDist().pdf(z) ** 2 / ((2 * z**2 + 1) * n)) ** (1 / 3)
    h = min(h, 0.9 * p, 0.9 * (1 - p))
    return 2 * h / (quantile(y, w, p + h) - quantile(y, w, p - h))


def z_of_quantile(y, w, p):
    return w * (p - (y <= quantile(y, w, p))) / (density(y, w, p) * w.sum())


def z_of_rate(y, w, line, z_of_line):
    rate = np.average(y < line, weights=w)
    return w * ((y < line) - rate) / w.sum() + density(y, w, rate) * z_of_line


DATA = incomes()
income = DATA["y"].to_numpy()
W = DATA["w"].to_numpy()
REGIONS = [W * (DATA["region"].to_numpy() == region) for region in range(3)]
LINE = 0.6 * quantile(income, W, 0.5)
Z_OF_LINE = 0.6 * z_of_quantile(income, W, 0.5)


def assert_close(z, expected):
    np.testing.assert_allclose(z, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


def test_quantiles_in_any_order_follow_their_formula():
    at = [0.9, 0.1, 0.5, 0.501]
    z = z_of(DATA, {"statistic": "quantile", "of": "y", "at": at, "by": ["region"]})
    assert_close(z, [z_of_quantile(income, w, p) for w in REGIONS for p in at])


def test_the_line_of_each_domain_is_that_of_the_whole_sample():
    z = z_of(DATA, {"statistic": "poverty-line", "of": "y", "by": ["region"]})
    assert_close(z, [Z_OF_LINE] * 3)


def test_a_poverty_rate_takes_the_density_of_its_domain():
    z = z_of(DATA, {"statistic": "poverty-rate", "of": "y", "by": ["region"]})
    assert_close(z, [z_of_rate(income, w, LINE, Z_OF_LINE) for w in REGIONS])


def test_a_rate_over_several_lines_takes_the_density_at_each():
    z = z_of(DATA, {"statistic": "poverty-rate", "of": "y", "line": {"by": ["region"]}})
    lines = np.array([0.6 * quantile(income, w, 0.5) for w in REGIONS])
    is_poor = income < lines[DATA["region"]]
    expected = W * (is_poor - np.average(is_poor, weights=W))
    for w in REGIONS:
        at_line = density(income, w, np.average(is_poor, weights=w))
        expected += w.sum() * at_line * 0.6 * z_of_quantile(income, w, 0.5)
    assert_close(z, [expected / W.sum()])


def test_a_poverty_gap_follows_the_median_of_the_poor_and_the_line():
    expected = []
    for w in REGIONS:
        rate = np.average(income < LINE, weights=w)
        median = quantile(income, w * (income < LINE), 0.5)
        z_of_share = w * ((income <= median) - rate / 2) / w.sum()
        z_of_median = (z_of_rate(income, w, LINE, Z_OF_LINE) / 2 - z_of_share) / density(
            income, w, rate / 2
        )
        expected.append(median * Z_OF_LINE / LINE**2 - z_of_median / LINE)
    assert_close(z_of(DATA, {"statistic": "poverty-gap", "of": "y", "by": ["region"]}), expected)


def test_a_quintile_share_follows_the_partial_sums_of_income():
    def z_of_income_up_to(w, p):
        q = quantile(income, w, p)
        return w * ((income - q) * (income <= q) + p * q)

    expected = []
    for w in REGIONS:
        bottom = w @ (income * (income <= quantile(income, w, 0.2)))
        top = w @ (income * (income > quantile(income, w, 0.8)))
        z_of_top = w * income - z_of_income_up_to(w, 0.8)
        expected.append((z_of_top - top / bottom * z_of_income_up_to(w, 0.2)) / bottom)
    assert_close(z_of(DATA, {"statistic": "quintile-share", "of": "y", "by": ["region"]}), expected)


@pytest.mark.parametrize("rounding", [1, 10_000])
def test_gini_and_a_rate_at_a_fixed_line_equal_central_differences(rounding):
    data = DATA.with_columns((pl.col("y") / rounding).round() * rounding)
    domains = {"by": ["region", "sex"], "baseline": {"sex": 0}}
    design = design_of(
        {"statistic": "gini", "of": "y"},
        {"statistic": "gini", "of": "y"} | domains,
        {"statistic": "poverty-rate", "of": "y", "line": {"value": 20_000}} | domains,
    )
    assert_z_equals_differences(data, design)


@pytest.mark.parametrize("statistic", ["median", "poverty-rate", "poverty-gap", "quintile-share"])
def test_there_is_no_derivative_within_a_heap(statistic):
    low, high = np.quantile(income, [0.02, 0.7])
    heaped = DATA.with_columns(y=np.where((income > low) & (income < high), high, income))
    assert np.isnan(z_of(heaped, {"statistic": statistic, "of": "y"})).all()


def test_a_domain_without_poor_has_a_rate_that_stays():
    z = z_of(DATA, {"statistic": "poverty-rate", "of": "y", "where": "y > 40000"})
    assert (z == 0).all()


@pytest.mark.parametrize("statistic", ["median", "poverty-rate", "gini", "quintile-share"])
def test_there_is_no_derivative_of_the_ranks_of_values_that_move(statistic):
    data = DATA.with_columns(y=pl.when(pl.col("id") % 5 > 0).then("y"))
    design = design_of({"statistic": statistic, "of": "y"}, impute={"y": {"method": "mean"}})
    assert len(obstacles(data, design)) == 1
