"""The worked examples of linearisation, the second component, variance parts and covariances."""

from statistics import NormalDist

import numpy as np
import pytest
from manual_pages import Example

import survboot
from survboot.variance.linearised.shortfall import Shortfalls
from survboot.variance.second_component import simulation


def rows_of(example, **changed_keys):
    return survboot.estimate(example.table(), example.design() | changed_keys).rows


def column(example, name):
    return example.table()[name].to_numpy()


def squares(values):
    return ((values - values.mean()) ** 2).sum()


def variance_of_sum(z, fraction):
    """Return the variance of the sum of z in a simple random sample."""
    return (1 - fraction) * len(z) / (len(z) - 1) * squares(z)


def assert_z_gives_the_variance(example, z, row):
    """The page prints these linearised values, and they give the product's variance."""
    assert column(example, "z") == pytest.approx(z)
    assert row["method"] == "linearised"
    assert row["variance"] == pytest.approx(variance_of_sum(z, 0.1))
    example.shows(row["estimate"], row["variance"])


def parts_of(example, kind):
    parts = survboot.explain(example.table(), example.design()).parts
    return {part["label"]: part["variance"] for part in parts if part["part"] == kind}


def test_a_mean():
    example = Example("linearisation.md", "Smooth statistics")
    (row,) = rows_of(example)
    z = 10 * (column(example, "turnover") - row["estimate"]) / 50
    assert_z_gives_the_variance(example, z, row)
    example.shows(squares(z), row["se"])


def test_a_calibrated_total():
    example = Example("linearisation.md", "Through the weighting")
    (row,) = rows_of(example)
    is_small = column(example, "size") == "small"
    y = column(example, "turnover")
    weights = np.where(is_small, 36 / 3, 14 / 2)
    means = np.where(is_small, y[is_small].mean(), y[~is_small].mean())
    z = weights * (y - means)
    assert_z_gives_the_variance(example, z, row)
    example.shows(*weights, *means, squares(z))
    example.shows(row["se"], decimals=1)


def test_an_imputed_total():
    example = Example("linearisation.md", "Through the imputation")
    (row,) = rows_of(example)
    x = column(example, "staff")
    y = column(example, "turnover")
    is_gap = np.isnan(y)
    ratio = np.nansum(y) / x[~is_gap].sum()
    completed = np.where(is_gap, ratio * x, y)
    residuals = completed - ratio * x
    z = 10 * (completed + residuals * x[is_gap].sum() / x[~is_gap].sum())
    assert_z_gives_the_variance(example, z, row)
    assert row["se_naive"] ** 2 == pytest.approx(variance_of_sum(10 * completed, 0.1))
    example.shows(ratio, *completed, *residuals[~is_gap], z.mean(), squares(z))
    example.shows(row["se"], row["se_naive"], decimals=1)


def test_the_rule_for_the_imputed_mean_of_a_domain():
    example = Example("linearisation.md", "Through the imputation")
    (row,) = rows_of(
        example, estimates=[{"statistic": "mean", "of": "turnover", "where": "staff>2"}]
    )
    x = column(example, "staff")
    completed = np.array([22, 24, 54, 10, 40])
    sensitivity = 10 * 40 / 100
    z = 10 * (x > 2) * (completed - row["estimate"]) + sensitivity * (completed - 10 * x)
    assert row["variance"] == pytest.approx(variance_of_sum(z / 30, 0.1))


def test_a_median():
    example = Example("linearisation.md", "Quantiles, poverty and inequality")
    (row,) = rows_of(example)
    y = column(example, "income")
    band = (1.5 * 1.96**2 * NormalDist().pdf(0) ** 2 / len(y)) ** (1 / 3)
    low, high = np.quantile(y, [0.5 - band, 0.5 + band], method="inverted_cdf")
    density = 2 * band / (high - low)
    z = (0.5 - (y <= row["estimate"])) / (density * len(y))
    assert row["variance"] == pytest.approx(variance_of_sum(z, 0.1))
    example.shows(row["estimate"], high - low)
    example.shows(band, decimals=3)
    example.shows(density, decimals=4)
    example.shows(*z, decimals=2)
    example.shows(row["variance"], row["se"], decimals=1)


def test_a_bend_and_a_jump():
    example = Example("linearisation.md", "What has no derivative")
    deficit, below = rows_of(example)
    y = column(example, "income")
    z_of_mean = (y - y.mean()) / 5
    z = 10 * np.maximum(0, y.mean() - y) + 10 * (y < y.mean()).sum() * z_of_mean
    assert_z_gives_the_variance(example, z, deficit)
    assert below["method"] == "rescaled"
    assert "not_linearised" in below["flags"]


def test_the_shortfall(monkeypatch):
    example = Example("linearisation.md", "Where linearisation is too small")
    of_domains = Shortfalls.of_domains
    found = []

    def recorded(self, estimand):
        found.append(of_domains(self, estimand))
        return found[-1]

    monkeypatch.setattr(Shortfalls, "of_domains", recorded)
    (row,) = rows_of(example)
    (shortfall,) = found[0]
    is_large = column(example, "size") == "large"
    variance_of_size = variance_of_sum(10 * is_large, 0.1)
    at_fixed_size = 0.9 * column(example, "turnover")[is_large].var(ddof=1) / 2
    assert shortfall == pytest.approx(variance_of_size / 20**2 / 0.9)
    assert shortfall == pytest.approx(1 - row["variance"] / at_fixed_size)
    assert "thin_linearisation" in row["flags"]
    example.shows(variance_of_size, at_fixed_size)
    example.shows(shortfall, decimals=3)
    example.shows(row["variance"], decimals=2)


