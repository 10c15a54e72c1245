"""Each refusal of a design that meets its data, with every remedy that it offers."""

import polars as pl
import pytest
from polars import col, when
from support import THREE_STAGES, refusal, synthetic

import survboot

DATA = synthetic(shape=(6, 3, 8)).with_columns(
    house=col("psu") * 3 + col("ssu"), year=col("person") % 2, stratum=col("psu") // 2
)
FIRST_ROW = pl.int_range(pl.len()) == 0
DESIGN = {
    "weight": "w",
    "stages": [{"id": "psu"}],
    "variance": {"replicates": 8},
    "estimates": [{"statistic": "mean", "of": "x"}],
}


def ask(statistic="mean", of="y", **keys):
    return {"estimates": [{"statistic": statistic, "of": of, **keys}]}


def fill(method, name="y", **keys):
    return {"impute": {name: {"method": method, **keys}}}


def weigh(step, **keys):
    return {"weighting": [{"step": step, **keys}]}


def spoil(name, value, rows=FIRST_ROW):
    return {"columns": {name: when(rows).then(value).otherwise(name)}}


def add(**columns):
    return {"columns": columns}


def first_stage(**keys):
    return {"stages": [{"id": "psu", **keys}]}


def case(words, refused, *remedies):
    """A remedy's keys replace those of the refused design, and its columns those of the data."""
    return pytest.param(words, refused, remedies, id=words)


RATIO = fill("ratio", predictors="z") | ask()
NORMAL = {"method": "normal", "predictors": "x"}
HOT_DECK = {"method": "hot-deck"}
MEAN = {"method": "mean"}
TINY = add(tiny=col("y").is_null() & (col("psu") == 0))
SEXES = {"sex": {"F": 7000, "M": 7400}}

