"""Each weighting step's derivatives, against central differences through the pipeline."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences, task_of
from support import opened, synthetic

# An `ssu` serves as a household, whose rows share their design weight.
DATA = synthetic(shape=(6, 7, 3)).with_columns(
    w=pl.col("w").first().over("psu", "ssu"),
    v=pl.col("x") + pl.col("u") ** 2,
    home=pl.col("psu") * 7 + pl.col("ssu"),
    region=pl.col("psu") % 3,
    kind=pl.col("ssu") % 2,
    at_home=pl.col("answered").first().over("psu", "ssu"),
    in_scope=pl.col("u") < 1.2,
    volunteer=pl.col("u") + pl.col("x") / 10 > 2.4,
)
MEAN_WEIGHT = DATA["w"].mean()
ESTIMATES = [
    {"statistic": "total", "of": "v"},
    {"statistic": "mean", "of": "u", "by": ["kind", "region"]},
    {"statistic": "ratio", "of": "v", "over": "x"},
]


def margin(by, of=None, data=DATA, **keys):
    """Totals that are some percent away from the design weights' estimates."""
    rows = data.filter(pl.sql_expr(keys.get("where", "true")))
    amount = pl.col("w") * (1.05 + 0.2 * pl.col("u")) * (pl.col(of) if of else 1)
    if "per" in keys:
        amount /= pl.len().over(keys["per"])
    rows = rows.with_columns(total=amount).group_by(by, maintain_order=True)
    listed = rows.agg(pl.col("total").sum()).cast(pl.String).to_dicts()
    return {"by": by, "rows": listed} | ({"of": of} if of else {}) | keys


def calibrate(*margins, **keys):
    """By default the margins are redundant, since two of them count all rows."""
    margins = margins or (margin(["sex"]), margin(["region"]), margin(["kind"], "x"))
    return {"step": "calibrate", "method": "linear", "margins": list(margins)} | keys


def design(*steps, **keys):
    stages = [{"id": "psu", "population": "N1"}, {"id": "home", "population": "N2"}]
    return {
        "stages": stages,
        "weight": "w",
        "weighting": list(steps),
        "estimates": ESTIMATES,
    } | keys


BY_CLASS = {"step": "nonresponse", "response": "answered", "classes": ["region"]}
BY_HOME = {"step": "nonresponse", "response": "at_home", "per": "home"}
BY_MODEL = {"step": "nonresponse", "response": "answered", "predictors": ["x", "sex"]}
OF_HOMES = calibrate(margin(["kind"]))  # It leaves the rows of a household one weight.
BOUNDS = [0.9999, 1.09]
NARROW = [0.8 * MEAN_WEIGHT, 1.25 * MEAN_WEIGHT]
TRIM = {"step": "trim", "min": 0.85 * MEAN_WEIGHT, "max": 1.25 * MEAN_WEIGHT}
BLEND = {"step": "blend", "convenience": "volunteer", "predictors": ["x", "sex"]}
STEPS = {
    "post-strata": [calibrate(margin(["sex", "region"]))],
    "linear": [calibrate()],
    "raking": [calibrate(method="raking")],
    "raking in cells": [calibrate(margin(["sex"]), margin(["region"]), method="raking")],
    "logit": [calibrate(method="logit", bounds=[0.8, 1.3])],
    "bounds": [calibrate(bounds=BOUNDS)],
    "raking with bounds": [calibrate(method="raking", bounds=BOUNDS)],
    "weight bounds": [OF_HOMES, calibrate(weight_bounds=NARROW)],
    "both bounds": [OF_HOMES, calibrate(weight_bounds=NARROW, bounds=[0.7, 1.2])],
    "logit with weight bounds": [calibrate(method="logit", bounds=[0.5, 2], weight_bounds=NARROW)],
    "households": [calibrate(constant_within="home")],
    "households with a variance": [calibrate(constant_within="home", variance="v")],
    "households on bounds": [OF_HOMES, calibrate(constant_within="home", weight_bounds=NARROW)],
    "per": [calibrate(margin(["sex"]), margin(["region"], per="home"))],
    "where": [calibrate(margin(["sex"], data=DATA.filter(pl.col("psu") > 1)), where="psu > 1")],
    "a margin's where": [calibrate(margin(["sex"], where="x > 15"))],
    "variance": [calibrate(variance="v", method="raking")],
    "ratios by cell": [calibrate(margin(["psu"], "x"), variance="x")],
    "uneven parts": [
        calibrate(margin(["psu", "sex"]), margin(["psu", "sex"], "x", where="psu > 2"))
    ],
    "small parts": [calibrate(margin(["home"], "x"), variance="v")],
    "classes": [BY_CLASS],
    "classes of the eligible": [BY_CLASS | {"eligible": "in_scope"}],
    "classes of households": [BY_HOME | {"classes": ["kind"], "eligible": "in_scope"}],
    "propensity": [OF_HOMES, BY_MODEL],
    "propensity of the eligible": [BY_MODEL | {"eligible": "in_scope"}],
    "propensity of households": [BY_HOME | {"predictors": ["psu"], "eligible": "in_scope"}],
    "redundant predictors": [
        BY_MODEL | {"predictors": ["psu", "region"], "categorical": ["psu", "region"]}
    ],
    "subsample": [{"step": "subsample", "selected": "answered", "strata": ["sex"]}],
    "subsample of households": [{"step": "subsample", "selected": "at_home", "per": "home"}],
    "blend": [BY_CLASS, BLEND],
    "trim": [OF_HOMES, TRIM],
    "trim of nothing": [{"step": "trim", "max": 9 * MEAN_WEIGHT}],
    "all in turn": [
        BY_MODEL,
        BY_HOME | {"per": [], "classes": ["sex"]},
        {"step": "trim", "max": 1.8 * MEAN_WEIGHT},
        calibrate(method="raking"),
    ],
}


