"""The derivatives of prorating, in each of its cases."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences, obstacles

PARTS = ["a", "b", "c"]
BY_RATIO = {"method": "ratio", "predictors": "x"}


def accounts(size=90, seed=0):
    """Firms with three parts of a total. In some, the observed parts exceed it."""
    random = np.random.default_rng(seed)
    x = random.uniform(5, 20, size)
    parts = x * random.uniform(0.5, 1.5, (3, size)) * np.array([[1], [2], [3]])
    total = parts.sum(axis=0) * np.where(random.random(size) < 0.15, 0.3, 1)

    def with_gaps(values, rate):
        return pl.Series(values).set(pl.Series(random.random(size) < rate), None)

    return pl.DataFrame(
        {
            "firm": np.arange(size),
            "w": random.uniform(2, 9, size),
            "x": x,
            # As a predictor or a copy, it gives values below 0, and in some rows only such.
            "signed": x * random.choice([-1, 1], size),
            "other_signed": x * random.choice([-1, 1], size),
            "negative": -x,
            "asked": random.random(size) < 0.7,
            "total": total,
            "gappy_total": with_gaps(total, 0.3),
            "grand_total": total + 2 * x * random.uniform(0.5, 1.5, size),
            "d": with_gaps(2 * x * random.uniform(0.5, 1.5, size), 0.4),
            **{name: with_gaps(values, 0.35) for name, values in zip(PARTS, parts)},
        }
    )


DATA = accounts()


def copy_of(name):
    return {"method": "copy", "from": name}


def design_with(a=BY_RATIO, b=BY_RATIO, c=BY_RATIO, total="total", **keys):
    return {
        "stages": [{"id": "firm"}],
        "weight": "w",
        "impute": {"a": a, "b": b, "c": c},
        "prorate": [{"parts": PARTS, "total": total}],
        "estimates": [{"statistic": "total", "of": PARTS, "by": "asked"}],
    } | keys


@pytest.mark.parametrize(
    "rules",
    [
        pytest.param({}, id="by the imputed values"),
        pytest.param({"a": copy_of("signed"), "b": copy_of("other_signed")}, id="some below 0"),
        pytest.param({"a": copy_of("moving_signed")}, id="some move below 0"),
        pytest.param(dict.fromkeys(PARTS, copy_of("negative")), id="by the complete rows"),
    ],
)
def test_z_equals_differences(rules):
    derive = {"mean_x": {"statistic": "mean", "of": "x"}, "moving_signed": "signed * mean_x / 12"}
    assert_z_equals_differences(DATA, design_with(**rules, derive=derive))


def test_equal_shares_do_not_move():
    is_complete = pl.all_horizontal(pl.col(PARTS).is_not_null())
    data = DATA.with_columns(
        pl.when(is_complete).then(0).otherwise(name).alias(name) for name in PARTS
    )
    assert_z_equals_differences(data, design_with(**dict.fromkeys(PARTS, copy_of("negative"))))


def test_an_imputed_total_that_is_itself_prorated():
    design = design_with(total="gappy_total")
    design["impute"] |= {"gappy_total": BY_RATIO, "d": {"method": "mean"}}
    design["prorate"].append({"parts": ["gappy_total", "d"], "total": "grand_total"})
    assert_z_equals_differences(DATA, design)


def test_a_part_that_some_rows_are_not_asked_for():
    data = DATA.with_columns(c=pl.when("asked").then("c"))
    design = design_with(copy_of("signed"), copy_of("negative"), BY_RATIO | {"where": "asked"})
    design["estimates"] = [{"statistic": "total", "of": ["a", "b"]}]
    assert_z_equals_differences(data, design)


def test_each_wave_has_its_own_shares():
    data = pl.concat([accounts(60, seed).with_columns(year=seed) for seed in (1, 2)])
    rules = dict.fromkeys(PARTS, copy_of("negative"))
    assert_z_equals_differences(data, design_with(**rules, waves={"column": "year"}))


@pytest.mark.parametrize("rule", [BY_RATIO, copy_of("negative")], ids=["ratio", "complete rows"])
def test_a_unit_counts_once_and_its_rows_without_a_weight_share_its_parts(rule):
    rows = pl.col("firm") % 3 + 1
    data = accounts(60).with_columns(site=pl.int_ranges(rows)).explode("site")
    data = data.with_columns(w=pl.when(pl.col("site") == 2).then(0).otherwise("w"))
    design = design_with(**dict.fromkeys(PARTS, rule | {"per": "firm"}))
    design["derive"] = {"of_all_sites": {"sum": "a", "per": "firm"}}
    design["estimates"].append({"statistic": "total", "of": "of_all_sites"})
    assert_z_equals_differences(data, design)


def test_who_is_asked_may_not_move():
    data = DATA.with_columns(c=pl.when(pl.col("x") > 5).then("c"))
    design = design_with(c=BY_RATIO | {"where": "x > mean_x / 10"})
    design["derive"] = {"mean_x": {"statistic": "mean", "of": "x"}}
    found = obstacles(data, design)
    assert found and all("`mean_x`" in obstacle for obstacle in found)
