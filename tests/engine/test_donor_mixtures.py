"""The mixtures of a hot deck's donor tables against each domain's list of donors."""

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, column, plain_replicates, synthetic, weight_matrix

import survboot
from survboot.engine.fast.donors import crossings, evaluator, gini, short_lists
from survboot.engine.fast.donors.own_rows import GiniOfOwnRows
from survboot.variance.donor_weights import FromRowsAndDonors

RAKING = {"step": "calibrate", "method": "raking", "totals": {"sex": {"F": 7000, "M": 7400}}}
# The total of u is so far from the sample's that many weights are negative.
NEGATIVE = {"step": "calibrate", "method": "linear", "totals": {"u": 14000, "x": 300000}}
STATISTICS = [
    {"statistic": "quantile", "at": [0.001, 0.3, 0.5, 0.999], "interval": "t"},
    {"statistic": "gini"},
    {"statistic": "quintile-share"},
    {"statistic": "sd"},
    {"statistic": "variance"},
    {"statistic": "poverty-rate", "line": {"share": 0.9}},
    {"statistic": "poverty-rate", "line": {"value": 60}},
    {"statistic": "poverty-rate", "line": {"share": 0.99, "by": "sex"}},
    {"statistic": "poverty-gap", "line": {"share": 0.99, "by": "sex"}},
    {"statistic": "poverty-gap", "line": {"value": 70}},
]


@pytest.fixture
def routes(monkeypatch):
    """The evaluators that ran."""
    taken = set()

    def watch(owner):
        call = owner.__call__
        monkeypatch.setattr(owner, "__call__", lambda *a: taken.add(type(a[0])) or call(*a))

    watch(evaluator.FromMixtures)
    watch(FromRowsAndDonors)
    return taken


def assert_both_ways_agree(data, design, routes, monkeypatch):
    """Hold the bins, and then the short lists, to the general way."""
    general = plain_replicates(data, design)
    assert np.isfinite(general).mean() > 0.5
    routes.clear()
    for time in (np.inf, 0):
        monkeypatch.setattr(evaluator, "time_of_lists", lambda *_, time=time: time)
        quick = survboot.estimate(data, design, jobs=1).replicates
        np.testing.assert_allclose(quick, general, rtol=1e-9, atol=1e-10)
    assert len(routes) >= 5 and FromRowsAndDonors not in routes


def hot_deck(estimates, classes="area", weighting=(), **variance):
    rule = {"method": "hot-deck", "classes": classes, "min_respondents": 2}
    if NEGATIVE in weighting:
        rule["fit_weights"] = "none"
    return {
        "stages": THREE_STAGES,
        "weighting": list(weighting),
        "impute": {"y": rule},
        "variance": {"replicates": 12} | variance,
        "estimates": [{"of": "y"} | each for each in estimates],
    }


