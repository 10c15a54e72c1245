"""What the warnings, the other commands and a study make of estimates under `derive`."""

import numpy as np
import polars as pl
import pytest
from support import assert_bias, call, codes, column, saved, simulate, synthetic, weight_matrix

import survboot

DATA = synthetic((24, 2, 8)).with_columns(
    # In area 1, most values are 20.
    heaped=pl.when((pl.col("area") == 1) & pl.col("x").is_between(12, 30)).then(20).otherwise("x")
)
BASE = {"stages": [{"id": "psu"}], "weight": "w", "variance": {"replicates": 30}}
DERIVE = {
    "third": {"groups": 3, "of": "x"},
    "median": {"statistic": "median", "of": "x"},
    "average": {"statistic": "mean", "of": "x"},
    "inequality": {"statistic": "gini", "of": "x"},
    "to_median": "x / median",
    "to_average": "CASE WHEN sex = 'F' THEN x / average ELSE inequality END",
    "above": "CASE WHEN x > average THEN 1 ELSE 0 END",
}
# For each request, whether it jumps as a cut-off passes a row.
JUMPS = [
    ({"statistic": "mean", "of": "u", "where": "third = 2"}, True),
    ({"statistic": "mean", "of": "to_median"}, True),
    ({"statistic": "mean", "of": "above"}, True),
    ({"statistic": "mean", "of": "u", "where": "x < average"}, True),
    ({"statistic": "mean", "of": "y"}, True),
    ({"statistic": "mean", "of": "to_average"}, False),
    ({"statistic": "mean", "of": "x"}, False),
]
DESIGN = BASE | {
    "derive": DERIVE,
    "impute": {"y": {"method": "mean", "classes": "third"}},
    "estimates": [request for request, _ in JUMPS],
}


def flagged(results, code):
    return [code in row["flags"] for row in results.rows]


@pytest.mark.parametrize(
    ("variance", "code"),
    [
        ({"method": "jackknife"}, "jackknife_quantile"),
        ({"rho": 0.5}, "damped_ranks"),
        ({"method": "sdr"}, "damped_ranks"),
        ({"rho": 0.3}, None),
    ],
)
def test_replicates_that_move_little_warn_of_what_jumps(variance, code):
    stages = [{"id": "psu", "order": "psu"}]
    design = DESIGN | {"stages": stages, "variance": {"replicates": 30} | variance}
    results = survboot.estimate(DATA, design)
    # Of all that jumps, only the mean of `to_median` has a derivative.
    linearised = [variance == {"rho": 0.5} and each["of"] == "to_median" for each, _ in JUMPS]
    assert [row["method"] == "linearised" for row in results.rows] == linearised
    warned = [jumps and not mended for (_, jumps), mended in zip(JUMPS, linearised)]
    for each in ("jackknife_quantile", "damped_ranks"):
        assert flagged(results, each) == [jumps and each == code for jumps in warned]
        assert (each in codes(results)) == (each == code)


def test_supplied_fay_weights_warn_too():
    fay = BASE | {"variance": {"replicates": 30, "rho": 0.5}}
    supplied = {"columns": "rep_*", "type": "fay", "rho": 0.5}
    design = DESIGN | {"stages": [], "weight": "final_weight", "replicate_weights": supplied}
    results = survboot.estimate(survboot.weights(DATA, fay).frame, design | {"variance": {}})
    assert flagged(results, "damped_ranks") == [jumps for _, jumps in JUMPS]


@pytest.mark.parametrize(
    "entry",
    [
        {"statistic": "median"},
        {"statistic": "poverty-rate", "line": {"by": "area"}},
        {"groups": 2},
        {"groups": 100},
    ],
)
def test_a_heaped_cut_off_flags_its_own_domain(entry):
    design = BASE | {
        "derive": {"v": entry | {"of": "heaped", "by": "area", "where": "area < 3"}, "s": "v * x"},
        "estimates": [
            {"statistic": "mean", "of": "s", "by": "area", "where": "area < 3"},
            {"statistic": "mean", "of": "s", "where": "area < 3"},
            {"statistic": "mean", "of": "heaped"},
        ],
    }
    assert flagged(survboot.estimate(DATA, design), "heaped_quantile") == [True, False, True, False]


def test_what_is_doubtful_of_the_estimate_flags_the_results():
    design = BASE | {
        "impute": {"z": {"method": "mean"}},
        "derive": {
            "rate": {"statistic": "poverty-rate", "of": "y", "where": "y IS NOT NULL"},
            "spread": {"statistic": "sd", "of": "z"},
        },
        "estimates": {"statistic": "mean", "of": ["rate", "spread"]},
    }
    results = survboot.estimate(DATA, design)
    assert flagged(results, "partial_threshold") == [True, False]
    assert flagged(results, "deterministic_imputation") == [False, True]
    assert any(each["message"].startswith("derive.rate: the poverty") for each in results.warnings)


