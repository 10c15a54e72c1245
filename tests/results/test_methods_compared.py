"""`compare --methods`."""

import html
import io
import re
import zipfile

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, call, codes, opened, saved, synthetic

import survboot
from survboot.parallel.runner import Runner
from survboot.replication.rescaled import Rescaled
from survboot.results import agreement
from survboot.results.methods_compared import compare_methods

DATA = synthetic(shape=(8, 3, 6))
TOTAL = {"statistic": "total", "of": "x"}
# Which rows lie in the upper half jumps with the weights, so their mean has no derivative.
HALVES = {"half": {"groups": 2, "of": "x"}}
JUMPING = {"statistic": "mean", "of": "w", "where": "half = 2"}


def design(estimates, variance=(), **keys):
    settings = {"replicates": 50, **dict(variance)}
    return {"stages": THREE_STAGES, "estimates": estimates, "variance": settings} | keys


def compared(keys, data=DATA):
    return compare_methods(opened(data, keys), Runner(1))


@pytest.fixture
def run(tmp_path):
    def run(keys, *options, data=DATA):
        data.write_csv(tmp_path / "data.csv")
        arguments = (tmp_path / "data.csv", "-d", saved(tmp_path, keys), "--methods")
        return call("compare", *arguments, *options)

    return run


@pytest.mark.parametrize("method", ["rescaled", "rao-wu", "jackknife", "linearised"])
def test_each_side_is_what_estimate_gives(method):
    requests = [JUMPING, TOTAL | {"by": "sex"}, {"statistic": "median", "of": "x"}]

    def under(method):
        return design(requests, {"method": method}, derive=HALVES)

    scheme = "rescaled" if method == "linearised" else method
    expected = [{"variant": scheme} | row for row in survboot.estimate(DATA, under(scheme)).rows]
    for row in survboot.estimate(DATA, under("linearised")).rows:
        if row["method"] == "linearised":
            expected.append({"variant": "linearised"} | row)
    results = compared(under(method))
    assert len(results.rows) == 7
    for row, alone in zip(results.rows, expected, strict=True):
        for key, value in alone.items():
            assert row[key] == (pytest.approx(value) if isinstance(value, float) else value)
    for by_scheme, linearised in results.pairs:
        assert (linearised is None) == (by_scheme["variable"] == "w")
        if linearised:
            assert linearised["se_ratio"] == linearised["se"] / by_scheme["se"]
    assert codes(results).count("not_linearised") == 1
    assert results.provenance["design"]["variance"]["method"] == method


def test_the_replicates_are_drawn_once(monkeypatch):
    drawn = []
    draw = Rescaled.draw
    monkeypatch.setattr(Rescaled, "draw", lambda self, span: drawn.extend(span) or draw(self, span))
    compared(design([JUMPING, TOTAL], derive=HALVES))
    assert sorted(drawn) == list(range(50))


@pytest.mark.parametrize(
    "variance", [{}, {"replicates": 10}, {"method": "jackknife", "replicates": 20}]
)
def test_chance_alone_marks_nothing_among_many_totals(variance):
    """A total's replicate variance is unbiased for the linearised one, so all else is chance."""
    random = np.random.default_rng(0)
    data = pl.DataFrame({"x": random.lognormal(size=6000), "area": np.arange(6000) % 1000})
    keys = design([TOTAL | {"by": "area"}], variance, stages=[{"fraction": 0.01}])
    linearised = [pair.linearised for pair in compared(keys, data).pairs]
    assert sum(abs(row["se_ratio"] - 1) > 0.1 for row in linearised) > 100
    assert {row["agreement"] for row in linearised} == {"agrees"}


def test_the_limits_are_those_of_chi_square():
    """With 50 df, the quantiles at 0.005 and 0.995 are 27.991 and 79.490."""
    (lower,), (upper,) = agreement.limits_of_chance(np.array([0.1]))
    assert (lower, upper) == pytest.approx((np.sqrt(50 / 79.490), np.sqrt(50 / 27.991)), rel=1e-4)


# The jackknife leaves out the later stages, which hold all the variance of a total of `flat`.
FLAT = DATA.with_columns(flat=pl.col("u") - pl.col("u").mean().over("psu") + pl.col("psu") / 50)
BY_JACKKNIFE = design(
    [TOTAL | {"of": "psu"}, TOTAL | {"of": ["u", "flat"]}, JUMPING],
    {"method": "jackknife"},
    derive=HALVES,
)


