"""Totals from shared tables against the general way, on the same draws."""

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, column, opened, synthetic

import survboot
from survboot.engine.fast import total_tables
from survboot.engine.fast.reimputed_totals import FromReimputedTotals
from survboot.engine.fast.total_tables import places_in_tables
from survboot.engine.fast.totals import FromTotals

DATA = synthetic().with_columns(
    level=(pl.col("u") > 0).cast(int) * 5 + 2,
    rent=pl.col("y").first().over("psu", "ssu"),
    tenure=pl.col("ssu") % 2,
)
RAKING = {"step": "calibrate", "method": "raking", "totals": {"sex": {"F": 7000, "M": 7400}}}
NEGATIVE = {"step": "calibrate", "method": "linear", "totals": {"u": 14000, "x": 300000}}
ESTIMATES = [
    {"statistic": "total", "of": ["y", "z", "x"], "by": ["sex", "area"], "margins": True},
    {"statistic": "mean", "of": ["y", "z", "level"], "by": ["area", "psu"], "margins": True},
    {"statistic": "ratio", "of": ["y", "x"], "over": "z", "by": "area", "baseline": {"area": 1}},
    # These two have as many rows as each other, but not the same ones.
    {"statistic": "mean", "of": "z", "by": "sex", "where": "psu < 5"},
    {"statistic": "mean", "of": "z", "where": "psu >= 5"},
    {"statistic": "proportion", "of": "level", "by": ["sex", "area"], "margins": True},
    {"statistic": "count", "by": "sex", "margins": True},
    {"statistic": "mean", "of": "rent", "by": "tenure", "margins": True},
]
PER_UNIT = {"statistic": "mean", "of": "rent", "per": "ssu", "by": "tenure", "margins": True}


def assert_same(quick, general):
    assert quick.replicates == pytest.approx(general.replicates, rel=1e-9, nan_ok=True)
    for key in ("estimate", "se", "se_naive", "failed_replicates"):
        expected = pytest.approx(column(general, key), rel=1e-9, abs=1e-9, nan_ok=True)
        assert column(quick, key) == expected


def design_with(impute, weighting=(), **more):
    return {
        "stages": THREE_STAGES,
        "weighting": weighting,
        "impute": impute | {"rent": {"method": "mean", "per": "ssu"}},
        "variance": {"replicates": 20},
        # A calibration gives the rows of a unit different weights, which `per` refuses.
        "estimates": ESTIMATES if weighting else [*ESTIMATES, PER_UNIT],
    } | more


def test_variables_share_a_table_and_margins_have_none():
    estimates = [ESTIMATES[0], ESTIMATES[3], ESTIMATES[4]]
    design = design_with({"y": {"method": "mean"}, "z": {"method": "mean"}}, estimates=estimates)
    places = places_in_tables(opened(DATA, design).tabulations[0].estimands)
    tables = {place.table for place in places.values()}
    assert len(places) == 3 * 4 + 2
    assert sorted((table.cells.count, len(table.keys)) for table in tables) == [
        (1, 2),
        (2, 2),
        (6, 3),
    ]


@pytest.mark.parametrize("most_columns", [2, 32])
@pytest.mark.parametrize("weighting", [[], RAKING], ids=["plain", "raked"])
def test_adjusted_totals_from_tables_are_those_by_rows(weighting, most_columns, monkeypatch):
    monkeypatch.setattr(total_tables, "_MOST_COLUMNS", most_columns)
    impute = {"y": {"method": "hot-deck", "classes": "sex"}, "z": {"method": "mean"}}
    quick = survboot.estimate(DATA, design_with(impute, weighting))
    monkeypatch.setattr(FromTotals, "applies", lambda *_: False)
    assert_same(quick, survboot.estimate(DATA, design_with(impute, weighting)))


WITH_FALLBACK = {"method": "ratio", "predictors": "x", "fallback": [{"method": "mean"}]}
CHAINS = {
    "ratios": {"y": WITH_FALLBACK, "z": {"method": "ratio", "predictors": "y", "classes": "sex"}},
    "donors": {"y": {"method": "hot-deck", "together": "z", "fit_weights": "none"}},
    "imputed filter": {
        "y": WITH_FALLBACK,
        "z": {"method": "mean", "where": "y > 55", "otherwise": 0},
    },
}


@pytest.mark.parametrize("weighting", [[], NEGATIVE], ids=["plain", "negative"])
@pytest.mark.parametrize("chain", CHAINS)
def test_reimputed_totals_from_tables_are_those_by_rows(chain, weighting, monkeypatch):
    of_derived = {"statistic": "mean", "of": "gain", "by": ["sex", "area"], "margins": True}
    design = design_with(CHAINS[chain], weighting, derive={"gain": "z - y"})
    from_rows = {"statistic": "median", "of": ["z", "gain"], "by": "sex"}
    design["estimates"] = [*design["estimates"], of_derived, from_rows]
    call = FromReimputedTotals.__call__
    served = set()
    monkeypatch.setattr(
        FromReimputedTotals, "__call__", lambda *a: served.add(a[0].estimand.name) or call(*a)
    )
    quick = survboot.estimate(DATA, design, jobs=1)
    assert served == {"x", "y", "z", "rent", "gain"}
    monkeypatch.setattr(FromReimputedTotals, "applies", lambda *_: False)
    assert_same(quick, survboot.estimate(DATA, design, jobs=1))


def test_a_value_that_a_replicate_lacks_fails_its_domain_and_margins_alone(monkeypatch):
    """The root exists in the full sample, but not where a replicate's mean falls a little."""
    data = DATA.with_columns(y=pl.when(pl.col("area") == 3).then("y").otherwise(pl.col("x") + 60))
    impute = {"y": {"method": "mean", "classes": "area"}}
    by_area = [{"statistic": "mean", "of": "y", "where": "area = 3"}]
    mean = survboot.estimate(data, design_with(impute, estimates=by_area)).rows[0]["estimate"]
    data = data.with_columns(floor=pl.col("y").is_null() * (mean - 0.5))
    estimates = [{"statistic": "total", "of": "root", "by": "area", "margins": True}]
    design = design_with(impute, derive={"root": "sqrt(y - floor)"}, estimates=estimates)

    quick = survboot.estimate(data, design)
    fails = np.isnan(quick.replicates).any(axis=0)
    areas = [row["domain"].get("area") for row in quick.rows]
    assert dict(zip(areas, fails)) == {"1": False, "2": False, "3": True, None: True}
    monkeypatch.setattr(FromReimputedTotals, "applies", lambda *_: False)
    assert_same(quick, survboot.estimate(data, design))
