"""Each refusal of a `subsample` step, with every remedy that it offers."""

import pytest
from polars import col, when
from support import refusal, synthetic

import survboot

DATA = (
    synthetic(shape=(8, 4, 6))
    .with_columns(house=col("psu") * 4 + col("ssu"), nobody=False, unseen=col("person") == 0)
    .with_columns(
        drawn=col("house") % 3 > 0,
        selected=col("answered") & ~col("unseen"),
        blank=when("answered").then(1),
        in_scope=when("unseen").then(0).otherwise("w"),
        seen=when("answered", ~col("unseen")).then("x"),
    )
)
HOT_DECK = {"method": "hot-deck"}


def design(weight="w", impute=None, derive=None, **keys):
    return {
        "weight": weight,
        "stages": [{"id": "psu"}],
        "derive": derive or {},
        "weighting": [{"step": "subsample", "selected": "selected"} | keys],
        "impute": impute or {},
        "variance": {"replicates": 8},
        "estimates": [{"statistic": "mean", "of": "x" if "per" in keys else "seen"}],
    }


CASES = {
    "selected: no row of the phase before is selected": [design(selected="nobody"), design()],
    "selected: `blank` must hold 1/0": [
        design(selected="blank"),
        design(selected="blank IS NOT NULL AND person > 0"),
    ],
    "strata: no row is selected in 1 stratum (unseen true)": [
        design(strata="unseen"),
        design(),
        design(strata="unseen", weight="in_scope"),
    ],
    "strata: `status`": [
        design(strata="status"),
        design(strata="status", impute={"status": HOT_DECK}),
    ],
    "selected: `selected` must be the same": [
        design(per="house"),
        design(
            per="house",
            selected="any",
            derive={
                "one": "CASE WHEN selected THEN 1 ELSE 0 END",
                "any": {"max": "one", "per": "house"},
            },
        ),
    ],
    "strata: `area` must be the same": [
        design(per="house", selected="drawn", strata="area"),
        design(
            per="house",
            selected="drawn",
            strata="least",
            derive={"least": {"min": "area", "per": "house"}},
        ),
    ],
    "per: a unit cannot rest on the imputed `status`": [
        design(per="status", selected="drawn", impute={"status": HOT_DECK}),
        design(per="house", selected="drawn", impute={"status": HOT_DECK}),
    ],
    "`mean` gives `yes` new values": [
        design(strata="yes", impute={"yes": {"method": "mean"}}),
        design(strata="yes", impute={"yes": HOT_DECK}),
    ],
}


@pytest.mark.parametrize("words", CASES)
def test_each_remedy_gives_a_result(words):
    refused, *remedies = CASES[words]
    told = refusal(DATA, refused)
    assert words in told
    assert "respon" not in told and "`seen`" not in told
    for remedy in remedies:
        (row,) = survboot.estimate(DATA, remedy, jobs=1).rows
        assert row["se"] > 0


def test_a_fault_of_the_stages_does_not_ask_for_the_unselected_rows_values():
    told = refusal(DATA, design() | {"stages": [{"id": "psu", "population": 2}]})
    assert "stages[1]" in told and "`seen`" not in told
