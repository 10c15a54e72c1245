"""Each refusal of `previous`, with every remedy that it offers."""

import polars as pl
import pytest
from chained_panel import BY_REGISTER, DATA, DESIGN, LAST_Y, ratio_to, weights_of
from support import refusal

import survboot

OBSERVED = LAST_Y | {"values": "observed"}
WITH_FALLBACK = {"predictors": ["last_y"], "fallback": [{"method": "hot-deck"}]}
COUNTER = {"seen": LAST_Y | {"previous": "visit"}, "visit": "coalesce(seen, 0) + 1"}
NO_IMPUTATION = {"impute": {}, "estimates": [{"statistic": "total", "of": "x"}]}


def case(words, refused, *remedies):
    return pytest.param(words, refused, remedies, id=words)


CASES = [
    case(
        "or set `values: completed`",
        {"derive": {"twice": "2 * z", "last_y": OBSERVED | {"previous": "twice"}}}
        | {"impute": {"z": BY_REGISTER, "y": ratio_to("last_y", BY_REGISTER)}},
        {"derive": {"twice": "2 * z", "last_y": LAST_Y | {"previous": "twice"}}},
    ),
    case(
        "give `last_y` the key `values: completed`",
        {"derive": {"twice": "2 * y", "last_y": OBSERVED | {"previous": "twice"}}},
        {"derive": {"twice": "2 * y", "last_y": LAST_Y | {"previous": "twice"}}},
    ),
    case(
        "completed in order. Set `values: completed`",
        NO_IMPUTATION
        | {
            "derive": {
                "a": LAST_Y | {"previous": "coalesce(b, x)"},
                "b": OBSERVED | {"previous": "a"},
            }
        },
        {"derive": {"a": LAST_Y | {"previous": "coalesce(b, x)"}, "b": LAST_Y | {"previous": "a"}}},
    ),
    case(
        "which multiple imputation does not do",
        {
            "derive": {"last_y": LAST_Y, "guess": "coalesce(last_y, x)"},
            "impute": {"y": {"method": "normal", "predictors": ["guess"]}},
        },
        {"impute": {"y": {"method": "ratio"} | WITH_FALLBACK}},
        {"impute": {"y": {"method": "random-regression"} | WITH_FALLBACK}},
    ),
    case(
        "In wave 1: impute.y.predictors: `last_y` is missing in 48 rows",
        {"impute": {"y": {"method": "ratio", "predictors": ["last_y"]}}},
        {"impute": {"y": {"method": "ratio"} | WITH_FALLBACK}},
    ),
    case(
        "In wave 1: impute.y: no rule fills",
        {"impute": {"y": ratio_to("last_y", {"method": "copy", "from": "last_y"})}},
        {"impute": {"y": {"method": "ratio"} | WITH_FALLBACK}},
    ),
    case(
        "rests on its unit's absence in an earlier wave",
        {"estimates": [{"statistic": "total", "of": "last_y"}]},
        {"estimates": [{"statistic": "total", "of": "last_y", "where": "last_y IS NOT NULL"}]},
    ),
    case(
        "it rests on itself, in the cycle",
        {"derive": {"last_y": LAST_Y, "both": "y + last_y"}}
        | {"impute": {"y": ratio_to("both", BY_REGISTER)}},
        {"derive": {"last_y": LAST_Y, "both": "x + last_y"}},
    ),
]


@pytest.mark.parametrize(("words", "refused", "remedies"), CASES)
def test_each_remedy_gives_a_result(words, refused, remedies):
    assert words in refusal(DATA, DESIGN | refused)
    for remedy in remedies:
        assert all(row["se"] > 0 for row in survboot.estimate(DATA, DESIGN | refused | remedy).rows)


def test_what_the_response_needs_is_written_into_the_data_first():
    design = DESIGN | NO_IMPUTATION | {"derive": COUNTER}
    weighting = {"weighting": [{"step": "nonresponse", "response": "visit < 4"}]}
    assert "Write it into the data with `survboot impute`" in refusal(DATA, design | weighting)
    written = survboot.impute(DATA, design).frame
    assert written["visit"].max() == 4
    assert survboot.estimate(written, design | weighting | {"derive": {}}).rows[-1]["se"] > 0


def test_a_supplied_jackknife_is_not_sent_to_multiple_imputation():
    weights = weights_of()
    data = DATA.with_columns(
        pl.Series(f"r{number}", each) for number, each in enumerate(weights[1:])
    ).with_columns(w=weights[0])
    design = {key: DESIGN[key] for key in ("waves", "weight", "derive", "estimates")}
    design["replicate_weights"] = {"columns": "r*", "type": "jackknife"}
    message = refusal(data, design | {"impute": {"y": {"method": "nearest"} | WITH_FALLBACK}})
    assert "by a deterministic method" in message and "multiple" not in message
    assert survboot.estimate(data, design | {"impute": DESIGN["impute"]}).rows[-1]["se"] > 0
