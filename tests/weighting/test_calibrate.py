import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog
from support import (
    SCHOOLS,
    THREE_STAGES,
    codes,
    example,
    r,
    refusal,
    saved,
    synthetic,
    weight_matrix,
)

import survboot

TOTALS = {"type": {"E": 4421, "H": 755, "M": 1018}, "score_1999": 3914069}
MEAN = [{"statistic": "mean", "of": "score_2000"}]
DATA = synthetic()


def schools(estimates=MEAN, **step):
    weighting = [{"step": "calibrate", "totals": TOTALS, **step}]
    return example("schools", impute={}, weighting=weighting, estimates=estimates)


def design(*estimates, **step):
    return {
        "stages": THREE_STAGES,
        "weighting": [{"step": "calibrate", **step}],
        "estimates": estimates,
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "bounds"), [("linear", None), ("raking", None), ("logit", [0.1, 8])]
)
def test_r_calibrates_our_weights_to_our_estimates(method, bounds, tmp_path):
    survboot.weights(SCHOOLS, example("schools"), replicates=60).frame.write_csv(tmp_path / "w.csv")
    theirs = r(
        f"""x <- read.csv("w.csv")
        one <- function(name) tryCatch({{
          d <- svydesign(~1, weights = x[[name]], data = x)
          d <- calibrate(d, ~type + score_1999, c(6194, 755, 1018, 3914069), calfun = "{method}",
                         bounds = c({"0.1, 8" if bounds else "-Inf, Inf"}), epsilon = 1e-11)
          unname(coef(svymean(~score_2000, d)))
        }}, warning = function(w) NA, error = function(e) NA)
        give(means = sapply(c("final_weight", paste0("rep_", 1:60)), one, USE.NAMES = FALSE))""",
        tmp_path,
    )["means"]
    found = survboot.estimate(SCHOOLS, schools(method=method, bounds=bounds), replicates=60)
    ours, theirs = np.append(found.rows[0]["estimate"], found.replicates), np.array(theirs, float)
    converged = ~np.isnan(theirs)
    assert converged.sum() > 30
    assert ours[converged] == pytest.approx(theirs[converged], rel=1e-6)


def test_the_calibrated_schools_mean_and_a_total_without_variance():
    found = survboot.estimate(SCHOOLS, schools([*MEAN, {"statistic": "total", "of": "score_1999"}]))
    assert found.rows[0]["estimate"] == pytest.approx(659.16209, abs=1e-5)
    assert found.rows[1]["estimate"] == pytest.approx(3914069, rel=1e-10)
    assert found.rows[1]["cv"] < 1e-10


@pytest.mark.parametrize("method", ["linear", "raking", "logit"])
def test_bounds_hold_and_a_signed_variable_reaches_zero(method):
    totals = {"u": 0, "sex": {"F": 7000, "M": 7400}, "area": {1: 8600, 2: 5000, 3: 800}}
    before = weight_matrix(survboot.weights(DATA, {"stages": THREE_STAGES}, replicates=50).frame)
    own = design(method=method, totals=totals, bounds=[0.3, 3])
    found = survboot.weights(DATA, own, replicates=50)
    after = weight_matrix(found.frame)
    assert not found.warnings
    assert np.abs(after @ DATA["u"].to_numpy()).max() < 1e-10 * 14400
    assert after @ (DATA["area"] == 3).to_numpy() == pytest.approx(800, rel=1e-9)
    assert (after / before).min() >= 0.3 - 1e-12
    assert (after / before).max() <= 3 + 1e-12


def test_person_and_household_margins_with_one_weight_per_household(tmp_path):
    people = DATA.filter(pl.col("person") <= (pl.col("psu") + pl.col("ssu")) % 4)
    people = people.with_columns(
        size=pl.len().over("psu", "ssu").clip(1, 2), young=pl.col("x") < 20
    )
    (tmp_path / "people.csv").write_text(
        "sex;young;total\nF;true;300\nF;false;290\nM;true;310\nM;false;280,0\n"
    )
    (tmp_path / "homes.csv").write_text("size,total\n1,130\n2,350\n")
    margins = [
        {"file": "people.csv", "by": ["sex", "young"]},
        {"file": "homes.csv", "by": "size", "per": "ssu"},
    ]
    own = design({"statistic": "mean", "of": "x"}, margins=margins, constant_within="ssu") | {
        "stages": THREE_STAGES[:2]
    }
    file = survboot.weights(people, saved(tmp_path, own), replicates=20).frame
    for name in ("final_weight", "rep_7"):
        homes = file.group_by("psu", "ssu", "size").agg(
            pl.col(name).first(), n=pl.col(name).n_unique()
        )
        assert homes["n"].max() == 1
        assert homes.filter(size=1)[name].sum() == pytest.approx(130)
        assert file.filter(sex="M", young=False)[name].sum() == pytest.approx(280)
    found = survboot.estimate(people, saved(tmp_path, own))
    assert survboot.estimate(people, found.provenance["design"]).rows == found.rows
    assert "sampled separately" in refusal(
        people, saved(tmp_path, own | {"stages": THREE_STAGES, "weight": 1})
    )