IMPUTING = [
    case("fill the gaps with `impute`", ask(), fill("mean"), ask(where="y IS NOT NULL")),
    case(
        "fill it first under `impute`",
        RATIO,
        {"impute": {"z": MEAN, "y": {"method": "ratio", "predictors": "z"}}},
        fill("ratio", predictors="z", fallback=[MEAN]),
        fill("ratio", predictors="z", where="z IS NOT NULL") | ask(where="z IS NOT NULL"),
    ),
    case(
        "End the `fallback`",
        fill("ratio", predictors="z", fallback=[{"method": "copy", "from": "z"}]),
        fill("ratio", predictors="z", fallback=[{"method": "copy", "from": "z"}, HOT_DECK]),
    ),
    case(
        "which has no bounds", fill("hot-deck", "status", bounds=[0, 1]), fill("hot-deck", "status")
    ),
    case("the bounds cross in", fill("mean", bounds=["x", "u"]), fill("mean", bounds=["u", "x"])),
    case(
        "derive a bound for every row",
        fill("mean", bounds=["z", None]),
        fill("mean", bounds=["low", None]) | {"derive": {"low": "coalesce(z, 0)"}},
    ),
    case(
        "Keep those in range",
        {"impute": {"y": NORMAL, "z": NORMAL | {"predictors": "log"}}, "derive": {"log": "ln(y)"}}
        | add(y=(col("y") - 60).abs() + 0.1),
        {"impute": {"y": NORMAL | {"bounds": [0.1, None]}, "z": NORMAL | {"predictors": "log"}}},
        {"impute": {"y": NORMAL | {"method": "pmm"}, "z": NORMAL | {"predictors": "log"}}},
    ),
    case(
        "impute text by",
        fill("mean", "status") | add(status=col("status").replace("c", "b")),
        fill("hot-deck", "status"),
        fill("logistic", "status", predictors="x"),
    ),
    case(
        "Give a number",
        fill("mean", where="x > 9", otherwise="none") | spoil("y", None, col("x") <= 9),
        fill("mean", where="x > 9", otherwise=0),
    ),
    case(
        "Use `existing: replace`",
        fill("mean", response="seen", existing="keep") | add(seen=col("y").is_not_null()),
        fill("mean", response="seen", existing="replace"),
    ),
    case("remove `per` to impute each row", fill("mean", per="house"), fill("mean")),
    case(
        "Derive it as text",
        {"impute": {"yes": HOT_DECK, "status": {"method": "copy", "from": "yes"}}},
        {"impute": {"yes": HOT_DECK, "status": {"method": "copy", "from": "code"}}}
        | {"derive": {"code": "yes || ''"}},
    ),
    case("put it under `classes`", fill("ratio", predictors="sex"), fill("mean", classes="sex")),
    case(
        "Set or raise `min_respondents`",
        fill("mean", classes="tiny") | TINY,
        fill("mean", classes="tiny", min_respondents=2),
        fill("mean"),
        fill("mean", classes="tiny", fallback=[MEAN]),
    ),
    case(
        "(`tiny`). Use fewer `predictors`",
        fill("regression", predictors=["x", "tiny"]) | TINY,
        fill("regression", predictors="x"),
        fill("regression", predictors=["x", "tiny"], fallback=[MEAN]),
    ),
    case(
        "Use `pmm` for amounts",
        fill("logistic", "x", predictors="u") | spoil("x", None),
        fill("pmm", "x", predictors="u"),
    ),
    case(
        "Move it up",
        {"impute": {"y": {"method": "ratio", "predictors": "z"}, "z": MEAN}},
        {"impute": {"z": MEAN, "y": {"method": "ratio", "predictors": "z"}}},
        {"impute": {"y": NORMAL | {"predictors": "z"}, "z": NORMAL}},
    ),
    case(
        "Move `z` up",
        {"impute": {"y": {"method": "ratio", "predictors": "z2"}, "z": MEAN}}
        | {"derive": {"z2": "2 * z"}},
        {"impute": {"z": MEAN, "y": {"method": "ratio", "predictors": "z2"}}},
        {"impute": {"y": NORMAL | {"predictors": "z2"}, "z": NORMAL}},
    ),
    case(
        "which are no levels",
        fill("mean", "yes") | ask(of="x", by="yes"),
        fill("hot-deck", "yes"),
    ),
    case(
        "values between its levels",
        fill("mean", "area") | spoil("area", None) | ask("proportion", "area"),
        fill("hot-deck", "area"),
        fill("pmm", "area", predictors="x"),
    ),
    case(
        "Make it a predictor",
        {"impute": {"yes": NORMAL | {"method": "logistic"}, "y": NORMAL | {"classes": "yes"}}},
        {"impute": {"yes": NORMAL | {"method": "logistic"}, "y": NORMAL | {"predictors": "yes"}}},
        {"impute": {"yes": HOT_DECK, "y": MEAN | {"classes": "yes"}}},
    ),
    case(
        "Impute its inputs instead",
        {"impute": {"y": NORMAL, "both": NORMAL}, "derive": {"both": "y + z"}} | ask(of="both"),
        {"impute": {"y": NORMAL, "z": NORMAL}},
        {"impute": {"y": MEAN, "both": MEAN}},
    ),
    case(
        "cannot be mixed",
        {"impute": {"y": NORMAL, "z": MEAN}},
        {"impute": {"y": NORMAL, "z": NORMAL}},
    ),
    case(
        "cannot draw with the negative weights",
        fill("hot-deck") | weigh("calibrate", totals={"u": 14_000, "one": 14_400}) | add(one=1),
        fill("hot-deck", fit_weights="none"),
        fill("mean"),
        weigh("calibrate", totals={"u": 14_000, "one": 14_400}, method="raking"),
    ),
]