def test_the_second_component_of_an_imputed_total():
    example = Example("second-component.md", "The second component")
    (row,) = rows_of(example)
    error_variance = example.table()["turnover"].var()
    first = row["variance"] - row["response_variance"]
    assert row["response_variance"] == pytest.approx(0.5 * error_variance * (2 * 2**2 + 4))
    example.shows(first, row["response_variance"], row["variance"])
    example.shows(error_variance, row["se"], first**0.5, decimals=1)


def test_unit_nonresponse_and_a_later_phase():
    example = Example("second-component.md", "Unit nonresponse and later phases")
    (row,) = rows_of(example)
    error_variance = example.table()["turnover"].var()
    assert row["response_variance"] == pytest.approx(error_variance * 4 * 0.5 * 3**2 / 3)
    example.shows(row["response_variance"], row["variance"])
    phase = {"step": "subsample", "selected": "responded"}
    (subsampled,) = rows_of(example, weighting=[phase], variance={"method": "linearised"})
    assert subsampled["variance"] == pytest.approx(row["variance"])


def test_the_second_component_of_a_chain():
    example = Example("second-component.md", "From derivatives")
    (row,) = rows_of(example)
    x = column(example, "turnover")[:4]
    residuals = column(example, "purchases")[:4] - 0.5 * x
    error_variance = np.mean(residuals**2 / (x * (1 - x / x.sum())))
    of_purchases = 0.5 * error_variance * (2**2 * 50 + x.sum())
    assert row["response_variance"] == pytest.approx(0.5**2 * 1000 + of_purchases)
    example.shows(*residuals)
    example.shows(error_variance, decimals=4)
    example.shows(of_purchases, row["response_variance"], decimals=2)


def test_a_simulated_second_component(monkeypatch):
    example = Example("second-component.md", "By simulation")
    complete = simulation._TwoPopulations.complete
    rounds = {}

    def recorded(self, block, span):
        completed = complete(self, block, span)
        rounds.update(zip(span, completed.values["turnover"].copy()))
        return completed

    monkeypatch.setattr(simulation._TwoPopulations, "complete", recorded)
    (row,) = rows_of(example)
    first, first_imputed, second, second_imputed = rounds[0]
    assert first == pytest.approx(column(example, "first"))
    assert second == pytest.approx(column(example, "second"))
    counts = 2 * (np.array([rounds[number] for number in sorted(rounds)]) > 24).sum(axis=2)
    errors = counts[:, 1::2] - counts[:, ::2]
    assert row["response_variance"] == pytest.approx(np.mean(np.diff(errors) ** 2 / 2))
    example.shows(*counts[0], *errors[0], len(rounds))
    example.shows(first_imputed[-1], second_imputed[-1], decimals=1)
    example.shows(row["response_variance"], decimals=2)


def test_the_parts_of_stages_and_units():
    example = Example("parts-of-a-variance.md", "Stages, strata and units")
    z = 4 * column(example, "teachers").reshape(3, 2)
    sums = z.sum(axis=1)
    between = 0.5 * 3 / 2 * (sums - sums.mean()) ** 2
    within = np.array([variance_of_sum(district, 0.5) for district in z])
    stages = parts_of(example, "stage")
    units = parts_of(example, "unit")
    assert stages["2"] == pytest.approx(within.sum())
    assert sorted(units.values()) == pytest.approx(sorted(between + 0.5 * within))
    example.shows(*sums, *between, *within, *stages.values(), *units.values(), sum(stages.values()))


def test_a_negative_part():
    example = Example("parts-of-a-variance.md", "Negative parts")
    stages = parts_of(example, "stage")
    assert stages["1"] < 0
    example.shows(*stages.values(), sum(stages.values()))


def test_the_covariance_of_two_domains():
    example = Example("covariances.md", "Covariances")
    matrix = survboot.estimate(example.table(), example.design()).covariance()
    products = 5 * np.cov(column(example, "z_north"), column(example, "z_south"))
    assert matrix == pytest.approx(0.5 * 6 / 5 * products)
    example.shows(products[0, 1], decimals=1)
    example.shows(*matrix.ravel(), matrix.sum())


def test_the_covariance_in_the_second_component():
    example = Example("covariances.md", "Covariance in the second component")
    design = example.design()
    whole = survboot.estimate(example.table(), design).covariance()
    design["variance"]["response_variance"] = "omit"
    second = whole - survboot.estimate(example.table(), design).covariance()
    of_difference = second.trace() - 2 * second[0, 1]
    example.shows(second.sum())
    example.shows(*second.ravel(), of_difference, second[0, 1] / second[0, 0], decimals=1)
    example.shows(whole[0, 1], decimals=1)
