"""What `check`, the page and the workbook say of steps that see weights, waves and other files."""

import hashlib
import html
import zipfile
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest
from support import call, saved

FIRMS = 60
DESIGN = {
    "waves": {"column": "month"},
    "stages": [{"strata": "cell", "id": "firm", "population": "firms"}],
    "weighting": [
        {"step": "subsample", "selected": "chosen", "strata": "cell"},
        {
            "step": "calibrate",
            "where": "cell > 0",
            "variance": "vat",
            "margins": [{"by": "cell", "of": "vat", "frame": "frame.csv"}],
        },
    ],
    "derive": {
        "last": {"previous": "sales", "per": "firm", "values": "completed"},
        "early": {"previous": "sales", "per": "firm", "lag": 2},
        "typical": {"statistic": "median", "of": "costs", "by": "cell"},
        "relative": "costs / typical",
        "quartile": {"groups": 4, "of": "costs"},
        "plain": "2 * costs",
    },
    "impute": {
        "sales": {
            "method": "ratio",
            "predictors": "last",
            "fallback": [{"method": "ratio", "predictors": "vat"}],
        },
        "wages": {
            "method": "nearest",
            "predictors": "costs",
            "together": "goods",
            "scale_by": "costs",
        },
        "rent": {"method": "hot-deck", "bounds": [20, 60], "when_outside": "draw"},
    },
    "prorate": [{"parts": ["wages", "goods"], "total": "costs"}],
    "variance": {"replicates": 8},
    "estimates": [{"statistic": "mean", "of": ["relative", "sales"]}],
}


class Outputs(NamedTuple):
    design: dict
    check: str
    page: str
    workbook: str
    frame_sha256: str


def month(number, random):
    firm = np.arange(FIRMS)
    costs = random.uniform(50, 90, FIRMS)
    wages = costs * random.uniform(0.2, 0.6, FIRMS)

    def with_gaps(values, place):
        return pl.Series(values).set(pl.Series((firm + number) % 10 == place), None)

    return pl.DataFrame(
        {
            "month": number,
            "firm": firm,
            "cell": firm % 3,
            "firms": 1000,
            "chosen": firm >= 12,
            "vat": 50.0 + firm,
            "costs": costs,
            "sales": with_gaps(1.5 * costs, 0),
            "wages": with_gaps(wages, 1),
            "goods": with_gaps(costs - wages, 2),
            "rent": with_gaps(random.uniform(10, 90, FIRMS), 3),
        }
    )


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("steps")
    random = np.random.default_rng(0)
    pl.concat(month(number, random) for number in (1, 2, 3)).write_csv(folder / "data.csv")
    pl.DataFrame({"cell": np.arange(3000) % 3, "vat": 85.0}).write_csv(folder / "frame.csv")
    files = [folder / "data.csv", "--design", saved(folder, DESIGN)]
    for name in ("report.html", "report.xlsx"):
        assert call("estimate", *files, "--report", folder / name).status == 0
    with zipfile.ZipFile(folder / "report.xlsx") as book:
        workbook = " ".join(book.read(name).decode() for name in book.namelist())
    return Outputs(
        design=call("check", *files, "--format", "json").json()["design"],
        check=" ".join(call("check", *files).out.split()),
        page=html.unescape((folder / "report.html").read_text()),
        workbook=html.unescape(workbook),
        frame_sha256=hashlib.sha256((folder / "frame.csv").read_bytes()).hexdigest(),
    )


@pytest.mark.parametrize(
    "words",
    [
        "after subsample in wave 1 (48 of 60 selected)",
        "Known totals were summed from the population frame frame.csv.",
        "vat by cell: 1",
        "It covers the 32 rows where cell > 0. The others keep their weights",
        "calibration in wave 1, with a variance proportional to vat",
        "It falls into 2 parts",
        "last = the completed value of sales for the same firm, 1 wave before",
        "early = the observed value of sales for the same firm, 2 waves before",
        "For last, sales, the waves were completed in order",
        "typical = median of costs by cell",
        "quartile = 4 quantile groups of costs",
        "The final weights serve to derive typical, quartile, within each wave",
        "Quantile groups are numbered from 1, the lowest.",
        "nearest on costs within month, scaled by costs",
        "rent, drawn within bounds",
        "wages + goods, prorated to costs",
    ],
)
def test_check_and_the_page_set_out_each_step(outputs, words):
    assert words in outputs.check
    assert words in outputs.page


@pytest.mark.parametrize(
    "words",
    [
        "Phase 2 of the sampling selected 144 of 180 rows, over all waves.",
        "reweighted expansion estimator (Kim, Navarro and Fuller 2006)",
        "Kim, J. K., Navarro, A. and Fuller, W. A. (2006).",
        "with totals of vat, under a model variance proportional to vat",
        "in the rows where cell > 0",
        "Deville, J.-C. and Särndal, C.-E. (1992).",
        "early as the observed value of sales for the same firm, 2 waves before",
        "typical as the median of costs by cell",
        "in the replicates were derived: relative as costs / typical.",
        "run again in every replicate (Shao and Sitter 1996)",
        "Shao, J. and Sitter, R. R. (1996).",
        "with each donor's value scaled by costs",
        "and drawn within bounds",
        "so that these parts add up to costs",
    ],
)
def test_the_methods_paragraph_of_the_page_and_of_the_workbook(outputs, words):
    assert words in outputs.page
    assert words in outputs.workbook


def test_both_reports_give_the_frames_hash(outputs):
    assert f"That of frame.csv is {outputs.frame_sha256}" in outputs.page
    assert outputs.frame_sha256 in outputs.workbook


def test_the_json_tells_the_kinds_of_derived_variable_apart(outputs):
    links = [link for link in outputs.design["chain"] if link["step"] == "derive"]
    assert {link["variable"]: (link["kind"], link["rests_on_weights"]) for link in links} == {
        "last": ("previous", False),
        "early": ("previous", False),
        "typical": ("statistic", True),
        "relative": ("expression", True),
        "quartile": ("groups", True),
        "plain": ("expression", False),
    }
    assert outputs.design["frames"] == ["frame.csv"]
