"""`winsorise`: values by hand, identities, a slow replay of each replicate, and a simulation."""

import html
import zipfile

import numpy as np
import polars as pl
import pytest
from polars import col
from support import (
    THREE_STAGES,
    assert_bias,
    call,
    codes,
    column,
    opened,
    saved,
    simulate,
    synthetic,
    weight_matrix,
)

import survboot
from survboot.arrays.block import Block
from survboot.chain.step import ChainState

DATA = synthetic(shape=(8, 3, 6)).with_columns(
    sales=col("x") * (1.2 * col("u")).exp(), limit=300.0 * col("area"), year=col("person") % 2
)
DATA = DATA.with_columns(reported=pl.when(col("y").is_not_null()).then("sales"))
TOTAL = {"statistic": "total", "of": "treated"}
BY_RATIO = {"method": "ratio", "predictors": "x"}


def design(entry=(), **keys):
    treated = {"winsorise": "sales", "predictor": "x", "classes": "sex", "l_value": 2000}
    derive = {"treated": treated | dict(entry)} | keys.pop("derive", {})
    usual = {"stages": THREE_STAGES, "variance": {"replicates": 12}, "estimates": [TOTAL]}
    return usual | {"derive": derive} | keys


def replayed(y, x, classes, l_value, full_weights, weights):
    """Winsorise row by row, as docs/methods/production-steps.md says."""
    treated = y.copy()
    for row in np.flatnonzero((full_weights > 1) & ~np.isnan(y)):
        own = (classes == classes[row]) & ~np.isnan(y) & ~np.isnan(x)
        fit_weights = weights[own] if weights[own] @ x[own] else full_weights[own]
        expected = x[row] * (fit_weights @ y[own]) / (fit_weights @ x[own])
        cut_off = expected + np.broadcast_to(l_value, len(y))[row] / (full_weights[row] - 1)
        if y[row] > cut_off:
            treated[row] = cut_off + (y[row] - cut_off) / full_weights[row]
    return treated


def by_ratio(y, x, weights):
    seen = ~np.isnan(y)
    return np.where(seen, y, x * (weights[seen] @ y[seen]) / (weights[seen] @ x[seen]))


def arrays(*names, data=DATA):
    return [data[name].to_numpy() for name in names]


def weights_of(given, data=DATA):
    plain = {key: value for key, value in given.items() if key not in ("derive", "impute")}
    return weight_matrix(survboot.weights(data, plain | {"estimates": []}).frame)


def assert_replays(given, total_under, data=DATA, row=0):
    """`total_under(full weights, weights)` must give the estimate and every replicate."""
    results = survboot.estimate(data, given, jobs=1)
    weights = weights_of(given, data)
    expected = [total_under(weights[0], each) for each in weights]
    found = [results.rows[row]["estimate"], *results.replicates[:, row]]
    assert found == pytest.approx(expected, rel=1e-8)
    assert all(cuts["values_cut"] > 0 for cuts in results.design["winsorising"])
    return results


# Identities.


def small(**columns):
    return pl.DataFrame({"w": [5.0, 5, 5, 1, 0.5], "y": [10, 20, 300, 1000, 700]} | columns)


def small_design(**entry):
    treated = {"winsorise": "y", "l_value": 200} | entry
    return {"stages": [{}], "weight": "w", "derive": {"treated": treated}, "estimates": [TOTAL]}


def test_values_by_hand():
    # μ = 3000 / 16.5, and K = μ + 200 / 4. The last two rows stand for no others, and stay.
    cut_off = 3000 / 16.5 + 50
    third = cut_off + (300 - cut_off) / 5
    frame = survboot.impute(small(), small_design()).frame
    assert frame["treated"].to_list() == pytest.approx([10, 20, third, 1000, 700])
    (cuts,) = survboot.estimate(small(), small_design()).design["winsorising"]
    assert (cuts["values"], cuts["values_cut"], cuts["total_before"]) == (5, 1, 3000)
    assert cuts["amount_cut"] == pytest.approx(4 * (300 - cut_off))
    assert cuts["share_cut"] == pytest.approx(4 * (300 - cut_off) / 3000)


def test_a_row_that_is_never_cut_needs_no_predictor_class_or_l():
    data = small(x=[1, 1, 1, None, 0], cell=["a", "a", "a", None, "b"], L=[200, 200, 200, None, -1])
    given = small_design(predictor="x", classes="cell", l_value="L")
    assert survboot.impute(data, given).frame["treated"].to_list() == [10, 20, 188, 1000, 700]


def test_a_huge_l_changes_nothing():
    requests = [{"statistic": "total", "of": ["sales", "treated"]}]
    results = survboot.estimate(DATA, design({"l_value": 1e99}, estimates=requests))
    assert results.replicates[:, 1] == pytest.approx(results.replicates[:, 0], rel=1e-12)
    assert results.rows[1]["se"] == pytest.approx(results.rows[0]["se"], rel=1e-9)
    assert results.design["winsorising"][0]["values_cut"] == 0


