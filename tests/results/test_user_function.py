"""`survboot.replicate`: the user's own function, held to the built-in rows and to the weights."""

import threading

import numpy as np
import polars as pl
import pytest
from support import EXAMPLES, codes, column, example, synthetic, weight_matrix

import survboot

# Shuffled, since the engine sorts the rows and the function must not see that.
DATA = synthetic(shape=(8, 3, 6)).sample(fraction=1, shuffle=True, seed=1).with_row_index("row")
STAGES = [
    {"id": name, "population": f"N{number}"}
    for number, name in enumerate(("psu", "ssu", "person"), 1)
]
RATIO = {"y": {"method": "ratio", "predictors": ["x"]}}
HOT_DECK = {"y": {"method": "hot-deck", "classes": ["sex"]}}
NORMAL = {"y": {"method": "normal", "predictors": ["x"]}}
NONRESPONSE = [{"step": "nonresponse", "response": "answered", "classes": ["sex"]}]
UNCOUNTED = {"stages": [{"id": "psu"}], "weight": "w"}
FIGURES = ("estimate", "se", "se_naive", "df", "ci_lower", "ci_upper", "se_error")
COUNTS = ("n", "n_imputed", "imputed_share", "failed_replicates", "imputation_noise")


def design(variance=None, **keys):
    return {"stages": STAGES, "variance": {"replicates": 30, **(variance or {})}, **keys}


def mean_of(name):
    def mean(frame, weights):
        used = weights != 0
        return np.average(frame[name].to_numpy()[used], weights=weights[used])

    return mean


def message(result, code):
    (text,) = [each["message"] for each in result.warnings if each["code"] == code]
    return text


def assert_equals_built_in(data, keys, name, estimator, **options):
    built_in = survboot.estimate(data, keys | {"estimates": [{"statistic": "mean", "of": name}]})
    own = survboot.replicate(data, keys, mean_of(name), **options)
    assert own.rows[0]["estimator"] == built_in.rows[0]["estimator"] == estimator
    assert own.rows[0]["se"] > 0
    assert list(own.rows[0]) == list(built_in.rows[0])
    for key in (*FIGURES, *COUNTS):
        np.testing.assert_allclose(column(own, key), column(built_in, key), 1e-9, err_msg=key)
    np.testing.assert_allclose(own.replicates, built_in.replicates, 1e-9)
    return own, built_in


SAME_ESTIMATOR = {
    "no imputation": (design(), "x", "plain"),
    "weighting": (design(weighting=NONRESPONSE), "x", "plain"),
    "jackknife": (design({"method": "jackknife"}, **UNCOUNTED), "x", "plain"),
    "naive": (design({"variant": "naive"}, impute=HOT_DECK), "y", "plain"),
    "a fixed rule": (design(impute=RATIO, derive={"v": "y * y"}), "v", "reimputed"),
    "a random rule": (design(impute=HOT_DECK, derive={"v": "y * y"}), "v", "reimputed-twice"),
    "weighting and a random rule": (
        design(impute=HOT_DECK, derive={"v": "y * y"}, weighting=NONRESPONSE),
        "v",
        "reimputed-twice",
    ),
    "a derived estimate": (
        design(derive={"m": {"statistic": "median", "of": "x"}, "v": "x / m"}),
        "v",
        "reimputed",
    ),
    **{
        pooling: (design({"pooling": pooling, "imputations": 3}, impute=NORMAL), "y", "multiple")
        for pooling in ("corrected", "nested", "rubin", "fixed")
    },
    "one imputation": (
        design({"pooling": "nested", "imputations": 1}, impute=NORMAL),
        "y",
        "multiple",
    ),
    "multiple, with a derived estimate": (
        design(
            {"imputations": 2},
            impute=NORMAL,
            weighting=NONRESPONSE,
            derive={"m": {"statistic": "median", "of": "y"}, "v": "y / m"},
        ),
        "v",
        "multiple",
    ),
    "copies of rows": (
        design({"method": "unscaled-bootstrap", "imputations": 2}, impute=NORMAL, **UNCOUNTED),
        "y",
        "multiple",
    ),
}


@pytest.mark.parametrize("case", SAME_ESTIMATOR)
def test_a_weighted_mean_equals_the_built_in_row(case):
    keys, name, estimator = SAME_ESTIMATOR[case]
    assert_equals_built_in(DATA, keys, name, estimator, keep=name)


