"""The derivatives of derived variables: SQL about a row, and its aggregates over a unit."""

import polars as pl
import pytest
from linearised import assert_z_equals_differences, obstacles
from support import column, synthetic

import survboot
from survboot.design.sql.arithmetic import ON_FLOATS
from survboot.design.sql.slopes import OF_ARITHMETIC

DATA = synthetic(shape=(4, 3, 5)).with_columns(
    huge=pl.when(pl.col("sex") == "F").then(10**17).otherwise(1),
    zero_or_x=pl.when(pl.col("area") == 1).then(0).otherwise(pl.col("x")),
)
# `a` and `b` move with the weights, `a` has both signs, and `gappy` moves and has missing values.
MOVING = {
    "mean_x": {"statistic": "mean", "of": "x", "by": "sex"},
    "mean_u": {"statistic": "mean", "of": "u"},
    "a": "u - mean_u",
    "b": "x / mean_x",
    "gappy": "y / mean_x",
}
SMOOTH = [
    "a + b - 2 * -a + +b",
    "a * b * x / (b + 1)",
    "abs(a)",
    "sqrt(b) + ln(b) * exp(a)",
    "power(a, 2) + power(a, 3) + power(b, 0.5) + power(b, -1.5) + power(a, 0)",
    "power(b, a) + power(zero_or_x, b)",
    "sqrt(greatest(a, 0)) + sqrt(b * zero_or_x)",
    "greatest(a, b, 0.9) - least(1, a, b)",
    "greatest(b, b)",
    "least(b, huge) + b * huge / (1 + huge)",
    "coalesce(gappy, z * a, b)",
    "coalesce(b / zero_or_x, a)",
    "coalesce(ln(b * zero_or_x), 0)",
    "CASE WHEN sex = 'F' THEN a WHEN x > 20 THEN 3 WHEN area = 1 THEN b * b ELSE -b END",
    "coalesce(CASE WHEN y > 60 THEN a ELSE b END, 2 * a)",
    "CASE WHEN gappy IS NULL THEN a ELSE gappy END",
    "(gappy * 2 IS NOT NULL) * x",
    "b * round(x) + a * mod(x, 3) + b * (x > 20) + a * length(sex)",
    "b + 1 / (1 + exp(5000 * b))",
]
JUMPS = {
    "x * (b > 1)": "b > 1",
    "CASE WHEN sex = 'F' AND 2 * b <= 1 THEN x ELSE 0 END": "2 * b <= 1",
    "round(b, 1) + a": "round(b, 1)",
    "floor(b)": "floor(b)",
    "ceil(b)": "ceil(b)",
    "mod(x, b)": "mod(x, b)",
    "x * (b IN (1, 2))": "b IN (1, 2)",
    "x * (NOT b)": "NOT b",
    "x * (b IS TRUE)": "b IS TRUE",
    "length(b || '')": "b || ''",
    "x * ((b > 1 AND y > 60) IS NULL)": "b > 1",
}


def design_with(entry):
    return {
        "stages": [{"id": "psu"}, {"id": "ssu"}],
        "weight": "w",
        "derive": MOVING | {"d": entry},
        "estimates": [{"statistic": "total", "of": "d", "by": "area"}],
    }


@pytest.mark.parametrize("sql", SMOOTH)
def test_z_of_an_expression_equals_differences(sql):
    assert_z_equals_differences(DATA, design_with(sql))


@pytest.mark.parametrize("kind", ["sum", "mean", "min", "max"])
@pytest.mark.parametrize("sql", ["a * b", "mean_x", "greatest(a, 0)"])
def test_z_of_an_aggregate_equals_differences(kind, sql):
    assert_z_equals_differences(DATA.slice(2), design_with({kind: sql, "per": "ssu"}))


def test_a_count_of_missing_values_does_not_move():
    assert_z_equals_differences(DATA, design_with({"count": "gappy IS NULL", "per": "ssu"}))


@pytest.mark.parametrize("sql", JUMPS)
def test_a_jump_is_named(sql):
    assert obstacles(DATA, design_with(sql)) == [
        f"derive.d: `{JUMPS[sql]}` changes in jumps as `b` differs between replicates"
    ]


def test_a_count_of_a_comparison_jumps():
    (obstacle,) = obstacles(DATA, design_with({"count": "b > 1", "per": "ssu"}))
    assert obstacle.startswith("derive.d: `b > 1` changes in jumps")


@pytest.mark.parametrize("sql", ["sqrt(a)", "ln(a)", "power(a, 1.5)"])
def test_a_value_that_turns_missing_below_zero_jumps(sql):
    (obstacle,) = obstacles(DATA, design_with(f"coalesce({sql}, 5)"))
    assert obstacle.startswith("derive.d: ") and "jumps to missing" in obstacle


def test_only_rounding_and_remainders_lack_a_derivative():
    assert set(ON_FLOATS) - set(OF_ARITHMETIC) == {"%", "ceil", "floor", "round"}


def test_an_infinite_slope_leaves_only_its_own_domain_to_the_bootstrap():
    design = design_with("sqrt(CASE WHEN area = 2 THEN level - 2 ELSE b END)")
    design["derive"]["level"] = {"statistic": "mean", "of": "two"}
    design["variance"] = {"method": "linearised", "replicates": 20}
    ones_and_threes = 1 + 2 * (pl.int_range(pl.len()) % 2)
    results = survboot.estimate(DATA.with_columns(two=ones_and_threes, w=8), design)
    assert [row["method"] for row in results.rows][:2] == ["linearised", "rescaled"]
    assert column(results, "se")[0] > 0
