"""Woodruff's interval on the linearised distribution function, and ranks under strong damping."""

import numpy as np
import polars as pl
import pytest
from linearised import task_of
from scipy.special import stdtrit
from support import codes, column, fault

import survboot
from survboot.parallel.runner import Runner
from survboot.variance.choice import choose_estimators
from survboot.variance.linearised.values import Linearisation
from survboot.variance.variances import scaled_to_woodruff

PSUS = 40
RNG = np.random.default_rng(0)
PSU = np.repeat(np.arange(PSUS), 15)
WEIGHT = RNG.uniform(10, 60, len(PSU))
SEX = RNG.integers(2, size=len(PSU))
INCOME = np.exp(10 + 0.3 * RNG.normal(size=PSUS)[PSU] + 0.6 * RNG.normal(size=len(PSU)))
DATA = pl.DataFrame({"psu": PSU, "w": WEIGHT, "sex": SEX, "y": INCOME})
HEAPED = DATA.with_columns(y=np.where((INCOME > 16_000) & (INCOME < 32_000), 24_000, INCOME))
MEDIAN = {"statistic": "median", "of": "y"}
BY_SEX = {"by": "sex", "baseline": {"sex": 0}}


def design_of(*estimates, **variance):
    settings = {"method": "linearised", "replicates": 50} | variance
    return {
        "stages": [{"id": "psu"}],
        "weight": "w",
        "variance": settings,
        "estimates": list(estimates),
    }


def flagged(results, code):
    return [code in row["flags"] for row in results.rows]


def methods(results):
    return [row["method"] for row in results.rows]


def variance_of_sum(z):
    return PSUS * np.bincount(PSU, z).var(ddof=1)


def woodruff(weights, p):
    """Return the quantile, the ends of its interval, and its z."""
    order = np.argsort(INCOME)
    shares = np.cumsum(weights[order]) / weights.sum()
    q = INCOME[order][shares.searchsorted(p)]
    share = np.average(q >= INCOME, weights=weights)
    z_of_share = weights * ((q >= INCOME) - share) / weights.sum()
    margin = stdtrit(PSUS - 1, 0.975) * np.sqrt(variance_of_sum(z_of_share))
    lower, upper = INCOME[order][shares.searchsorted([p - margin, share + margin])]
    return q, lower, upper, -z_of_share * (upper - lower) / (2 * margin)


@pytest.mark.parametrize("kind", ["difference", "ratio"])
def test_quantiles_and_their_comparisons_take_woodruffs_interval(kind):
    at = [0.75, 0.25]
    design = design_of({"statistic": "quantile", "of": "y", "at": at, "as": kind} | BY_SEX)
    results = survboot.estimate(DATA, design)
    q, lower, upper, z = map(
        np.array, zip(*[woodruff(WEIGHT * (sex == SEX), p) for sex in (0, 1) for p in at])
    )
    compared = z[2:] - z[:2]
    if kind == "ratio":
        compared = (z[2:] - (q[2:] / q[:2])[:, None] * z[:2]) / q[:2, None]
    z = np.vstack([z, compared])

    assert methods(results) == ["linearised"] * 6
    assert not any(flagged(results, "heaped_quantile"))
    assert results.replicates.size == 0
    np.testing.assert_allclose(column(results, "ci_lower")[:4], lower)
    np.testing.assert_allclose(column(results, "ci_upper")[:4], upper)
    np.testing.assert_allclose(column(results, "variance"), [variance_of_sum(each) for each in z])
    np.testing.assert_allclose(column(results, "se_naive"), column(results, "se"))

    task = task_of(DATA, design)
    scaled = scaled_to_woodruff(task, Runner(1)).estimands
    (batch,) = Linearisation(task.survey).batches(choose_estimators(task)[0], scaled)
    np.testing.assert_allclose(batch.z().dense(), z, atol=1e-9)


def test_a_t_interval_takes_the_se_of_the_density():
    design = design_of(
        MEDIAN | {"interval": "t"}, MEDIAN | {"name": "m"}, {"name": "f", "formula": "m"}
    )
    asked, usual, formula = survboot.estimate(DATA, design).rows
    assert asked["se"] == pytest.approx(formula["se"]) != usual["se"]
    assert asked["ci_lower"] + asked["ci_upper"] == pytest.approx(2 * asked["estimate"])