@pytest.mark.parametrize("impute, estimator", [({}, "plain"), (NORMAL, "multiple")])
def test_it_does_so_with_all_columns(impute, estimator):
    keys = design({"imputations": 2}, impute=impute)
    assert_equals_built_in(DATA, keys, "y" if impute else "x", estimator)


def test_imputing_a_ratio_again_gives_the_adjusted_variance():
    keys = design(impute=RATIO, estimates=[{"statistic": "mean", "of": "y"}])
    own = survboot.replicate(DATA, keys, mean_of("y"))
    np.testing.assert_allclose(own.replicates, survboot.estimate(DATA, keys).replicates, 1e-9)
    assert own.rows[0]["estimator"] == "reimputed"
    assert "no harm to a total or a mean" in message(own, "deterministic_imputation")


def test_imputed_columns_that_it_does_not_read_change_no_standard_error():
    plain = survboot.replicate(DATA, design(), mean_of("x"))
    beside = survboot.replicate(DATA, design(impute=HOT_DECK), mean_of("x"))
    kept = survboot.replicate(DATA, design(impute=HOT_DECK), mean_of("x"), keep="x")
    assert beside.rows[0]["se"] == pytest.approx(plain.rows[0]["se"], rel=1e-9)
    assert beside.rows[0]["n_imputed"] == DATA["y"].null_count()
    assert kept.rows == plain.rows


def test_the_second_component_is_simulated():
    keys = design({"response_variance": "independent"}, impute=HOT_DECK, derive={"v": "y * y"})
    own, built_in = assert_equals_built_in(DATA, keys, "v", "reimputed-twice", keep="v")
    assert own.rows[0]["response_variance"] > 0
    assert own.rows[0]["response_variance"] == pytest.approx(built_in.rows[0]["response_variance"])


def test_a_second_component_that_is_missed_is_told():
    census = DATA.with_columns(N1=8, N2=4, N3=7)
    own = survboot.replicate(census, design(impute=RATIO), mean_of("y"))
    assert "response_variance_undefined" in own.rows[0]["flags"]


def test_supplied_weights():
    made = survboot.weights(DATA, design()).frame
    supplied = {"columns": "rep_*", "type": "bootstrap"}
    keys = {"weight": "final_weight", "replicate_weights": supplied, "impute": RATIO}
    assert_equals_built_in(made, keys | {"derive": {"v": "y * y"}}, "v", "reimputed", keep="v")


@pytest.mark.parametrize("stacked", [True, False])
def test_implicates(stacked):
    filled = [DATA.with_columns(pl.col("y").fill_null(pl.col("x") * k)) for k in (2, 3, 4)]
    if stacked:
        data = pl.concat(each.with_columns(copy=k) for k, each in enumerate(filled))
        data = data.sort("row", maintain_order=True)
        implicates = {"column": "copy"}
    else:
        data = DATA.drop("y").with_columns(
            each["y"].alias(f"y{k}") for k, each in enumerate(filled)
        )
        implicates = {"variables": {"y": "y*[0-9]"}}
    assert_equals_built_in(data, design(implicates=implicates), "y", "implicates")


def test_a_change_between_waves():
    later = DATA.with_columns(pl.col("x") * (1 + pl.col("u") / 10), wave=2).filter(
        pl.col("psu") > 0
    )
    data = pl.concat([later, DATA.with_columns(wave=1)]).with_columns(N1=10, N2=4, N3=8)
    request = {"statistic": "mean", "of": "x", "by": "wave", "change": 1}
    keys = design(waves={"column": "wave"}, estimates=[request])

    def change(frame, weights):
        means = [mean_of("x")(frame, weights * (frame["wave"] == w).to_numpy()) for w in (1, 2)]
        return {"first": means[0], "second": means[1], "change": means[1] - means[0]}

    own = survboot.replicate(data, keys, change)
    built_in = survboot.estimate(data, keys)
    np.testing.assert_allclose(column(own, "se"), column(built_in, "se"), 1e-9)
    assert "change_at_large_fractions" in set(codes(own)) & set(codes(built_in))


