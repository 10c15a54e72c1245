"""A model's `tests`: the adjusted Wald F, under each kind of variance."""

import numpy as np
import polars as pl
import pytest
from linearised import assert_z_equals_differences
from scipy.special import fdtrc
from support import call, codes, r, refusal, saved, synthetic, weight_matrix

import survboot
from survboot.estimands.wald import adjusted_f

STAGES = [{"id": "psu"}]
MODEL = {"statistic": "regression", "of": "v", "predictors": ["x", "g", "sex"]}
TESTED = MODEL | {"tests": ["g", "x"]}


def sample(psus=16, seed=1):
    frame = synthetic((psus, 2, 8), (40, 12, 30), seed)
    rng = np.random.default_rng(seed)
    g = rng.choice(4, len(frame))
    v = 0.02 * frame["x"].to_numpy() + 0.1 * g + rng.normal(size=len(frame))
    return frame.with_columns(
        g=pl.Series(np.array(list("abcd"))[g]), v=pl.Series(v), high=pl.Series((v > 0.6) * 1)
    )


def design_of(*requests, method="rescaled", **keys):
    design = {"stages": STAGES, "weight": "w", "variance": {"replicates": 60, "method": method}}
    return design | {"estimates": list(requests)} | keys


def rows_of_tests(result):
    return [row for row in result.rows if row["as"] == "test"]


def places_of(result, start):
    rows = enumerate(result.rows)
    return [at for at, row in rows if row["as"] != "test" and row["term"].startswith(start)]


def f_from_replicates(result, places, df):
    """The test from the saved replicates of its coefficients, less those that lack any."""
    replicates = result.replicates[:, places]
    replicates = replicates[np.isfinite(replicates).all(axis=1)]
    covariance = np.atleast_2d(np.cov(replicates.T))
    first = result.rows[places[0]]
    own = result.replicates[:, places[0]]
    covariance *= first["variance"] / np.var(own[np.isfinite(own)], ddof=1)
    beta = np.array([result.rows[place]["estimate"] for place in places])
    k = len(places)
    return (df - k + 1) / (df * k) * beta @ np.linalg.solve(covariance, beta)