def test_the_amount_cut_is_the_difference_of_the_totals():
    requests = [{"statistic": "total", "of": ["reported", "treated"]}]
    given = design({"winsorise": "reported"}, estimates=requests, impute={"reported": BY_RATIO})
    results = survboot.estimate(DATA, given)
    before, after = column(results, "estimate")
    (cuts,) = results.design["winsorising"]
    assert (cuts["total_before"], cuts["amount_cut"]) == pytest.approx((before, before - after))


def test_a_design_without_winsorising_says_nothing_of_it():
    given = design() | {"derive": {"treated": "sales"}}
    assert survboot.estimate(DATA, given).design["winsorising"] is None


# Each replicate, replayed.


@pytest.mark.parametrize("method", ["rescaled", "rao-wu", "jackknife"])
def test_each_replicate_fits_again_and_keeps_the_full_weights(method):
    y, x, sex = arrays("sales", "x", "sex")
    calibrate = {"step": "calibrate", "totals": {"sex": {"F": 7000, "M": 7400}}}
    variance = {"method": method} | ({} if method == "jackknife" else {"replicates": 12})
    given = design(weighting=[calibrate], variance=variance)
    assert_replays(given, lambda full, w: w @ replayed(y, x, sex, 2000, full, w))


def test_a_mean_with_l_from_a_column_after_unit_nonresponse():
    data = DATA.with_columns(pl.when("answered").then(col("sales", "limit")).name.keep())
    y, limit = arrays("sales", "limit", data=data)
    ones = np.ones(len(y))
    entry = {"predictor": None, "classes": [], "l_value": "limit"}
    given = design(entry, weighting=[{"step": "nonresponse", "response": "answered"}])
    assert_replays(
        given, lambda full, w: np.nansum(w * replayed(y, ones, ones, limit, full, w)), data
    )


def test_missing_values_stay_missing_and_take_no_part_in_the_fit():
    y, x, sex = arrays("reported", "x", "sex")
    given = design({"winsorise": "reported"}, estimates=[TOTAL | {"where": "y IS NOT NULL"}])
    assert_replays(given, lambda full, w: np.nansum(w * replayed(y, x, sex, 2000, full, w)))
    assert survboot.impute(DATA, given).frame["treated"].null_count() == np.isnan(y).sum()


def test_each_wave_has_its_own_fit():
    y, x, sex, year = arrays("sales", "x", "sex", "year")
    classes = 2 * year + (sex == "F")
    results = assert_replays(
        design(waves={"column": "year"}),
        lambda full, w: (w * (year == 0)) @ replayed(y, x, classes, 2000, full, w),
    )
    cuts = results.design["winsorising"]
    assert [each["wave"] for each in cuts] == ["0", "1"]
    after = [each["total_before"] - each["amount_cut"] for each in cuts]
    assert after == pytest.approx(column(results, "estimate"))


def test_winsorised_values_may_impute_the_next_wave():
    later = DATA.with_columns(year=1, reported=1.1 * col("reported").reverse())
    data = pl.concat([DATA.with_columns(year=0, reported="sales"), later])
    y, x, sex, year = arrays("reported", "x", "sex", "year", data=data)
    first = year == 0

    def total(full, w):
        last = replayed(y[first], x[first], sex[first], 2000, full[first], w[first])
        completed = by_ratio(y[~first], last, w[~first])
        return w[~first] @ replayed(completed, x[first], sex[first], 2000, full[~first], w[~first])

    before = {"previous": "treated", "per": ["psu", "ssu", "person"], "values": "completed"}
    given = design(
        {"winsorise": "reported"},
        waves={"column": "year"},
        derive={"before": before},
        impute={"reported": {"method": "ratio", "predictors": "before", "fallback": [BY_RATIO]}},
    )
    assert len(assert_replays(given, total, data, row=1).design["winsorising"]) == 2


def test_it_is_reported_once_where_prorating_derives_it_twice():
    given = design(
        {"winsorise": "reported"},
        derive={"whole": "sales + own_z"},
        impute={"reported": BY_RATIO, "z": {"method": "ratio", "predictors": "treated"}},
        prorate=[{"parts": ["reported", "z"], "total": "whole"}],
    )
    results = survboot.estimate(DATA.with_columns(own_z=col("z").fill_null(30)), given)
    (cuts,) = results.design["winsorising"]
    assert cuts["total_before"] - cuts["amount_cut"] == pytest.approx(results.rows[0]["estimate"])


