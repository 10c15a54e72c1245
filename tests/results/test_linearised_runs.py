"""What a run under `method: linearised` says of itself, with no, some or only replicates."""

import html
import re

import numpy as np
import polars as pl
import pytest
import yaml
from support import THREE_STAGES, call, codes, column, refusal, saved, synthetic

import survboot
from survboot.replication.rescaled import Rescaled

DATA = synthetic(shape=(8, 3, 6))
MEAN_OF_X = {"statistic": "mean", "of": "x"}
MEAN_OF_Y = {"statistic": "mean", "of": "y"}
NEAREST = {"y": {"method": "nearest", "predictors": ["x"]}}


def design(estimates=(MEAN_OF_X,), variance=(), **keys):
    settings = {"method": "linearised", "replicates": 30, **dict(variance)}
    return {"stages": THREE_STAGES, "estimates": list(estimates), "variance": settings} | keys


MIXED = design([MEAN_OF_X, MEAN_OF_Y], impute=NEAREST)


@pytest.fixture
def run(tmp_path):
    def run(command, keys, *options, data=DATA):
        data.write_csv(tmp_path / "data.csv")
        return call(command, tmp_path / "data.csv", "-d", saved(tmp_path, keys), *options)

    return run


def message(results, code):
    return " ".join(each["message"] for each in results.warnings if each["code"] == code)


def methods(results):
    return [row["method"] for row in results.rows]


def page_text(path):
    """The report's words, without its style and the settings at its end."""
    body = path.read_text().split("<body>")[1].split('id="provenance"')[0]
    return html.unescape(re.sub(r"<[^>]*>", " ", body))


def test_without_need_no_replicate_is_drawn_or_claimed(run, tmp_path, monkeypatch):
    monkeypatch.delattr(Rescaled, "draw")
    margins = {"by": "sex", "rows": [{"sex": "F", "total": 7000}, {"sex": "M", "total": 7400}]}
    keys = design(
        [
            MEAN_OF_Y | {"name": "a"},
            {"statistic": "mean", "of": "relative", "name": "b"},
            {"statistic": "formula", "formula": "a / b", "name": "c"},
        ],
        {"rho": 0.3},
        weighting={"step": "calibrate", "margins": margins},
        impute={"y": {"method": "ratio", "predictors": ["x"]}},
        derive={"level": MEAN_OF_X, "relative": "y / level"},
    )
    report = tmp_path / "report.html"
    found = run("estimate", keys, "--format", "json", "--report", report).json()
    checked = run("check", keys, "--format", "json").json()
    for described in (found["design"], checked["design"]):
        assert (described["replicates"], described["rho"]) == (0, None)
        assert described["not_linearised"] == []
    assert "unused_setting" not in [warning["code"] for warning in found["warnings"]]

    for text in (page_text(report), run("check", keys).out):
        assert not re.search("replicat|bootstrap|damped", text.replace("No replicate is", ""), re.I)
    assert "Demnati, A. and Rao" in page_text(report)
    assert "adjusted, linearised" in page_text(report)


def test_check_names_the_requests_that_the_run_then_bootstraps(run):
    checked = run("check", MIXED, "--format", "json").json()
    (request,) = checked["design"]["not_linearised"]
    assert (request["request"], request["variables"], request["results"]) == (2, ["y"], 1)
    assert request["reasons"][0].startswith("impute.y: ")
    assert checked["design"] == run("estimate", MIXED, "--format", "json").json()["design"]
    assert checked["design"]["replicates"] == 30

    ran = run("check", MIXED, "--strict")
    assert ran.status == 0 and "[not_linearised]" in ran.err
    assert "estimates[2]: mean of y" in ran.out and "estimates[1]" not in ran.out


def test_other_methods_leave_the_key_null():
    results = survboot.estimate(DATA, design(variance={"method": "rescaled"}))
    assert results.design["not_linearised"] is None


def test_the_note_names_the_multiple_imputation():
    keys = design([MEAN_OF_X, MEAN_OF_Y], impute={"y": {"method": "normal", "predictors": ["x"]}})
    results = survboot.estimate(DATA, keys)
    assert methods(results) == ["linearised", "rescaled"]
    assert "impute.y: multiple imputation" in message(results, "not_linearised")
    complete = survboot.estimate(DATA, design())
    assert results.rows[0]["se"] == pytest.approx(complete.rows[0]["se"], rel=1e-12)


def test_the_note_stays_short():
    requests = [
        {"statistic": "mean", "of": "x", "by": "high", "where": f"u > {cut / 100}"}
        for cut in range(-40, 0)
    ]
    keys = design(requests, {"replicates": 4}, derive={"high": {"groups": 2, "of": "x"}})
    results = survboot.estimate(DATA, keys)
    assert len(results.design["not_linearised"]) == 40
    assert len(message(results, "not_linearised")) < 600