@pytest.mark.parametrize(
    "keys",
    [
        design(impute=RATIO),
        design(impute=HOT_DECK),
        design({"imputations": 2}, impute=NORMAL),
        design({"method": "linearised"}, impute=RATIO),
    ],
)
def test_the_covariance_of_two_terms_gives_the_variance_of_their_sum(keys):
    def terms(frame, weights):
        x = mean_of("x")(frame, weights)
        y = mean_of("y")(frame, weights)
        return {"x": x, "y": y, "sum": x + y}

    own = survboot.replicate(DATA, keys, terms)
    assert own.covariance([0, 1]).sum() == pytest.approx(own.rows[2]["variance"], rel=1e-9)


def test_linearised_takes_the_bootstrap():
    own = survboot.replicate(DATA, design({"method": "linearised"}, impute=RATIO), mean_of("y"))
    bootstrap = survboot.replicate(DATA, design(impute=RATIO), mean_of("y"))
    assert own.rows[0]["se"] == bootstrap.rows[0]["se"]
    assert own.rows[0]["method"] == "rescaled"
    assert "not_linearised" in own.rows[0]["flags"]
    assert "function" in message(own, "not_linearised")


def test_it_is_given_the_completed_rows_and_the_weights_of_the_files():
    keys = design(
        impute=HOT_DECK | {"status": {"method": "hot-deck"}, "yes": {"method": "hot-deck"}},
        derive={"v": "y + x", "older": "x > 20"},
        weighting=NONRESPONSE,
    )
    calls = []
    survboot.replicate(DATA, keys, lambda *given: calls.append(given) or 0)
    files = survboot.weights(DATA, keys).frame
    first, _ = calls[0]
    assert first.columns == [*DATA.columns, "v", "older"]
    assert first.equals(files.select(first.columns))
    np.testing.assert_allclose([weights for _, weights in calls[:31]], weight_matrix(files))
    for frame, _ in calls:
        assert frame.schema == first.schema
        assert frame["row"].equals(DATA["row"])
        assert frame["v"].equals(frame["y"] + frame["x"])
    assert len({tuple(frame["status"]) for frame, _ in calls}) > 60


@pytest.mark.parametrize(
    "impute",
    [
        {"y": {"method": "hot-deck", "classes": ["area"]}, "status": {"method": "hot-deck"}},
        {"y": {"method": "nearest", "predictors": ["x"]}, "z": {"method": "cluster-mean"}},
        {
            "y": {"method": "normal", "predictors": ["x", "z"]},
            "z": {"method": "pmm", "predictors": ["y"]},
            "yes": {"method": "logistic", "predictors": ["y"]},
        },
    ],
)
def test_rows_that_only_a_replicate_leaves_out_have_no_gaps(impute):
    def gaps(frame, weights):
        return sum(frame[name].null_count() for name in impute)

    keys = design(
        {"method": "rao-wu", "replicates": 8, "imputations": 2}, impute=impute, **UNCOUNTED
    )
    assert not survboot.replicate(DATA, keys, gaps).replicates.any()


def test_missing_value_codes_are_null(tmp_path):
    DATA.with_columns(pl.col("z").fill_null(-9)).write_csv(tmp_path / "data.csv")
    keys = design(input={"missing": {"z": [-9]}})
    own = survboot.replicate(tmp_path / "data.csv", keys, lambda frame, _: frame["z"].mean())
    assert own.rows[0]["estimate"] == pytest.approx(DATA["z"].mean())


def test_it_cannot_spoil_the_weights_or_the_frame():
    def spoiling(frame, weights):
        mean = mean_of("y")(frame, weights)
        weights[:] = 1
        frame[0, "y"] = 1e9
        frame.drop_in_place("x")
        return mean

    keys = design({"imputations": 2}, impute=NORMAL)
    spoiled = survboot.replicate(DATA, keys, spoiling).frame.drop("name")
    assert spoiled.equals(survboot.replicate(DATA, keys, mean_of("y")).frame.drop("name"))


def test_the_designs_own_estimates_are_ignored():
    keys = design(estimates=[{"statistic": "mean", "of": "absent"}, {"statistic": "unknown"}])
    own = survboot.replicate(DATA, keys, mean_of("x"))
    assert own.to_dict() == survboot.replicate(DATA, design(), mean_of("x")).to_dict()
    assert (own.rows[0]["statistic"], own.rows[0]["name"]) == ("function", "mean")
    assert own.provenance["design"]["estimates"] == []


