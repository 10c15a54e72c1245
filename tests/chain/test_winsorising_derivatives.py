"""The derivatives of winsorising."""

import polars as pl
import pytest
from linearised import assert_z_equals_differences, obstacles
from support import column, synthetic

import survboot

# Some rows stand for no others, and some have no weight.
DATA = synthetic(shape=(4, 3, 6)).with_columns(
    w=pl.when(pl.col("person") == 0).then(pl.col("ssu") * 0.4).otherwise(pl.col("w") / 50),
    size=pl.col("u").abs() + 1,
)
MOVING = {
    "mean_x": {"statistic": "mean", "of": "x", "by": "sex"},
    "scaled_x": "20 * x / mean_x",
    "scaled_y": "20 * y / mean_x",
    "scaled_size": "size * mean_x / 20 + 1",
}
ENTRIES = {
    "plain": {"winsorise": "x", "l_value": 8},
    "by ratio in classes": {"winsorise": "x", "l_value": 8, "predictor": "size", "classes": "area"},
    "all inputs move": {"winsorise": "scaled_x", "l_value": "mean_x", "predictor": "scaled_size"},
    "one input twice": {"winsorise": "scaled_x", "l_value": "mean_x", "predictor": "mean_x"},
    "with gaps": {"winsorise": "scaled_y", "l_value": 8, "predictor": "scaled_size"},
}


def design_with(entry, **derive):
    return {
        "stages": [{"id": "psu"}],
        "weight": "w",
        "derive": MOVING | derive | {"cut": entry, "d": "coalesce(cut, 0)"},
        "estimates": [{"statistic": "total", "of": "d", "by": "sex"}],
    }


@pytest.mark.parametrize("name", ENTRIES)
def test_z_equals_differences(name):
    entry = ENTRIES[name]
    design = design_with(entry, loss=f"coalesce({entry['winsorise']} - cut, 0)")
    design["estimates"].append({"statistic": "total", "of": "loss"})
    design["variance"] = {"method": "linearised"}
    assert column(survboot.estimate(DATA, design), "estimate")[-1] > 0
    assert_z_equals_differences(DATA, design)


def test_classes_that_move_have_no_derivative():
    entry = {"winsorise": "x", "l_value": 8, "classes": "mean_x"}
    assert obstacles(DATA, design_with(entry)) == [
        "derive.cut.classes: rows jump between classes as `mean_x` differs between replicates"
    ]
