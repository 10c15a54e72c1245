"""The derivatives of estimates that are used as variables."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences, obstacles
from support import column, synthetic

import survboot

DATA = synthetic(shape=(4, 3, 6)).with_columns(
    rent=pl.col("x").first().over("psu", "ssu"), w=pl.col("w").first().over("psu", "ssu")
)
MOVING = {"mean_x": {"statistic": "mean", "of": "x", "by": "sex"}, "b": "x / mean_x"}
ENTRIES = [
    {"statistic": "count", "by": ["sex", "area"]},
    {"statistic": "total", "of": "b", "by": "area", "where": "area = 1"},
    {"statistic": "mean", "of": "b", "by": "area", "where": "area = 1 AND u > 0"},
    {"statistic": "mean", "of": "y", "where": "y IS NOT NULL"},
    {"statistic": "mean", "of": "rent", "per": "ssu"},
    {"statistic": "ratio", "of": "u", "over": "b", "by": "psu"},
    {"statistic": "ratio", "of": "b", "over": "b"},
    {"statistic": "sd", "of": "b", "by": "sex"},
    {"statistic": "variance", "of": "rent", "per": "ssu"},
    {"statistic": "correlation", "of": "b", "with": "u", "by": "sex"},
    {"statistic": "gini", "of": "x", "by": "sex"},
]
OF_RANKS = [
    {"statistic": "poverty-line", "of": "x", "line": {"share": 0.7}},
    {"statistic": "poverty-rate", "of": "x", "where": "sex = 'F'"},
    {"statistic": "poverty-rate", "of": "x", "where": "u > 0", "line": {"by": "sex"}},
    {"statistic": "poverty-rate", "of": "x", "line": {"value": 15}},
    {"statistic": "poverty-gap", "of": "x", "line": {"share": 0.9}},
    {"statistic": "quintile-share", "of": "x"},
]


def design_with(entry):
    return {
        "stages": [{"id": "psu"}, {"id": "ssu"}],
        "weight": "w",
        "derive": MOVING | {"e": entry, "d": "coalesce(e, 1) * x"},
        "estimates": [{"statistic": "total", "of": "d", "by": "sex"}],
        "variance": {"method": "linearised"},
    }


@pytest.mark.parametrize("entry", ENTRIES, ids=str)
def test_z_equals_differences(entry):
    assert_z_equals_differences(DATA, design_with(entry))


@pytest.mark.parametrize("entry", OF_RANKS, ids=str)
def test_the_mean_of_an_estimate_of_ranks_has_the_variance_of_that_estimate(entry):
    design = design_with(entry) | {"estimates": [{"statistic": "mean", "of": "e"}, entry]}
    results = survboot.estimate(synthetic(), design)
    assert [row["method"] for row in results.rows] == ["linearised"] * 2
    of_variable, of_request = column(results, "variance")
    assert of_request > 0 and np.isclose(of_variable, of_request, rtol=1e-9, atol=0)


@pytest.mark.parametrize("keys", [{"by": "lacks_y"}, {"where": "b > 1"}], ids=str)
def test_domains_that_move_have_no_derivative(keys):
    design = design_with({"statistic": "mean", "of": "u"} | keys)
    design["derive"] |= {"relative_y": "y / mean_x", "lacks_y": "relative_y IS NULL"}
    (obstacle,) = obstacles(DATA, design)
    assert obstacle.startswith("derive.e: its domains rest on ")


def test_the_median_of_values_that_move_has_no_derivative():
    (obstacle,) = obstacles(DATA, design_with({"statistic": "median", "of": "b"}))
    assert obstacle.startswith("derive.e: ")


def test_quantile_groups_have_no_derivative():
    (obstacle,) = obstacles(DATA, design_with({"groups": 3, "of": "x"}))
    assert obstacle.startswith("derive.e: quantile groups have no derivative")
