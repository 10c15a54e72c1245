"""Each row says how it was made, and the architecture page leads from there to the code."""

import inspect
import re
from pathlib import Path

import polars as pl
import pytest
from support import ROOT, THREE_STAGES, call, saved, synthetic

import survboot
from survboot.variance.choice import ESTIMATORS
from survboot.variance.wording import meaning_of_estimator

DATA = synthetic()
REGRESSION = {"y": {"method": "regression", "predictors": "x"}}
HOT_DECK = {"y": {"method": "hot-deck"}}


def origins(impute, estimates, data=DATA, **keys):
    design = {
        "stages": THREE_STAGES,
        "impute": impute,
        "derive": {"twice": "2 * y"},
        "variance": {"replicates": 8},
        "estimates": estimates,
    }
    rows = survboot.estimate(data, design | keys).rows
    return [(row["method"], row["estimator"]) for row in rows]


@pytest.mark.parametrize(
    ("impute", "statistic", "variable", "estimator"),
    [
        (REGRESSION, "mean", "x", "plain"),
        (REGRESSION, "mean", "y", "adjusted"),
        (REGRESSION, "median", "y", "adjusted"),
        (HOT_DECK, "mean", "y", "adjusted"),
        (HOT_DECK, "median", "y", "donor-weights"),
        (REGRESSION, "mean", "twice", "reimputed"),
        (HOT_DECK, "mean", "twice", "reimputed-twice"),
        ({"y": {"method": "random-regression"}}, "gini", "y", "reimputed-twice"),
        ({"y": {"method": "normal"}}, "mean", "y", "multiple"),
        ({"y": {"method": "normal"}}, "mean", "x", "plain"),
    ],
)
def test_the_estimator_of_a_row(impute, statistic, variable, estimator):
    assert origins(impute, {"statistic": statistic, "of": variable}) == [("rescaled", estimator)]


def test_the_naive_variant_is_plain_and_the_method_is_the_scheme():
    variance = {"method": "rao-wu", "variant": "naive", "replicates": 8}
    found = origins(HOT_DECK, {"statistic": "mean", "of": "y"}, variance=variance)
    assert found == [("rao-wu", "plain")]


def test_a_formula_has_the_estimator_that_made_its_variance():
    estimates = [
        {"name": "a", "statistic": "mean", "of": "x"},
        {"name": "b", "statistic": "mean", "of": "y"},
        {"name": "c", "statistic": "median", "of": "y"},
        {"name": "d", "statistic": "mean", "of": "twice"},
        *({"name": f"f{n}", "formula": text} for n, text in enumerate(["a/b", "b/c", "c/d"])),
    ]
    found = [estimator for _, estimator in origins(HOT_DECK, estimates)]
    assert found[4:] == ["adjusted", "donor-weights", "reimputed-twice"]


def test_supplied_weights_and_implicates():
    weights = survboot.weights(DATA, {"stages": THREE_STAGES}, replicates=8).frame
    stacked = pl.concat([weights.with_columns(m=m, x=pl.col("x") + m) for m in (1, 2)])
    design = {
        "weight": "final_weight",
        "replicate_weights": {"columns": "rep_*", "type": "bootstrap"},
        "implicates": {"column": "m"},
        "estimates": {"statistic": "mean", "of": "x"},
    }
    (row,) = survboot.estimate(stacked, design).rows
    assert (row["method"], row["estimator"]) == ("supplied", "implicates")


def test_they_follow_the_released_columns_and_stand_in_the_reports(tmp_path):
    from python_calamine import CalamineWorkbook

    DATA.write_csv(data := tmp_path / "data.csv")
    requests = [
        {"statistic": "mean", "of": "y"},
        {"statistic": "median", "of": "y", "by": ["sex", "area"]},
    ]
    design = saved(tmp_path, {"stages": THREE_STAGES, "impute": HOT_DECK, "estimates": requests})
    for report in ("r.html", "r.xlsx"):
        ran = call("estimate", data, "-d", design, "--replicates", 8, "--report", tmp_path / report)
    assert ",quality,method,estimator," in ran.out.splitlines()[0]

    page = (tmp_path / "r.html").read_text()
    lines = [
        "Method: rescaled. Estimator: adjusted.",
        "Method: rescaled. Estimator: donor-weights.",
    ]
    linked = re.findall(r'origin">(.*?) <a href="#columns"', page)
    assert [re.sub("<.*?>", "", line) for line in linked] == lines
    assert "the Rao–Shao adjustment" in page
    book = CalamineWorkbook.from_path(tmp_path / "r.xlsx")
    listing, cross_table, _ = (book.get_sheet_by_name(n).to_python() for n in book.sheet_names)
    origin = dict(zip(*listing[-2:]))
    assert (origin["Method"], origin["Estimator"]) == ("rescaled", "adjusted")
    assert cross_table[-1][0] == lines[1]


@pytest.mark.parametrize("kind", ESTIMATORS, ids=lambda kind: kind.__name__)
def test_the_architecture_leads_from_each_estimator_to_its_file(kind):
    page = (ROOT / "docs" / "reference" / "architecture.md").read_text()
    (line,) = re.findall(rf"^\| `{kind.name}` \|.*", page, re.MULTILINE)
    linked = [
        (ROOT / "docs" / "reference" / target).resolve()
        for target in re.findall(r"\]\((.*?)\)", line)
    ]
    file = Path(inspect.getfile(kind)).resolve()
    assert file in linked or file.parent in linked
    assert meaning_of_estimator(kind.name)