def test_a_stage_is_calibrated_and_estimated_on_its_own_units():
    data = DATA.with_columns(budget=pl.col("psu") ** 2 + 3.0, staff=pl.col("psu") + 10.0)
    own = design(
        {"statistic": "total", "of": "budget", "stage": 1},
        {"statistic": "total", "of": "x"},
        totals={"staff": 600},
        stage=1,
    )
    units = data.unique("psu", maintain_order=True)
    alone = design({"statistic": "total", "of": "budget"}, totals={"staff": 600}) | {
        "stages": THREE_STAGES[:1]
    }
    found = survboot.estimate(data, own)
    assert found.replicates[:, 0] == pytest.approx(survboot.estimate(units, alone).replicates[:, 0])
    assert found.rows[1]["estimate"] == pytest.approx(30 * data["x"].sum())
    assert "must be the same" in refusal(
        data, own | {"estimates": {"statistic": "total", "of": "x", "stage": 1}}
    )


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (
            {"totals": {"sex": {"F": 5, "M": 5}, "area": {1: 5, 2: 5, 3: 5}}},
            "`sex` adds up to 10; `area` adds up to 15",
        ),
        ({"totals": {"sex": {"F": 5, "M": 5, "X": 1}}}, "total for `X`, but no such row"),
        ({"totals": {"sex": {"F": 5}}}, "the sample has `M`"),
        ({"totals": {"sex": {"F": 50, "M": 7000}}, "bounds": [0.5, 2]}, "`sex` F: residual +"),
        ({"totals": {"x": -5}, "method": "raking"}, "cannot meet the totals"),
        ({"totals": {"y": 5}}, "`y` is missing"),
    ],
)
def test_faults_are_named(step, words):
    assert words in refusal(DATA, design({"statistic": "mean", "of": "x"}, **step))


@pytest.mark.parametrize("method", ["linear", "raking", "logit"])
def test_a_replicate_fails_only_where_no_weights_within_the_bounds_exist(method):
    file = survboot.weights(SCHOOLS, example("schools"), replicates=150).frame
    x = np.array([*(file["type"] == kind for kind in "EHM"), file["score_1999"] / 600])
    totals = [4421, 755, 1018, 3914069 / 600]
    solved = [
        linprog(0 * w, A_eq=x * w, b_eq=totals, bounds=(0.3, 3.5)) for w in weight_matrix(file)[1:]
    ]
    found = survboot.estimate(SCHOOLS, schools(method=method, bounds=[0.3, 3.5]), replicates=150)
    assert np.isfinite(found.replicates[:, 0]).tolist() == [own.success for own in solved]


def test_failed_replicates_are_counted_and_too_many_stop_the_run():
    own = schools(method="raking", bounds=[0.3, 3.5])
    found = survboot.estimate(SCHOOLS, own)
    failed = found.rows[0]["failed_replicates"]
    assert 0 < failed == np.isnan(found.replicates).sum()
    assert found.rows[0]["variance"] == pytest.approx(np.nanvar(found.replicates, ddof=1))
    assert "failed_replicates" in found.rows[0]["flags"]
    file = survboot.weights(SCHOOLS, own)
    assert file.frame.columns[-1] == f"rep_{500 - failed}"
    assert "failed_replicates" in codes(file)
    tight = schools(method="raking", bounds=[0.7, 1.8])
    undamped = tight | {"variance": tight.get("variance", {}) | {"rho": 0}}
    assert "over 10%" in refusal(SCHOOLS, undamped)


@pytest.mark.parametrize("method", ["linear", "raking"])
@pytest.mark.parametrize("scale", [1e-6, 1e8])
def test_totals_far_from_the_starting_weights_are_met(method, scale):
    totals = {
        "sex": {"F": 4 * scale, "M": 6 * scale},
        "answered": {True: 7 * scale, False: 3 * scale},
    }
    own = design(method=method, totals=totals) | {"stages": [{}], "weight": 1}
    weights = weight_matrix(survboot.weights(DATA, own, replicates=50).frame)
    assert weights @ DATA["answered"].to_numpy() == pytest.approx([7 * scale] * 51, rel=1e-9)
