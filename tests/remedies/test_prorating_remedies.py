"""Each refusal and warning of `prorate`, with the remedies that it offers."""

import polars as pl
import pytest
from polars import col, when
from support import codes, refusal, synthetic

import survboot

ROW = pl.int_range(pl.len())
DATA = synthetic(shape=(6, 3, 8)).with_columns(
    costs=4 * col("x"),
    wages=when(ROW % 3 > 0).then(2 * col("x")),
    goods=when(ROW % 4 > 0).then("x"),
    rent=col("x"),
    rent_with_gap=when(ROW > 0).then("x"),
    coded_rent=when(ROW > 0).then("x").otherwise(-9),
    costs_with_gaps=when(ROW % 5 > 0).then(4 * col("x")),
    of_household=when(col("ssu") > 0).then(col("x").min().over("psu", "ssu")),
    y_1=col("x"),
    y_2=col("x") + (ROW % 2),
)
ON_X = {"method": "ratio", "predictors": "x"}
ON_WAGES = {"method": "ratio", "predictors": "wages"}
NORMAL = {"method": "normal", "predictors": "u"}
DECK = {"method": "hot-deck"}


def entry(*parts, total="costs"):
    return {"parts": list(parts), "total": total}


def design(*entries, impute=(), request=(), variance=(), **keys):
    return {
        "weight": "w",
        "stages": [{"id": "psu"}, {"id": "ssu"}],
        "impute": {"wages": ON_X, "goods": ON_X} | dict(impute),
        "prorate": list(entries) or [entry("wages", "goods", "rent")],
        "variance": {"replicates": 8} | dict(variance),
        "estimates": [{"statistic": "total", "of": "wages"} | dict(request)],
    } | keys


def with_implicates(**keys):
    given = design(request={"of": "y_pv"}, implicates={"variables": {"y_pv": ["y_1", "y_2"]}})
    return given | {"impute": {}} | keys


def in_a_cycle(rules):
    return design() | {"impute": dict(zip(("wages", "z", "goods"), rules))}


LESS_RENT = entry("wages", "goods", total="rest")
BOTH = {"wages": DECK, "goods": DECK}
BANDS = {"band": "CASE WHEN wages > 40 THEN 'high' ELSE 'low' END"}
PER_UNIT = {"of_household": DECK | {"per": "ssu"}}

