import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, assert_bias, codes, column, simulate, synthetic

import survboot

TOTAL = {"statistic": "total", "of": "y"}


def test_clusters_agree_with_haziza_and_rao():
    """Their eq. 12 with the first-stage weight, and their eq. 9."""
    data = synthetic((60, 1, 20), (150, 1, 20))
    design = {
        "stages": THREE_STAGES[:1],
        "impute": {"y": {"method": "mean"}},
        "estimates": TOTAL,
        "variance": {"response_variance": "clustered", "replicates": 20_000},
    }
    row = survboot.estimate(data, design).rows[0]
    a, w = data["y"].is_not_null().to_numpy().reshape(60, 20), 2.5
    y = data["y"].fill_null(0).to_numpy().reshape(60, 20)
    mean, r = y.sum() / a.sum(), a.sum(1)
    e, size, answered = a * (y - mean), w * 1200, w * a.sum()
    between = ((e.sum(1) ** 2).sum() - (e**2).sum()) / (r @ (r - 1))
    within = (e**2).sum() / (a.sum() - 1) - between
    printed = (
        -size * (20 * between + within)
        + (size / answered) ** 2 * between * w * (r @ r)
        + size**2 * within / answered
    )
    assert row["response_variance"] == pytest.approx(printed, rel=1e-9)
    xi = (a * y + ~a * mean + (size - answered) / answered * e).sum(1)
    first = 150**2 * (1 - 0.4) * xi.var(ddof=1) / 60
    assert row["variance"] - row["response_variance"] == pytest.approx(
        first, rel=8 * row["se_error"]
    )


@pytest.mark.parametrize("method", ["ratio", "regression", "random-regression"])
@pytest.mark.parametrize("fit_weights", ["survey", "none"])
def test_independent_equals_the_formula_row_by_row(method, fit_weights):
    data = synthetic()
    rule = {"method": method, "predictors": "x", "classes": "sex", "fit_weights": fit_weights}
    request = {"statistic": "mean", "of": "y", "by": "area", "baseline": {"area": 1}}
    design = {"stages": THREE_STAGES, "weight": "w", "impute": {"y": rule}, "estimates": request}
    w, y, area = data["w"].to_numpy(), data["y"].to_numpy(), data["area"].to_numpy()
    x = np.column_stack([data["x"]] if method == "ratio" else [np.ones(len(w)), data["x"]])
    v, d, q = x[:, 0], w if fit_weights == "survey" else np.ones(len(w)), w**2 / 30
    scales = [(area == k) / w[area == k].sum() for k in (1, 2, 3)]
    expected = np.zeros(5)
    for place, scale in enumerate([*scales, scales[1] - scales[0], scales[2] - scales[0]]):
        for own in ((data["sex"] == sex).to_numpy() for sex in "FM"):
            r, g = own & ~np.isnan(y), own & np.isnan(y)
            inverse = np.linalg.inv(x[r].T * (d / v)[r] @ x[r])
            e = y[r] - x[r] @ inverse @ (x[r].T * (d / v)[r] @ y[r])
            hat = x[r] @ inverse @ (x[r].T * (d / v)[r])
            squares = e**2 / (v[r] * (1 - 2 * np.diag(hat)) + hat**2 @ v[r])
            # With one predictor, the nearest in fitted value are the nearest in it.
            local = squares[np.argsort(np.abs(x[:, -1:] - x[r, -1]), axis=1)[:, :10]].mean(1)
            donors = r.sum() / (r.sum() - x.shape[1]) * (w[r] @ e**2) / (w[r] @ v[r])
            c = (w * scale)[g] @ x[g] @ inverse @ x[r].T * (d / (v * w))[r]
            of_gaps = local + donors * method.startswith("random")
            expected[place] += (local * q * v)[r] @ c**2 + (of_gaps * q * v * scale**2)[g].sum()
    assert column(
        survboot.estimate(data, design, replicates=2), "response_variance"
    ) == pytest.approx(expected)


