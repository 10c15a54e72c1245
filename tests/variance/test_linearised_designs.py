"""The linearised variance of a total, against the closed form of each kind of design."""

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, codes, column, synthetic

import survboot

DATA = synthetic(shape=(9, 3, 4)).with_columns(
    stratum=pl.col("psu") // 4, chance=0.1 + pl.col("x") / 100
)
TOTAL = {"statistic": "total", "of": "x"}


def linearised(data, stages, requests=(TOTAL,), variance=None, **more):
    variance = {"method": "linearised", "replicates": 5} | (variance or {})
    design = {"stages": stages, "estimates": list(requests), "variance": variance} | more
    results = survboot.estimate(data, design)
    assert {row["method"] for row in results.rows} == {"linearised"}
    return results


def within_groups(data, groups, unit, value):
    """Return Σ_groups n/(n − 1) Σ_units (t − t̄)², t being a unit's sum of a value."""
    units = data.group_by(*groups, unit).agg(t=value.sum())
    of_groups = units.group_by(groups or pl.lit(0)).agg(v=pl.len() * pl.col("t").var())
    return of_groups["v"].sum()


def test_a_poisson_sample():
    requests = [TOTAL, {"statistic": "mean", "of": "x"}]
    results = linearised(DATA, [{"probability": "chance", "sampling": "poisson"}], requests)
    x, chance = DATA.select("x", "chance").to_numpy().T
    w = 1 / chance
    of_mean = w * (x - np.average(x, weights=w)) / w.sum()
    expected = [(1 - chance) @ z**2 for z in (w * x, of_mean)]
    assert column(results, "variance") == pytest.approx(expected, rel=1e-12)
    assert column(results, "df").tolist() == [len(x)] * 2


def test_a_poisson_stage_below_another():
    results = linearised(DATA, [THREE_STAGES[0], {"probability": "chance", "sampling": "poisson"}])
    f = 9 / 40
    z = pl.col("x") / pl.col("chance") / f
    of_first = (1 - f) * within_groups(DATA, [], "psu", z)
    of_second = f * DATA.select(((1 - pl.col("chance")) * z**2).sum()).item()
    assert column(results, "variance") == pytest.approx([of_first + of_second], rel=1e-12)


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_variance_stages_keeps_the_first_terms(depth):
    results = linearised(DATA, THREE_STAGES, variance={"stages": depth}, weight="w")
    z = pl.col("w") * pl.col("x")
    f1, f2, f3 = 9 / 40, 3 / 12, 4 / 30
    terms = [
        (1 - f1) * within_groups(DATA, [], "psu", z),
        f1 * (1 - f2) * within_groups(DATA, ["psu"], "ssu", z),
        f1 * f2 * (1 - f3) * within_groups(DATA, ["psu", "ssu"], "person", z),
    ]
    assert column(results, "variance") == pytest.approx([sum(terms[:depth])], rel=1e-12)


@pytest.mark.parametrize("rule", ["certainty", "collapse"])
def test_singletons(rule):
    # The last stratum has only PSU 8.
    stages = [THREE_STAGES[0] | {"strata": "stratum"}, THREE_STAGES[1]]
    results = linearised(DATA, stages, weight="w", singletons=rule)
    z = pl.col("w") * pl.col("x")

    def of_stratum(first_psu, last_psu, f):
        rows = DATA.filter(pl.col("psu").is_between(first_psu, last_psu))
        below = f * (1 - 3 / 12) * within_groups(rows, ["psu"], "ssu", z)
        return below + (1 - f) * within_groups(rows, [], "psu", z)

    expected = of_stratum(0, 3, 4 / 40)
    if rule == "certainty":
        expected += of_stratum(4, 7, 4 / 40) + of_stratum(8, 8, 1)
    else:
        expected += of_stratum(4, 8, 5 / 80)
    assert column(results, "variance") == pytest.approx([expected], rel=1e-12)
    assert "singletons_adjusted" in codes(results)


def test_waves_of_a_rotating_panel():
    # Each wave holds 12 of 200 firms. Firms 0 to 3 leave after the first, and 12 to 15 enter.
    data = pl.DataFrame({"firm": np.r_[0:12, 4:16], "wave": np.repeat([1, 2], 12)})
    noise = np.random.default_rng(0).normal(size=24)
    data = data.with_columns(x=20 + 5 * pl.col("firm").sin() + noise, cohort=pl.col("firm") // 4)
    data = data.with_columns(pl.col("cohort").replace(2, 1))
    request = TOTAL | {"change": 1, "average": 2}
    stages = [{"id": "firm", "population": 200}]
    results = linearised(data, stages, [request], waves={"column": "wave"})

    def variance(of_first, of_second):
        coefficient = pl.when(pl.col("wave") == 1).then(of_first).otherwise(of_second)
        z = coefficient * pl.col("x") * 200 / 12
        return (1 - 12 / 200) * within_groups(data, ["cohort"], "firm", z)

    expected = [variance(1, 0), variance(0, 1), variance(-1, 1), variance(0.5, 0.5)]
    assert column(results, "variance") == pytest.approx(expected, rel=1e-12)


def test_the_degrees_of_freedom_are_the_designs_whatever_the_replicates():
    stages = [{"strata": "stratum", "id": ["psu", "ssu"]}]
    requests = [TOTAL, TOTAL | {"where": "stratum = 0"}, {"statistic": "sd", "of": "x"}]
    results = linearised(DATA, stages, requests, weight="w")
    assert column(results, "df").tolist() == [27 - 3, 12 - 1, 27 - 3]
    row = results.rows[1]
    t_of_11 = 2.200985160092
    assert row["ci_upper"] - row["estimate"] == pytest.approx(t_of_11 * row["se"], rel=1e-9)


def test_only_the_rows_of_the_bootstrap_have_its_cap():
    design = {
        "stages": THREE_STAGES,
        "impute": {"y": {"method": "ratio", "predictors": ["x"]}},
        "estimates": [TOTAL, TOTAL | {"where": "y > 50"}],
        "variance": {"method": "linearised", "replicates": 5},
    }
    rows = survboot.estimate(DATA, design).rows
    assert [(row["method"], row["df"]) for row in rows] == [("linearised", 8), ("rescaled", 4)]
