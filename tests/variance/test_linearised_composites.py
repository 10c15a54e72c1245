"""The derivatives of results that are functions of other results."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences
from support import column, synthetic

import survboot
from survboot.spec.formula import slopes_of_formula

DATA = synthetic(shape=(6, 3, 5))
STAGES = [{"id": "psu", "population": "N1"}, {"id": "ssu", "population": "N2"}]
# Area 3 is missing from the second wave, and so from a change and from every average.
PANEL = pl.concat(
    synthetic(shape=(6, 2, 4), seed=wave).with_columns(
        wave=wave, area=pl.col("person") % (2 if wave == 2 else 3) + 1
    )
    for wave in (1, 2, 3)
)
NAMED = [
    {"name": "a", "statistic": "mean", "of": "x", "by": ["sex", "area"], "margins": True},
    {"name": "b", "statistic": "total", "of": "x", "by": "area", "where": "area < 3"},
    {"name": "c", "statistic": "ratio", "of": "u", "over": "x"},
]


def design_with(requests, **more):
    variance = {"method": "linearised"}
    return {"stages": STAGES, "weight": "w", "estimates": requests, "variance": variance} | more


def assert_all_linearised(data, design):
    results = survboot.estimate(data, design)
    assert {row["method"] for row in results.rows} == {"linearised"}
    assert (np.isnan(column(results, "se")) == np.isnan(column(results, "estimate"))).all()
    assert_z_equals_differences(data, design)


@pytest.mark.parametrize("kind", ["difference", "ratio", "percent"])
def test_changes_and_averages(kind):
    requests = [
        {"name": "t", "statistic": "total", "of": "x", "by": "area", "change": 1, "as": kind},
        {"name": "n", "statistic": "count", "average": 2},
        {"statistic": "mean", "of": "x", "by": "area", "change": 2, "average": 3, "as": kind},
        {"statistic": "proportion", "of": "sex", "by": "area", "change": 1, "average": 2},
        {"name": "share", "formula": "t / n", "change": 1, "as": kind},
    ]
    assert_all_linearised(PANEL, design_with(requests, waves={"column": "wave"}))


@pytest.mark.parametrize(
    "formula",
    [
        "a / b - 2 * c",
        "-a * +c + a",
        "ln(b) + exp(c) * sqrt(a)",
        "abs(c - a) + abs(a)",
        "a ^ c + (c - 5) ^ 2 + 2 ^ (a / 10)",
    ],
)
def test_formulas(formula):
    requests = [*NAMED, {"name": "f", "formula": formula}, {"name": "g", "formula": "f * c"}]
    assert_all_linearised(DATA, design_with(requests))


@pytest.mark.parametrize("formula", ["abs(a - b)", "sqrt(a - b)", "(a - b) ^ 0.5", "1 / (a - b)"])
def test_a_formula_has_no_slope_on_a_corner(formula):
    slopes = slopes_of_formula(formula, {"a": np.array([2.0, 3.0]), "b": np.array([2.0, 2.0])})
    assert np.isnan(slopes["a"]).tolist() == [True, False]


def test_a_formula_on_a_corner_takes_the_bootstrap_in_that_row_alone():
    data = pl.DataFrame({"g": [1, 1, 1, 2, 2, 2], "x": [1, 2, 3, 1, 2, 5], "y": [3, 2, 1] * 2})
    requests = [{"name": name, "statistic": "total", "of": name, "by": "g"} for name in "xy"]
    requests.append({"name": "gap", "formula": "abs(x - y)"})
    design = design_with(requests, stages=[{}], weight=1)
    rows = survboot.estimate(data, design, replicates=20).rows[-2:]
    assert [row["method"] for row in rows] == ["rescaled", "linearised"]
    assert rows[0]["se"] > 0


def test_standardised_means_and_proportions():
    by_sex = {"sex": {"F": 3, "M": 2}}
    # Some PSUs lack area 3, and are undefined where it has a share.
    by_area = {"area": {1: 0.5, 2: 0.3, 3: 0.2}}
    requests = [
        {"statistic": "mean", "of": "x", "standardise": by_sex | {"area": {1: 1, 2: 1, 3: 0}}},
        {"statistic": "mean", "of": "x", "by": "psu", "standardise": by_area},
        {
            "statistic": "proportion",
            "of": "area",
            "by": "ssu",
            "baseline": {"ssu": 1},
            "as": "ratio",
            "standardise": by_sex,
        },
    ]
    assert_all_linearised(DATA, design_with(requests))


def test_the_contrasts_of_a_test_of_independence():
    requests = [
        {"statistic": "independence", "of": "area", "with": "person"},
        {"statistic": "independence", "of": "sex", "with": "area", "by": "ssu"},
    ]
    assert_z_equals_differences(DATA, design_with(requests))
