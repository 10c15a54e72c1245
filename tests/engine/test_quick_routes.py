"""Each quick route against the general one, on the same draws."""

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, column, opened, plain_replicates, synthetic, weight_matrix

import survboot
from survboot.arrays import cell_sums
from survboot.arrays.block import Block
from survboot.design.derive import Derived
from survboot.design.variable import read_variable
from survboot.engine import blocks
from survboot.engine.fast import held_weights, window
from survboot.engine.fast.donors import evaluator as donor_mixtures
from survboot.engine.fast.totals import FromTotals
from survboot.engine.fast.window import FromWindow
from survboot.files import write
from survboot.weighting import fast as fast_weighting
from survboot.weighting.calibrate import Calibration

DATA = synthetic()
RAKING = {"step": "calibrate", "method": "raking", "totals": {"sex": {"F": 7000, "M": 7400}}}
# The total of u is so far from the sample's that many weights are negative.
NEGATIVE = {"step": "calibrate", "method": "linear", "totals": {"u": 14000, "x": 300000}}
NONRESPONSE = {"step": "nonresponse", "response": "answered", "classes": "area"}


@pytest.fixture
def spy(monkeypatch):
    """The calls of a method, which a test needs to know that its route was taken."""

    def watch(owner, name="__call__"):
        method, calls = getattr(owner, name), []
        monkeypatch.setattr(owner, name, lambda *a: calls.append(a) or method(*a))
        return calls

    return watch


@pytest.mark.parametrize("weighting", [[], RAKING], ids=["by group", "raked"])
@pytest.mark.parametrize("variant", ["reweighted", "mod2", "naive"])
def test_totals_by_matrix_products_are_those_by_rows(weighting, variant, monkeypatch):
    design = {
        "stages": THREE_STAGES,
        "weighting": weighting,
        "impute": {
            "y": {"method": "ratio", "predictors": "x", "classes": "sex"},
            "status": {"method": "hot-deck", "classes": "sex"},
        },
        "variance": {"variant": variant, "replicates": 30},
        "estimates": [
            {"statistic": "total", "of": ["x", "y"]},
            {"statistic": "mean", "of": "y", "by": "area", "baseline": {"area": 1}},
            {"statistic": "ratio", "of": "x", "over": "y", "where": "u > 0"},
            {"statistic": "proportion", "of": "status", "by": "sex"},
        ],
    }
    applies, taken = FromTotals.applies, []
    monkeypatch.setattr(FromTotals, "applies", lambda *a: taken.append(applies(*a)) or taken[-1])
    quick = survboot.estimate(DATA, design)
    assert len(taken) >= 5 and all(taken)
    monkeypatch.setattr(FromTotals, "applies", lambda *_: False)
    general = survboot.estimate(DATA, design)
    assert general.replicates == pytest.approx(quick.replicates, rel=1e-9)
    for key in ("estimate", "se", "se_naive", "ci_lower"):
        assert column(general, key) == pytest.approx(column(quick, key), rel=1e-9)


@pytest.mark.parametrize("weighting", [[], RAKING], ids=["plain", "raked"])
@pytest.mark.parametrize("variance", [{}, {"rho": 0.3}, {"variant": "mod1"}], ids=str)
def test_a_block_in_parts_gives_what_it_gives_whole(weighting, variance, spy, monkeypatch):
    monkeypatch.setattr(window, "_LEAST_DOMAIN", 1)
    method, of = ("mean", "z") if "variant" in variance else ("hot-deck", "sum")
    design = {
        "stages": THREE_STAGES,
        "weighting": weighting,
        "impute": {"y": {"method": method}, "z": {"method": "ratio", "predictors": "y"}},
        "derive": {"sum": "y + z"},
        "variance": {"replicates": 21} | variance,
        "estimates": [{"statistic": statistic, "of": of} for statistic in ("mean", "median")],
    }
    parts = spy(Block, "part")
    whole = survboot.estimate(DATA, design, jobs=1)
    assert not parts
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 1)
    in_parts = survboot.estimate(DATA, design, jobs=1)
    assert len(parts) == 21
    assert in_parts.replicates == pytest.approx(whole.replicates, rel=1e-9)
    for key in ("se", "se_naive"):
        assert column(in_parts, key) == pytest.approx(column(whole, key), rel=1e-9)


