"""Shares and counts of a variable with two levels, under `pooling: expected-value`."""

import polars as pl
import pytest
from multiple_designs import DATA, design
from support import column

import survboot


@pytest.mark.parametrize("answer", [pl.col("yes"), pl.col("yes").replace_strict({0: "n", 1: "y"})])
def test_each_level_has_the_variance_of_the_indicator(answer):
    """The indicator's expected value is the chance of the higher level, and the draws are one."""

    def variances(data, statistics):
        impute = {"yes": {"method": "logistic", "predictors": ["x"]}}
        requests = [{"statistic": statistic, "of": "yes"} for statistic in statistics]
        its_design = design(impute, requests, pooling="expected-value")
        return column(survboot.estimate(data, its_design), "variance")

    of_mean, of_total = variances(DATA, ["mean", "total"])
    low, high, _, of_count = variances(DATA.with_columns(answer), ["proportion", "count"])
    assert [low, high, of_count] == pytest.approx([of_mean, of_mean, of_total], rel=1e-9)