@pytest.mark.parametrize("name", STEPS)
def test_z_equals_differences(name):
    assert_z_equals_differences(DATA, design(*STEPS[name]))


@pytest.mark.parametrize(
    "name", ["bounds", "raking with bounds", "weight bounds", "households on bounds", "trim"]
)
def test_those_samples_have_rows_on_each_bound(name):
    weighting = opened(DATA, design(*STEPS[name])).tabulations[0].survey.weighting
    before, after = weighting.weights_around(-1)
    limited = after / before if "bounds" in STEPS[name][-1] else after
    for end in (limited.min(), limited.max()):
        assert 3 < np.isclose(limited, end, rtol=1e-12).sum() < DATA.height / 2


@pytest.mark.parametrize("step", [BY_MODEL, BLEND], ids=["nonresponse", "blend"])
@pytest.mark.parametrize("level", [0, 2], ids=["the reference", "another"])
def test_a_level_that_separates_harmlessly(step, level):
    in_level = pl.col("region") == level
    data = DATA.with_columns(pl.col("answered") | in_level, pl.col("volunteer") & ~in_level)
    step = step | {"predictors": ["x", "region"], "categorical": ["region"]}
    assert_z_equals_differences(data, design(step))


@pytest.mark.parametrize("name", ["linear", "weight bounds", "classes", "blend", "trim"])
def test_rows_whose_design_weight_is_0(name):
    extra = DATA.head(6).with_columns(pl.col("home") + 100, w=0.0)
    assert_z_equals_differences(pl.concat([DATA, extra]), design(*STEPS[name]))


def test_a_redundant_level_that_is_next_to_nothing():
    """Rounding in the other levels then exceeds what this one's column leaves unexplained."""
    is_tiny = pl.col("home") == 41
    data = DATA.with_columns(
        w=pl.when(is_tiny).then(1).otherwise(pl.col("w") * 1e5), tiny=is_tiny.cast(int)
    )
    margins = [margin([name], data=data) for name in ("sex", "region", "tiny")]
    assert_z_equals_differences(data, design(calibrate(*margins)))


def in_waves(count):
    """The waves differ in their rows, and so in their numbers of levels."""
    waves = [
        DATA.filter(pl.col("home") % 7 != wave % 7).with_columns(
            pl.col("v") + wave * pl.col("u") ** 2, wave=wave
        )
        for wave in range(count)
    ]
    return pl.concat(waves).filter((pl.col("wave") != 1) | (pl.col("region") > 0))


def design_of_waves(*steps):
    estimates = [{"statistic": "total", "of": "v", "by": "kind"}, {"statistic": "mean", "of": "u"}]
    return design(*steps, waves={"column": "wave"}, estimates=estimates)


WAVES = in_waves(3)
BY_WAVE = [margin(["wave", "sex"], data=WAVES), margin(["wave", "region"], data=WAVES)]
IN_TWO_WAVES = margin(["wave", "sex"], data=WAVES.filter(pl.col("wave") > 0))
STEPS_IN_WAVES = {
    "raking": [calibrate(*BY_WAVE, method="raking")],
    "a wave left out": [calibrate(IN_TWO_WAVES, where="wave > 0")],
    "households on bounds": [
        calibrate(BY_WAVE[0], constant_within="home", weight_bounds=[NARROW[0], 1.35 * MEAN_WEIGHT])
    ],
    "classes": [BY_CLASS, calibrate(*BY_WAVE)],
    "propensity": [BY_MODEL],
    "subsample": STEPS["subsample of households"],
    "blend": [BLEND],
    "trim": [calibrate(*BY_WAVE), TRIM],
}


@pytest.mark.parametrize("name", STEPS_IN_WAVES)
def test_z_equals_differences_under_waves(name):
    assert_z_equals_differences(WAVES, design_of_waves(*STEPS_IN_WAVES[name]))


def test_more_waves_make_no_more_derivatives():
    """Each derivative costs a pass over all rows, so one for each wave takes quadratic time."""

    def count(waves):
        survey = task_of(in_waves(waves), design_of_waves(TRIM, BY_CLASS, BY_MODEL)).survey
        return len(survey.weighting.derivatives())

    assert count(2) == count(9)