WEIGHTS = weight_matrix(survboot.weights(DATA, design()).frame)
FAILING = np.flatnonzero(WEIGHTS[1:, 0] > 2 * WEIGHTS[0, 0])


def failing_by(failure):
    def function(frame, weights):
        if weights[0] > 2 * WEIGHTS[0, 0]:
            return failure()
        return {"a": weights[1], "b": weights[2]}

    return function


@pytest.mark.parametrize(
    "failure, fails_in_a, words",
    [
        (lambda: 1 / 0, True, "raised ZeroDivisionError: division by zero"),
        (lambda: {"a": 1, "b": np.nan}, False, "returned no finite number for `b`"),
        (lambda: {"b": np.inf, "a": 1}, False, "returned no finite number for `b`"),
        (lambda: {"a": 1}, False, "returned no finite number for `b`"),
        (lambda: {"a": 1, "b": 1, "c": 1}, True, "returned `c`, which it did not"),
        (lambda: 1, True, "returned a single number"),
    ],
)
def test_failed_replicates_are_left_out_and_told(failure, fails_in_a, words):
    own = survboot.replicate(DATA, design(), failing_by(failure))
    assert 0 < len(FAILING) < 15
    assert list(column(own, "failed_replicates")) == [len(FAILING) * fails_in_a, len(FAILING)]
    assert own.rows[1]["se"] == pytest.approx(np.delete(WEIGHTS[1:, 2], FAILING).std(ddof=1))
    assert "failed_replicates" in own.rows[1]["flags"]
    assert f"In replicate {FAILING[0] + 1} it {words}" in message(own, "failed_replicates")


def test_a_failure_that_only_new_imputations_bring_is_told():
    keys = design(impute=RATIO)
    completed = survboot.impute(DATA, keys).frame["y"]

    def function(frame, weights):
        if not frame["y"].equals(completed):
            raise ValueError("other values")
        return weights[0]

    own = survboot.replicate(DATA, keys, function)
    assert own.rows[0]["se"] is None
    assert "ValueError: other values" in message(own, "failed_replicates")


def test_an_exception_in_the_full_sample_is_passed_on():
    with pytest.raises(ZeroDivisionError):
        survboot.replicate(DATA, design(), lambda frame, weights: 1 / 0)


def test_rows_without_weight_are_named_where_the_result_is_undefined():
    keys = design(impute=HOT_DECK, weighting=NONRESPONSE)
    own = survboot.replicate(DATA, keys, lambda frame, weights: weights @ frame["y"].to_numpy())
    assert own.rows[0]["estimate"] is None
    assert "`weights != 0`" in message(own, "undefined_estimate")


def test_only_the_calling_thread_calls_it_unless_jobs_are_given():
    threads = set()

    def function(frame, weights):
        threads.add(threading.current_thread())
        return failing_by(lambda: 1 / 0)(frame, weights)

    alone = survboot.replicate(DATA, design(impute=HOT_DECK), function)
    assert threads == {threading.current_thread()}
    together = survboot.replicate(DATA, design(impute=HOT_DECK), function, jobs=3)
    assert len(threads) > 1
    assert together.to_dict() == alone.to_dict()


@pytest.mark.slow
def test_a_cluster_gives_the_same_rows_and_warnings():
    distributed = pytest.importorskip("distributed")
    limit = 2 * WEIGHTS[0, 0]

    def function(frame, weights):
        return float(weights @ frame["y"].to_numpy()) / int(weights[0] <= limit)

    keys = design(impute=HOT_DECK)
    options = {"n_workers": 1, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}
    with distributed.LocalCluster(processes=False, **options) as cluster:
        remote = survboot.replicate(DATA, keys, function, scheduler=cluster.scheduler_address)
    assert remote.to_dict() == survboot.replicate(DATA, keys, function).to_dict()
    assert "ZeroDivisionError" in message(remote, "failed_replicates")


@pytest.mark.parametrize(
    "variance, code",
    [({"method": "jackknife"}, "jackknife_quantile"), ({"rho": 0.5}, "damped_ranks")],
)
def test_schemes_that_need_a_smooth_statistic_say_so(variance, code):
    assert code in codes(survboot.replicate(DATA, design(variance, **UNCOUNTED), mean_of("x")))
    assert code not in codes(survboot.replicate(DATA, design(**UNCOUNTED), mean_of("x")))