def test_a_census_has_only_the_second_component():
    data = synthetic((1, 1, 200))
    design = {
        "stages": [{"fraction": 1}],
        "impute": {"y": {"method": "regression", "predictors": "x"}},
        "estimates": TOTAL,
    }
    omitted = survboot.estimate(data, design)
    assert omitted.rows[0]["cv"] < 1e-12
    assert omitted.rows[0]["response_variance"] > 0
    assert "response_variance_omitted" in codes(omitted)
    row = survboot.estimate(data, design | {"variance": {"response_variance": "independent"}}).rows[
        0
    ]
    assert row["variance"] == pytest.approx(row["response_variance"])
    assert row["df"] == data["y"].count() - 2


def test_it_is_null_where_it_is_not_defined_and_large_fractions_warn():
    impute = {"y": {"method": "mean"}, "z": {"method": "regression", "predictors": "y"}}
    estimates = [{"statistic": "total", "of": "z"}, {"statistic": "median", "of": "y"}, TOTAL]
    design = {"stages": THREE_STAGES, "impute": impute, "estimates": estimates}
    small = survboot.estimate(synthetic(), design, replicates=5)
    large = survboot.estimate(synthetic().with_columns(N1=pl.lit(12)), design, replicates=5)
    assert np.isnan(column(small, "response_variance")).tolist() == [False, True, False]
    assert "response_variance_undefined" not in codes(small)
    assert ["response_variance_undefined" in row["flags"] for row in large.rows] == [
        False,
        True,
        False,
    ]


def study(fraction, response, design, **methods):
    return {
        "population": {
            "levels": [{"name": "row", "units": 400}],
            "variables": [{"names": "x", "mean": 4}, {"names": "y", "on": {"x": 0.5}}],
            "redraw": True,
        },
        "sample": {"stages": [{"fraction": fraction}]},
        "response": response,
        "design": design | {"estimates": TOTAL},
        "methods": {
            name: {"replicates": 30, "response_variance": name, **methods}
            for name in ("omit", "independent")
        },
        "runs": 200,
        "truth_runs": 2000,
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule",
    [
        {"method": "regression", "predictors": "x"},
        {"method": "hot-deck"},
        {"method": "normal", "predictors": "x"},
    ],
)
def test_at_large_fractions_it_removes_the_shortfall(rule):
    found = simulate(study(0.6, {"variable": "y", "rate": 0.6}, {"impute": {"y": rule}}))
    assert_bias(found["independent"][0])
    assert found["omit"][0]["relative_bias"] < -0.2


@pytest.mark.slow
def test_a_nonresponse_step_has_its_share():
    weighting = [{"step": "nonresponse", "response": "answered"}]
    found = simulate(study(0.6, {"flag": "answered", "rate": 0.6}, {"weighting": weighting}))
    assert_bias(found["independent"][0])
    assert found["omit"][0]["relative_bias"] < -0.2


@pytest.mark.slow
def test_census_intervals_cover():
    impute = {"y": {"method": "regression", "predictors": "x"}}
    own = study(1, {"variable": "y", "rate": 0.6}, {"impute": impute}, replicates=2)
    row = simulate(own, runs=800, truth_runs=2)["independent"][0]
    assert abs(row["coverage"] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 800)


def test_nonresponse_in_several_steps_adds_up_to_one_share():
    data = pl.DataFrame({"y": range(40)}).with_columns(k=pl.col("y") % 4)

    def second(*responses, last=()):
        steps = [*({"step": "nonresponse", "response": flag} for flag in responses), *last]
        design = {"stages": [{"fraction": 1}], "weighting": steps, "estimates": TOTAL}
        return survboot.estimate(data, design, replicates=2).rows[0]["response_variance"]

    expected = data.filter(pl.col("k") < 2)["y"].var() * 20 * (2**2 - 2)
    for steps in (["k < 2"], ["k < 3", "k < 2"], ["k < 2", "k < 9"]):
        assert second(*steps) == pytest.approx(expected)
    assert second("k < 9", last=[{"step": "calibrate", "totals": {"k": 61}}]) == 0