def test_weights_are_the_rescaled_bootstraps_and_say_so():
    weights = survboot.weights(DATA, design())
    usual = survboot.weights(DATA, design(variance={"method": "rescaled"}))
    assert weights.frame.equals(usual.frame)
    assert "`rescaled`" in message(weights, "not_linearised") and not usual.warnings


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "sav", "dta"])
def test_saving_no_replicates_gives_a_file_and_a_note(run, tmp_path, suffix):
    path = tmp_path / f"replicates.{suffix}"
    ran = run("estimate", design(), "--save-replicates", path)
    assert ran.status == 0 and "the file has no rows" in ran.err and path.exists()


def test_only_bootstrapped_rows_have_saved_replicates_and_histograms(run, tmp_path):
    path, report = tmp_path / "replicates.csv", tmp_path / "report.html"
    ran = run("estimate", MIXED, "--save-replicates", path, "--report", report)
    replicates = pl.read_csv(path)
    assert replicates["variable"].to_list() == ["y"] * 30
    expected = survboot.estimate(DATA, MIXED).replicates[:, 1]
    assert replicates["estimate"].to_numpy() == pytest.approx(expected)
    assert "leaves out 1 linearised result" in ran.err

    histograms = report.read_text().split('id="replicates"')[1].split('id="methods"')[0]
    assert "mean of y" in histograms and "mean of x" not in histograms
    assert "For 1 of the 2 results there is no derivative" in page_text(report)


def test_supplied_weights_and_other_variants_are_refused_with_remedies_that_work():
    for variant in ("mod1", "whole", "stage2"):
        keys = design(variance={"variant": variant})
        assert "Use `variant: reweighted`, or `method: rescaled`" in refusal(DATA, keys)
        assert survboot.estimate(DATA, keys, variant="reweighted").rows
        assert survboot.estimate(DATA, design(variance={"variant": variant, "method": "rescaled"}))

    file = survboot.weights(DATA, design()).frame
    supplied = {"columns": "rep_*", "type": "bootstrap"}
    keys = {"weight": "final_weight", "replicate_weights": supplied, "estimates": MEAN_OF_X}
    assert "Remove `method`" in refusal(file, keys | {"variance": {"method": "linearised"}})
    assert survboot.estimate(file, keys).rows


def test_compare_gives_the_two_variants(run):
    found = run("compare", MIXED, "--format", "json").json()
    assert [(row["variant"], row["method"]) for row in found["estimates"]] == [
        ("reweighted", "linearised"),
        ("reweighted", "rescaled"),
        ("naive", "linearised"),
        ("naive", "linearised"),
    ]


# Its quantiles are tied around the median, so the poverty rate has no density to rest on.
TIED = DATA.with_columns(tied=pl.when(pl.col("x") < 8).then(1.0).otherwise(20.0))
POVERTY = {"statistic": "poverty-rate", "of": "income"}


def with_implicates(*columns):
    return design([POVERTY, MEAN_OF_X], implicates={"variables": {"income": list(columns)}})


def alone(name, **variance):
    return survboot.estimate(TIED, design([POVERTY], variance, derive={"income": name})).rows[0]


@pytest.mark.parametrize(
    ("columns", "method"),
    [(("x", "w"), "linearised"), (("x", "tied"), "rescaled"), (("tied", "x"), "rescaled")],
)
def test_each_implicate_is_linearised_on_its_own(columns, method, run, tmp_path):
    keys = with_implicates(*columns)
    results = survboot.estimate(TIED, keys)
    each = [alone(name) for name in columns]
    between = np.var([row["estimate"] for row in each], ddof=1)
    expected = np.mean([row["variance"] for row in each]) + 1.5 * between
    assert results.rows[0]["variance"] == pytest.approx(expected, rel=1e-10)
    assert methods(results) == [method, "linearised"]
    assert column(results, "failed_replicates").tolist() == [0, 0]
    assert results.design["replicates"] == (0 if method == "linearised" else 30)
    assert ("not_linearised" in codes(results)) == (method == "rescaled")

    checked = run("check", keys, "--format", "json", data=TIED).json()
    assert checked["design"]["not_linearised"] == results.design["not_linearised"]
    assert run("estimate", keys, "--report", tmp_path / "report.html", data=TIED).status == 0