def test_the_second_component_is_zero_unless_units_fail_to_respond():
    design = BASE | {
        "stages": [{"fraction": 0.5}],
        "derive": DERIVE,
        "estimates": {"statistic": "mean", "of": "to_average"},
    }
    (complete,) = survboot.estimate(DATA, design).rows
    assert (complete["response_variance"], complete["flags"]) == (0, [])
    design["weighting"] = {"step": "nonresponse", "response": "answered"}
    (adjusted,) = survboot.estimate(DATA, design).rows
    assert adjusted["response_variance"] > 0.05 * adjusted["variance"]
    assert "response_variance_omitted" in adjusted["flags"]


def test_a_file_of_weights_warns_of_what_it_holds_fixed():
    design = BASE | {"derive": DERIVE}
    (warning,) = survboot.weights(DATA, design, keep=["x", "third", "to_median"]).warnings
    assert warning["code"] == "derived_held_fixed"
    assert "`third`, `to_median` as derived" in warning["message"]
    assert codes(survboot.weights(DATA, design, keep=["x"])) == []


@pytest.mark.parametrize("variant", ["reweighted", "naive"])
@pytest.mark.parametrize("source", ["x", "y"])
def test_a_carried_amount_gives_the_replicates_of_estimate(source, variant):
    design = BASE | {
        "impute": {"y": {"method": "ratio", "predictors": "x"}},
        "derive": {"median": {"statistic": "median", "of": source}, "v": f"{source} / median"},
        "estimates": {"statistic": "total", "of": "v"},
        "variance": {"replicates": 30, "variant": variant},
    }
    carried = survboot.weights(DATA, design, keep=["sex"], carry="v")
    assert "derived_held_fixed" not in codes(carried)
    results = survboot.estimate(DATA, design)
    expected = [*column(results, "estimate"), *results.replicates[:, 0]]
    totals = weight_matrix(carried.frame) @ carried.frame["v"].to_numpy()
    assert totals == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_the_commands_show_them(tmp_path):
    DATA.write_csv(tmp_path / "data.csv")
    arguments = [tmp_path / "data.csv", "--design", saved(tmp_path, DESIGN)]
    assert "3 quantile groups of x" in call("check", *arguments).out
    for name in ("report.html", "report.xlsx"):
        assert call("estimate", *arguments, "--report", tmp_path / name).status == 0
    page = (tmp_path / "report.html").read_text()
    assert "again in every replicate: third as the 3 quantile groups of x; median as the" in page
    compared = call("compare", *arguments, "--format", "json").json()
    assert {row["estimator"] for row in compared["estimates"]} == {"plain", "reimputed"}
    assert pl.read_csv(call("impute", *arguments).out.encode())["third"].dtype == pl.Int64


def test_the_previous_group_moves_with_the_earlier_waves_weights():
    later = DATA.with_columns(pl.col("x") + 5 * pl.col("u"), wave=2)
    data = pl.concat([DATA.with_columns(wave=1), later])
    design = BASE | {
        "waves": {"column": "wave"},
        "derive": {
            "third": {"groups": 3, "of": "x"},
            "before": {"previous": "third", "per": ["psu", "ssu", "person"]},
        },
        "estimates": [
            {"statistic": "proportion", "of": "third", "where": "wave = 1 AND sex = 'F'"},
            {"statistic": "proportion", "of": "before", "where": "wave = 2 AND sex = 'F'"},
        ],
    }
    in_own_wave, a_wave_later = np.split(survboot.estimate(data, design).replicates, 2, axis=1)
    assert a_wave_later == pytest.approx(in_own_wave, rel=1e-10)


@pytest.mark.slow
def test_a_study_finds_the_true_values_and_an_unbiased_variance():
    study = {
        "population": {
            "levels": [{"name": "person", "units": 40_000}],
            "variables": [{"names": "income", "mean": 10, "variance": 1}],
            "derive": {"true_fifth": {"groups": 5, "of": "income"}},
        },
        "sample": {"stages": [{"size": 400}]},
        "design": {
            "derive": {"fifth": {"groups": 5, "of": "income"}},
            "estimates": [
                {"statistic": "mean", "of": "income", "where": "fifth = 3"},
                {"statistic": "mean", "of": "income", "where": "true_fifth = 3"},
            ],
        },
        "methods": {"rescaled": {"replicates": 30}},
        "runs": 100,
        "truth_runs": 400,
    }
    estimated, known = simulate(study)["rescaled"]
    assert estimated["true_value"] == known["true_value"]
    # Estimating the cut-offs multiplies a middle group's variance many times over.
    assert estimated["true_variance"] > 5 * known["true_variance"]
    assert_bias(estimated)
