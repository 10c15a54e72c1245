"""Each refusal of `scale_by` and `when_outside`, and each warning of piling, has a remedy."""

import polars as pl
import pytest
from support import codes, column, refusal, synthetic

import survboot

DATA = synthetic((6, 2, 8)).with_columns(
    patchy=pl.when(pl.col("u") > -1).then("x"), owner=pl.col("yes") == 1, low=55, high=65
)
DECK = {"method": "hot-deck"}
SCALED = DECK | {"scale_by": "x"}
DRAW = {"bounds": ["low", "high"], "when_outside": "draw"}
RATIO = {"method": "ratio", "predictors": "x"}
MEAN = {"statistic": "mean", "of": "y"}
BY_YES = MEAN | {"by": "yes"}


def design(impute, estimates=MEAN):
    sampling = {"stages": [{"id": "psu"}], "weight": "w", "variance": {"replicates": 8}}
    return sampling | {"impute": impute, "estimates": estimates}


CASES = [
    ({"y": RATIO | {"scale_by": "x"}}, "not for `ratio`", {"y": RATIO}, {"y": SCALED}),
    ({"y": {"method": "pmm", "scale_by": "x"}}, "not for `pmm`",
     {"y": {"method": "pmm", "predictors": "x"}}),
    ({"y": RATIO | DRAW}, "not for `ratio`", {"y": DECK | DRAW},
     {"y": RATIO | {"bounds": ["low", "high"]}}),
    ({"y": DECK | {"when_outside": "draw"}}, "needs `bounds`", {"y": DECK | DRAW}, {"y": DECK}),
    ({"y": DECK | {"scale_by": "patchy"}}, "add a `fallback` rule",
     {"y": DECK | {"scale_by": "patchy", "fallback": DECK}},
     {"patchy": DECK, "y": DECK | {"scale_by": "patchy"}}),
    ({"y": DECK | {"scale_by": "z"}, "z": DECK}, "Move `z` up",
     {"z": DECK, "y": DECK | {"scale_by": "z"}}),
    ({"y": DECK | {"scale_by": "y"}}, "rests on itself", {"y": SCALED}),
    ({"y": DECK | {"scale_by": "sex"}}, "impute.y.scale_by", {"y": SCALED}),
    ({"y": SCALED | {"together": "status"}}, "without `scale_by`", {"y": SCALED, "status": DECK}),
    ({"y": SCALED | {"together": "owner"}}, "without `scale_by`", {"y": SCALED, "owner": DECK}),
    ({"yes": SCALED, "y": DECK | {"classes": "yes"}}, "without `scale_by`",
     {"yes": DECK, "y": DECK | {"classes": "yes"}}),
]  # fmt: skip


@pytest.mark.parametrize("case", CASES, ids=lambda case: case[1])
def test_the_design_runs_once_it_is_changed_as_advised(case):
    refused, words, *mended = case
    assert words in refusal(DATA, design(refused))
    for impute in mended:
        assert (column(survboot.estimate(DATA, design(impute)), "se") > 0).all()


@pytest.mark.parametrize("estimates", [BY_YES, {"statistic": "proportion", "of": "yes"}])
def test_a_scaled_variable_has_no_levels(estimates):
    refused = design({"y": SCALED | {"together": "yes"}}, estimates)
    assert "without `scale_by`" in refusal(DATA, refused)
    mended = survboot.estimate(DATA, design({"y": SCALED, "yes": DECK}, estimates))
    assert len(mended.rows) == 2


def test_each_remedy_for_piling_ends_it():
    def piles(rule, data=DATA):
        return "piled_on_bounds" in codes(survboot.estimate(data, design({"y": rule})))

    assert piles(DECK | {"bounds": ["low", "high"]}) and not piles(DECK | DRAW)
    in_tiny_classes = DECK | DRAW | {"classes": ["psu", "ssu", "sex"], "min_respondents": 1}
    assert piles(in_tiny_classes)
    assert not piles(in_tiny_classes | {"bounds": [0, 200]})
    assert not piles({"method": "normal"} | DRAW, DATA.with_columns(high=55.001))