@pytest.mark.parametrize("falls_back", ["rows", "units"])
def test_levels_with_different_fates(falls_back):
    data = DATA.with_columns(size=pl.when(psu=0).then(1.0).otherwise(20.0))
    of_units = {"statistic": "total", "of": "size", "stage": 2}
    if falls_back == "rows":
        keys = design([of_units, MEAN_OF_Y], impute=NEAREST)
    else:
        keys = design([MEAN_OF_X, of_units | {"statistic": "poverty-rate"}])
    results = survboot.estimate(data, keys)
    assert methods(results) == ["linearised", "rescaled"]
    assert results.design["replicates"] == 30
    assert np.isfinite(results.replicates).sum(axis=0).tolist() == [0, 30]


def calibrated_to_cells(cells, requests):
    """Return a sample whose rows fall into so many cells of equal size, and its design."""
    data = DATA.with_columns(cell=pl.int_range(pl.len()) // (DATA.height // cells))
    margins = {"by": "cell", "rows": [{"cell": cell, "total": 100} for cell in range(cells)]}
    weighting = {"step": "calibrate", "margins": margins}
    keys = design(requests, stages=[{}], weight=10, weighting=weighting, impute=NEAREST)
    return data, keys


@pytest.mark.parametrize(("cells", "code"), [(36, "damped"), (16, "thin_model")])
def test_warnings_of_replicates_mark_no_linearised_row(cells, code):
    results = survboot.estimate(*calibrated_to_cells(cells, [MEAN_OF_X, MEAN_OF_Y]))
    linearised, bootstrapped = (row["flags"] for row in results.rows)
    assert code in bootstrapped and code not in linearised
    assert "only the results that take the bootstrap" in message(results, code)
    assert "thin_linearisation" in linearised and "thin_linearisation" not in bootstrapped

    results = survboot.estimate(*calibrated_to_cells(cells, [MEAN_OF_X]))
    assert codes(results) == ["thin_linearisation"]


def test_twelve_rows_for_each_margin_are_enough():
    assert codes(survboot.estimate(*calibrated_to_cells(12, [MEAN_OF_X]))) == []


def test_thin_imputation_classes_mark_their_variable_alone():
    rule = {"method": "regression", "predictors": ["x"], "classes": ["psu"]}
    results = survboot.estimate(DATA, design([MEAN_OF_X, MEAN_OF_Y], impute={"y": rule}))
    assert ["thin_linearisation" in row["flags"] for row in results.rows] == [False, True]
    assert "thin_model" not in codes(results)


def test_strata_of_a_later_phase_with_few_selected():
    data = DATA.with_columns(taken=pl.col("person") < 3, pair=3 * pl.col("psu") + pl.col("ssu"))
    step = {"step": "subsample", "selected": "taken", "strata": ["pair"]}
    results = survboot.estimate(data, design(stages=[{"fraction": 0.01}], weighting=step))
    assert "by about 33%" in message(results, "thin_linearisation")


def test_a_false_zero_is_told_without_replicates():
    results = survboot.estimate(DATA, design([{"statistic": "mean", "of": "N1"}]))
    assert message(results, "zero_variance").startswith("The SE of 0 may be false")


def test_jobs_change_nothing():
    one, three = (survboot.estimate(DATA, MIXED, jobs=jobs) for jobs in (1, 3))
    assert column(one, "se") == pytest.approx(column(three, "se"), rel=1e-12)


@pytest.mark.slow
def test_a_cluster_draws_the_replicates_if_there_are_any(run):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}
    with distributed.LocalCluster(processes=False, **options) as cluster:
        scheduler = ("--scheduler", cluster.scheduler_address)
        assert run("estimate", MIXED, *scheduler) == run("estimate", MIXED)
        assert "linearisation runs locally" in run("estimate", design(), *scheduler).err


def test_init_offers_the_method(tmp_path):
    DATA.write_csv(tmp_path / "data.csv")
    text = call("init", tmp_path / "data.csv").out
    assert "# or method: linearised" in text
    keys = yaml.safe_load(text.replace("method: rescaled", "method: linearised"))
    assert "linearised" in methods(survboot.estimate(DATA, keys))


def test_the_bootstraps_settings_change_no_linearised_row():
    requests = [MEAN_OF_X, *({"statistic": name, "of": "x"} for name in ("median", "poverty-gap"))]
    usual = survboot.estimate(DATA, design(requests))
    other = survboot.estimate(DATA, design(requests, {"rho": 0.8, "replicates": 2, "seed": 7}))
    assert set(methods(usual)) == {"linearised"}
    assert (other.rows, other.warnings) == (usual.rows, usual.warnings)


def test_a_linearised_row_has_no_se_error_though_its_second_component_is_simulated():
    keys = design(
        [{"statistic": "sd", "of": "y"}],
        {"response_variance": "independent"},
        impute={"y": {"method": "mean"}},
    )
    results = survboot.estimate(DATA, keys)
    assert results.design["estimators"]["simulated_second_component"] > 0
    assert [(row["method"], row["se_error"]) for row in results.rows] == [("linearised", None)]
