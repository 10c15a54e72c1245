"""The share of its variance that a linearised row lacks, and the warning of it."""

import numpy as np
import polars as pl
import pytest
from linearised import task_of
from support import codes

import survboot
from survboot.variance.linearised.shortfall import Shortfalls

ROWS = 600
ROW = np.arange(ROWS)
RANDOM = np.random.default_rng(0)
DATA = pl.DataFrame(
    {
        "y": 10 + RANDOM.normal(size=ROWS),
        "x": np.where(ROW == 599, 700, RANDOM.uniform(1, 2, ROWS)),
        "one": np.ones(ROWS),
        "psu": ROW // 20,
        "size": np.select([ROW < 5, ROW < 20, ROW < 100], ["a", "b", "c"], "d"),  # 5, 15, 80, 500
        "five": ROW // 5,
        "thirty": ROW // 30,
        "across": ROW % 40,
        "answered": ROW % 5 < 2,
    }
)
BY_SIZE = {"step": "calibrate", "totals": {"size": {"a": 50, "b": 150, "c": 800, "d": 5000}}}
TOTAL = {"statistic": "total", "of": "y"}
MEAN = {"statistic": "mean", "of": "y"}


def design(estimates, *steps, stage=None):
    return {
        "stages": [stage or {}],
        "weight": 10,
        "weighting": list(steps),
        "estimates": estimates,
        "variance": {"method": "linearised"},
    }


def post_strata(name):
    counts = DATA.group_by(name).len().rows()
    return {"step": "calibrate", "totals": {name: {level: 10 * rows for level, rows in counts}}}


def flags(own, data=DATA):
    results = survboot.estimate(data, own)
    marks = ["thin_linearisation" in row["flags"] for row in results.rows]
    assert ("thin_linearisation" in codes(results)) == any(marks)
    return marks


def shortfalls(own):
    task = task_of(DATA, own)
    return Shortfalls(task.survey, None).of_domains(task.tabulation.estimands[0])


def lacking(m, n=ROWS):
    """The share that a mean of m units out of n lacks."""
    return (1 / np.array(m) - 1 / n) * n / (n - 1)


@pytest.mark.parametrize("stage", [{}, {"population": 6000}], ids=str)
def test_a_mean_and_a_post_stratum_of_m_rows_lack_one_in_m(stage):
    expected = pytest.approx(lacking([5, 15, 80, 500]))
    assert shortfalls(design(MEAN | {"by": "size"}, stage=stage)) == expected
    assert shortfalls(design(TOTAL | {"by": "size"}, BY_SIZE, stage=stage)) == expected


def test_it_is_psus_that_count():
    own = design(TOTAL, {"step": "calibrate", "totals": {"one": 6000}}, stage={"id": "psu"})
    assert shortfalls(own) == pytest.approx([0], abs=1e-12)
    data = DATA.with_columns(region=pl.col("psu") // 5)
    step = {"step": "calibrate", "totals": {"region": dict.fromkeys(range(6), 1000)}}
    assert flags(design(TOTAL, step, stage={"id": "psu"}), data) == [True]
    assert flags(design(TOTAL, step), data) == [False]
    assert flags(design(MEAN | {"where": "psu < 5"}, stage={"id": "psu"})) == [True]
    assert flags(design(MEAN | {"where": "across < 5"}, stage={"id": "psu"})) == [False]


def test_crossed_margins_lack_one_in_n_for_each_free_column():
    totals = post_strata("thirty")["totals"] | post_strata("across")["totals"]
    own = design(TOTAL | {"of": "one"}, {"step": "calibrate", "totals": totals})
    x = np.hstack([np.eye(20)[ROW // 30], np.eye(40)[ROW % 40]])
    assert shortfalls(own) == pytest.approx([(np.linalg.matrix_rank(x) - 1) / (ROWS - 1)])


@pytest.mark.parametrize(
    "model", [{"classes": "thirty"}, {"predictors": "thirty", "categorical": "thirty"}], ids=str
)
def test_a_response_class_lacks_one_in_r_less_one_in_n(model):
    step = {"step": "nonresponse", "response": "answered"} | model
    assert shortfalls(design(TOTAL, step)) == pytest.approx([(1 / 12 - 1 / 30) * 600 / 599])


def test_only_the_small_domains_and_what_rests_on_them_are_flagged():
    assert flags(design(TOTAL | {"by": "size"})) == [False] * 4
    compared = MEAN | {"by": "size", "baseline": {"size": "d"}}
    assert flags(design(compared)) == [True, False, False, False, True, False, False]
    assert flags(design([TOTAL, TOTAL | {"by": "size"}], BY_SIZE)) == [False, True] + [False] * 3


def test_a_ratio_whose_divisor_lies_in_one_row_is_flagged():
    ratio = {"statistic": "ratio", "of": "y", "over": "x", "where": "size > 'b'", "by": "size"}
    assert flags(design([MEAN | {"where": "size > 'b'", "by": "size"}, ratio])) == [0, 0, 0, 1]


def test_a_regression_needs_more_rows_than_a_mean():
    where = {"where": "thirty = 0"}
    model = {"statistic": "regression", "of": "y", "predictors": "x"} | where
    assert flags(design([MEAN | where, model])) == [False, True, True]


def test_a_domain_that_is_a_post_stratum_counts_once():
    """Domains and post-strata of 15 rows each lack 1/15, and together more only if they cross."""
    data = DATA.with_columns(fifteen=pl.Series(ROW // 15))
    estimates = [MEAN | {"by": "across"}, MEAN | {"by": "fifteen"}]
    assert flags(design(estimates, post_strata("across")), data) == [False] * 40 + [True] * 40


def test_small_cells_do_no_harm_where_they_are_strata():
    assert flags(design(TOTAL, post_strata("five"))) == [True]
    assert flags(design(TOTAL, post_strata("five"), stage={"strata": "five"})) == [False]


def test_each_wave_is_judged_by_its_own_cells():
    later = DATA.with_columns(five=pl.col("thirty"), wave=2)
    data = pl.concat([DATA.with_columns(wave=1), later, later.with_columns(wave=3)])
    step = {"step": "nonresponse", "response": "answered", "classes": "five"}
    own = design([TOTAL, TOTAL | {"change": 1}], step, stage={"id": "unit"})
    data = data.with_columns(unit=pl.int_range(pl.len()).over("wave"))
    assert flags(own | {"waves": {"column": "wave"}}, data) == [True, False, False, True, False]


def test_the_remedy_ends_the_warning():
    own = design(MEAN | {"by": "size"})
    (warning,) = survboot.estimate(DATA, own).warnings
    assert "too small" in warning["message"]
    assert "`method: rescaled` with `rho: 0.3`" in warning["message"]
    assert not any(flags(own | {"variance": {"method": "rescaled", "rho": 0.3, "replicates": 20}}))


def test_thin_imputation_classes_do_not_hide_the_small_domains():
    data = DATA.with_columns(gaps=pl.when("answered").then("y"))
    own = design([TOTAL | {"of": "gaps"}, MEAN | {"by": "size"}])
    own |= {"impute": {"gaps": {"method": "mean", "classes": "five"}}}
    assert codes(survboot.estimate(data, own)).count("thin_linearisation") == 2