def test_a_scheme_without_chance_has_fixed_limits():
    of_psu, _, of_flat, _ = (pair.linearised for pair in compared(BY_JACKKNIFE, FLAT).pairs)
    assert (of_psu["se_ratio"], of_psu["agreement"]) == (pytest.approx(1), "agrees")
    assert (of_flat["se_ratio_upper"], of_flat["agreement"]) == (1.05, "differs")


def test_those_that_differ_come_first(run, tmp_path):
    page, book = tmp_path / "report.html", tmp_path / "report.xlsx"
    on_terminal = run(BY_JACKKNIFE, "--format", "table", "--report", page, data=FLAT).out
    assert run(BY_JACKKNIFE, "--report", book, data=FLAT).status == 0
    with zipfile.ZipFile(book) as files:
        assert "Side by side" in files.read("xl/workbook.xml").decode()
        in_sheet = files.read("xl/worksheets/sheet1.xml").decode()
    on_page = html.unescape(page.read_text().split('<h2 id="side-by-side">')[1])
    order = ["total of flat", "SEs that agree", "total of psu", "Not compared", "no derivative"]
    for text in (on_terminal, on_page, in_sheet):
        assert re.search(".*".join(["differ by more than 5%", *order]), text, re.S)
    assert "The two methods differ on the SE of" in page.read_text()
    assert "also linearised (Demnati and Rao 2004)" in on_page


def test_csv_and_json_hold_the_same_rows(run):
    keys = design([TOTAL | {"by": "sex"}])
    rows = run(keys, "--format", "json").json()["estimates"]
    frame = pl.read_csv(io.StringIO(run(keys).out))
    assert frame["method"].to_list() == ["rescaled"] * 2 + ["linearised"] * 2
    assert frame["agreement"].to_list() == [row["agreement"] for row in rows]
    assert frame.columns[-4:] == ["se_ratio", "se_ratio_lower", "se_ratio_upper", "agreement"]


def test_two_zeros_agree_and_a_test_is_not_judged(run):
    margins = {"by": "sex", "rows": [{"sex": "F", "total": 7000}, {"sex": "M", "total": 7400}]}
    requests = [
        {"statistic": "count", "of": "sex"},
        {"statistic": "independence", "of": "sex", "with": "answered"},
    ]
    keys = design(requests, weighting={"step": "calibrate", "margins": margins, "method": "raking"})
    linearised = [pair.linearised for pair in compared(keys).pairs]
    assert [row["agreement"] for row in linearised] == ["agrees", "agrees", None]
    assert {row["se_ratio"] for row in linearised} == {None}
    assert "linearised F = " in run(keys, "--format", "table").out


def test_a_suppressed_result_shows_no_figure(run):
    keys = design([TOTAL | {"by": "area"}], publish={"min_n": 30, "suppress": True})
    by_scheme, linearised = compared(keys).pairs[-1]
    assert by_scheme["quality"] == linearised["quality"] == "suppress"
    assert linearised["se"] is linearised["se_ratio"] is None
    assert run(keys, "--format", "table").status == 0


def test_a_row_that_damping_linearises_confirms_nothing():
    (pair,) = compared(design([{"statistic": "poverty-gap", "of": "x"}], {"rho": 0.8})).pairs
    assert pair.by_scheme["method"] == "linearised"
    assert pair.linearised["agreement"] is None


def test_refusals_and_their_remedies(run):
    keys = design([JUMPING], derive=HALVES)
    ran = run(keys)
    assert ran.status == 2 and "nothing to compare: derive.half" in ran.err
    assert run(keys | {"estimates": [JUMPING, TOTAL]}).status == 0

    keys = design([TOTAL], {"variant": "mod1"})
    assert "Add `--variant reweighted`" in run(keys).err
    assert run(keys, "--variant", "reweighted").status == 0

    file = survboot.weights(DATA, design([])).frame
    supplied = {"columns": "rep_*", "type": "bootstrap"}
    keys = {"weight": "final_weight", "replicate_weights": supplied, "estimates": TOTAL}
    assert "Give `stages` in their place" in run(keys, data=file).err