@pytest.mark.parametrize("seed", range(10))
def test_mixtures_give_the_replicates_of_listed_donors(seed, routes, monkeypatch):
    monkeypatch.setattr(crossings, "_BOUNDS_AT_ONCE", [5000, 1 << 19][seed % 2])
    monkeypatch.setattr(gini, "_PER_SPARSE_PRODUCT", [0, 1e6][seed % 2])
    monkeypatch.setattr(short_lists, "_ENTRIES_AT_ONCE", [1500, 1 << 16][seed % 2])
    rng = np.random.default_rng(seed)
    step = [1e-6, 1, 15, 1e-6][seed % 4]
    data = synthetic((10, 4, 30), seed=seed).with_columns(
        y=(pl.col("y") / step).round() * step,
        district=np.minimum(rng.geometric(0.15, 1200), 14),
    )
    domains = {"by": ["sex", "district"], "where": "u > -1", "baseline": {"district": 1}}
    design = hot_deck(
        [each | domains for each in STATISTICS],
        classes=[["area"], ["sex", "ssu"]][seed // 5],
        weighting=[[], [RAKING], [NEGATIVE]][seed % 3],
        variant=["reweighted", "mod1", "mod2", "only-sub", "stage1"][seed % 5],
    )
    assert_both_ways_agree(data, design, routes, monkeypatch)


@pytest.mark.parametrize("method", ["rao-wu", "bernoulli", "rescaled"])
def test_one_class_or_domain_with_zeros_and_negative_values(method, routes, monkeypatch):
    """Under two of the schemes many weights are 0, and so are those of whole domains."""
    y = pl.col("y") - 45
    data = synthetic().with_columns(
        y=pl.when(y.abs() < 5).then(0).otherwise(y), was_gap=y.is_null()
    )
    estimates = [each | by for each in STATISTICS[:7] for by in ({}, {"by": "psu"})]
    without_gaps = [each | {"where": "NOT was_gap"} for each in STATISTICS[:2]]
    estimates += [*without_gaps, {"statistic": "poverty-line"}]
    design = hot_deck(estimates, classes=[], method=method)
    assert_both_ways_agree(data, design, routes, monkeypatch)


def test_woodruffs_shares_and_the_median_of_the_poor(routes, monkeypatch):
    data = synthetic((10, 4, 30)).with_columns((pl.col("y") / 5).round() * 5)
    quartiles = {"statistic": "quantile", "at": [0.25, 0.75], "interval": "woodruff"}
    gap = {"statistic": "poverty-gap", "line": {"value": 60}}
    design = hot_deck([quartiles | {"by": "ssu"}, gap | {"by": "ssu"}], replicates=30)
    quick = survboot.estimate(data, design)
    assert evaluator._MixedDistributionFunction in routes
    monkeypatch.setattr(evaluator, "_ROUTES", {})
    general = survboot.estimate(data, design)
    for key in ("se", "ci_lower", "ci_upper"):
        assert column(quick, key) == pytest.approx(column(general, key), rel=1e-9)
    assert any("heaped_quantile" in row["flags"] for row in quick.rows[8:])
    assert [row["flags"] for row in quick.rows] == [row["flags"] for row in general.rows]


def test_domains_that_cut_across_the_classes_list_no_donors(monkeypatch):
    monkeypatch.delattr(short_lists.ShortLists, "__init__")
    monkeypatch.delattr(FromRowsAndDonors, "__init__")
    data = synthetic((10, 4, 150), (40, 12, 300))
    design = hot_deck([each | {"by": "person"} for each in STATISTICS[:3]], replicates=2)
    assert survboot.estimate(data, design).replicates.shape == (2, 150 * 6)


def test_gains_that_are_only_rounding_make_no_one_poor():
    """Each class is a PSU. Where that is left out, its donors keep their shares and gain 0."""
    data = synthetic()
    gap = {"statistic": "poverty-gap", "line": {"value": 50}, "by": ["psu", "ssu", "person"]}
    design = hot_deck([gap], classes="psu")
    result = survboot.estimate(data, design)
    weights = weight_matrix(survboot.weights(data, design).frame)[1:].reshape(12, 10, 48)
    is_left_out = np.repeat(np.isclose(np.ptp(weights, axis=2), 0), 48, axis=1)
    has_no_poor = is_left_out & np.isnan(column(result, "estimate"))
    assert has_no_poor.sum() > 100 and np.isnan(result.replicates[has_no_poor]).all()


@pytest.mark.parametrize("weighting", [[], [NEGATIVE]])
def test_gini_as_observed_shares_the_sums_of_the_mixtures(weighting, monkeypatch):
    """Two breakdowns share a sort, which is needless where they take the bins."""
    served = set()
    call = GiniOfOwnRows.__call__
    monkeypatch.setattr(GiniOfOwnRows, "__call__", lambda *a: served.add(a[0]) or call(*a))
    data = synthetic().with_columns(y=(pl.col("y") - 30).round())
    estimates = [{"statistic": "gini", "by": by, "where": "u > -1"} for by in ("psu", "sex")]
    design = hot_deck(estimates, weighting=weighting)

    monkeypatch.setattr(evaluator, "time_of_lists", lambda *_: 0)
    from_sort = column(survboot.estimate(data, design, jobs=1), "se_naive")
    assert not served and np.isfinite(from_sort).all()
    monkeypatch.setattr(evaluator, "time_of_lists", lambda *_: np.inf)
    shared = column(survboot.estimate(data, design, jobs=1), "se_naive")
    assert len(served) == 2
    np.testing.assert_allclose(shared, from_sort, rtol=1e-9)
