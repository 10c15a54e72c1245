"""A rare or absent level costs its own coefficient, and not the model."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences
from support import codes, column, fault, plain_replicates, r, weight_matrix

import survboot

LINEARISED = {"method": "linearised"}
SIZE = 120


def sample(seed=0):
    """`g` has the common levels a, b and c. `y` is a number, and `event` is 0 or 1."""
    random = np.random.default_rng(seed)
    x = random.normal(size=SIZE)
    return pl.DataFrame(
        {
            "id": np.arange(SIZE),
            "w": random.uniform(50, 150, SIZE),
            "x": x,
            "z": random.normal(size=SIZE),
            "g": np.resize(["a", "b", "c"], SIZE),
            "h": np.resize(["m", "f"], SIZE),
            "y": x + random.normal(size=SIZE),
            "event": (0.5 * x + random.logistic(size=SIZE) > 0).astype(float),
        }
    )


def changed(data, rows, **values):
    return data.with_columns(
        pl.when(rows).then(pl.lit(value)).otherwise(name).alias(name)
        for name, value in values.items()
    )


def design(statistic, predictors=("x", "g"), more=None, **keys):
    of = "event" if statistic == "logistic" else "y"
    request = {"statistic": statistic, "of": of, "predictors": list(predictors)} | (more or {})
    variance = {"replicates": 40, "seed": 1}
    return {
        "stages": [{"id": "id"}],
        "weight": "w",
        "variance": variance,
        "estimates": [request],
    } | keys


def undefined(result):
    """The terms without an estimate. Just those have the flag, and all others have an SE."""
    for row in result.rows:
        assert (
            ("term_undefined" in row["flags"]) == (row["estimate"] is None) == (row["se"] is None)
        )
    return [row["term"] for row in result.rows if row["estimate"] is None]


def warning(result):
    (message,) = (each["message"] for each in result.warnings if each["code"] == "term_undefined")
    return message


def slow_fit(x, y, w, groups=None):
    """Fit by the pseudo-inverse, and keep the coefficients that lie in the row space of `x`."""
    kept = w != 0
    for group in (groups or []) * len(groups or []):
        if len(set(y[kept & group])) == 1:
            kept = kept & ~group
    x, y, w = x[kept], y[kept], w[kept]
    beta = np.zeros(x.shape[1])
    for _ in range(12 if groups else 1):
        mean = 1 / (1 + np.exp(-x @ beta)) if groups else x @ beta
        slope = mean * (1 - mean) if groups else 1
        beta += np.linalg.pinv(x.T * (w * slope) @ x, rcond=1e-11) @ (x.T @ (w * (y - mean)))
    is_identified = np.diag(np.linalg.pinv(x, rcond=1e-11) @ x) > 1 - 1e-9
    return np.where(is_identified, beta, np.nan)


def test_a_level_whose_outcomes_agree_leaves_the_other_coefficients():
    result = survboot.estimate(*fault("logistic-rare-level", variance=LINEARISED))
    assert undefined(result) == ["g=rare"]
    assert column(result, "estimate")[:3] == pytest.approx([-0.09833023, 0.59980327, 0.50201852])
    assert column(result, "se")[:3] == pytest.approx([0.2083001, 0.1769103, 0.3003627], rel=1e-5)
    assert "loses `g=rare`, as the outcomes all agree at `g=rare`." in warning(result)
    assert "`reference`" not in warning(result)


def test_a_domain_without_the_reference_level_keeps_its_slope():
    result = survboot.estimate(*fault("reference-level-absent", variance=LINEARISED))
    assert undefined(result) == ["(Intercept)", "g=b", "g=c"]
    slope = result.rows[5]
    assert (slope["estimate"], slope["se"]) == pytest.approx((1.991126, 0.1634992))
    assert "(region=S) loses `(Intercept)`, `g=b`, `g=c`, as no row has the ref" in warning(result)
    assert "under `reference`, give `g` the level `b`" in warning(result)


@pytest.mark.parametrize("statistic", ["regression", "logistic"])
@pytest.mark.parametrize("rare", ["A", "rare"], ids=["reference", "other"])
def test_each_replicate_equals_a_slow_fit_on_its_weights(statistic, rare):
    data = changed(sample(), pl.col("id") < 3, g=rare, event=0.0)
    data = changed(data, pl.col("id") == 0, event=1.0)
    given = design(statistic)
    groups = [(data["g"] == level).to_numpy() for level in sorted(set(data["g"]))]
    x = np.column_stack([np.ones(SIZE), data["x"], *groups[1:]])
    y = data[given["estimates"][0]["of"]].to_numpy()
    weights = weight_matrix(survboot.weights(data, given).frame.sort("id"))
    expected = [slow_fit(x, y, w, groups if statistic == "logistic" else None) for w in weights[1:]]
    np.testing.assert_allclose(plain_replicates(data, given), expected, rtol=1e-7, atol=1e-9)

    failed = column(survboot.estimate(data, given), "failed_replicates")
    assert failed.tolist() == np.isnan(expected).sum(axis=0).tolist()
    assert failed[1] == 0 < failed[-1]


def test_a_reference_level_whose_outcomes_agree_counts_as_lacking():
    data = changed(sample(), pl.col("g") == "a", event=1.0)
    result = survboot.estimate(data, design("logistic"))
    assert undefined(result) == ["(Intercept)", "g=b", "g=c"]
    without = survboot.estimate(data, design("logistic", more={"where": "g <> 'a'"}))
    for key in ("estimate", "se"):
        assert result.rows[1][key] == pytest.approx(without.rows[1][key])
    assert "the outcomes all agree at the reference level of `g` (under" in warning(result)


def test_leaving_out_one_level_can_take_another_with_it():
    data = changed(sample(), pl.col("id") < 6, h="rare", event=1.0)
    data = changed(data, pl.col("g") == "c", event=0.0)
    result = survboot.estimate(data, design("logistic", ["x", "g", "h"]))
    assert undefined(result) == ["g=c", "h=rare"]


@pytest.mark.parametrize(("code", "lost"), [(1, ["d"]), (0, ["(Intercept)", "d"])])
def test_a_predictor_of_0_and_1_has_two_levels(code, lost):
    data = changed(sample().with_columns(d=1 - code), pl.col("id") < 5, d=code, event=0.0)
    assert undefined(survboot.estimate(data, design("logistic", ["x", "d"]))) == lost


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (pl.col("x") > 0, "together separate the outcomes"),
        (pl.lit(0), "as the outcomes all agree."),
    ],
)
def test_other_separation_leaves_no_coefficient(event, cause):
    result = survboot.estimate(sample().with_columns(event=event.cast(int)), design("logistic"))
    assert len(undefined(result)) == 4
    assert cause in warning(result)


@pytest.mark.parametrize("statistic", ["regression", "logistic"])
@pytest.mark.parametrize(
    ("other", "lost"),
    [
        (pl.col("x") * 0.3, ["x", "other"]),
        (pl.col("x") * 1e-6 + 1e-9, ["(Intercept)", "x", "other"]),
        (pl.col("x") * 1e6 + 2020, ["(Intercept)", "x", "other"]),
        (pl.lit(0.1), ["(Intercept)", "other"]),
        ((pl.col("g") == "c") * 7.0, ["g=c", "other"]),
        # The fit cannot tell it from `x`, though it adjusts for `z` too.
        (pl.col("x") + pl.col("z") * 1e-8, ["(Intercept)", "x", "g=b", "g=c", "other"]),
    ],
)
def test_columns_that_overlap_get_no_number(statistic, other, lost):
    data = sample().with_columns(other=other)
    result = survboot.estimate(data, design(statistic, ["x", "g", "other"]))
    assert undefined(result) == lost
    assert "follow from the others" in warning(result)
    for row, without in zip(result.rows, survboot.estimate(data, design(statistic)).rows):
        if row["term"] not in lost:
            assert (row["estimate"], row["se"]) == pytest.approx(
                (without["estimate"], without["se"])
            )


@pytest.mark.parametrize("seed", range(4))
def test_rounding_does_not_hide_that_the_reference_level_is_absent(seed):
    data = changed(sample(seed), pl.col("id") == 1, g="d", w=1e-3)
    data = data.with_columns(has_a=pl.col("g") == "a")
    result = survboot.estimate(
        data, design("regression", more={"by": "has_a"}, variance=LINEARISED)
    )
    assert np.isfinite(column(result, "estimate")[:5]).tolist() == [
        False,
        True,
        False,
        False,
        False,
    ]


def with_gaps(data, name):
    return changed(data, pl.col("id") % 7 == 3, **{name: None})


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("impute", [{}, {"x": {"method": "regression", "predictors": ["z"]}}])
def test_the_derivatives_equal_central_differences(level, impute):
    data = with_gaps(sample(), "x") if impute else sample()
    data = changed(data, pl.col("g") == level, event=0.0)
    data = data.with_columns(part=(pl.col("id") < 60) & (pl.col("g") != level))
    assert_z_equals_differences(data, design("logistic", impute=impute))
    assert_z_equals_differences(data, design("regression", more={"by": "part"}, impute=impute))


@pytest.mark.parametrize("variance", [{"replicates": 40, "seed": 1}, LINEARISED])
@pytest.mark.parametrize(
    ("name", "imputation"),
    [
        ("event", {"method": "hot-deck", "classes": ["g"]}),
        ("x", {"method": "hot-deck"}),
        ("x", {"method": "normal", "predictors": ["z"]}),
    ],
)
def test_imputation_keeps_the_other_coefficients(name, imputation, variance):
    data = with_gaps(changed(sample(), pl.col("g") == "c", event=0.0), name)
    result = survboot.estimate(
        data, design("logistic", impute={name: imputation}, variance=variance)
    )
    assert undefined(result) == ["g=c"]
    assert "failed_replicates" not in codes(result)


@pytest.mark.parametrize("variance", [{"replicates": 40, "seed": 1}, LINEARISED])
@pytest.mark.parametrize("statistic", ["regression", "logistic"])
@pytest.mark.parametrize("lacking_in", [0, 1])
@pytest.mark.parametrize(("level", "lost"), [("a", ["(Intercept)", "g=b", "g=c"]), ("c", ["g=c"])])
def test_an_implicate_may_lack_a_level(level, lost, lacking_in, statistic, variance):
    each = [sample(), sample()]
    each[lacking_in] = changed(sample(), pl.col("g") == level, g="b")
    stacked = pl.concat([data.with_columns(m=m) for m, data in enumerate(each, 1)])
    given = design(statistic, variance=variance)
    result = survboot.estimate(stacked, given | {"implicates": {"column": "m"}})
    assert undefined(result) == lost
    assert "in at least one completed sample" in warning(result)

    slopes = [survboot.estimate(data, given).rows[1] for data in each]
    estimates = [row["estimate"] for row in slopes]
    rubin = np.mean([row["variance"] for row in slopes]) + 1.5 * np.var(estimates, ddof=1)
    assert result.rows[1]["estimate"] == pytest.approx(np.mean(estimates))
    assert result.rows[1]["variance"] == pytest.approx(rubin)


def test_a_comparison_of_an_undefined_coefficient_has_the_flag():
    data = sample().with_columns(part=pl.when(pl.col("id") < 60).then(1).otherwise(2))
    data = changed(data, (pl.col("part") == 1) & (pl.col("g") == "c"), g="b")
    more = {"by": "part", "baseline": {"part": 1}}
    assert undefined(survboot.estimate(data, design("regression", more=more))) == ["g=c", "g=c"]


def test_the_reference_that_the_warning_offers_is_the_cure():
    data, given = fault("reference-level-absent", variance=LINEARISED)
    given["estimates"][0]["reference"] = {"g": "b"}
    result = survboot.estimate(data, given)
    assert undefined(result) == ["g=a"]
    assert column(result, "estimate")[[4, 5, 7]] == pytest.approx([8.320007, 1.991126, 6.568737])
    assert column(result, "se")[[4, 5, 7]] == pytest.approx([1.6948352, 0.1634992, 0.7842028])
    assert "as no row has `g=a`." in warning(result)


@pytest.mark.parametrize("statistic", ["regression", "logistic"])
@pytest.mark.parametrize(
    ("g", "h", "lost"),
    [
        ("c", "m", ["g=c:h=m"]),
        ("c", "f", ["g=c", "g=c:h=m"]),
        ("a", "f", ["(Intercept)", "g=b", "g=c", "h=m", "g=b:h=m", "g=c:h=m"]),
    ],
)
def test_a_cell_of_an_interaction_costs_the_terms_that_need_it(statistic, g, h, lost):
    in_cell = (pl.col("g") == g) & (pl.col("h") == h)
    data = changed(sample(), in_cell, event=1.0)
    if statistic == "regression":
        data = data.filter(~in_cell)
    given = design(statistic, ["x", "g", "h"], {"interactions": [["g", "h"]]})
    result = survboot.estimate(data, given)
    assert undefined(result) == lost
    assert "follow from the others" not in warning(result)

    b, c, m = (data[name].to_numpy() == level for name, level in ("gb", "gc", "hm"))
    x = np.column_stack([np.ones(len(data)), data["x"], b, c, m, b & m, c & m])
    y = data[given["estimates"][0]["of"]].to_numpy()
    groups = [data.select(in_cell).to_series().to_numpy()] if statistic == "logistic" else None
    expected = slow_fit(x, y, data["w"].to_numpy(), groups)
    np.testing.assert_allclose(column(result, "estimate"), expected, rtol=1e-7)


@pytest.mark.parametrize("level", ["a", "c"])
def test_an_imputed_predictor_may_interact_with_a_lost_level(level):
    data = changed(with_gaps(sample(), "x"), pl.col("g") == level, event=0.0)
    impute = {"x": {"method": "regression", "predictors": ["z"]}}
    given = design("logistic", ["z", "x", "g"], {"interactions": [["x", "g"]]}, impute=impute)
    assert_z_equals_differences(data, given)
    lost = undefined(survboot.estimate(data, given | {"variance": LINEARISED}))
    assert len(lost) == (6 if level == "a" else 2) and "z" not in lost


@pytest.mark.parametrize("variance", [{"replicates": 20, "seed": 1}, LINEARISED])
def test_a_domain_may_lack_the_reference_of_a_multiply_imputed_predictor(variance):
    data = with_gaps(sample(), "h").with_columns(part=pl.col("h").fill_null("") == "m")
    data = changed(data, (pl.col("h") == "m") & (pl.col("id") < 60), part=False)
    impute = {"h": {"method": "logistic", "predictors": ["z"]}}
    given = design("regression", ["x", "h"], {"by": "part"}, impute=impute, variance=variance)
    assert undefined(survboot.estimate(data, given)) == ["(Intercept)", "h=m"]


@pytest.mark.parametrize("variance", [{"replicates": 20, "seed": 1}, LINEARISED])
def test_a_change_is_undefined_only_for_the_level_that_a_wave_lacks(variance):
    later = changed(sample(1), pl.col("g") == "a", g="b").with_columns(w=sample()["w"])
    data = pl.concat([sample().with_columns(wave=1), later.with_columns(wave=2)])
    given = design("regression", more={"change": 1}, waves={"column": "wave"}, variance=variance)
    assert undefined(survboot.estimate(data, given)) == ["(Intercept)", "g=b", "g=c"] * 2


@pytest.mark.slow
def test_the_bootstrap_equals_svyglm_without_the_level(tmp_path):
    data, given = fault("logistic-rare-level", variance={"replicates": 40, "seed": 1})
    weights = survboot.weights(data, given)
    # A column named `g` would hide a variable within `svyglm`.
    weights.frame.rename({"g": "level"}).write_csv(tmp_path / "weights.csv")
    found = r(
        f"""
        s <- svrepdesign(data = read.csv("weights.csv"), weights = ~final_weight, type = "other",
          repweights = "rep_[0-9]+", scale = {weights.coefficients[0]}, rscales = rep(1, 40))
        fit <- svyglm(y ~ x + level, subset(s, level != "rare"), family = quasibinomial,
          epsilon = 1e-12)
        give(beta = unname(coef(fit)), se = unname(SE(fit)))
        """,
        tmp_path,
    )
    result = survboot.estimate(data, given)
    assert column(result, "estimate")[:3] == pytest.approx(found["beta"])
    assert column(result, "se")[:3] == pytest.approx(found["se"])
