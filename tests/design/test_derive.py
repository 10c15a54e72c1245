"""Derived variables that rest on no imputed value, and the faults of any."""

import numpy as np
import polars as pl
import pytest
from support import column, refusal

import survboot
from survboot.arrays.layers import Layers
from survboot.arrays.partition import Partition

DATA = pl.DataFrame(
    {
        "area": [1, 1, 1, 1, 2, 2, 2],
        "household": [1, 1, 2, 2, 1, 1, 2],
        "age": [40, 10, 70, None, 30, 31, 55],
        "pay": [100.0, 0, 0, 50, None, 80, 60],
        "hours": [40, 0, 0, 10, 20, 40, 30],
        "sex": list("FMFMFMF"),
    }
)
BASE = {"stages": [{"id": "area"}, {"id": "household"}], "weight": 1}


def derived(definition, data=DATA, **more):
    return survboot.impute(data, BASE | {"derive": {"d": definition, **more}}).frame["d"].to_list()


@pytest.mark.parametrize(
    ("definition", "expected"),
    [
        ("pay / hours", [2.5, None, None, 5, None, 2, 2]),
        ("1.0 / 3 * 3", [1] * 7),
        ("coalesce(ln(hours) > 0, false)", [True, False, False, True, True, True, True]),
        ("ln(pay)", [np.log(100), None, None, np.log(50), None, np.log(80), np.log(60)]),
        (
            "CASE WHEN age < 18 THEN 'child' ELSE 'adult' END",
            ["adult", "child", "adult", None, *["adult"] * 3],
        ),
        ("CASE WHEN hours = 20 THEN 1 WHEN pay > 70 THEN 2 ELSE 3 END", [2, 3, 3, 3, 1, 2, 3]),
        ("CASE age WHEN 40 THEN 1 ELSE 0 END", [1, 0, 0, None, 0, 0, 0]),
        (
            "CASE WHEN pay IS NULL THEN 0 ELSE CASE WHEN pay > 55 THEN 2 ELSE 1 END END",
            [2, 1, 1, 1, 0, 2, 2],
        ),
        ("hours / CASE WHEN sex = 'F' THEN 0 ELSE 2 END", [None, 0, None, 5, None, 20, None]),
        ("greatest(pay, 55)", [100, 55, 55, 55, None, 80, 60]),
        ("coalesce(pay, -1)", [100, 0, 0, 50, -1, 80, 60]),
        ("sex || area", ["F1", "M1", "F1", "M1", "F2", "M2", "F2"]),
        ({"sum": "pay", "per": "household"}, [100, 100, 50, 50, None, None, 60]),
        ({"mean": "hours", "per": ["area", "household"]}, [20, 20, 5, 5, 30, 30, 30]),
        ({"min": "age", "per": "household"}, [10, 10, None, None, 30, 30, 55]),
        ({"max": "hours * 2", "per": "area"}, [80] * 7),
        ({"count": "age >= 18", "per": "household"}, [1, 1, None, None, 2, 2, 1]),
        ({"count": "true", "per": "household"}, [2, 2, 2, 2, 2, 2, 1]),
    ],
)
def test_values_and_missing_values(definition, expected, tmp_path):
    DATA.write_csv(tmp_path / "data.csv")
    for data in (DATA, tmp_path / "data.csv"):
        assert derived(definition, data) == pytest.approx(expected)
    assert derived(definition, DATA.reverse()) == pytest.approx(expected[::-1])


def test_order_does_not_matter_and_a_derived_name_serves_as_any_column():
    design = {
        "stages": [{"strata": "side", "id": "key", "population": "count"}],
        "weighting": {"step": "nonresponse", "response": "known"},
        "derive": {
            "double": "2 * paid",
            "paid": "coalesce(pay, 0)",
            "known": "pay IS NOT NULL",
            "key": "10 * area + household",
            "side": "CASE WHEN area = 1 THEN 'a' ELSE 'b' END",
            "count": "6",
        },
        "estimates": {"statistic": "total", "of": "double", "by": "side"},
    }
    results = survboot.estimate(DATA, design, replicates=20)
    assert column(results, "estimate") == pytest.approx(np.array([300, 280]) * 3 * 7 / 6)
    assert survboot.estimate(DATA, results.provenance["design"]).rows == results.rows
    file = survboot.weights(DATA, design, keep=["sex", "key"], replicates=2).frame
    assert file.columns == ["sex", "key", "final_weight", "rep_1", "rep_2"]


