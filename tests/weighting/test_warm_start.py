"""The quick routes of calibration to continuous variables against the general way."""

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, column, opened, synthetic, weight_matrix

import survboot
from survboot.arrays import cell_sums
from survboot.errors import Notes
from survboot.weighting import solver, tiles, warm_start
from survboot.weighting.warm_start import WarmStart

METHODS = {
    "linear": {"method": "linear"},
    "raking": {"method": "raking"},
    "logit": {"method": "logit", "bounds": [0.3, 3]},
    "cut linear": {"method": "linear", "bounds": [0.6, 1.5]},
    "cut raking": {"method": "raking", "bounds": [0.6, 1.5]},
}
NONRESPONSE = {"step": "nonresponse", "response": "answered", "classes": "sex"}
HOUSEHOLDS = [*THREE_STAGES[:2], {"id": "home", "population": "N3"}]


def sample(seed=0):
    """About 1,400 rows, with `zone` cutting across units and `region` made of whole ones."""
    data = synthetic((10, 4, 40), (40, 12, 90), seed)
    rng = np.random.default_rng(seed)
    data = data.with_columns(
        home=pl.col("person") // 3,
        region=pl.col("psu") % 2,
        zone=rng.integers(0, 24, data.height),
        sparse=pl.col("x") * (pl.col("u") > 0.5),
    )
    data = data.filter(rng.random(data.height) < 0.9)
    return data.with_columns(w=4 * 3 * 90 / pl.len().over("psu", "ssu"))


DATA = sample()


def margin(by=(), of=None, times=1.0):
    """The sample's own totals, times a number."""
    value = pl.col("w") * (pl.col(of) if of else 1) * times
    total = value.sum().alias("total")
    table = DATA.group_by(by).agg(total).sort(by) if by else DATA.select(total)
    return {"by": list(by), "rows": table.to_dicts()} | ({"of": of} if of else {})


def calibration(*margins, **keys):
    return {"step": "calibrate", "margins": list(margins), **keys}


SEX_AND_X = (margin(["sex"]), margin(of="x", times=1.03))
SHAPES = {
    "one variable": [calibration(*SEX_AND_X)],
    "it alone": [calibration(margin(of="x", times=1.03))],
    "several, and a redundant margin": [
        calibration(*SEX_AND_X, margin(["zone"]), margin(of="u", times=0), margin(of="sparse"))
    ],
    "small parts": [calibration(margin(["zone"]), margin(["zone"], "x", 1.02))],
    "where and variance": [
        calibration(margin(times=0.95), margin(of="x", times=0.95), where="area < 3", variance="x")
    ],
    "weight bounds": [calibration(*SEX_AND_X, weight_bounds=[20, 33])],
    "after nonresponse": [NONRESPONSE, calibration(*SEX_AND_X)],
    "before other steps": [calibration(*SEX_AND_X), NONRESPONSE, {"step": "trim", "max": 45}],
    "after a response model": [
        {"step": "nonresponse", "response": "answered", "predictors": "u"},
        calibration(*SEX_AND_X),
    ],
    "twice": [calibration(margin(), margin(of="x", times=1.02)), calibration(*SEX_AND_X)],
}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    """Let this small sample have several tiles, and a thinned copy."""
    monkeypatch.setattr(tiles, "_CELLS_IN_TILE", 400)
    monkeypatch.setattr(warm_start, "_LEAST_CELLS", 100)


@pytest.fixture
def both_ways(monkeypatch):
    """Run a function by the quick route and then without it, and count what the route settled."""

    def run(function):
        solve, settled = WarmStart.solve, []
        with monkeypatch.context() as patch:
            patch.setattr(WarmStart, "solve", lambda *a: settled.append(solve(*a)) or settled[-1])
            quick = function()
            solved = sum(each.solved.sum() for each in settled)
            failed = sum(each.failed.sum() for each in settled)
            patch.setattr(WarmStart, "applies", lambda _: False)
            return quick, function(), solved, failed

    return run


def weighted_block(design, replicates=16):
    """Each replicate's failing step, its weights, and the small parts without a solution."""
    survey = opened(DATA, design, replicates=replicates)
    block = survey.fitted.scheme(survey.design.variance, Notes()).block(range(replicates))
    unsolved = {}
    failed_at = survey.fitted.weighting.apply(block, unsolved)
    return failed_at, block.weights, {step: marks.tolist() for step, marks in unsolved.items()}


def assert_same_weights(quick, general):
    assert np.array_equal(quick[0], general[0])
    np.testing.assert_allclose(quick[1], general[1], rtol=1e-8, atol=1e-7)
    assert quick[2] == general[2]


