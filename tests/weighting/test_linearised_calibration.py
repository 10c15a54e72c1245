"""Linearised SEs after a calibration, against R's `survey` and against what must be 0."""

import numpy as np
import polars as pl
import pytest
from linearised import task_of
from support import THREE_STAGES, column, r, synthetic

import survboot

DATA = synthetic(shape=(12, 4, 6)).with_columns(
    v=pl.col("x") + 9 * pl.col("u") ** 2, stratum=pl.col("psu") % 2, kind=pl.col("ssu") % 3
)
SEX = {"F": 7500, "M": 7100}
AREA = {1: 8600, 2: 5200, 3: 800}
X = 310_000
ESTIMATES = [
    {"statistic": "total", "of": "v"},
    {"statistic": "mean", "of": "v"},
    {"statistic": "ratio", "of": "u", "over": "v"},
    {"statistic": "total", "of": "v", "by": "kind"},
    {"statistic": "mean", "of": "v", "by": "kind"},
    {"statistic": "ratio", "of": "u", "over": "v", "by": "kind"},
]
MARGINS = {"totals": {"sex": SEX, "area": AREA, "x": X}}
IN_R = "~ sex + factor(area) + x, c(14600, 7100, 5200, 800, 310000)"
# Each has the step's keys, and the same calibration in R.
CALIBRATIONS = {
    "regression": (MARGINS, f"calibrate(d, {IN_R})"),
    "variance": (MARGINS | {"variance": "x"}, f"calibrate(d, {IN_R}, variance = x$x)"),
    "ratio": ({"totals": {"x": X}, "variance": "x"}, f"calibrate(d, ~ x - 1, {X}, variance = 1)"),
    "post-strata": (
        {"totals": {"area": AREA}},
        "postStratify(d, ~ area, data.frame(area = 1:3, Freq = c(8600, 5200, 800)))",
    ),
}


def design(step, stages=3, estimates=ESTIMATES):
    first, *later = THREE_STAGES[:stages]
    return {
        "stages": [first | {"strata": "stratum"}, *later],
        "weight": "w",
        "weighting": {"step": "calibrate", "method": "linear"} | step,
        "estimates": estimates,
        "variance": {"method": "linearised"},
    }


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    DATA.write_csv(folder / "x.csv")
    calls = ", ".join(f"`{name}` = ses({call})" for name, (_, call) in CALIBRATIONS.items())
    code = f"""
        x <- read.csv("x.csv", colClasses = c(sex = "character"))
        ses <- function(d) unname(c(
          SE(svytotal(~v, d)), SE(svymean(~v, d)), SE(svyratio(~u, ~v, d)),
          SE(svyby(~v, ~kind, d, svytotal)), SE(svyby(~v, ~kind, d, svymean)),
          SE(svyby(~u, ~kind, d, svyratio, denominator = ~v))))
        at_depth <- function(k) {{
          d <- svydesign(reformulate(c("psu", "ssu", "person")[1:k]), strata = ~stratum,
                         fpc = reformulate(c("N1", "N2", "N3")[1:k]), weights = ~w, data = x,
                         nest = TRUE)
          list({calls})
        }}
        give(one = at_depth(1), two = at_depth(2), three = at_depth(3))
    """
    return dict(enumerate(r(code, folder).values(), 1))


@pytest.mark.slow
@pytest.mark.parametrize("stages", [1, 2, 3])
@pytest.mark.parametrize("name", CALIBRATIONS)
def test_the_ses_equal_those_of_r(from_r, name, stages):
    results = survboot.estimate(DATA, design(CALIBRATIONS[name][0], stages))
    assert {row["method"] for row in results.rows} == {"linearised"}
    assert column(results, "se") == pytest.approx(from_r[stages][name], rel=1e-8)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"method": "raking", "variance": "v"},
        {"method": "logit", "bounds": [0.5, 1.6]},
        {"bounds": [0.7, 1.4]},
        {"weight_bounds": [35, 68]},
    ],
    ids=str,
)
def test_a_calibrated_total_has_no_variance(keys):
    estimates = [
        {"statistic": "total", "of": ["v", "x"]},
        {"statistic": "mean", "of": "x"},
        {"statistic": "count", "of": ["sex", "area"]},
    ]
    results = survboot.estimate(DATA, design(MARGINS | keys, estimates=estimates))
    of_another, *of_calibrated = column(results, "se") / column(results, "estimate")
    assert of_another > 1e-3
    assert max(of_calibrated) < 1e-12
    assert not any(row["flags"] for row in results.rows[1:])


def test_thousands_of_parts_stay_sparse_and_have_the_closed_form():
    random = np.random.default_rng(0)
    cells = 2000
    cell = np.arange(3 * cells) // 3
    x = random.gamma(4, 1, len(cell))
    y = x + random.normal(size=len(cell))
    data = pl.DataFrame({"cell": cell, "x": x, "y": y})
    rows = [{"cell": each, "total": 120} for each in range(cells)]
    margin = {"by": "cell", "of": "x", "rows": rows}
    own = {
        "stages": [{"strata": "cell", "population": 30}],
        "weighting": {"step": "calibrate", "variance": "x", "margins": margin},
        "estimates": {"statistic": "total", "of": "y", "by": "cell"},
        "variance": {"method": "linearised"},
    }
    residuals = y - x * (np.bincount(cell, y) / np.bincount(cell, x))[cell]
    expected = 0.9 * 3 / 2 * (120 / np.bincount(cell, x)) ** 2 * np.bincount(cell, residuals**2)
    assert column(survboot.estimate(data, own), "variance") == pytest.approx(expected, rel=1e-8)

    derivatives = task_of(data, own).survey.weighting.derivatives()
    assert max(partial.size for each in derivatives for partial in each.by.values()) == len(cell)