CASES = {
    "`costs` is the total": [design(entry("wages", "costs")), design(entry("wages"))],
    "prorate[1].parts: `sex` must hold numbers": [design(entry("wages", "sex")), design()],
    "`coded_rent` is negative in 1 row (data row 1)": [
        design(entry("wages", "goods", "coded_rent")),
        design(
            entry("wages", "goods", "coded_rent"),
            impute={"coded_rent": ON_X},
            input={"missing": {"coded_rent": [-9]}},
        ),
        design(LESS_RENT, derive={"rest": "costs - coded_rent"}),
    ],
    "prorate[1].parts: `rent_with_gap` is missing in 1 row (data row 1)": [
        design(entry("wages", "goods", "rent_with_gap")),
        design(entry("wages", "goods", "rent_with_gap"), impute={"rent_with_gap": ON_X}),
        design(entry("wages", "goods", "filled"), derive={"filled": "coalesce(rent_with_gap, 0)"}),
    ],
    "prorate[1].total: `costs_with_gaps` is missing in": [
        design(entry("wages", "goods", total="costs_with_gaps")),
        design(entry("wages", "goods", total="costs_with_gaps"), impute={"costs_with_gaps": ON_X}),
    ],
    "none of `rent`, `x` is under `impute`": [
        design(entry("rent", "x")),
        design(entry("rent", "wages")),
        design(prorate=[]),
    ],
    "a file with `implicates` is imputed already. Remove this prorating": [
        with_implicates(prorate=[entry("y_pv", "rent")]),
        with_implicates(prorate=[], derive={"part": "y_pv * costs / (y_pv + rent)"}),
    ],
    "prorate[2].parts: `wages` is a part under prorate[1] too": [
        design(entry("wages", "rent"), entry("wages", "goods")),
        design(
            entry("wages", "rent"), entry("goods", total="rest"), derive={"rest": "costs - wages"}
        ),
    ],
    "`inputs` is derived from the imputed `goods`": [
        design(entry("wages", "inputs"), derive={"inputs": "goods + rent"}),
        design(entry("wages", "goods", "rent")),
        design(entry("wages", total="rest"), derive={"rest": "costs - goods - rent"}),
    ],
    "`cut` is derived from the weights": [
        design(entry("wages", "cut"), derive={"cut": {"winsorise": "rent", "l_value": 500}}),
        design(
            LESS_RENT, derive={"cut": {"winsorise": "rent", "l_value": 500}, "rest": "costs - cut"}
        ),
    ],
    "`rest` is derived from the parts, and moves away from their sum": [
        design(LESS_RENT, derive={"rest": "2 * wages + goods"}),
        design(LESS_RENT, derive={"rest": "costs - rent"}),
        design(LESS_RENT, derive={"rest": "coalesce(costs_with_gaps - rent, wages + goods)"}),
    ],
    "in the cycle prorate[1] → goods → z → prorate[1]": [
        in_a_cycle([ON_X, ON_WAGES, ON_X | {"predictors": "z"}]),
        in_a_cycle([ON_X, ON_WAGES, ON_X]),
        in_a_cycle([NORMAL, NORMAL | {"predictors": "wages"}, NORMAL | {"predictors": "z"}]),
    ],
    "it rests on itself, in the cycle prorate[": [
        design(entry("wages", total="goods"), entry("goods", total="wages")),
        design(entry("wages", total="goods"), entry("goods")),
    ],
    "prorate[1]: `costs` differs within": [
        design(entry("wages", "of_household"), impute=PER_UNIT),
        design(entry("wages", "of_household"), impute={"of_household": DECK}),
        design(
            entry("of_household", total="most"),
            impute=PER_UNIT,
            derive={"most": {"max": "costs", "per": "ssu"}},
        ),
    ],
    "estimates[1]: prorating gives `wages` new values, which are no levels. Derive": [
        design(impute=BOTH, request={"statistic": "count"}),
        design(impute=BOTH, request={"statistic": "count", "of": "band"}, derive=BANDS),
    ],
    "prorating gives `wages` new values": [
        design(impute=BOTH, request={"of": "x", "by": "wages"}),
        design(impute=BOTH, request={"of": "x", "by": "band"}, derive=BANDS),
    ],
    "`pooling: expected-value` does not cover `wages`, which is prorated": [
        design(impute=dict.fromkeys(BOTH, NORMAL), variance={"pooling": "expected-value"}),
        design(impute=dict.fromkeys(BOTH, NORMAL), variance={"pooling": "corrected"}),
    ],
    "`variant: mod1` does not cover `wages`": [
        design(variance={"variant": "mod1"}),
        design(variance={"variant": "reweighted"}),
    ],
}


@pytest.mark.parametrize("words", CASES)
def test_each_remedy_gives_a_result(words):
    refused, *remedies = CASES[words]
    assert words in refusal(DATA, refused)
    for remedy in remedies:
        row = survboot.estimate(DATA, remedy, jobs=1).rows[0]
        assert row["estimate"] > 0 and row["se"] > 0


def test_drawn_parts_cannot_be_carried():
    message = refusal(DATA, design(impute=BOTH), survboot.weights, carry="wages")
    assert "drawn twice in each replicate" in message


def test_an_imputed_total_can_be_made_to_fit_its_parts():
    parts = entry("wages", "goods", "rent", total="costs_with_gaps")
    plain = survboot.estimate(DATA, design(parts, impute={"costs_with_gaps": DECK}))
    (message,) = (w["message"] for w in plain.warnings if w["code"] == "parts_exceed_total")
    assert "fill it in if all parts are observed" in message

    mended = DATA.with_columns(
        pl.coalesce("costs_with_gaps", col("wages") + col("goods") + col("rent")),
        observed=pl.sum_horizontal("wages", "goods", "rent"),
    )
    given = design(parts, impute={"costs_with_gaps": DECK | {"bounds": ["observed", None]}})
    assert "parts_exceed_total" not in codes(survboot.estimate(mended, given))
