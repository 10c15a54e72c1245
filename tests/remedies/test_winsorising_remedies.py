"""Each refusal of `winsorise`, with every remedy that it offers."""

import polars as pl
import pytest
from polars import col, when
from support import refusal, synthetic

import survboot

FIRST_ROW = pl.int_range(pl.len()) == 0
DATA = synthetic(shape=(6, 3, 8)).with_columns(
    sales=col("x") * col("u").exp(),
    none_if_male=col("x") * (col("sex") == "F"),
    cancelling=(0.1 * (col("person") % 4) - 0.15) / col("w"),
    negative=when(FIRST_ROW).then(-5).otherwise(500),
)
HOT_DECK = {"method": "hot-deck"}


def design(derive=(), impute=(), weighting=(), where=None, **entry):
    return {
        "weight": "w",
        "stages": [{"id": "psu"}],
        "weighting": weighting,
        "impute": dict(impute),
        "derive": {"treated": {"winsorise": "sales", "l_value": 500} | entry} | dict(derive),
        "variance": {"replicates": 8},
        "estimates": [{"statistic": "total", "of": "treated", "where": where}],
    }


CASES = {
    "derive.treated.predictor: `z` is missing in": [
        design(predictor="z"),
        design(predictor="z", impute={"z": HOT_DECK}),
        design(predictor="filled", derive={"filled": "coalesce(z, x)"}),
    ],
    "derive.treated.classes: `status` is missing in": [
        design(classes="status"),
        design(classes="status", impute={"status": HOT_DECK}),
        design(classes="filled", derive={"filled": "coalesce(status, 'other')"}),
    ],
    "derive.treated.l_value: `y` is missing in": [
        design(l_value="y"),
        design(l_value="y", impute={"y": HOT_DECK}),
        design(l_value="filled", derive={"filled": "coalesce(y, 500)"}),
    ],
    "`negative` must be above 0, but is not in 1 row (data row 1)": [
        design(l_value="negative"),
        design(l_value=500),
        design(l_value="L", derive={"L": "CASE WHEN negative < 0 THEN 1e99 ELSE negative END"}),
    ],
    "a number above 0, found -5": [design(l_value=-5), design(l_value=5)],
    "the weighted sum of `none_if_male` is 0 in 1 class (sex M)": [
        design(predictor="none_if_male", classes="sex"),
        design(classes="sex"),
        design(predictor="none_if_male"),
    ],
    "the weighted sum of `cancelling` is 0 in the sample": [
        design(predictor="cancelling"),
        design(),
    ],
    "derive.treated.winsorise: `sex` must hold numbers": [design(winsorise="sex"), design()],
    "`treated` is derived, and rests on a missing `y`": [
        design(winsorise="y"),
        design(winsorise="y", impute={"y": HOT_DECK}),
        design(winsorise="y", impute={"treated": HOT_DECK}),
        design(winsorise="y", where="y IS NOT NULL"),
    ],
    "weighting[1]": [
        design(weighting=[{"step": "calibrate", "totals": {"treated": 4e5}}]),
        design(weighting=[{"step": "calibrate", "totals": {"sales": 4e5}}]),
    ],
}


@pytest.mark.parametrize("words", CASES)
def test_each_remedy_gives_a_result(words):
    refused, *remedies = CASES[words]
    assert words in refusal(DATA, refused)
    for remedy in remedies:
        (row,) = survboot.estimate(DATA, remedy, jobs=1).rows
        assert row["estimate"] > 0 and row["se"] > 0