def test_without_predictors_a_stratum_has_its_own_spread():
    y = np.array([*[-1.0, 1] * 10, *[np.nan] * 5, *[-9.0, 9] * 10, *[np.nan] * 5])
    data = pl.DataFrame({"y": pl.Series(y, nan_to_null=True), "h": np.repeat([1, 2], 25)})
    design = {
        "stages": [{"strata": "h", "fraction": 1}],
        "impute": {"y": {"method": "mean"}},
        "estimates": TOTAL | {"by": "h"},
    }
    of_respondents = 20 * (1 + 81) * (5 / 40) ** 2
    expected = (of_respondents + 5 * np.array([1, 81])) * 40 / 39
    assert column(survboot.estimate(data, design), "response_variance") == pytest.approx(expected)


def test_a_calibration_that_raises_the_weights_stands_in_for_nonresponse():
    data = synthetic((1, 1, 200))
    counts = dict(data["sex"].value_counts().rows())

    def second(rise):
        step = {
            "step": "calibrate",
            "totals": {"sex": {k: 2 * rise * n for k, n in counts.items()}},
        }
        design = {
            "stages": [{"fraction": 0.5}],
            "weighting": step,
            "estimates": TOTAL | {"of": "x"},
        }
        return survboot.estimate(data, design, replicates=5).rows[0]["response_variance"]

    e = data.select(pl.col("x") - pl.col("x").mean().over("sex"))["x"].to_numpy()
    assert (second(1.04), second(1.5)) == (0, pytest.approx((0.5 * 3**2 - 3) * (e @ e)))


def test_households_that_refuse_whole_are_summed_before_squaring():
    home = np.repeat(np.arange(50), 3)
    data = pl.DataFrame(
        {
            "home": home,
            "answered": home % 5 > 0,
            "y": np.random.default_rng(0).normal(size=50)[home],
        }
    )
    design = {
        "stages": [{"id": "home", "fraction": 0.5}],
        "weighting": {"step": "nonresponse", "response": "answered"},
        "estimates": TOTAL,
    }
    totals = 3 * data.filter("answered")["y"].to_numpy()[::3]
    expected = (0.5 * 2.5**2 - 2.5) * 40 * totals.var(ddof=1)
    assert survboot.estimate(data, design, replicates=5).rows[0][
        "response_variance"
    ] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(6))
def test_omit_warns_by_the_larger_of_independent_and_clustered(seed):
    rng, psu = np.random.default_rng(seed), np.repeat(np.arange(60), 10)
    x = rng.gamma(4, 1, 600)
    y = pl.Series(x + rng.normal(size=60)[psu] + rng.normal(size=600)).set(
        pl.Series(rng.random(600) > rng.beta(0.7, 0.3, 60)[psu]), None
    )
    design = {
        "stages": [{"id": "psu", "fraction": 0.5}, {"fraction": 0.05}],
        "impute": {
            "y": {"method": ["ratio", "regression"][seed % 2], "predictors": "x", "classes": "kind"}
        },
        "estimates": [
            TOTAL,
            {"statistic": "mean", "of": "y", "by": "group", "baseline": {"group": 0}},
        ],
    }
    data = pl.DataFrame(
        {
            "psu": psu,
            "x": x,
            "y": y,
            "kind": rng.integers(0, 2, 600),
            "group": rng.integers(0, 4, 600),
        }
    )
    omit = survboot.estimate(data, design, replicates=30)
    clustered = survboot.estimate(
        data, design | {"variance": {"response_variance": "clustered"}}, replicates=30
    )
    limit, larger = (
        0.05 * column(omit, "variance"),
        np.maximum(*(column(x, "response_variance") for x in (omit, clustered))),
    )
    assert ["response_variance_omitted" in row["flags"] for row in omit.rows] == (
        larger > limit
    ).tolist()
    assert (column(omit, "response_variance") < limit).all() and (larger > limit).any()