ESTIMATING = [
    case(
        "holds text, and a mean needs numbers",
        ask(of="sex"),
        ask("proportion", "sex"),
        ask("count", "sex"),
        ask(of="f") | {"derive": {"f": "sex = 'F'"}},
    ),
    case(
        "Make one value for the unit",
        ask(of="x", per="house") | add(w=1),
        ask(of="m", per="house") | {"derive": {"m": {"mean": "x", "per": "house"}}},
    ),
    case(
        "Make one under `derive`",
        ask("logistic", "x", predictors="u"),
        ask("logistic", "big", predictors="u")
        | {"derive": {"big": "CASE WHEN x > 20 THEN 1 ELSE 0 END"}},
    ),
    case(
        "is neither true nor false",
        ask(of="x", where="y > 50"),
        fill("hot-deck"),
        fill("mean"),
        ask(of="x", where="y > 50 AND y IS NOT NULL"),
    ),
    case(
        "has no share for",
        ask(of="x", standardise={"area": {1: 1, 2: 1}}),
        ask(of="x", standardise={"area": {1: 1, 2: 1, 3: 1}}),
        ask(of="x", standardise={"area": {1: 1, 2: 1}}, where="area < 3"),
    ),
    case("write a list", ask(of="x", by="sex, area"), ask(of="x", by=["sex", "area"])),
    case(
        "put double quotes around it",
        add(**{"net-pay": col("x")}) | ask(of="x", where="net-pay > 20"),
        ask(of="x", where='"net-pay" > 20'),
    ),
    case(
        "For 60%, write 0.6",
        ask("poverty-rate", "x", line={"share": 60}),
        ask("poverty-rate", "x", line={"share": 0.6}),
    ),
    case("it needs `waves`", ask(of="x", change=1), {"waves": {"column": "year"}}),
    case("name it under `derive`", ask(of="x / 2"), ask(of="half") | {"derive": {"half": "x / 2"}}),
    case(
        "Give the derived variable another name",
        {"derive": {"x": "2 * u"}},
        {"derive": {"v": "2 * u"}},
    ),
    case(
        "must give one estimate for each domain",
        {
            "estimates": [
                {"name": "a", "statistic": "count", "of": "sex"},
                {"name": "b", "formula": "2 * a"},
            ]
        },
        {
            "estimates": [
                {"name": "a", "statistic": "count", "where": "sex = 'F'"},
                {"name": "b", "formula": "2 * a"},
            ]
        },
    ),
    case(
        "Use `per` in its place",
        {"stages": THREE_STAGES}
        | add(w=1, size=when(col("house") > 2).then("house"))
        | fill("mean", "size", per="house")
        | ask(of="size", stage=2),
        ask(of="size", per="ssu"),
    ),
    case(
        "`stage` is not covered",
        {"stages": THREE_STAGES, "waves": {"column": "year"}} | add(w=1) | ask(of="house", stage=2),
        ask(of="house", per="ssu"),
    ),
    case(
        "Take the previous value of each input",
        {"waves": {"column": "year"}, "stages": [{"id": "psu"}, {"id": "pair"}]}
        | add(pair=col("house") * 4 + col("person") // 2)
        | fill("mean")
        | {"derive": {"y2": "2 * y", "last": {"previous": "y2", "per": "pair"}}},
        {"derive": {"last_y": {"previous": "y", "per": "pair"}, "last": "2 * last_y"}},
    ),
    case(
        "Give a column that is unique in the whole file",
        add(w=1) | ask(of="house", per="ssu"),
        ask(of="house", per="house"),
        {"stages": [{"id": "psu"}, {"id": "ssu"}]},
    ),
]

SAMPLING = [
    case("write `weight: 1`", {"weight": None}, {"weight": 1}, first_stage(population="N1")),
    case("may have weight 0", spoil("w", None), spoil("w", 0)),
    case("For a count of units, use", first_stage(fraction="N1"), first_stage(population="N1")),
    case("for a sampling fraction use", first_stage(population=0.2), first_stage(fraction=0.2)),
    case(
        "Name the `strata` that it varies by",
        first_stage(fraction="f") | add(f=(col("stratum") + 1) / 10),
        first_stage(fraction="f", strata="stratum"),
        first_stage(probability="f"),
    ),
    case(
        "One unit gives no variance",
        first_stage(strata="last") | add(last=col("psu") == 5),
        {"singletons": "collapse"},
        {"singletons": "certainty"},
    ),
    case(
        "no sampled stratum to collapse with",
        {"singletons": "collapse", "stages": [{"id": "psu"}]} | add(psu=0),
        {"singletons": "certainty"},
    ),
    case(
        "it cannot serve a census",
        first_stage(population=6) | {"variance": {"method": "jackknife"}},
        {"variance": {"method": "rescaled", "replicates": 8}},
    ),
    case(
        "Use multiple imputation, or",
        {"stages": None, "replicate_weights": {"columns": "rep_*", "type": "jackknife"}}
        | add(**{f"rep_{k}": col("w") * (col("psu") != k) * 1.2 for k in range(6)})
        | fill("hot-deck")
        | {"derive": {"square": "y * y"}}
        | ask(of="square"),
        fill("pmm", predictors="x"),
        fill("mean"),
    ),
    case(
        "add `factors: true`",
        {"stages": None, "replicate_weights": {"columns": "rep_*", "type": "jackknife"}}
        | add(**{f"rep_{k}": (col("psu") != k) * 1.2 for k in range(6)}),
        {"replicate_weights": {"columns": "rep_*", "type": "jackknife", "factors": True}},
    ),
]

WEIGHTING = [
    case(
        "impute it by a single method",
        weigh("nonresponse", response="answered", classes="status"),
        fill("hot-deck", "status"),
    ),
    case(
        "Merge classes, or use `predictors`",
        weigh("nonresponse", response="answered", classes="psu")
        | spoil("answered", False, col("psu") == 0),
        weigh("nonresponse", response="answered", classes="stratum"),
        weigh("nonresponse", response="answered", predictors="x"),
    ),
    case(
        "or give a condition such as",
        weigh("nonresponse", response="area"),
        weigh("nonresponse", response="area IN (1, 2)"),
    ),
    case(
        "weighting comes before multiple imputation",
        fill("pmm", predictors="x") | weigh("calibrate", totals={"y": 900_000}),
        fill("hot-deck"),
    ),
    case(
        "Add its total",
        weigh("calibrate", totals={"sex": {"F": 7000}}),
        weigh("calibrate", totals=SEXES),
    ),
    case(
        "Scale them to one sum",
        weigh("calibrate", totals=SEXES | {"year": {0: 100, 1: 100}}),
        weigh("calibrate", totals=SEXES | {"year": {0: 7200, 1: 7200}}),
    ),
    case(
        "the `id` of the last stage",
        {"stages": [{"id": "psu", "population": "N1"}, {"population": 200}]}
        | add(w=100)
        | weigh("calibrate", totals=SEXES, constant_within="house"),
        {"stages": [{"id": "psu", "population": "N1"}, {"id": "house", "population": "N2"}]},
    ),
    case(
        "calibration cannot meet the totals",
        weigh("calibrate", totals={"sex": {"F": 2000, "M": 9000}}, bounds=[0.9, 1.1]),
        weigh("calibrate", totals={"sex": {"F": 2000, "M": 9000}}, bounds=[0.1, 3]),
    ),
    case(
        "leave no room",
        weigh("calibrate", totals=SEXES, bounds=[0.5, 2], weight_bounds=[300, 400]),
        weigh("calibrate", totals=SEXES, bounds=[0.5, 2], weight_bounds=[30, 400]),
    ),
    case(
        "the propensity model separates",
        weigh("nonresponse", response="x < 30", predictors=["x", "u"]),
        weigh("nonresponse", response="x < 30", predictors="u"),
    ),
    case("Lower `min`", weigh("trim", min=200), weigh("trim", min=80)),
    case("Raise `max`", weigh("trim", max=50), weigh("trim", max=120)),
]


def changed(*changes):
    data = DATA
    design = dict(DESIGN)
    for change in changes:
        design |= change
        data = data.with_columns(**design.pop("columns", {}))
    return data, {key: value for key, value in design.items() if value is not None}


@pytest.mark.parametrize(
    ("words", "refused", "remedies"), IMPUTING + ESTIMATING + SAMPLING + WEIGHTING
)
def test_each_remedy_gives_a_result(words, refused, remedies):
    assert words in refusal(*changed(refused))
    for remedy in remedies:
        rows = survboot.estimate(*changed(refused, remedy), jobs=1).rows
        assert all(row["estimate"] is not None and row["se"] is not None for row in rows)
