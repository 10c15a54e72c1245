"""`Estimates.covariance` gives the variance of the product's own differences, and equals R's."""

import copy
import doctest
import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, column, r, require, synthetic

import survboot
from survboot.errors import SurvbootError

DATA = synthetic(shape=(10, 3, 8), counts=(20, 4, 10)).with_columns(
    size=pl.col("x").sum().over("psu"), heaped=(pl.col("x") / 10).round()
)
BY_SEX = {"statistic": "mean", "of": "y", "by": "sex", "baseline": {"sex": "F"}}
REGRESSION = {"method": "regression", "predictors": ["x"]}
NORMAL = {"method": "normal", "predictors": ["x"]}
HOT_DECK = {"method": "hot-deck"}
CALIBRATE = {"step": "calibrate", "totals": {"x": 17000}}
NONRESPONSE = {"step": "nonresponse", "response": "answered"}
CHAIN = {"y": HOT_DECK, "z": {"method": "regression", "predictors": ["y"]}}
FITTED_CHAIN = CHAIN | {"y": REGRESSION}
SUBSAMPLE = {"step": "subsample", "selected": "answered"}
IMPUTED_PHASE = {"weighting": [SUBSAMPLE], "impute": {"y": HOT_DECK}}
LINEARISED = {"method": "linearised"}
WITH_V2 = {"response_variance": "independent"}


def design_of(requests, variance=None, **keys):
    settings = {"replicates": 40, "seed": 1} | (variance or {})
    given = {"stages": THREE_STAGES, "weight": "w", "variance": settings, "estimates": requests}
    if "z" in keys.get("impute", ()):
        given["derive"] = {"q": "y * z"}
    return given | keys


def run(requests, variance=None, data=DATA, **keys):
    return survboot.estimate(data, design_of(requests, variance, **keys))


def difference_of(a, b):
    formula = {"name": "d", "formula": "b - a"}
    return [{"statistic": "mean", "name": "a"} | a, {"statistic": "mean", "name": "b"} | b, formula]


def assert_third_is_difference(result, places=(0, 1, 2)):
    matrix = result.covariance(places)
    variances = column(result, "variance")[list(places)]
    assert matrix.diagonal().tolist() == variances.tolist()
    assert (matrix == matrix.T).all()
    assert abs(matrix[0, 1]) > 1e-4 * variances[2]
    assert matrix[0, 0] + matrix[1, 1] - 2 * matrix[0, 1] == pytest.approx(variances[2], rel=1e-8)
    assert matrix[2, 1] - matrix[2, 0] == pytest.approx(variances[2], rel=1e-8)


def multiple(pooling, imputations=5, **more):
    return {"pooling": pooling, "imputations": imputations} | more


