"""A calibration's `where` and `variance`, and a margin's `of` and `where`."""

import numpy as np
import polars as pl
import pytest
from firms import (
    design,
    listed,
    ratio_step,
    ratio_weights,
    register,
    sample_of,
    weights,
    weights_before,
)
from scipy.optimize import root
from scipy.special import expit
from support import THREE_STAGES, call, codes, column, opened, r, saved, synthetic

import survboot

FRAME = register()
DATA = sample_of(FRAME)
VAT, STAFF = DATA["vat"].to_numpy(), DATA["staff"].to_numpy()
LOW, HIGH = 0.3, 3
METHODS = {"linear": {}, "raking": {}, "logit": {"bounds": [LOW, HIGH]}}
RATE = (HIGH - LOW) / ((1 - LOW) * (HIGH - 1))
G = {
    "linear": lambda u: 1 + u,
    "raking": np.exp,
    "logit": lambda u: LOW + (HIGH - LOW) * expit(RATE * u + np.log((1 - LOW) / (HIGH - 1))),
}


def indicators(frame, name):
    return frame[name].to_dummies().to_numpy().astype(float)


def slowly_calibrated(w, x, v, totals, g):
    """Solve all the equations at once, by a general root finder."""
    z = x / v[:, None]
    z = z / np.abs(z).max(axis=0)
    solved = root(lambda each: (w * g(z @ each)) @ x / totals - 1, np.zeros(len(totals)), tol=1e-13)
    assert np.abs(solved.fun).max() < 1e-11
    return w * g(z @ solved.x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scheme", ["rescaled", "rao-wu", "jackknife"])
def test_the_ratio_estimator_by_cell_has_its_closed_form(method, scheme):
    variance = {"method": scheme} | ({} if scheme == "jackknife" else {"replicates": 9, "rho": 0.3})
    own = design(ratio_step(FRAME, method=method, **METHODS[method]), variance=variance)
    expected = ratio_weights(weights_before(DATA, own), DATA, FRAME)
    assert weights(DATA, own) == pytest.approx(expected, rel=1e-9)
    found = survboot.estimate(DATA, own)
    totals = np.append(found.rows[0]["estimate"], found.replicates)
    assert totals == pytest.approx(expected @ DATA["turnover"].to_numpy(), rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("weight_bounds", [None, [3.6, 6.4]])
def test_all_keys_together_match_a_slow_solution(method, weight_bounds):
    """The step leaves out cell 0, and the second margin counts only the firms with more staff."""
    inside = FRAME.filter(pl.col("cell") > 0)
    staffed = inside.filter(pl.col("staff") > 9)
    margins = [
        {"by": "cell", "of": "vat", "rows": listed(inside, ["cell"], "vat")},
        {"by": "region", "where": "staff > 9", "rows": listed(staffed, ["region"])},
    ]
    step = ratio_step(FRAME, method=method, where="cell > 0", margins=margins, **METHODS[method])
    own = design(step | {"weight_bounds": weight_bounds}, variance={"replicates": 5, "rho": 0.8})
    before, after = weights_before(DATA, own), weights(DATA, own)

    rows = DATA["cell"].to_numpy() > 0
    by_cell = indicators(DATA, "cell")[:, 1:] * VAT[:, None]
    x = np.hstack([by_cell, indicators(DATA, "region") * (STAFF > 9)[:, None]])[rows]
    totals = np.array([row["total"] for margin in margins for row in margin["rows"]])
    limits = np.array(weight_bounds or [-np.inf, np.inf])[:, None] / before[0, rows]

    def g(u):
        return np.clip(G[method](u), *limits)

    assert len(after) == 6
    assert (after[:, ~rows] == before[:, ~rows]).all()
    assert np.isclose(after[0], 6.4).any() == bool(weight_bounds)
    for old, new in zip(before[:, rows], after[:, rows]):
        assert new == pytest.approx(slowly_calibrated(old, x, VAT[rows], totals, g), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "bounds"),
    [("linear", None), ("linear", [0.5, 1.8]), ("raking", None), ("logit", [LOW, HIGH])],
)
@pytest.mark.parametrize("variance", [None, "vat"])
def test_the_weights_are_those_of_r(method, bounds, variance, tmp_path):
    """Each cell has a count and a total of `vat`, and is a part of its own."""
    counts, sums = listed(FRAME, ["cell"]), listed(FRAME, ["cell"], "vat")
    margins = [{"by": "cell", "rows": counts}, {"by": "cell", "of": "vat", "rows": sums}]
    step = ratio_step(FRAME, method=method, bounds=bounds, variance=variance, margins=margins)
    own = design(step, variance={"replicates": 5, "rho": 0.8})
    survboot.weights(DATA, own | {"weighting": []}).frame.write_csv(tmp_path / "w.csv")
    theirs = r(
        f"""x <- read.csv("w.csv")
        x$cell <- factor(x$cell)
        totals <- c({", ".join(repr(row["total"]) for row in counts + sums)})
        one <- function(name) unname(weights(calibrate(
          svydesign(~1, weights = x[[name]], data = x), ~0 + cell + cell:vat, totals,
          calfun = "{method}", bounds = c({str(bounds)[1:-1] if bounds else "-Inf, Inf"}),
          variance = {"x$vat" if variance else "NULL"}, epsilon = 1e-12, maxit = 200)))
        give(weights = lapply(c("final_weight", paste0("rep_", 1:5)), one))""",
        tmp_path,
    )["weights"]
    after = weights(DATA, own)
    assert after == pytest.approx(np.array(theirs), rel=1e-8)
    if bounds and method == "linear":
        assert np.isin((after / weights_before(DATA, own)).round(9), bounds).any()


def test_a_household_takes_the_means_of_x_and_v_and_counts_once():
    people = synthetic(shape=(10, 6, 3)).with_columns(
        rent=10.0 + pl.col("psu") + pl.col("ssu"), house=6 * pl.col("psu") + pl.col("ssu")
    )
    adult = (people["x"] > 15).to_numpy()
    margins = [
        {"of": "rent", "per": "ssu", "where": "x > 15", "rows": [{"total": 8000}]},
        {"where": "x > 15", "rows": [{"total": 1000}]},
    ]
    step = {"step": "calibrate", "margins": margins, "variance": "x", "constant_within": "ssu"}
    own = design(step | {"where": "psu > 0"}, stages=THREE_STAGES[:2], weight=None, estimates=[])
    before, after = weights_before(people, own), weights(people, own)

    def by_house(values):
        return np.asarray(values).reshape(-1, 3).sum(axis=1)[6:]

    x = np.column_stack([by_house(people["rent"]) / 3 * (by_house(adult) > 0), by_house(adult)])
    for old, new in zip(before, after):
        expected = slowly_calibrated(
            old[18::3], x, by_house(people["x"]), np.array([8000, 1000]), G["linear"]
        )
        assert new == pytest.approx(np.append(old[:18], np.repeat(expected, 3)), rel=1e-8)


def test_two_steps_on_different_rows_equal_one_step_on_all():
    def part(condition):
        rows = FRAME.filter(pl.sql_expr(condition))
        return ratio_step(rows, where=condition)

    data = DATA.with_columns(answered=pl.col("firm") % 7 > 0)
    nonresponse = {"step": "nonresponse", "response": "answered"}
    in_turn = design(nonresponse, part("cell < 2"), part("cell >= 2"))
    at_once = design(nonresponse, ratio_step(FRAME))
    assert weights(data, in_turn) == pytest.approx(weights(data, at_once), rel=1e-9)
    assert "margins_missed" not in codes(survboot.estimate(data, in_turn))


def test_the_rows_that_are_left_out_need_no_values():
    inside = pl.col("cell") > 0
    step = ratio_step(FRAME.filter(inside), where="cell > 0", weight_bounds=[0, "cap"])
    complete = DATA.with_columns(cap=50)
    with_gaps = complete.with_columns(pl.when(inside).then(pl.col("vat", "cap")))
    assert (weights(with_gaps, design(step)) == weights(complete, design(step))).all()


def test_the_units_of_a_stage_take_the_keys():
    data = synthetic().with_columns(budget=pl.col("psu") ** 2 + 3.0, staff=pl.col("psu") + 10.0)
    step = {"step": "calibrate", "stage": 1, "variance": "staff", "where": "staff > 10"}
    step["margins"] = {"of": "staff", "rows": [{"total": 600}]}
    request = {"statistic": "total", "of": "budget", "stage": 1}
    found = survboot.estimate(data, design(step, stages=THREE_STAGES, estimates=request))
    psu = np.arange(1, 10)
    expected = 4 * 3 + 600 * (psu**2 + 3).sum() / (psu + 10).sum()
    assert found.rows[0]["estimate"] == pytest.approx(expected)


def test_supplied_replicate_weights_are_calibrated_in_the_same_way():
    file = survboot.weights(DATA, design()).frame
    supplied = {"columns": "rep_*", "type": "bootstrap"}
    own = design(ratio_step(FRAME), stages=[], replicate_weights=supplied, variance={})
    expected = survboot.estimate(DATA, design(ratio_step(FRAME))).replicates
    assert survboot.estimate(file, own).replicates == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("method", ["ratio", "hot-deck", "normal"])
def test_imputation_follows_the_calibrated_weights(method):
    """A variable that the margins fix has no variance, and the imputed one keeps a sound one."""
    data = DATA.with_columns(pl.when(pl.col("firm") % 4 > 0).then("turnover"))
    rule = {"method": method} | ({} if method == "hot-deck" else {"predictors": "vat"})
    requests = [{"statistic": "total", "of": name} for name in ("vat", "turnover")]
    own = design(ratio_step(FRAME), impute={"turnover": rule}, estimates=requests)
    found = survboot.estimate(data, own, replicates=60)
    errors = column(found, "estimate") - [FRAME["vat"].sum(), FRAME["turnover"].sum()]
    assert abs(errors[0]) + found.rows[0]["se"] < 1e-6
    assert abs(errors[1]) < 4 * found.rows[1]["se"]


def test_residuals_are_those_of_the_ratio_model():
    inside = FRAME.filter(pl.col("cell") > 0)
    weighting = opened(DATA, design(ratio_step(inside, where="cell > 0"))).fitted.weighting
    y, w, cell = DATA["turnover"].to_numpy(), weighting.weights, DATA["cell"].to_numpy()
    slopes = np.bincount(cell, w * y) / np.bincount(cell, w * VAT)
    expected = np.where(cell > 0, y - slopes[cell] * VAT, y)
    assert weighting.steps[0].residuals(y, w) == pytest.approx(expected)


def test_the_keys_show_in_check_and_in_the_methods_paragraph(tmp_path):
    own = saved(tmp_path, design(ratio_step(FRAME.filter(pl.col("cell") > 0), where="cell > 0")))
    DATA.write_csv(data := tmp_path / "data.csv")
    (step,) = call("check", data, "-d", own, "--format", "json").json()["design"]["weighting"]
    assert (step["calibrated_rows"], step["parts"]) == (130, 5)
    first = step["margins"][0]
    assert (first["margin"], first["level"], first["rows"]) == ("vat by cell", "1", 24)
    assert first["before"] == pytest.approx(
        DATA.filter(cell=1).select(pl.col("w").dot("vat")).item()
    )
    assert first["after"] == pytest.approx(first["target"])
    assert call("estimate", data, "-d", own, "--report", tmp_path / "r.html").status == 0
    words = "model variance proportional to vat, in the rows where cell &gt; 0"
    assert words in (tmp_path / "r.html").read_text()