def test_a_column_that_the_imputation_omits_is_flagged():
    def slope(frame, weights):
        covariance = np.cov(frame["x"], frame["y"], aweights=np.abs(weights))
        return covariance[0, 1] / covariance[0, 0]

    data = synthetic(shape=(30, 3, 6))
    omitting = survboot.replicate(data, design(impute=HOT_DECK), slope, keep=["x", "y"])
    assert "model_omits" in omitting.rows[0]["flags"]
    matching = {"y": {"method": "random-regression", "predictors": ["x"]}}
    including = survboot.replicate(data, design(impute=matching), slope, keep=["x", "y"])
    assert "model_omits" not in including.rows[0]["flags"]


@pytest.mark.parametrize(
    "keys, function, options, words",
    [
        (design(), "mean", {}, "function: expected a function"),
        (design(), lambda frame, weights: weights[:2], {}, "dict(zip(names, numbers))"),
        (design(), lambda frame, weights: {"a": "1"}, {}, "under `a` it returned"),
        (design(), lambda frame, weights: {}, {}, "empty mapping"),
        (design(), lambda frame, weights: {1: 0, "1": 0}, {}, "the name `1` twice"),
        (design(), mean_of("x"), {"keep": "xx"}, "keep: the data has no column `xx`"),
        (design({"variant": "stage1"}, impute=RATIO), mean_of("y"), {}, "Use `reweighted`"),
        *(
            (design(variance, impute=NORMAL, **UNCOUNTED), mean_of("y"), {}, "Use `corrected`")
            for variance in (
                {"pooling": "expected-value"},
                {"pooling": "kim"},
                {"pooling": "yu-zhao", "method": "unscaled-bootstrap"},
            )
        ),
    ],
)
def test_refusals(keys, function, options, words):
    with pytest.raises(survboot.SurvbootError) as caught:
        survboot.replicate(DATA, keys, function, **options)
    assert words in str(caught.value)


def test_keep_lifts_a_refusal_that_an_unread_column_brings():
    keys = design({"method": "jackknife"}, impute=HOT_DECK, **UNCOUNTED)
    with pytest.raises(survboot.SurvbootError, match="under `keep`"):
        survboot.replicate(DATA, keys, mean_of("x"))
    assert_equals_built_in(DATA, keys, "x", "plain", keep="x")


@pytest.mark.slow
def test_the_model_of_the_manual():
    sm = pytest.importorskip("statsmodels.api")

    def poisson(frame, weights):
        x = sm.add_constant(frame.select("sex").to_pandas())
        y = frame["high_cholesterol"].to_numpy()
        return sm.GLM(y, x, family=sm.families.Poisson(), var_weights=weights).fit().params

    data = EXAMPLES / "nhanes.csv"
    request = {"statistic": "mean", "of": "high_cholesterol", "by": "sex", "baseline": {"sex": 1}}
    keys = example("nhanes-multiple", estimates=[request | {"as": "ratio"}])
    keys["variance"] |= {"replicates": 4, "imputations": 1, "pooling": "nested"}
    own = survboot.replicate(data, keys, poisson)
    ratios = survboot.estimate(data, keys).replicates[:, -1]
    # The coefficient of a variable of two levels is the logarithm of their means' ratio.
    np.testing.assert_allclose(np.exp(own.replicates[:, 1]), ratios, 1e-6)


@pytest.mark.slow
def test_a_model_from_statsmodels_equals_the_built_in_regression():
    sm = pytest.importorskip("statsmodels.api")

    def model(frame, weights):
        x = sm.add_constant(frame.select("tested").to_pandas())
        return sm.WLS(frame["enrolment"].to_numpy(), x, weights=weights).fit().params

    request = {"statistic": "regression", "of": "enrolment", "predictors": ["tested"]}
    keys = example("schools", estimates=[request], variance={"method": "rao-wu", "replicates": 20})
    own = survboot.replicate(EXAMPLES / "schools.csv", keys, model)
    built_in = survboot.estimate(EXAMPLES / "schools.csv", keys)
    assert [row["term"] for row in own.rows] == ["const", "tested"]
    for key in ("estimate", "se"):
        np.testing.assert_allclose(column(own, key), column(built_in, key), 1e-6)
