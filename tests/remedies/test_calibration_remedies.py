"""The refusals of a calibration's `where`, `variance`, `of` and `frame`, with their remedies."""

import polars as pl
import pytest
from firms import design, register, sample_of
from polars import col, when
from support import refusal

import survboot

FRAME = register().with_columns(group=col("firm") // 10)
DATA = sample_of(FRAME)
ZERO = DATA.with_columns(vat=when(firm=0).then(0).otherwise("vat"))
GAP = FRAME.with_columns(vat=when(col("firm") != 1).then("vat"))
FIVE_CELLS = DATA.filter(col("cell") < 5)
MERGED = {"derive": {"merged": "least(cell, 4)"}, "margin": {"by": "merged"}}
LARGE = {"derive": {"large": "staff > 9"}, "margin": {"by": "large"}}
HOUSEHOLDS = {"constant_within": "group"}
BY_GROUP = {"stages": [{"id": "group"}], "weight": 5}
POINTS = FRAME.with_columns(pl.format("{}.421", "staff").alias("vat")).drop("turnover", "w")


def case(words, refused, *remedies):
    """A remedy's keys replace those of the refused run."""
    return pytest.param(words, refused, remedies, id=words)


CASES = [
    case(
        "variance: `vat` must be above 0, but is `0.0` in 1 row (data row 1)",
        {"data": ZERO},
        {"step": {"where": "vat > 0"}},
        {"derive": {"v": "greatest(vat, 1)"}, "step": {"variance": "v"}},
    ),
    case(
        "`where`: none of its 800 rows meets `cell > 9`",
        {"step": {"where": "cell > 9"}},
        {"step": {}},
    ),
    case(
        "margins[1].where: none of the 160 rows to calibrate meets `firm = 1`",
        {"margin": {"where": "firm = 1"}},
        {"margin": {}},
    ),
    case(
        "frame.csv has 1 cell of `vat by cell` in which no sampled row has a weight: `5`",
        {"data": FIVE_CELLS},
        MERGED,
        {"step": {"where": "cell <> 5"}},
        {"margin": {"where": "cell <> 5"}},
    ),
    case(
        "the sample has `5` in `vat by cell`, but frame.csv has no such row",
        {"frame": FRAME.filter(col("cell") < 5)},
        {"step": {"where": "cell <> 5"}},
    ),
    case(
        "margins[1].frame (frame.csv): of: `vat` is missing in 1 row",
        {"frame": GAP},
        {"margin": {"where": "vat IS NOT NULL"}},
    ),
    case(
        "`vat > 0` is neither true nor false in 1 row",
        {"frame": GAP, "step": {"where": "vat > 0"}},
        {"step": {"where": "(vat > 0) IS TRUE"}},
    ),
    case("the file has no column `vat`", {"frame": FRAME.rename({"vat": "VAT"})}, {"frame": FRAME}),
    case(
        "cannot derive it as the data does, since it lacks `staff`",
        LARGE | {"frame": FRAME.drop("staff")},
        {"frame": FRAME},
        {"frame": FRAME.with_columns(large=col("staff") > 9).drop("staff")},
    ),
    case(
        "its column `large` differs from what `derive.large` gives",
        LARGE | {"frame": FRAME.with_columns(large=col("staff") > 19)},
        {"derive": {"big": "staff > 9"}, "margin": {"by": "big"}},
    ),
    case(
        "per: `vat` varies within 80 units of `group`",
        {"margin": {"by": [], "per": "group"}},
        {"margin": {"by": [], "per": "group", "of": "group"}},
    ),
    case(
        "but takes others of the same `group`",
        BY_GROUP | {"step": HOUSEHOLDS | {"where": "staff > 3"}},
        {"step": HOUSEHOLDS, "margin": {"where": "staff > 3"}},
    ),
    case(
        "since the variable is 0 in all their sampled rows",
        {"data": DATA.with_columns(vat=(col("cell") < 5) * col("vat")), "step": {"variance": None}},
        MERGED,
    ),
    case(
        "To give it keys, write `frame: {file: frame.csv, …}`",
        {"frame": FRAME.with_columns(vat=when(firm=1).then(pl.lit("?x")).otherwise("vat"))},
        {
            "margin": {
                "frame": {"file": "frame.csv", "missing": {"vat": "?x"}},
                "where": "vat IS NOT NULL",
            }
        },
    ),
    case(
        "whose point would be a thousands separator in the data",
        {"frame": POINTS, "separator": "\t", "input": {"decimal": ","}},
        {"margin": {"frame": {"file": "frame.csv", "decimal": "."}}},
    ),
    case("or a `frame` to sum them from", {"margin": {"file": "totals.csv"}}, {"margin": {}}),
    case(
        "it has 2 totals. Name their levels' columns under `by`",
        {"margin": {"by": [], "frame": None, "rows": [{"total": 9000}, {"total": 8000}]}},
        {"margin": {"by": [], "frame": None, "rows": [{"total": 17000}]}},
    ),
]


def prepared(keys):
    keys = dict(keys)
    keys.pop("frame", FRAME).write_csv("frame.csv", separator=keys.pop("separator", ","))
    margin = {"by": "cell", "of": "vat", "frame": "frame.csv"} | keys.pop("margin", {})
    step = {"step": "calibrate", "variance": "vat", "margins": margin} | keys.pop("step", {})
    return keys.pop("data", DATA), design(step, **keys)


@pytest.mark.parametrize(("words", "refused", "remedies"), CASES)
def test_each_remedy_works(words, refused, remedies, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert words in refusal(*prepared(refused))
    for remedy in remedies:
        assert survboot.estimate(*prepared(refused | remedy)).rows[0]["se"] > 0
