"""Derived variables that are computed once for each unit, against the same in every row."""

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, column, synthetic

import survboot
from survboot.engine.fast import per_unit
from survboot.engine.fast.per_unit import ValuesPerUnit
from survboot.statistics import quantiles

# Households of one to four persons, whose rows do not stand together.
HOME = pl.col("psu") * 1000 + pl.col("ssu") * 100 + (pl.col("person") ** 2 % 11) % 5
DATA = synthetic().with_columns(home=HOME, half=pl.col("psu") % 2)
NEGATIVE = {"step": "calibrate", "method": "linear", "totals": {"u": 14000, "x": 300000}}
DERIVE = {
    "size": {"count": "true", "per": "home"},
    "sum_y": {"sum": "y + x", "per": "home"},
    "earners": {"count": "y > 60", "per": "home"},
    "income": "sum_y / sqrt(size) + CASE WHEN earners > 1 THEN 5 ELSE half END",
    "undefined": "sum_y / earners",
    "own_share": "y / sum_y",  # It differs within a household, as the next two do.
    "with_x": "income + x",
    "with_text": "CASE WHEN sex = 'F' THEN income ELSE 0 END",
    "in_area": {"sum": "income", "per": "ssu"},
}


@pytest.mark.parametrize("weighting", [[], NEGATIVE], ids=["positive", "negative"])
def test_values_by_unit_give_the_results_of_values_by_row(weighting, monkeypatch):
    design = {
        "stages": THREE_STAGES,
        "weighting": weighting,
        "impute": {"y": {"method": "hot-deck", "classes": "sex", "fit_weights": "none"}},
        "derive": DERIVE,
        "variance": {"replicates": 12},
        "estimates": [
            {"statistic": "median", "of": "income", "by": "half"},
            {"statistic": "median", "of": "sum_y", "by": "sex"},
            {"statistic": "mean", "of": ["income", "earners"], "by": ["sex", "area"]},
            {"statistic": "mean", "of": "income", "per": [] if weighting else "home"},
            {"statistic": "ratio", "of": "sum_y", "over": "y", "by": "sex", "margins": True},
            {"statistic": "total", "of": ["own_share", "with_x", "with_text", "in_area"]},
            {"statistic": "mean", "of": "undefined", "where": "earners > 0"},
            {"statistic": "gini", "of": "earners"},
        ],
    }
    monkeypatch.setattr(quantiles, "_LEAST_CELL_FOR_SEARCH", 1)
    served = set()
    in_place_of = ValuesPerUnit.in_place_of

    def watched(route, steps):
        served.update(route.units)
        return in_place_of(route, steps)

    monkeypatch.setattr(ValuesPerUnit, "in_place_of", watched)
    quick = survboot.estimate(DATA, design)
    assert served == {"sum_y", "earners", "income", "undefined", "in_area"}

    served.clear()
    monkeypatch.setattr(per_unit, "_LEAST_MEAN_ROWS", np.inf)
    general = survboot.estimate(DATA, design)
    assert not served
    np.testing.assert_allclose(quick.replicates, general.replicates, rtol=1e-10)
    np.testing.assert_allclose(column(quick, "se"), column(general, "se"), rtol=1e-9)