def test_imputed_values_predictors_and_classes():
    y, z, x = arrays("reported", "z", "x")

    def total(full, w):
        predictor = by_ratio(z, x, w)
        return w @ replayed(by_ratio(y, x, w), predictor, predictor > 30, 2000, full, w)

    entry = {"winsorise": "reported", "predictor": "z", "classes": "size"}
    derive = {"size": "CASE WHEN z > 30 THEN 'large' ELSE 'small' END"}
    assert_replays(
        design(entry, derive=derive, impute={"reported": BY_RATIO, "z": BY_RATIO}), total
    )


def test_it_serves_a_later_imputation_and_a_derived_variable():
    y, x, z, sex = arrays("sales", "x", "z", "sex")

    def total(full, w):
        treated = replayed(y, x, sex, 2000, full, w)
        return w @ (treated - by_ratio(z, treated, w))

    given = design(
        derive={"margin": "treated - z"},
        impute={"z": {"method": "ratio", "predictors": "treated"}},
        estimates=[{"statistic": "total", "of": "margin"}],
    )
    assert_replays(given, total)


def test_a_class_that_a_replicate_leaves_without_weight_keeps_the_full_samples_fit():
    y, x, psu = arrays("sales", "x", "psu")
    given = design({"classes": "psu"}, stages=[{"id": "psu"}], weight="w")
    results = assert_replays(given, lambda full, w: w @ replayed(y, x, psu, 2000, full, w))
    assert (weights_of(given) == 0).any() and results.rows[0]["failed_replicates"] == 0

    # No estimate shows the values of the rows without weight, but later steps may read them.
    data = opened(DATA, given).fitted.full_sample
    block = Block(2.0 * (psu < 4)[None])
    block.design_weights = data.weights
    (values,) = data.chain[0].apply(ChainState(block)).values["treated"]
    assert values == pytest.approx(data.completed["treated"].values, rel=1e-12)


def test_supplied_replicate_weights():
    own = survboot.weights(DATA, design() | {"derive": {}, "estimates": []}).frame
    given = {
        "weight": "final_weight",
        "replicate_weights": {"columns": "rep_*", "type": "bootstrap"},
        "derive": design()["derive"],
        "estimates": [TOTAL],
    }
    expected = survboot.estimate(DATA, design()).replicates
    assert survboot.estimate(own, given).replicates == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("source", ["sales", "reported"])
def test_carried_weights_give_the_replicates_of_the_total(source):
    given = design({"winsorise": source}, impute={"reported": BY_RATIO})
    frame = survboot.weights(DATA, given, carry="treated").frame
    results = survboot.estimate(DATA, given)
    totals = weight_matrix(frame) @ frame["treated"].to_numpy()
    assert totals == pytest.approx([results.rows[0]["estimate"], *results.replicates[:, 0]])


def test_the_naive_se_keeps_the_imputed_values_and_winsorises_again():
    given = design({"winsorise": "reported"}, impute={"reported": BY_RATIO})
    completed = DATA.with_columns(sales=survboot.impute(DATA, given).frame["reported"])
    expected = survboot.estimate(completed, design()).rows[0]["se"]
    assert survboot.estimate(DATA, given).rows[0]["se_naive"] == pytest.approx(expected)


# Several completed samples.


def test_each_multiple_imputation_is_winsorised_on_its_own():
    given = design(
        {"winsorise": "reported"},
        impute={"reported": {"method": "pmm", "predictors": "x"}},
        variance={"replicates": 12, "imputations": 3},
    )
    x, sex = arrays("x", "sex")
    weights = weights_of(design())[0]
    totals = []
    counts = []
    for sample in survboot.impute(DATA, given).frame.partition_by("imputation"):
        y, treated = arrays("reported", "treated", data=sample)
        assert treated == pytest.approx(replayed(y, x, sex, 2000, weights, weights), rel=1e-8)
        totals.append(weights @ treated)
        counts.append((treated < y).sum())
    results = survboot.estimate(DATA, given)
    (cuts,) = results.design["winsorising"]
    assert results.rows[0]["estimate"] == pytest.approx(np.mean(totals))
    assert cuts["total_before"] - cuts["amount_cut"] == pytest.approx(np.mean(totals))
    assert cuts["values_cut"] == pytest.approx(np.mean(counts))
    assert "mean over the 3 imputations" in cuts["message"]


@pytest.mark.parametrize("pooling", ["corrected", "nested", "rubin"])
def test_the_multiple_imputation_of_another_variable_changes_nothing(pooling):
    given = design(
        impute={"z": {"method": "normal", "predictors": "treated"}},
        variance={"replicates": 12, "imputations": 3, "pooling": pooling},
        estimates=[TOTAL, {"statistic": "mean", "of": "z"}],
    )
    alone = survboot.estimate(DATA, design()).rows[0]
    found = survboot.estimate(DATA, given).rows[0]
    assert (found["estimate"], found["se"]) == pytest.approx((alone["estimate"], alone["se"]))


