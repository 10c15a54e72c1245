"""The headings of the report's tables, its percentages, and what it explains."""

import html
import re
import zipfile

import pytest
from python_calamine import CalamineWorkbook
from support import THREE_STAGES, call, saved, synthetic

import survboot
from survboot.replication import SCHEMES
from survboot.report.arrangement import tables_by_request
from survboot.report.references import references_cited_in
from survboot.spec.estimate import STATISTIC_NAMES
from survboot.variance.choice import ESTIMATORS
from survboot.variance.wording import meaning_of_estimator, meaning_of_method

DATA = synthetic()
DESIGN = {"stages": THREE_STAGES, "variance": {"replicates": 8}}
POVERTY = {"statistic": "poverty-rate", "of": "x", "by": "sex"}
AWKWARD = "=1+1 <script>&"
IN_WORDS = {
    "total": ({}, "Total of x"),
    "mean": ({"by": ["sex", "area"], "margins": True}, "Mean of x, by sex and area"),
    "proportion": ({"of": "sex", "interval": "wilson"}, "Proportion of sex, with Wilson intervals"),
    "ratio": ({"over": "u"}, "Ratio of x to u"),
    "quantile": ({"at": [0.2, 0.8]}, "Quantiles of x"),
    "median": ({"where": "u > 0", "name": "m"}, "Median of x, where u > 0 (m)"),
    "correlation": ({"with": "u"}, "Correlation of x with u"),
    "covariance": ({"with": "u"}, "Covariance of x with u"),
    "regression": ({"predictors": "u"}, "Linear regression of x on u"),
    "logistic": (
        {"of": "answered", "predictors": "x", "odds_ratios": True},
        "Logistic regression of answered on x: odds ratios",
    ),
    "gini": ({}, "Gini coefficient of x"),
    "poverty-rate": ({"by": "sex"}, "Poverty rate of x, by sex"),
    "poverty-line": ({}, "Poverty line of x"),
    "poverty-gap": ({"line": {"value": 20}}, "Poverty gap of x, with the poverty line at 20"),
    "quintile-share": ({}, "Quintile share ratio of x"),
    "count": ({"of": []}, "Weighted count"),
    "sd": ({}, "Standard deviation of x"),
    "variance": ({}, "Variance of x"),
    "independence": ({"of": "sex", "with": "area"}, "Test of the independence of sex and area"),
    "formula": ({"of": [], "name": "f", "formula": "2 * m"}, "Formula f = 2 * m"),
}


def headings(requests):
    results = survboot.estimate(DATA, DESIGN | {"estimates": requests})
    return [table.title for tables in tables_by_request(results).values() for table in tables]


@pytest.fixture
def report(tmp_path):
    """Return a function that writes a report, and returns its path and the rows of the JSON."""
    DATA.write_csv(data := tmp_path / "data.csv")

    def write(requests, name="r.html", command=("estimate",), **keys):
        design = saved(tmp_path, DESIGN | {"estimates": requests} | keys)
        ran = call(*command, data, "-d", design, "--format", "json", "--report", tmp_path / name)
        return tmp_path / name, ran.json()["estimates"]

    return write


def test_every_statistic_is_headed_in_words():
    assert set(IN_WORDS) == set(STATISTIC_NAMES)
    requests = [{"statistic": name, "of": "x"} | keys for name, (keys, _) in IN_WORDS.items()]
    assert headings(requests) == [words for _, words in IN_WORDS.values()]


def test_a_title_heads_every_table_of_its_request():
    requests = [
        {"statistic": "mean", "of": ["x", "u"], "title": "Means"},
        {"statistic": "regression", "of": "x", "predictors": "u", "tests": "u", "title": "Model"},
        {"statistic": "total", "of": "x", "name": "t"},
        {"name": "f", "formula": "2 * t", "title": 2024},
    ]
    expected = ["Means: x", "Means: u", "Model", "Model: adjusted Wald tests"]
    assert headings(requests) == [*expected, "Total of x (t)", "2024"]


@pytest.mark.parametrize("command", [("estimate",), ("compare",), ("compare", "--methods")])
def test_a_title_stays_text(command, report):
    request = {"statistic": "mean", "of": "y", "title": AWKWARD}
    impute = {"y": {"method": "mean"}}
    page, rows = report([request], command=command, impute=impute)
    assert f"<h3>{html.escape(AWKWARD)}</h3>" in page.read_text()
    assert "<script>" not in page.read_text()
    assert page.read_text().count("data-row=") == len(rows)
    path, _ = report([request], "r.xlsx", command, impute=impute)
    book = CalamineWorkbook.from_path(path)
    assert AWKWARD in [line[0] for line in book.get_sheet_by_name(book.sheet_names[-2]).to_python()]
    with zipfile.ZipFile(path) as parts:
        assert not any(b"<f>" in parts.read(name) for name in parts.namelist())


def test_a_title_changes_no_row():
    plain, titled = (
        survboot.estimate(DATA, DESIGN | {"estimates": [POVERTY | keys]})
        for keys in ({}, {"title": "Poor"})
    )
    assert titled.rows == plain.rows
    assert titled.provenance["design"]["estimates"][0]["title"] == "Poor"


@pytest.mark.parametrize(("form", "factor"), [("difference", 100), ("ratio", 1), ("percent", 1)])
def test_shares_are_percentages_and_only_their_differences_are_points(form, factor, report):
    request = POVERTY | {"line": {"value": 20}, "baseline": {"sex": "M"}, "as": form}
    path, rows = report([request])
    page = path.read_text()
    assert "Shares are percentages" in page and "percentage points" in page
    for key in ("estimate", "se", "ci_lower", "ci_upper"):
        for row, text in zip(rows, re.findall(f'data-key="{key}">(.*?)<', page), strict=True):
            assert text.endswith("%") == (key != "se" and not row["baseline"])
            digits = text.rstrip("%")
            expected = row[key] * (factor if row["baseline"] else 100)
            assert abs(float(digits) - expected) <= 0.51 * 10 ** -len(digits.partition(".")[2])


def test_every_link_leads_to_an_explanation_with_its_source(report):
    requests = [{"statistic": name, "of": "y"} for name in ("mean", "median")]
    page = report(requests, impute={"y": {"method": "hot-deck"}})[0].read_text()
    links = set(re.findall('href="#(.*?)"', page))
    assert {"method-rescaled", "estimator-adjusted", "estimator-donor-weights", "columns"} <= links
    assert links <= set(re.findall(' id="(.*?)"', page))
    assert "Rao, J. N. K. and Shao, J. (1992)" in page and "percentage points" not in page


def test_each_method_and_estimator_is_explained_and_each_citation_is_listed():
    texts = [meaning_of_method(name) for name in [*SCHEMES, "supplied", "linearised"]]
    texts += [meaning_of_estimator(kind.name, way) for kind in ESTIMATORS for way in (False, True)]
    for text in texts:
        assert text
        assert len(references_cited_in(text)) == len(re.findall(r"\d{4}\)", text))