ESTIMATORS = {
    "plain": ("plain", "x", {}, {"weighting": [CALIBRATE]}),
    "jackknife": ("plain", "x", {"method": "jackknife", "replicates": None}, {}),
    "damped": ("plain", "x", {"rho": 0.5}, {}),
    "adjusted": ("adjusted", "y", {}, {"impute": {"y": HOT_DECK}}),
    "reimputed": ("reimputed", "q", {}, {"impute": FITTED_CHAIN}),
    "twice": ("reimputed-twice", "q", {}, {"impute": CHAIN}),
    "corrected": ("multiple", "y", multiple("corrected"), {"impute": {"y": NORMAL}}),
    "corrected, few": ("multiple", "y", multiple("corrected", 3), {"impute": {"y": NORMAL}}),
    "nested": ("multiple", "y", multiple("nested", 1), {"impute": {"y": NORMAL}}),
    "expected": ("multiple", "y", multiple("expected-value"), {"impute": {"y": NORMAL}}),
    "rubin": ("multiple", "y", multiple("rubin"), {"impute": {"y": NORMAL}}),
    "fixed": ("multiple", "y", multiple("fixed"), {"impute": {"y": NORMAL}}),
    "linearised": ("plain", "x", LINEARISED, {"weighting": [NONRESPONSE, CALIBRATE]}),
    "linearised chain": ("reimputed", "q", LINEARISED, {"impute": FITTED_CHAIN}),
    "v2": ("adjusted", "y", WITH_V2, {"impute": {"y": REGRESSION}}),
    "v2, hot deck": ("adjusted", "y", WITH_V2, {"impute": {"y": HOT_DECK}}),
    "v2, units": ("plain", "x", WITH_V2, {"weighting": [NONRESPONSE, CALIBRATE]}),
    "v2, both": (
        "adjusted",
        "y",
        WITH_V2,
        {"weighting": [NONRESPONSE], "impute": {"y": REGRESSION}},
    ),
    "v2, chain": ("reimputed", "q", WITH_V2 | LINEARISED, {"impute": FITTED_CHAIN}),
    "v2, simulated": ("reimputed-twice", "q", WITH_V2, {"impute": CHAIN}),
    "v2, multiple": ("multiple", "y", multiple("corrected", **WITH_V2), {"impute": {"y": NORMAL}}),
    "v2, clustered": (
        "adjusted",
        "y",
        {"response_variance": "clustered"},
        {"impute": {"y": REGRESSION}},
    ),
    "phase": ("plain", "x", {}, {"weighting": [SUBSAMPLE]}),
    "phase, imputed": ("adjusted", "y", {}, IMPUTED_PHASE),
    "v2, phase": ("adjusted", "y", WITH_V2, IMPUTED_PHASE),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_estimator_gives_the_variance_of_its_own_baseline_row(name):
    estimator, variable, variance, keys = ESTIMATORS[name]
    result = run([BY_SEX | {"of": variable}], variance, **keys)
    assert {row["estimator"] for row in result.rows} == {estimator}
    assert (result.rows[0]["response_variance"] or 0) > 0 or not name.startswith("v2")
    assert_third_is_difference(result)


@pytest.mark.parametrize(
    "a, b, variance, impute",
    [
        ("x", "y", {}, {"y": REGRESSION}),
        ("x", "q", {}, CHAIN),
        ("x", "y", multiple("corrected"), {"y": NORMAL}),
        ("y", "z", multiple("rubin"), {"y": NORMAL, "z": NORMAL}),
        ("y", "z", WITH_V2, FITTED_CHAIN),
        ("y", "q", WITH_V2, FITTED_CHAIN),
        ("y", "q", WITH_V2 | LINEARISED, FITTED_CHAIN),
    ],
)
def test_two_variables_give_the_variance_of_their_formula(a, b, variance, impute):
    assert_third_is_difference(run(difference_of({"of": a}, {"of": b}), variance, impute=impute))


@pytest.mark.parametrize("variance", [{}, LINEARISED, WITH_V2])
def test_two_waves_give_the_variance_of_their_change(variance):
    later = DATA.with_columns(y=pl.col("y") + 3 * pl.col("u"), wave=2)
    data = pl.concat([DATA.with_columns(wave=1), later])
    level = {"statistic": "mean", "of": "y"}
    impute = {"y": REGRESSION}
    result = run(
        [level, level | {"change": 1}], variance, data, waves={"column": "wave"}, impute=impute
    )
    contrast = np.array([-1, 1])
    of_change = contrast @ result.covariance([0, 1]) @ contrast
    assert of_change == pytest.approx(result.rows[2]["variance"], rel=1e-8)


@pytest.mark.parametrize("sampling_variance", ["all", "first"])
@pytest.mark.parametrize("variance", [{}, LINEARISED])
def test_implicates_are_pooled(variance, sampling_variance):
    copies = [DATA.with_columns(y=pl.col("x") + m * pl.col("u"), m=m) for m in (1, 2, 3)]
    implicates = {"column": "m"}
    if sampling_variance == "first":
        implicates["sampling_variance"] = "first"
    requests = [{"statistic": "total", "of": "x"}, BY_SEX]
    result = run(requests, variance, pl.concat(copies), implicates=implicates)
    assert_third_is_difference(result, (1, 2, 3))


@pytest.mark.parametrize(
    "of, variance, impute",
    [
        ("x", LINEARISED, {}),
        ("y", LINEARISED | WITH_V2, {"y": HOT_DECK}),
        ("x", {"rho": 0.5}, {}),
        ("heaped", {}, {}),
    ],
)
def test_quantiles_with_woodruffs_se_give_that_of_their_comparison(of, variance, impute):
    result = run([BY_SEX | {"statistic": "median", "of": of}], variance, impute=impute)
    assert_third_is_difference(result)


def test_a_heaped_median_rises_with_the_mean():
    result = run([{"statistic": kind, "of": "heaped"} for kind in ("median", "mean")])
    assert "heaped_quantile" in result.rows[0]["flags"]
    assert result.covariance()[0, 1] > 0


def scaled_correlation(replicates, result):
    se = column(result, "se")
    return np.corrcoef(replicates.T) * np.outer(se, se)


def test_rows_without_a_joint_value_take_the_bootstraps_correlation():
    woodruff = {"statistic": "median", "of": "x", "interval": "woodruff"}
    requests = [woodruff, {"statistic": "mean", "of": "y"}, {"statistic": "mean", "of": "q"}]
    result = run(requests, impute=CHAIN)
    assert [row["estimator"] for row in result.rows] == ["plain", "adjusted", "reimputed-twice"]
    assert result.covariance() == pytest.approx(scaled_correlation(result.replicates, result))


def test_a_linearised_row_beside_a_replicated_one_takes_the_bootstraps_correlation():
    requests = [{"statistic": "mean", "of": "x"}, {"statistic": "mean", "of": "q"}]
    mixed = run(requests, LINEARISED, impute=CHAIN)
    assert [row["method"] for row in mixed.rows] == ["linearised", "rescaled"]
    replicates = run(requests, impute=CHAIN).replicates
    assert mixed.covariance() == pytest.approx(scaled_correlation(replicates, mixed))


def test_levels_share_their_first_stage():
    of_psus = {"statistic": "total", "of": "size", "stage": 1}
    requests = [of_psus, {"statistic": "total", "of": "x"}]
    result = run(requests)
    assert result.covariance() == pytest.approx(np.cov(result.replicates.T))

    by_psu = DATA.group_by("psu").agg(size=2 * pl.col("size").first(), t=pl.col("x").dot("w"))
    expected = (1 - 10 / 20) * 10 * np.cov(by_psu["size"], by_psu["t"])[0, 1]
    assert run(requests, LINEARISED).covariance()[0, 1] == pytest.approx(expected)


def test_shared_rows_and_any_order_of_places():
    by_sex = {"statistic": "mean", "of": "x", "by": "sex"}
    result = run([by_sex, {"statistic": "total", "of": "u"}, BY_SEX | {"of": "x"}])
    expected = np.cov(result.replicates.T)
    assert result.covariance() == pytest.approx(expected)
    places = [3, 0, 3, -2]
    assert result.covariance(np.array(places)) == pytest.approx(expected[np.ix_(places, places)])
    assert result.covariance([]).shape == (0, 0)


def test_suppressed_rows_and_tests_are_nan():
    requests = [
        {"statistic": "mean", "of": "x", "by": "area"},
        {"statistic": "independence", "of": "sex", "with": "area"},
    ]
    result = run(requests, publish={"min_n": 30, "suppress": True})
    has_none = np.array([False, False, True, True])
    assert (np.isnan(result.covariance()) == (has_none | has_none[:, None])).all()


def test_compare_gives_each_setting_its_own_block():
    design = design_of([BY_SEX], {"imputations": 5}, impute={"y": NORMAL})
    result = survboot.compare(DATA, design)
    assert_third_is_difference(result, (3, 4, 5))
    assert np.isnan(result.covariance([0, 3])[0, 1])


def test_compare_gives_each_method_its_own_block():
    requests = [{"statistic": "mean", "of": "q"}, BY_SEX | {"of": "x"}]
    result = survboot.compare(DATA, design_of(requests, impute=CHAIN), methods=True)
    assert [row["method"] for row in result.rows] == 4 * ["rescaled"] + 3 * ["linearised"]
    assert_third_is_difference(result, (1, 2, 3))
    assert_third_is_difference(result, (4, 5, 6))
    assert np.isnan(result.covariance()[:4, 4:]).all()


def test_a_users_function_has_the_covariance_of_the_built_in_rows():
    names = {"a": "x", "b": "u"}

    def totals(frame, weights):
        return {term: weights @ frame[name].to_numpy() for term, name in names.items()}

    requests = [{"statistic": "total", "of": ["x", "u"]}]
    result = survboot.replicate(DATA, design_of(requests), totals, keep=["x", "u", "size"])
    assert result.covariance() == pytest.approx(run(requests).covariance())
    assert pickle.loads(pickle.dumps(result)).rows == result.rows
    names["b"] = "size"
    with pytest.raises(SurvbootError, match="gave other variances"):
        result.covariance()


@pytest.mark.parametrize("variance", [{}, LINEARISED])
def test_a_calibrated_total_covaries_with_nothing(variance):
    result = run([{"statistic": "total", "of": ["x", "u"]}], variance, weighting=[CALIBRATE])
    assert result.covariance()[0, 1] == 0


@pytest.mark.parametrize("variance", [multiple("corrected"), LINEARISED])
def test_odds_ratios_take_the_delta_method_and_a_test_has_the_same_matrix(variance):
    data = DATA.with_columns(high=(pl.col("x") + 9 * pl.col("u") > 21).cast(int))
    keys = {} if variance is LINEARISED else {"impute": {"y": NORMAL}}
    predictors = ["area", "u" if variance is LINEARISED else "y"]
    model = {"statistic": "logistic", "of": "high", "predictors": predictors}
    model["categorical"] = ["area"]
    variance = variance | {"replicates": 200}
    plain = run([model], variance, data, **keys)
    shown = run([model | {"odds_ratios": True, "tests": ["area"]}], variance, data, **keys)
    beta = column(plain, "estimate")
    matrix = shown.covariance()
    assert matrix[:4, :4] == pytest.approx(plain.covariance() * np.outer(*[np.exp(beta)] * 2))
    assert np.isnan(matrix[4]).all()

    if variance.get("method"):
        df = plain.rows[0]["df"]
        wald = beta[1:3] @ np.linalg.solve(plain.covariance([1, 2]), beta[1:3])
        assert shown.rows[4]["estimate"] == pytest.approx((df - 1) / (2 * df) * wald)


def test_a_pickle_holds_no_records_and_says_so():
    result = run([BY_SEX | {"of": "x"}])
    stored = pickle.dumps(result)
    assert b"FittedSurvey" not in stored
    assert DATA["x"].to_numpy()[:1].tobytes() not in stored
    assert pickle.loads(stored).rows == result.rows
    with pytest.raises(SurvbootError, match="before pickling"):
        pickle.loads(stored).covariance()
    assert_third_is_difference(copy.deepcopy(result))
    with pytest.raises(SurvbootError, match="sorted, cut or changed"):
        replace(result, rows=result.rows[::-1]).covariance()


@pytest.mark.parametrize(
    "rows, message",
    [
        ([3], "from 0 to 2, but found 3"),
        ([True, False], "the bool True"),
        ([0.5], "the float 0.5"),
        (1, "a list of places"),
        ([0] * 5001, "5,001 rows, and the limit is 5,000"),
    ],
)
def test_wrong_places_are_refused(rows, message):
    with pytest.raises(SurvbootError, match=message):
        run([BY_SEX | {"of": "x"}]).covariance(rows)


def test_the_docstrings_example():
    (example,) = doctest.DocTestFinder().find(survboot.Estimates.covariance, "covariance", globs={})
    assert doctest.DocTestRunner().run(example) == (0, 7)


@pytest.mark.slow
def test_it_equals_vcov_in_r(tmp_path):
    require("Rscript")
    requests = [
        {"statistic": "mean", "of": "x", "by": "sex"},
        {"statistic": "regression", "of": "x", "predictors": ["u", "heaped"]},
    ]
    weighting = [CALIBRATE | {"totals": {"size": 430000}}]
    weights = survboot.weights(DATA, design_of(requests, weighting=weighting))
    weights.frame.write_csv(tmp_path / "data.csv")
    expected = r(
        """
        d <- read.csv("data.csv")
        supplied <- svrepdesign(data = d, repweights = "rep_[0-9]+", weights = ~final_weight,
                                type = "bootstrap", combined.weights = TRUE)
        stages <- svydesign(~psu + ssu + person, fpc = ~N1 + N2 + N3, weights = ~w, data = d,
                            nest = TRUE)
        both <- function(design) list(
          unname(vcov(svyglm(x ~ sex - 1, design))[, ]),
          unname(vcov(svyglm(x ~ u + heaped, design))[, ]))
        give(supplied = both(supplied), linearised = both(calibrate(stages, ~size - 1, 430000)))
        """,
        tmp_path,
    )
    for name, variance in (("supplied", {}), ("linearised", LINEARISED)):
        result = run(requests, variance, weighting=weighting)
        for number, matrix in enumerate(expected[name], start=1):
            own = result.covariance(result.requests[number])
            assert own == pytest.approx(np.array(matrix), rel=1e-8)


def test_a_correlation_beyond_1_is_warned_of():
    """Among many domains, the passes of so few replicates can hardly avoid one."""
    request = {"statistic": "mean", "of": "q", "by": ["sex", "person"]}
    result = run([request], {"replicates": 3}, impute=CHAIN)
    with pytest.warns(UserWarning, match="raise `replicates`"):
        matrix = result.covariance()
    se = np.sqrt(np.diag(matrix))
    assert np.nanmax(np.abs(matrix) / np.outer(se, se)) > 1
