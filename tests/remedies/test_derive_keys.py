"""The refusals of `statistic` and `groups` under `derive`, and that each remedy works."""

import polars as pl
import pytest
from support import refusal, synthetic

import survboot

DATA = synthetic((8, 3, 6)).with_columns(home=pl.col("psu") * 100 + pl.col("ssu"), w=100.0)
STAGES = [{"id": "psu", "population": "N1"}, {"id": "ssu", "population": "N2"}]
BASE = {
    "stages": STAGES,
    "weight": "w",
    "variance": {"replicates": 8},
    "estimates": {"statistic": "mean", "of": "v"},
}
MEDIAN = {"statistic": "median", "of": "x"}
HALVES = {"groups": 2, "of": "x"}
BANDS = "CASE WHEN x < 20 THEN 1 ELSE 2 END"
POOR = "CASE WHEN sex = 'F' THEN 1 ELSE 0 END"
NORMAL = {"method": "normal", "predictors": "x"}


def entry(**keys):
    return {"derive": {"v": keys}}


def with_v(given, **keys):
    return {"derive": {"v": given}} | keys


def calibrated(name):
    return {"step": "calibrate", "totals": {name: 22000}}


def request(statistic, **keys):
    return {"estimates": {"statistic": statistic} | keys}


# The words of each refusal, the keys that lead to it, and the keys after its remedy.
CASES = {
    "`statistic: proportion` does not give. Derive a variable that is 1": (
        entry(statistic="proportion", of="sex"),
        {"derive": {"f": POOR, "v": {"statistic": "mean", "of": "f"}}},
    ),
    "Move `sex` to `by`": (entry(statistic="count", of="sex"), entry(statistic="count", by="sex")),
    "the `correlation` times the ratio of two `sd`s": (
        entry(statistic="regression", of="x"),
        {
            "derive": {
                "r": {"statistic": "correlation", "of": "x", "with": "u"},
                "sx": {"statistic": "sd", "of": "x"},
                "su": {"statistic": "sd", "of": "u"},
                "v": "r * sx / su",
            }
        },
    ),
    "derive.v.at: a derived variable takes one, found 2": (
        entry(statistic="quantile", of="x", at=[0.1, 0.9]),
        entry(statistic="quantile", of=["x"], at=[0.1]),
    ),
    "`statistic: ratio` needs `over`": (
        entry(statistic="ratio", of="x"),
        entry(statistic="ratio", of="x", over="w"),
    ),
    "`at` belongs to `statistic: quantile`": (with_v(MEDIAN | {"at": 0.5}), with_v(MEDIAN)),
    "`statistic: median` needs `of`": (entry(statistic="median"), with_v(MEDIAN)),
    "Did you mean `median`?": (entry(statistic="medain", of="x"), with_v(MEDIAN)),
    "a line with a `value` is known": (
        entry(statistic="poverty-line", of="x", line={"value": 9}),
        entry(statistic="poverty-line", of="x", line={"share": 0.5}),
    ),
    "derive.v: `sex` holds text": (
        entry(groups=2, of="sex"),
        {"derive": {"f": POOR, "v": {"groups": 2, "of": "f"}}},
    ),
    "derive.v: `y` is missing in": (
        entry(statistic="mean", of="y"),
        entry(statistic="mean", of="y", where="y IS NOT NULL"),
    ),
    "derive.v.by: `status` is missing in": (
        with_v(MEDIAN | {"by": "status"}),
        with_v(MEDIAN | {"by": "status"}, impute={"status": {"method": "hot-deck"}}),
    ),
    "derive.v.where: no row with a weight meets": (
        with_v(MEDIAN | {"where": "u > 9"}),
        with_v(MEDIAN | {"where": "u > 0"}),
    ),
    "rests on a median that is undefined in its domain": (
        with_v(MEDIAN | {"by": "area", "where": "area < 3"}),
        with_v(MEDIAN | {"by": "area", "where": "area < 3"})
        | request("mean", of="v", where="area < 3"),
    ),
    "`v` is derived, and rests on a missing `y`": (
        entry(groups=2, of="y", where="y IS NOT NULL"),
        entry(groups=2, of="y") | {"impute": {"y": {"method": "hot-deck"}}},
    ),
    "derive.v.per: `x` differs within": (
        with_v(MEDIAN | {"per": "home"}),
        {"derive": {"m": {"mean": "x", "per": "home"}, "v": MEDIAN | {"of": "m", "per": "home"}}},
    ),
    "in the cycle weighting[1] → v → final weights → weighting[1]": (
        with_v(HALVES, weighting=calibrated("v")),
        with_v(BANDS, weighting=calibrated("v")),
    ),
    "in the cycle weighting[1] → y → v → final weights → weighting[1]": (
        with_v(HALVES, weighting=calibrated("y"), impute={"y": {"method": "mean", "classes": "v"}}),
        with_v(BANDS, weighting=calibrated("y"), impute={"y": {"method": "mean", "classes": "v"}}),
    ),
    "weighting[1].response: `v` needs the final weights": (
        with_v(HALVES, weighting={"step": "nonresponse", "response": "v = 1"}),
        with_v(BANDS, weighting={"step": "nonresponse", "response": "v = 1"}),
    ),
    "in the cycle stages[1] → v → final weights → stages[1]": (
        with_v(HALVES, stages=[{"strata": "v"}]),
        with_v(BANDS, stages=[{"strata": "v"}]),
    ),
    "impute.u.response: `v` must be the same in every replicate": (
        with_v(HALVES, impute={"u": {"method": "mean", "response": "answered AND v = 1"}}),
        with_v(HALVES, impute={"u": {"method": "mean", "response": "answered", "where": "v = 1"}}),
    ),
    "estimates[1].per: `v` must be the same in every replicate": (
        with_v(HALVES) | request("count", per="v"),
        with_v(HALVES) | request("count", per="home"),
    ),
    "Use `per` in place of `stage`": (
        with_v(MEDIAN) | request("mean", of="v", stage=1),
        with_v(MEDIAN) | request("mean", of="v", per="psu"),
    ),
    "Derive the line as `{statistic: median, of: …, by: v}`": (
        with_v(HALVES) | request("poverty-rate", of="x", line={"by": "v"}),
        {"derive": {"v": HALVES, "m": MEDIAN | {"by": "v"}, "poor": "x < 0.6 * m"}}
        | request("mean", of="poor"),
    ),
    "estimates[1]: `v` is an estimate, whose values differ": (
        with_v(MEDIAN | {"by": "sex"}) | request("mean", of="u", by="v"),
        with_v(MEDIAN | {"by": "sex"}) | request("mean", of="u", by="sex"),
    ),
    "derive.v.by: `mean` gives `yes` new values": (
        with_v(MEDIAN | {"by": "yes"}, impute={"yes": {"method": "mean"}}),
        with_v(MEDIAN | {"by": "yes"}, impute={"yes": {"method": "hot-deck"}}),
    ),
    "impute.v: it is derived with the weights": (
        {"derive": {"m": MEDIAN, "v": "y / m"}, "impute": {"v": NORMAL}},
        {"derive": {"m": MEDIAN, "v": "y / m"}, "impute": {"y": NORMAL}},
    ),
    "`variant: mod1` does not cover `v`": (
        entry(groups=2, of="y")
        | {"impute": {"y": {"method": "mean"}}, "variance": {"variant": "mod1"}},
        entry(groups=2, of="y") | {"impute": {"y": {"method": "mean"}}},
    ),
    "`pooling: kim` does not cover `v`, which uses the weights": (
        with_v(HALVES, impute={"y": NORMAL}, variance={"pooling": "kim"})
        | request("mean", of="y", by="v"),
        with_v(HALVES, impute={"y": NORMAL}) | request("mean", of="y", by="v"),
    ),
    "does not cover `v` in the `classes` or the `where` of `y`. Use `rescaled`": (
        with_v(
            HALVES,
            impute={"y": NORMAL | {"classes": "v"}},
            variance={"method": "unscaled-bootstrap"},
        ),
        with_v(HALVES, impute={"y": NORMAL | {"classes": "v"}}) | request("mean", of="y"),
    ),
}


@pytest.mark.parametrize("words", CASES)
def test_a_refusal_names_a_remedy_that_works(words):
    refused, mended = CASES[words]
    assert words in refusal(DATA, BASE | refused)
    assert all(row["se"] is not None for row in survboot.estimate(DATA, BASE | mended).rows)


def test_one_groups_amount_can_be_carried_in_place_of_the_groups():
    design = BASE | with_v(HALVES)
    amount = "CASE WHEN v = 1 THEN x ELSE 0 END"
    assert f"`{amount}`" in refusal(DATA, design, survboot.weights, carry="v")
    design["derive"]["lower"] = amount
    assert survboot.weights(DATA, design, carry="lower").frame.height > DATA.height