@pytest.mark.parametrize(
    ("method", "shape"),
    [
        (method, shape)
        for number, shape in enumerate(SHAPES)
        for method in (METHODS if number < 4 else list(METHODS)[number % 2 :: 2])
    ],
)
def test_the_weights_are_those_of_the_general_way(method, shape, both_ways):
    steps = [
        step | METHODS[method] if step["step"] == "calibrate" else step for step in SHAPES[shape]
    ]
    design = {"stages": THREE_STAGES, "weighting": steps}
    quick, general, solved, _ = both_ways(lambda: weighted_block(design))
    assert_same_weights(quick, general)
    assert solved >= 12


@pytest.mark.parametrize("method", METHODS)
def test_households_get_the_weights_of_the_general_way(method, both_ways):
    margins = (margin(["sex"], times=2.6), margin(of="x", times=2.62))
    step = calibration(*margins, constant_within="home", **METHODS[method])
    design = {"stages": HOUSEHOLDS, "weighting": step}
    quick, general, solved, _ = both_ways(lambda: weighted_block(design))
    assert_same_weights(quick, general)
    assert solved >= 12


@pytest.mark.parametrize("name", ["logit", "linear", "raking"])
def test_the_same_replicates_fail_at_tight_bounds(name, both_ways):
    step = calibration(margin(["region"]), SEX_AND_X[1], method=name, bounds=[0.7, 1.4])
    design = {"stages": THREE_STAGES, "weighting": step}
    quick, general, solved, proved = both_ways(lambda: weighted_block(design))
    assert_same_weights(quick, general)
    assert solved > 0
    assert proved > 0


@pytest.mark.parametrize("method", ["linear", "raking"])
def test_only_linear_equations_take_the_route_with_negative_weights(method, both_ways):
    first = calibration(margin(), margin(of="x", times=1.5))
    second = calibration(margin(["sex"]), margin(of="x", times=1.5), method=method)
    design = {"stages": THREE_STAGES, "weighting": [first, second]}
    quick, general, solved, _ = both_ways(lambda: weighted_block(design))
    assert_same_weights(quick, general)
    assert (quick[1].min(axis=1) < 0).all()
    assert solved == (32 if method == "linear" else 16)


def test_small_parts_without_a_solution_take_the_same_first_order_weights(both_ways):
    (step,) = SHAPES["small parts"]
    design = {"stages": THREE_STAGES, "weighting": step | {"bounds": [0.8, 1.25]}}
    quick, general, solved, _ = both_ways(lambda: weighted_block(design, replicates=8))
    assert_same_weights(quick, general)
    assert solved > 0
    assert np.any(quick[2][1])


def test_what_is_left_unsolved_goes_the_general_way(both_ways, monkeypatch):
    monkeypatch.setattr(warm_start, "_MOST_STEPS", 3)
    monkeypatch.setattr(solver, "_BYTES_FOR_GENERAL_WAY", 1e5)
    (step,) = SHAPES["small parts"]
    design = {"stages": THREE_STAGES, "weighting": step | METHODS["cut raking"]}
    quick, general, solved, _ = both_ways(lambda: weighted_block(design))
    assert_same_weights(quick, general)
    assert 0 < solved < 12 * 24


@pytest.mark.parametrize(
    ("variance", "long_segments"),
    [
        ({}, True),
        ({"variant": "mod2"}, True),
        ({"variant": "mod1"}, False),
        ({"method": "rao-wu"}, False),
    ],
    ids=str,
)
def test_the_estimates_are_those_of_the_general_way(
    variance, long_segments, both_ways, monkeypatch
):
    monkeypatch.setattr(cell_sums, "_SHORTEST_SEGMENT", 1 if long_segments else np.inf)
    design = {
        "stages": THREE_STAGES,
        "weighting": [NONRESPONSE, calibration(*SEX_AND_X, method="raking"), NONRESPONSE],
        "impute": {
            "y": {"method": "regression", "predictors": "x", "classes": "sex"},
            "z": {"method": "hot-deck"},
        },
        "variance": {"replicates": 12} | variance,
        "estimates": [
            {"statistic": "mean", "of": ["y", "z"], "by": "region"},
            {"statistic": "median", "of": "y" if "variant" in variance else ["y", "z"]},
        ],
    }
    quick, general, solved, _ = both_ways(lambda: survboot.estimate(DATA, design))
    assert solved >= 12
    assert quick.replicates == pytest.approx(general.replicates, rel=1e-9)
    for key in ("se", "se_naive"):
        assert column(quick, key) == pytest.approx(column(general, key), rel=1e-8)


def test_the_weights_file_tells_of_the_same_negative_weights(both_ways):
    step = calibration(margin(), margin(of="x", times=1.3))
    design = {"stages": THREE_STAGES, "weighting": step, "variance": {"replicates": 12}}
    quick, general, solved, _ = both_ways(lambda: survboot.weights(DATA, design))
    assert solved >= 12
    assert weight_matrix(quick.frame).min() < 0
    assert weight_matrix(quick.frame) == pytest.approx(weight_matrix(general.frame), abs=1e-8)
    assert quick.warnings == general.warnings
