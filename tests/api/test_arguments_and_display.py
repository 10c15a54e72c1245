"""Wrong arguments are refused by name, results show in a notebook, and a study needs no guard."""

import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import polars as pl
import pytest
import yaml
from support import EXAMPLES, SCHOOLS, example, refusal

import survboot

DESIGN = EXAMPLES / "schools.yaml"
STUDY = EXAMPLES / "studies" / "apipop.yaml"
MARKUP = "<i>R&D</i> $5"


@pytest.mark.parametrize(
    ("function", "argument", "given", "found"),
    [
        *[
            (function, argument, None, "None")
            for function in ("estimate", "compare", "explain", "check", "weights", "impute")
            for argument in ("data", "design")
        ],
        ("estimate", "data", {"y": [1]}, "`dict`"),
        ("estimate", "data", np.ones((2, 2)), "`ndarray`"),
        ("estimate", "data", pd.Series([1]), "`Series`"),
        ("estimate", "data", pl.Series([1]), "`Series`"),
        ("estimate", "data", b"data.csv", "`bytes`"),
        ("estimate", "design", pl.DataFrame({"y": [1]}), "The data comes first"),
        ("estimate", "design", "stages:\n  - {id: school}", "several lines of text"),
        ("estimate", "replicates", 2.5, "`float`"),
        ("estimate", "replicates", True, "`bool`"),
        ("estimate", "seed", np.random.default_rng(0), "`Generator`"),
        ("estimate", "variant", ["naive"], "`list`"),
        ("estimate", "jobs", "2", "`str`"),
        ("estimate", "scheduler", 8786, "`int`"),
        ("compare", "methods", "no", "`str`"),
        ("explain", "only", 1, "`int`"),
        ("impute", "keep", ["school", 2], "`int`"),
        ("weights", "carry", True, "`bool`"),
        ("simulate", "study", [], "`list`"),
        ("simulate", "runs", [2], "`list`"),
    ],
)
def test_a_wrong_type_is_refused_by_the_name_of_its_argument(function, argument, given, found):
    usual = {"study": STUDY} if function == "simulate" else {"data": SCHOOLS, "design": DESIGN}
    with pytest.raises(survboot.SurvbootError, match=f"^{argument}: expected ") as caught:
        getattr(survboot, function)(**usual | {argument: given})
    assert found in str(caught.value)


@pytest.mark.parametrize("number", [np.int64(4), 4.0, "4"])
def test_a_whole_number_may_have_any_type(number):
    found = survboot.estimate(SCHOOLS, DESIGN, replicates=number, seed=number, jobs=np.int8(1))
    assert found.rows == survboot.estimate(SCHOOLS, DESIGN, replicates=4, seed=4, jobs=1).rows


def test_keep_and_carry_take_a_name_or_a_list():
    def frame(**options):
        return survboot.weights(SCHOOLS, DESIGN, replicates=4, **options).frame

    expected = frame(keep="type", carry="enrolment")
    assert "meals" not in expected.columns
    assert expected.height == 126 + 6
    assert frame(keep=["type"], carry=["enrolment"]).equals(expected)
    assert frame(keep=pd.Index(["type"]), carry=("enrolment",)).equals(expected)
    message = refusal(SCHOOLS, DESIGN, survboot.weights, carry=["enrolment", "tested"])
    assert message.startswith("carry: one set of weights can carry the imputation of one variable")


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags = []
        self.text = ""
        self.feed(result._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("name", ["estimate", "compare", "explain", "check", "weights", "impute"])
def test_a_notebook_shows_a_table_in_which_the_users_text_stays_text(name):
    data = pl.read_csv(SCHOOLS).with_columns(pl.lit(MARKUP).alias(MARKUP))
    design = example("schools", estimates=[{"statistic": "mean", "of": "enrolment", "by": MARKUP}])
    design["impute"]["enrolment"]["classes"] = [MARKUP]
    design["variance"] = {"replicates": 8}
    page = Page(getattr(survboot, name)(data, design))
    assert "table" in page.tags
    assert "i" not in page.tags
    assert MARKUP in page.text


def test_a_notebook_shows_each_kind_of_warning_and_says_what_it_leaves_out():
    warnings = [{"code": "small_cells", "message": MARKUP}] * 30
    warnings.append({"code": "skewed", "message": "The last."})
    page = Page(survboot.Dataset(pl.DataFrame({"y": range(99), "empty": None}), warnings))
    assert page.tags.count("td") == 10
    assert "10 of 99 rows, and 1 of 2 columns" in page.text
    assert f"Warning: {MARKUP} [small_cells] warnings holds 29 more" in page.text
    assert "Note: The last." in page.text


@pytest.mark.slow
def test_a_script_without_a_main_guard_runs_a_study_once(tmp_path):
    study = yaml.safe_load(STUDY.read_text()) | {"methods": {MARKUP: {"replicates": 8}}}
    study["population"]["file"] = str(STUDY.with_suffix(".csv"))
    script = tmp_path / "script.py"
    script.write_text(
        "import survboot\n"
        "print('started', flush=True)\n"
        f"print(survboot.simulate({study!r}, runs=2, truth_runs=2, jobs=2).rows)\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    in_one_process = survboot.simulate(study, runs=2, truth_runs=2, jobs=1)
    assert done.stdout == f"started\n{in_one_process.rows}\n", done.stderr
    assert MARKUP in Page(in_one_process).text