def test_a_long_line_of_derived_variables():
    derive = {f"v{n}": f"v{n - 1} + 1" for n in range(999, 0, -1)} | {"v0": "hours"}
    assert survboot.impute(DATA, BASE | {"derive": derive}).frame["v999"][0] == 1039
    assert "limit is 1,000" in refusal(DATA, BASE | {"derive": derive | {"one": "1"}})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"derive": {"d": "e + 1", "e": "f", "f": "d * 2"}}, "cycle d → e → f → d"),
        ({"derive": {"d": "d + 1"}}, "cycle d → d"),
        ({"derive": {"d": "1", "pay": "hours"}}, "already has a column `pay`"),
        ({"derive": {"d": "payy"}}, "derive.d: the data has no column `payy`. Did you mean `pay`?"),
        ({"derive": {"d": "pay + sex"}}, "derive.d: cannot evaluate `pay + sex`: `sex` is text"),
        ({"derive": {"d": "sex + sex"}}, "`sex` is text, where arithmetic needs a number"),
        ({"derive": {"d": "sqrt(sex)"}}, "`sex` is text"),
        (
            {"derive": {"d": "CASE WHEN hours > 0 THEN pay ELSE 'none' END"}},
            "its alternative `pay` is a number",
        ),
        ({"derive": {"d": "coalesce(sex, 0)"}}, "its alternative `0` is a number"),
        ({"derive": {"d": "CASE WHEN hours > 0 THEN 1"}}, "a CASE is not whole"),
        ({"derive": {"d": "sum(pay)"}}, "{sum: NAME, per: UNIT}"),
        ({"derive": {"d": "(SELECT 1 FROM read_csv('other.csv'))"}}, "subquery"),
        ({"derive": {"d": {"sum": "read_csv('x')", "per": "area"}}}, "table functions are refused"),
        ({"derive": {"d": {"sum": "sex", "per": "area"}}}, "`sex` is text"),
        ({"derive": {"d": {"count": "hours", "per": "area"}}}, "is no condition"),
        ({"derive": {"d": {"sum": "pay", "max": "pay", "per": "area"}}}, "exactly one of"),
        ({"derive": {"d": {"sum": "pay"}}}, "derive.d.per: this key is required"),
        ({"derive": {"d": {"sum": "pay", "per": "sex"}}}, "several first-stage units"),
        (
            {"derive": {"d": "e / 2", "e": {"sum": "pay", "per": "household"}}},
            "rests on a missing `pay` in its unit",
        ),
        ({"derive": {"d": "age / hours"}}, "a missing `age`, arithmetic in `d` that is undefined"),
        (
            {"derive": {"d": "pay + 1"}, "impute": {"pay": {"method": "ratio", "predictors": "d"}}},
            "rests on itself",
        ),
        (
            {
                "derive": {"d": "age + 1"},
                "impute": {
                    "pay": {"method": "ratio", "predictors": "d"},
                    "age": {"method": "mean"},
                },
            },
            "imputed later: pay → d → age",
        ),
        (
            {"derive": {"d": "pay + 1"}, "impute": {"pay": {"method": "mean"}}, "weight": "d"},
            "weight: `d` rests on the imputed `pay`",
        ),
        (
            {
                "derive": {"d": "pay > 0"},
                "impute": {"pay": {"method": "mean"}},
                "weighting": {"step": "nonresponse", "response": "d"},
            },
            "weighting[1].response: `d` rests on the imputed `pay`",
        ),
    ],
)
def test_faults_name_the_variable(changes, words):
    assert words in refusal(DATA, BASE | {"estimates": {"statistic": "mean", "of": "d"}} | changes)


@pytest.mark.parametrize("operation", [np.add, np.minimum, np.maximum])
@pytest.mark.parametrize("largest", [1, 2, 8])
def test_small_units_are_summed_in_layers_to_the_same_digits(operation, largest):
    rng = np.random.default_rng(largest)
    unit = rng.permutation(np.repeat(np.arange(50), rng.integers(1, largest + 1, 50)))
    units, values = Partition(np.arange(len(unit)), unit, 50), rng.normal(size=(2, 3, len(unit)))
    values[0, 1, 5] = np.nan
    plain = operation.reduceat(values[..., units.rows], units.starts, axis=-1)[..., unit]
    np.testing.assert_array_equal(Layers(units).reduce(operation, values), plain)