def test_a_heaped_quantile_is_linearised_and_flagged():
    results = survboot.estimate(
        HEAPED, design_of(MEDIAN | {"statistic": "quantile", "at": [0.5, 0.9]})
    )
    assert methods(results) == ["linearised"] * 2
    assert flagged(results, "heaped_quantile") == [True, False]
    assert results.replicates.size == 0


def test_what_needs_the_density_of_a_heap_takes_the_bootstraps_row():
    requests = [MEDIAN | {"interval": "t"}]
    requests += [{"statistic": name, "of": "y"} for name in ("poverty-line", "poverty-rate")]
    results = survboot.estimate(HEAPED, design_of(*requests))
    bootstrap = survboot.estimate(HEAPED, design_of(*requests, method="rescaled"))
    assert methods(results) == ["rescaled"] * 3
    assert all(flagged(results, "heaped_quantile"))
    for key in ("se", "ci_lower", "ci_upper"):
        np.testing.assert_allclose(column(results, key), column(bootstrap, key))


@pytest.mark.parametrize(("step", "is_heaped"), [(100, False), (3000, True)])
def test_rounded_incomes_are_flagged_as_under_the_bootstrap(step, is_heaped):
    data = DATA.with_columns((pl.col("y") / step).round() * step)
    names = ("median", "poverty-rate", "quintile-share")
    requests = [{"statistic": name, "of": "y"} for name in names]
    requests += [{"statistic": "poverty-gap", "of": "y", "line": {"value": 21_000}}]
    for method in ("linearised", "rescaled"):
        results = survboot.estimate(data, design_of(*requests, method=method, replicates=200))
        assert methods(results) == [method] * 4
        assert flagged(results, "heaped_quantile") == [is_heaped] * 4


def test_a_quantile_that_is_the_largest_value_takes_the_bootstrap():
    request = {"statistic": "quantile", "of": "y", "at": [0.5, 0.9999]}
    results = survboot.estimate(DATA, design_of(request))
    assert methods(results) == ["linearised", "rescaled"]
    assert (column(results, "se") > 0).all()


def test_a_quantile_without_degrees_of_freedom_has_an_se_and_no_interval():
    (row,) = survboot.estimate(DATA, design_of(MEDIAN | {"where": "psu = 3"})).rows
    assert (row["method"], row["df"], row["ci_lower"]) == ("linearised", 0, None)
    assert row["se"] == 0


def test_damped_poverty_measures_are_near_their_true_standard_errors():
    data, design = fault("damped-poverty")
    design["variance"]["replicates"] = 200
    results = survboot.estimate(data, design)
    jumps = [False, False, True, True, True, True, False, False, True]
    assert methods(results) == ["linearised" if each else "rescaled" for each in jumps]
    assert not {"damped_ranks", "not_linearised"} & set(codes(results))
    assert np.isfinite(results.replicates).all()
    assert np.isnan(column(results, "se_error")[jumps]).all()
    # An SE that rests on a density varies by about 10% between samples of this size.
    true = [0.0128, 356, 0.0203, 0.282, 0.054]
    np.testing.assert_allclose(column(results, "se")[jumps], true, rtol=0.3)
    linearised = survboot.estimate(data, design | {"variance": {"method": "linearised"}})
    np.testing.assert_allclose(column(results, "se")[jumps], column(linearised, "se")[jumps])


RANKS = (
    {"statistic": "poverty-rate", "of": "y"},
    {"statistic": "poverty-rate", "of": "y", "line": {"value": 15_000}},
    {"statistic": "gini", "of": "y"},
    MEDIAN,
    MEDIAN | {"interval": "t"},
)


@pytest.mark.parametrize(
    ("data", "variance", "linearised", "warned"),
    [
        (DATA, {"rho": 0.3}, [], []),
        (DATA, {"rho": 0.5}, [0], [4]),
        (DATA, {"rho": 0.5, "method": "rao-wu"}, [0], [4]),
        (HEAPED, {"rho": 0.5}, [], [0, 4]),
        (DATA, {"method": "sdr"}, [], [0]),
        (DATA, {"method": "sdr", "rho": 0.5}, [], [0, 4]),
    ],
)
def test_magnified_jumps_are_linearised_or_warned_of(data, variance, linearised, warned):
    design = design_of(*RANKS, **{"method": "rescaled"} | variance)
    results = survboot.estimate(data, design | {"stages": [{"id": "psu", "order": "psu"}]})
    assert np.flatnonzero(np.array(methods(results)) == "linearised").tolist() == linearised
    assert np.flatnonzero(flagged(results, "damped_ranks")).tolist() == warned