def test_implicates_are_winsorised_one_by_one_and_pooled():
    samples = [DATA, DATA.with_columns(sales=col("reported").fill_null(2 * col("x")))]
    stacked = pl.concat([each.with_columns(copy=number) for number, each in enumerate(samples, 1)])
    pooled = survboot.estimate(stacked, design(implicates={"column": "copy"})).rows[0]
    rows = [survboot.estimate(each, design()).rows[0] for each in samples]
    estimates = [row["estimate"] for row in rows]
    within = np.mean([row["variance"] for row in rows])
    assert pooled["estimate"] == pytest.approx(np.mean(estimates))
    assert pooled["variance"] == pytest.approx(within + 1.5 * np.var(estimates, ddof=1))


# What is said of it.


def test_the_imputed_share_winsorises_again_with_the_imputed_amounts_at_0():
    given = design({"winsorise": "reported"}, impute={"reported": BY_RATIO})
    y, x, sex = arrays("reported", "x", "sex")
    w = weights_of(given)[0]
    treated = replayed(by_ratio(y, x, w), x, sex, 2000, w, w)
    at_zero = replayed(np.nan_to_num(y), x, sex, 2000, w, w)
    imputed = w @ np.abs(treated - at_zero)
    (row,) = survboot.estimate(DATA, given).rows
    assert row["n_imputed"] == np.isnan(y).sum()
    assert row["imputed_share"] == pytest.approx(imputed / (imputed + w @ at_zero))


@pytest.mark.parametrize("key", ["predictor", "l_value"])
@pytest.mark.parametrize("weighting", [[], [{"step": "calibrate", "totals": {"z": 4e5}}]])
def test_without_cut_offs_at_0_the_imputed_share_is_that_of_the_rows(key, weighting):
    data = DATA.with_columns(lacks_z=col("z").is_null())
    given = design({key: "z", "classes": "lacks_z"}, impute={"z": BY_RATIO}, weighting=weighting)
    w = survboot.weights(data, given).frame["final_weight"]
    share = survboot.estimate(data, given).rows[0]["imputed_share"]
    assert share == pytest.approx(w.filter(data["lacks_z"]).sum() / w.sum())


def test_a_total_of_fitted_values_is_not_called_biased_but_a_curve_of_it_is():
    def codes_of(name):
        given = design(
            {"winsorise": "reported"},
            derive={"twice": "2 * treated", "squared": "treated * treated"},
            impute={"reported": BY_RATIO},
            estimates=[{"statistic": "total", "of": name}],
        )
        return codes(survboot.estimate(DATA, given))

    assert "deterministic_imputation" not in codes_of("treated") + codes_of("twice")
    assert "deterministic_imputation" in codes_of("squared")


def test_check_and_the_reports_give_the_cuts_and_say_that_the_se_lacks_the_bias(tmp_path):
    small().write_csv(data := tmp_path / "data.csv")
    files = [data, "--design", saved(tmp_path, small_design())]
    for name in ("report.html", "report.xlsx"):
        assert call("estimate", *files, "--report", tmp_path / name).status == 0
    checked = " ".join(call("check", *files).out.split())
    page = html.unescape((tmp_path / "report.html").read_text())
    with zipfile.ZipFile(tmp_path / "report.xlsx") as book:
        workbook = " ".join(book.read(name).decode() for name in book.namelist())

    assert "treated, from y 5 1 272.727 3,000 9.1%" in checked
    assert "<td>treated, from y</td><td>5</td><td>1</td><td>272.727</td>" in page
    for text in (checked, page, workbook):
        assert "downward on purpose" in text and "do not include that bias" in text
    for text in (page, workbook):
        assert "cut 1 of 5 values, by a weighted amount of 272.727, or 9.1%" in text
        assert "Journal of Official Statistics 10" in text


# In a study.


@pytest.mark.slow
def test_a_study_holds_it_to_the_uncut_total_and_finds_its_variance(tmp_path):
    random = np.random.default_rng(0)
    x = random.lognormal(3, 0.5, 3000)
    y = x * random.lognormal(0, 0.9, 3000)
    pl.DataFrame({"firm": np.arange(3000), "x": x, "y": y}).write_csv(tmp_path / "firms.csv")
    treated = {"winsorise": "y", "predictor": "x", "l_value": 2000}
    study = {
        "population": {"file": "firms.csv"},
        "sample": {"stages": [{"id": "firm", "size": 150}]},
        "design": {"derive": {"treated": treated}, "estimates": [TOTAL]},
        "methods": {"rescaled": {"replicates": 50}},
        "runs": 300,
        "truth_runs": 1000,
    }
    ((row,),) = simulate(saved(tmp_path, study)).values()
    assert row["true_value"] == pytest.approx(y.sum())
    assert_bias(row)