@pytest.mark.parametrize("seed", range(48))
def test_a_window_holds_the_quantiles_of_all_rows(seed, spy, monkeypatch):
    monkeypatch.setattr(window, "_LEAST_DOMAIN", 1)
    monkeypatch.setattr(donor_mixtures, "_MOST_FOR_WINDOW", np.inf)
    rng = np.random.default_rng(seed)
    data = synthetic((int(rng.choice([4, 12])), 4, 60), (40, 12, 300), seed)
    data = data.with_columns((pl.col("y") / (step := rng.choice([1e-6, 1, 30]))).round() * step)
    rule = [
        {"method": "hot-deck", "classes": "sex"},
        {"method": "mean", "classes": "area", "min_respondents": 10},
        {"method": "regression", "predictors": ["x", "u"]},
        {"method": "hot-deck", "classes": "area", "fit_weights": "none", "min_respondents": 10},
    ][seed % 4]
    weighting = [[], [NONRESPONSE, RAKING], [NEGATIVE]][seed % 3]
    if weighting == [NEGATIVE]:
        rule["fit_weights"] = "none"
    variants = ["reweighted", "mod1", "mod2", "stage2"][: 1 if seed % 8 < 4 else 4]
    design = {
        "stages": THREE_STAGES,
        "weighting": weighting,
        "impute": {"y": rule},
        "variance": {"variant": str(rng.choice(variants)), "replicates": 21},
        "estimates": [
            {"statistic": "quantile", "of": "y", "at": [0.001, 0.3, 0.5, 0.999], "interval": "t"},
            {"statistic": "median", "of": ["x", "y"], "by": "area", "baseline": {"area": 1}},
            {"statistic": "median", "of": "y", "where": "psu = 1 AND u > 0"},
        ],
    }
    calls = spy(FromWindow)
    quick = survboot.estimate(data, design, jobs=1).replicates
    assert len(calls) == 7
    assert quick == pytest.approx(plain_replicates(data, design), rel=1e-11, nan_ok=True)


def test_a_window_widens_until_it_holds_the_shifted_quantile(spy):
    """The gaps' predictor lies far out, so that replicates move their values a long way."""
    data = synthetic((6, 4, 300), (40, 12, 900))
    data = data.with_columns(u=pl.col("u") / 300 + pl.col("y").is_null())
    design = {
        "stages": THREE_STAGES,
        "impute": {"y": {"method": "regression", "predictors": "u"}},
        "variance": {"replicates": 40},
        "estimates": {"statistic": "median", "of": "y"},
    }
    tries = spy(FromWindow, "_holds_quantiles")
    quick = survboot.estimate(data, design, jobs=1).replicates
    assert len(tries) > 1
    assert quick == pytest.approx(plain_replicates(data, design), rel=1e-11)


@pytest.mark.parametrize("line", [{}, {"line": {"value": 45}}, {"line": {"by": "sex"}}], ids=str)
@pytest.mark.parametrize("variant", ["reweighted", "mod1", "mod2", "only-sub", "stage1"])
def test_poverty_rates_need_no_gain_for_each_donor_in_each_domain(variant, line, spy):
    data = synthetic((10, 4, 30))
    rates = {"statistic": "poverty-rate", "of": "y", "by": ["sex", "ssu"], "baseline": {"ssu": 0}}
    design = {
        "stages": THREE_STAGES,
        "weighting": RAKING,
        "impute": {"y": {"method": "hot-deck", "classes": "area"}},
        "variance": {"variant": variant, "replicates": 20},
        "estimates": rates | line,
    }
    calls = spy(donor_mixtures.FromMixtures)
    quick = survboot.estimate(data, design).replicates
    assert calls and quick.std(0).min() > 0
    assert quick == pytest.approx(plain_replicates(data, design), abs=1e-12)


@pytest.mark.parametrize("method", ["rescaled", "rao-wu"])
@pytest.mark.parametrize("last", [[], [{"step": "trim", "max": 60}]], ids=["", "trimmed"])
def test_weighting_by_cell_gives_the_weights_of_the_rows(method, last, spy, monkeypatch):
    design = {
        "stages": THREE_STAGES,
        "weighting": [NONRESPONSE | {"classes": "sex"}, RAKING, *last],
        "impute": {"y": {"method": "hot-deck"}},
        "variance": {"method": method, "replicates": 20},
        "estimates": [{"statistic": s, "of": "y", "by": "sex"} for s in ("mean", "gini")],
    }

    def run():
        weights = weight_matrix(survboot.weights(DATA, design).frame)
        return np.append(weights, survboot.estimate(DATA, design).replicates)

    calls = spy(Calibration, "multipliers")
    quick, taken = run(), len(calls)
    monkeypatch.setattr(fast_weighting, "_LEAST_ROWS_PER_CELL", np.inf)
    assert run() == pytest.approx(quick, rel=1e-9)
    assert len(calls) == taken > 0


