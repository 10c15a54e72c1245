"""The derivatives of shares and ranks of a variable that a hot deck fills."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences, task_of
from support import column

import survboot
from survboot.arrays.partition import Partition
from survboot.variance.choice import choose_estimators
from survboot.variance.linearised import donors
from survboot.variance.linearised.values import Linearisation


def households(size, seed=0):
    rng = np.random.default_rng(seed)
    group = rng.integers(3, size=size)
    y = np.exp(10 + 0.3 * group + 0.6 * rng.normal(size=size))
    frame = pl.DataFrame(
        {
            "id": np.arange(size),
            "w": rng.uniform(10, 60, size),
            "group": group,
            "region": rng.integers(7, size=size),
            "x": rng.gamma(4, 5, size),
            "y": y,
            "tenure": rng.choice(["own", "rent", "free"], size),
            "rooms": rng.integers(1, 5, size),
        }
    )
    return frame.with_columns(
        pl.when(pl.Series(rng.random(size) > 0.3)).then(name) for name in ("y", "tenure", "rooms")
    )


DATA = households(160)
BY_REGION = {"by": "region", "baseline": {"region": 0}}
SMOOTH = [
    {"statistic": "proportion", "of": "tenure"} | BY_REGION,
    {"statistic": "count", "of": "rooms", "where": "region > 2"},
    {"statistic": "poverty-rate", "of": "y", "line": {"value": 25_000}, "as": "ratio"} | BY_REGION,
    {"statistic": "gini", "of": "y"} | BY_REGION,
    {"statistic": "variance", "of": "y", "by": "region"},
    {"statistic": "sd", "of": "y", "name": "spread"},
    {"statistic": "mean", "of": "y", "name": "level"},
    {"formula": "spread / level", "name": "relative"},
]


def design_of(estimates, rule=None, **more):
    rule = {"method": "hot-deck", "classes": "group"} | (rule or {})
    return {
        "stages": [{"id": "id"}],
        "weight": "w",
        "impute": dict.fromkeys(("y", "tenure", "rooms"), rule),
        "estimates": estimates,
    } | more


@pytest.mark.parametrize(
    "rule",
    [
        {},
        {"classes": []},
        {"fit_weights": "none"},
        {"classes": ["group", "region"], "min_respondents": 6},
    ],
)
def test_what_is_smooth_equals_central_differences(rule):
    weighting = [{"step": "calibrate", "totals": {"x": 115_000}}]
    assert_z_equals_differences(DATA, design_of(SMOOTH, rule, weighting=weighting))


def z_of(data, request):
    """Return the estimand, and its z with and without the donors' part."""
    task = task_of(data, design_of([request]))
    (estimator,) = choose_estimators(task)
    assert estimator.name == "donor-weights"
    (batch,) = Linearisation(task.survey).batches(estimator)
    return batch.estimands[0], batch.z().dense(), batch.z_as_observed().dense()


@pytest.mark.parametrize(
    "request_",
    [
        {"statistic": "quantile", "at": [0.7, 0.2, 0.5]},
        {"statistic": "quintile-share"},
        {"statistic": "poverty-gap", "line": {"value": 30_000}},
    ],
)
def test_a_donor_counts_as_a_row_of_its_value_would(request_):
    """The donors' part of z is M d (u − ū) / Σd, where u is the slope at a row without weight."""
    estimand, z, as_observed = z_of(DATA, request_ | {"of": "y", "by": "region"})
    y = estimand.completed[0]
    w, group, region = DATA.select("w", "group", "region").to_numpy().T
    is_gap = DATA["y"].is_null().to_numpy()
    everyone = Partition.whole(np.arange(len(y)))
    expected = []
    for domain in range(7):
        weights = w * (region == domain)
        slopes = estimand.statistic.derivatives(everyone, weights, [y], [False])
        for u in slopes.of_terms[0] @ np.array(slopes.by_weight, float):
            of_donors = np.zeros(len(y))
            for its_group in range(3):
                d = w * (group == its_group) * ~is_gap
                gap_weight = weights @ (is_gap & (group == its_group))
                of_donors += gap_weight * d / d.sum() * (u - u @ d / d.sum())
            expected.append(of_donors)
    has_density = np.isfinite(z).all(axis=1)
    assert has_density.mean() > 0.5
    found = (z - as_observed)[has_density]
    np.testing.assert_allclose(found, np.array(expected)[has_density], atol=1e-9 * abs(found).max())


def test_a_poverty_line_moves_with_the_donors_of_its_median():
    _, of_line, _ = z_of(DATA, {"statistic": "poverty-line", "of": "y"})
    _, of_median, as_observed = z_of(DATA, {"statistic": "median", "of": "y"})
    np.testing.assert_allclose(of_line, 0.6 * of_median, atol=1e-9)
    assert not np.allclose(of_median, as_observed)


def test_merged_incomes_keep_a_gini_coefficients_se_to_one_percent(monkeypatch):
    data = households(3000)
    request = {"statistic": "gini", "of": "y", "by": "region", "margins": True}
    design = design_of([request], variance={"method": "linearised"})
    exact = column(survboot.estimate(data, design), "se")
    monkeypatch.setattr(donors, "_MOST_STEPS_IN_CLASSES", 0)
    merged = column(survboot.estimate(data, design), "se")
    assert (merged != exact).all()
    np.testing.assert_allclose(merged, exact, rtol=0.01)


def test_a_domain_without_gaps_gains_nothing():
    data = DATA.with_columns(answered=pl.col("y").is_not_null().cast(int))
    _, z, as_observed = z_of(data, {"statistic": "gini", "of": "y", "where": "answered = 1"})
    np.testing.assert_array_equal(z, as_observed)