def test_the_row_of_a_test():
    result = survboot.estimate(sample(), design_of(TESTED, {"statistic": "mean", "of": "x"}))
    of_g, of_x = rows_of_tests(result)
    assert (of_g["term"], of_g["df_numerator"], of_g["df"], of_g["se"]) == ("g", 3, 13, None)
    assert of_g["estimate"] == pytest.approx(f_from_replicates(result, [2, 3, 4], 15))
    assert of_g["p_value"] == pytest.approx(fdtrc(3, 13, of_g["estimate"]))
    # The test of one coefficient stands beside the coefficient of the same name.
    assert of_x["term"] == result.rows[1]["term"] == "x"
    assert np.isnan(result.replicates[:, result.rows.index(of_g)]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rescaled", "linearised"])
def test_f_equals_that_of_regtermtest(method, tmp_path):
    data = sample()
    keys = {"interactions": [["g", "sex"]], "tests": ["g", "x", ["sex", "g"]]}
    logistic = {"statistic": "logistic", "of": "high", "odds_ratios": True}
    design = design_of(MODEL | keys, MODEL | keys | logistic)
    weights = survboot.weights(data, design)
    with_weights = data.with_columns(weights.frame.select(r"^rep_\d+$"))
    with_weights.rename({"g": "h"}).write_csv(tmp_path / "data.csv")  # `svyglm` has a g of its own.
    in_r = "svydesign(~psu, weights = ~w, data = d)"
    if method == "rescaled":
        in_r = f"""svrepdesign(data = d, weights = ~w, repweights = "rep_", type = "other",
            scale = {weights.coefficients[0]!r}, rscales = rep(1, 60), mse = FALSE)"""
    expected = r(
        f"""d <- read.csv("data.csv", stringsAsFactors = TRUE); s <- {in_r}
        tight <- glm.control(epsilon = 1e-14, maxit = 100)
        fits <- list(svyglm(v ~ x + h * sex, s),
            svyglm(high ~ x + h * sex, s, family = quasibinomial(), control = tight))
        f <- function(fit) sapply(c(~h, ~x, ~h:sex), function(t) regTermTest(fit, t)$Ftest)
        give(f = unlist(lapply(fits, f)))""",
        tmp_path,
    )
    rows = rows_of_tests(survboot.estimate(data, design_of(*design["estimates"], method=method)))
    assert [row["term"] for row in rows] == ["g", "x", "g:sex"] * 2
    assert {row["method"] for row in rows} == {method}
    for row, f, k in zip(rows, expected["f"], [3, 1, 3] * 2, strict=True):
        assert row["estimate"] == pytest.approx(f * (15 - k + 1) / 15, rel=1e-6)


def two_implicates(data):
    noise = np.random.default_rng(3).normal(size=len(data)) * (data["u"].to_numpy() > 1)
    other = data.with_columns(pl.col("v") + pl.Series(noise), m=2)
    return pl.concat([data.with_columns(m=1), other])


COUNTED = [{"id": "psu", "population": "N1"}]
KINDS_OF_VARIANCE = {
    "adjusted": {"impute": {"v": {"method": "regression", "predictors": ["x", "g"]}}},
    "reimputed-twice": {
        "impute": {"v": {"method": "hot-deck", "classes": ["g"]}},
        "derive": {"t": "v + abs(v)"},
    },
    "multiple": {
        "impute": {"v": {"method": "normal", "predictors": ["x", "g"]}},
        "variance": {"replicates": 60, "imputations": 5},
    },
    "second component": {
        "stages": COUNTED,
        "impute": {"v": {"method": "regression", "predictors": ["x", "g"]}},
        "variance": {"method": "linearised", "response_variance": "independent"},
    },
    "implicates": {"implicates": {"column": "m"}},
}


@pytest.mark.parametrize("kind", KINDS_OF_VARIANCE)
def test_v_is_the_rows_own_kind_of_variance(kind):
    """With b as the reference, the coefficient of c is β_c − β_b, which gives their covariance."""
    data = sample().with_columns(pl.col("g").replace("d", "c"))
    data = data.with_columns(h=pl.col("g").replace("a", "z"))
    if kind == "implicates":
        data = two_implicates(data)
    else:
        data = data.with_columns(v=pl.when(pl.col("answered")).then("v"))
    model = TESTED | {"of": "t" if kind == "reimputed-twice" else "v"}
    recoded = model | {"predictors": ["x", "h", "sex"], "tests": []}
    result = survboot.estimate(data, design_of(model, recoded, **KINDS_OF_VARIANCE[kind]))
    b, c, difference = (result.rows[places_of(result, each)[0]] for each in ("g=b", "g=c", "h=c"))
    assert b["se"] != pytest.approx(b["se_naive"], rel=1e-4)

    cross = (b["variance"] + c["variance"] - difference["variance"]) / 2
    covariance = np.array([[b["variance"], cross], [cross, c["variance"]]])
    beta = np.array([b["estimate"], c["estimate"]])
    df = min(b["df"], c["df"])
    of_g, of_x = rows_of_tests(result)
    wald = beta @ np.linalg.solve(covariance, beta)
    assert of_g["estimate"] == pytest.approx((df - 1) / (2 * df) * wald)
    assert of_g["estimator"] == b["estimator"]
    assert of_x["p_value"] == pytest.approx(result.rows[1]["p_value"])


def test_supplied_weights_give_the_same_test():
    data = sample()
    design = design_of(TESTED)
    weights = survboot.weights(data, design)
    supplied = {"columns": "rep_*", "coefficients": weights.coefficients, "df": 15}
    with_weights = data.with_columns(weights.frame.select(r"^rep_\d+$"))
    other = {"weight": "w", "replicate_weights": supplied | {"centre": "mean"}}
    rows = rows_of_tests(survboot.estimate(with_weights, other | {"estimates": [TESTED]}))
    expected = rows_of_tests(survboot.estimate(data, design))
    assert weight_matrix(weights.frame)[0] == pytest.approx(data["w"].to_numpy())
    assert [row["p_value"] for row in rows] == pytest.approx([row["p_value"] for row in expected])


def test_the_derivatives():
    request = TESTED | {"predictors": ["x", "g"], "by": "sex", "baseline": {"sex": "F"}}
    assert_z_equals_differences(sample(6), design_of(request))


@pytest.mark.parametrize("method", ["rescaled", "linearised"])
def test_a_level_that_a_domain_lacks_is_left_out(method):
    data = sample().filter((pl.col("sex") == "F") | (pl.col("g") != "b"))
    request = MODEL | {"predictors": ["x", "g"], "tests": "g"}
    by_sex = request | {"by": "sex", "baseline": {"sex": "F"}, "margins": True}
    result = survboot.estimate(data, design_of(by_sex, method=method))
    women, men, both = rows_of_tests(result)
    alone = survboot.estimate(data, design_of(request | {"where": "sex = 'M'"}, method=method))
    assert [row["df_numerator"] for row in (women, men, both)] == [3, 2, 3]
    assert men["estimate"] == pytest.approx(rows_of_tests(alone)[0]["estimate"])
    assert men["flags"] == ["term_undefined"]
    assert not women["flags"]
    assert "term_undefined" in codes(result)


def test_a_level_whose_outcomes_all_agree_is_left_out():
    data = sample().with_columns(high=pl.col("high") * (pl.col("g") != "d"))
    request = TESTED | {"statistic": "logistic", "of": "high", "tests": "g"}
    design = design_of(request, request | {"where": "g <> 'd'"}, method="linearised")
    result = survboot.estimate(data, design)
    with_level, without = rows_of_tests(result)
    assert (with_level["df_numerator"], with_level["flags"]) == (2, ["term_undefined"])
    assert with_level["estimate"] == pytest.approx(without["estimate"], rel=1e-6)
    assert any("A test leaves out" in each["message"] for each in result.warnings)


def test_a_domain_without_the_reference_level_needs_another():
    data = sample().filter((pl.col("sex") == "F") | (pl.col("g") != "a"))
    request = MODEL | {"predictors": ["x", "g"], "tests": "g", "by": "sex"}
    design = design_of(request, request | {"reference": {"g": "b"}})
    women, men, women_by_b, men_by_b = rows_of_tests(survboot.estimate(data, design))
    assert (men["estimate"], men["df_numerator"]) == (None, 0)
    assert {"term_undefined", "undefined_estimate"} <= set(men["flags"])
    assert men_by_b["df_numerator"] == 2
    assert women["estimate"] == pytest.approx(women_by_b["estimate"])


def test_a_level_that_one_implicate_lacks_is_left_out_in_all():
    merged = pl.when(pl.col("m") == 2).then(pl.col("g").replace("d", "c")).otherwise("g")
    data = two_implicates(sample()).with_columns(g=merged)
    result = survboot.estimate(data, design_of(TESTED, implicates={"column": "m"}))
    of_g, _ = rows_of_tests(result)
    assert (of_g["df_numerator"], of_g["flags"]) == (2, ["term_undefined"])
    assert of_g["estimate"] > 0


def test_a_true_null_hypothesis_is_rejected_as_often_as_it_should_be():
    """Each stratum is a sample of 16 PSUs. Without the adjustment, k = 5 rejects about 13%."""
    samples = 400
    rng = np.random.default_rng(1)
    psu = np.repeat(np.arange(samples * 16), 12)
    v = rng.normal(size=len(psu)) + 0.4 * rng.normal(size=samples * 16)[psu]
    g = rng.choice(list("abcdef"), len(psu))
    data = pl.DataFrame({"s": psu // 16, "psu": psu, "w": 10.0, "v": v, "g": g})
    request = MODEL | {"predictors": ["g"], "tests": "g", "by": "s"}
    design = design_of(request, method="linearised", stages=[{"strata": "s", "id": "psu"}])
    p = np.array([row["p_value"] for row in rows_of_tests(survboot.estimate(data, design))])
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / samples))


def test_a_replicate_that_lacks_a_coefficient_fails_for_the_whole_test():
    data = sample().filter((pl.col("g") != "d") | (pl.col("psu") < 3))
    result = survboot.estimate(data, design_of(TESTED))
    of_g, of_x = rows_of_tests(result)
    assert of_g["failed_replicates"] == result.rows[4]["failed_replicates"] > 0
    assert of_x["failed_replicates"] == 0
    assert of_g["estimate"] == pytest.approx(f_from_replicates(result, [2, 3, 4], 15))


def test_more_coefficients_than_degrees_of_freedom():
    result = survboot.estimate(sample(3), design_of(TESTED, method="linearised"))
    of_g, of_x = rows_of_tests(result)
    assert (of_g["estimate"], of_g["p_value"], of_g["df_numerator"]) == (None, None, 3)
    assert "undefined_estimate" in of_g["flags"]
    assert of_x["estimate"] > 0
    assert any("more coefficients than degrees" in each["message"] for each in result.warnings)


@pytest.mark.parametrize("cross", [1.0, 1.2, np.nan])
def test_v_must_be_positive_definite(cross):
    assert np.isnan(adjusted_f(np.ones(2), np.array([[1, cross], [cross, 1]]), 15))


def test_waves_are_tested_and_their_changes_are_not():
    data = sample().with_columns(wave=pl.col("ssu"))
    request = TESTED | {"tests": "g", "change": 1}
    result = survboot.estimate(data, design_of(request, waves={"column": "wave"}))
    rows = rows_of_tests(result)
    assert [(row["domain"]["wave"], row["change"]) for row in rows] == [("0", None), ("1", None)]
    assert rows[0]["estimate"] == pytest.approx(f_from_replicates(result, [2, 3, 4], 15))


def test_a_test_is_judged_by_its_size_and_not_by_a_cv():
    publish = {"rule": "statcan", "max_cv": 0.01, "min_n": 50, "suppress": True}
    design = design_of(TESTED, TESTED | {"where": "person = 0"}, publish=publish)
    rows = rows_of_tests(survboot.estimate(sample(), design))
    assert [row["quality"] for row in rows] == ["ok", "ok", "suppress", "suppress"]
    assert rows[2]["estimate"] is rows[2]["p_value"] is None


def test_how_the_commands_show_a_test(tmp_path):
    sample().write_csv(tmp_path / "data.csv")
    arguments = [tmp_path / "data.csv", "--design", saved(tmp_path, design_of(TESTED))]
    table = ["--format", "table"]
    shown = call("estimate", *arguments, *table, "--report", tmp_path / "page.html").out
    assert ", adjusted Wald tests" in shown
    assert "3, 13" in shown
    assert "tests of g, x" in call("check", *arguments, *table).out
    assert "adjusted Wald F" in (tmp_path / "page.html").read_text()
    assert "linearised F = " in call("compare", *arguments, "--methods", *table).out
    explained = call("explain", *arguments, "--format", "json").json()["results"]
    assert [each["not_split"] is None for each in explained] == [True] * 6 + [False] * 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"tests": "gg"}, "`gg` is not under `predictors`"),
        ({"tests": [["g", "x"]]}, "is not under `interactions`"),
        ({"tests": "g:x"}, "tests: [[g, x]]"),
        ({"tests": ["g", "g"]}, "twice"),
        ({"tests": "g", "where": "g = 'a'"}, "`g` has none"),
        ({"tests": "g", "statistic": "mean", "predictors": []}, "`tests` belongs to"),
    ],
)
def test_refusals(keys, words):
    assert words in refusal(sample(), design_of(MODEL | keys))