@pytest.mark.parametrize("rho", [0, 0.3])
@pytest.mark.parametrize("weighting", [[], RAKING], ids=["plain", "raked"])
def test_weights_that_are_held_are_those_that_are_spilled(weighting, rho, spy, monkeypatch):
    monkeypatch.setattr(write, "_BATCH_CELLS", (DATA.width + 71) * 200)
    data, variance = DATA.sample(fraction=1, shuffle=True, seed=1), {"replicates": 70, "rho": rho}
    design = {"stages": THREE_STAGES, "weighting": weighting, "variance": variance}
    calls = spy(held_weights.HeldWeights, "read")
    quick = weight_matrix(survboot.weights(data, design).frame)
    monkeypatch.setattr(held_weights, "_MOST_BYTES", 0)
    assert weight_matrix(survboot.weights(data, design).frame) == pytest.approx(quick, rel=1e-12)
    assert len(calls) == 3


@pytest.mark.parametrize(
    "text",
    [
        "y / sqrt(u) - -z * (x + y)",
        "(y + z) / (area - 1) * abs(floor(u))",
        "y * exp(300 * u) * exp(x * 20)",
        "CASE WHEN sex IN ('sqrt(u)', 'F') AND y > round(x) THEN ln(u) ELSE y / area END",
        "coalesce(y / mod(area, 2), power(u, 0.5), z)",
    ],
)
def test_what_rests_on_no_imputed_value_is_derived_once(text):
    impute = {name: {"method": "hot-deck"} for name in "yz"}
    design = {"stages": THREE_STAGES, "impute": impute, "derive": {"d": text}}
    data = opened(DATA, design).fitted.full_sample
    derived = Derived("d", text, data.stages, data.columns, data.completed)
    values = dict(zip("yz", np.random.default_rng(1).normal(30, 9, (2, 3, DATA.height))))
    # Where every column counts as imputed, nothing can be derived beforehand.
    fixed = [name for name in derived.names if name not in data.completed]
    varying = {name: read_variable(data.columns, name, "", name == "sex") for name in fixed}
    plain = Derived("d", text, data.stages, data.columns, data.completed | varying).evaluate(values)
    assert np.array_equal(derived.evaluate(values), plain, equal_nan=True)
    assert 0 < np.isnan(plain).mean() < 1 or "coalesce" in text


@pytest.mark.parametrize("seed", range(24))
def test_sums_by_group_are_those_by_row(seed, monkeypatch):
    """Segments are long or short, and the draws add the same in each replicate or not."""
    monkeypatch.setattr(cell_sums, "_SMALLEST_PART", 1)
    monkeypatch.setattr(cell_sums, "_SHORTEST_SEGMENT", [1, np.inf][seed % 2])
    rng, data = np.random.default_rng(seed), synthetic((8, 4, 40), (40, 12, 90), seed)
    data = data.filter(rng.random(data.height) < 1 / (1 + data["ssu"].to_numpy()))
    data = data.with_columns(p=(pl.col("psu") + 1) / 20, N2=pl.col("psu") + 4)
    first = [THREE_STAGES[0], {"id": "psu", "probability": "p"}][int(rng.random() < 0.3)]
    rule = {"method": "regression", "predictors": "x", "classes": "sex"}
    design = {
        "stages": [first, *THREE_STAGES[1:]],
        "weighting": [[], [RAKING], [NONRESPONSE | {"classes": "sex"}, RAKING]][seed % 3],
        "impute": {"y": rule | {"fit_weights": str(rng.choice(["survey", "none"]))}},
        "variance": {"variant": ["reweighted", "mod1", "mod2", "stage3"][seed // 6]},
        "estimates": {"statistic": "mean", "of": ["x", "y"], "by": "area"},
    }
    design["variance"]["replicates"] = 19
    quick = survboot.estimate(data, design).replicates
    monkeypatch.setattr(fast_weighting, "_LEAST_ROWS_PER_CELL", np.inf)
    assert quick == pytest.approx(plain_replicates(data, design), rel=1e-8, nan_ok=True)
