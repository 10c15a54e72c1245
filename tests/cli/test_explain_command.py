import io
import re

import numpy as np
import polars as pl
import pytest
from explained import CALIBRATION, STAGES, TOTAL, design, exactly, panel, stratified
from support import call, r, saved

from survboot.files.read import read_table
from survboot.spec.input import Input

DATA = stratified(4)
BY_AREA = {"statistic": "mean", "of": "x", "by": "area"}
SIZE = {"statistic": "mean", "of": "size", "stage": 1, "name": "size_of_psus"}


@pytest.fixture
def run(tmp_path):
    def explain(given, *options, data=DATA, command="explain"):
        data.write_csv(tmp_path / "data.csv")
        return call(command, tmp_path / "data.csv", "-d", saved(tmp_path, given), *options)

    return explain


@pytest.fixture
def saving(run, tmp_path):
    def with_values(given, *options, data=DATA):
        """Return each result's v₁, and the saved table."""
        path = tmp_path / "z.csv"
        found = run(given, "--format", "json", "--save-linearised", path, *options, data=data)
        variances = [result["linearised_variance"] for result in found.json()["results"]]
        return variances, pl.read_csv(path)

    return with_values


def test_csv_and_json_have_the_same_parts_after_the_keys_of_their_rows(run):
    document = run(design(BY_AREA), "--format", "json").json()
    assert "estimates" not in document
    assert list(document["parts"][0])[-4:] == ["part", "label", "variance", "share"]
    assert document["parts"][0]["domain"] == {"area": "1"}
    table = pl.read_csv(io.StringIO(run(design(BY_AREA)).out))
    for key in ("part", "label", "variance", "share"):
        assert table[key].to_list() == [part[key] for part in document["parts"]]
    assert table["by_area"].unique(maintain_order=True).to_list() == [1, 2, 3]


@pytest.mark.parametrize("kind", ["parquet", "xlsx", "sav", "dta"])
def test_other_formats_hold_the_parts_and_the_values(run, tmp_path, kind):
    output, values = tmp_path / f"parts.{kind}", tmp_path / f"z.{kind}"
    assert run(design(), "-o", output, "--save-linearised", values).status == 0
    assert len(read_table(output, Input()).frame) == 2 + 3 + 4 + 10
    z = read_table(values, Input()).frame["z_1"].cast(float)
    assert z.to_numpy() == exactly(20 * DATA["x"].to_numpy())


def test_only_picks_requests_by_name_or_variable(run):
    formula = {"name": "twice", "formula": "2 * sum_x"}
    given = design(
        TOTAL | {"name": "sum_x"}, {"statistic": "mean", "of": ["x", "u"]}, formula, SIZE
    )
    every = run(given, "--format", "json").json()["parts"]
    picked = run(given, "--only", "twice, u", "--format", "json").json()["parts"]
    expected = [part for part in every if part["name"] == "twice" or part["variable"] == "u"]
    assert [part | {"variance": 0, "share": 0} for part in picked] == [
        part | {"variance": 0, "share": 0} for part in expected
    ]
    assert [part["variance"] for part in picked] == exactly([part["variance"] for part in expected])
    picked = run(given, "--only", "size", "--format", "json").json()["parts"]
    assert picked == [part for part in every if part["stage"] == 1]
    refused = run(given, "--only", "twise")
    assert refused.status == 2
    assert "Did you mean `twice`?" in refused.err


def test_the_saved_values_are_in_the_inputs_order_after_the_designs_columns(saving):
    _, table = saving(design(TOTAL, {"statistic": "independence", "of": "sex", "with": "area"}))
    columns = ["region", "psu", "N1", "ssu", "N2", "person", "N3"]
    assert table.columns == [*columns, "z_1", "z_2"]
    assert table.select(columns).equals(DATA.select(columns))
    assert table["z_1"].to_numpy() == exactly(20 * DATA["x"].to_numpy())
    assert table["z_2"].null_count() == len(DATA)


SVYTOTAL = """
z <- read.csv("z.csv")
z$one <- 1
design <- svydesign({}, weights = ~one, data = z, nest = TRUE)
totals <- svytotal(reformulate(grep("^z_", names(z), value = TRUE)), design)
give(v = I(diag(as.matrix(vcov(totals)))))
"""


@pytest.mark.slow
def test_r_gives_v1_from_the_saved_values(saving, tmp_path):
    medians = {"statistic": "median", "of": "x", "by": "sex", "baseline": {"sex": "F"}}
    requests = [BY_AREA, SIZE, medians, {"statistic": "total", "of": "y"}]
    impute = {"y": {"method": "ratio", "predictors": "x"}}
    given = design(*requests, weighting=[CALIBRATION], impute=impute)
    variances, _ = saving(given)
    rows = call(
        "estimate", tmp_path / "data.csv", "-d", tmp_path / "design.yaml", "--format", "json"
    )
    stages = "~psu + ssu + person, strata = ~region, fpc = ~N1 + N2 + N3"
    in_r = r(SVYTOTAL.format(stages), tmp_path)["v"]
    assert in_r == exactly(variances)
    assert in_r == exactly([row["variance"] for row in rows.json()["estimates"]])


@pytest.mark.slow
def test_under_waves_the_saved_table_has_the_groups_that_r_needs(saving, tmp_path):
    change = TOTAL | {"by": "wave", "change": 1}
    given = design(change, stages=STAGES[:1], waves={"column": "wave"})
    variances, _ = saving(given, data=panel())
    stage = "~variance_unit_1, strata = ~variance_group_1, fpc = ~variance_fraction_1"
    assert r(SVYTOTAL.format(stage), tmp_path)["v"] == exactly(variances)


def test_each_implicate_has_its_own_values(saving):
    wide = DATA.with_columns(x1="x", x2="w").drop("x")
    _, table = saving(design(implicates={"variables": {"x": ["x1", "x2"]}}), data=wide)
    assert table["implicate"].to_list() == [1] * len(DATA) + [2] * len(DATA)
    assert table["z_1"].to_numpy() == exactly(20 * np.r_[DATA["x"], DATA["w"]])

    stacked = pl.concat([DATA.with_columns(m=1), DATA.with_columns(m=2, x="w")]).sort("u")
    given = design(implicates={"column": "m"}, derive={"area_code": "UPPER(region)"})
    given["stages"] = [STAGES[0] | {"strata": "area_code"}, *STAGES[1:]]
    _, table = saving(given, data=stacked)
    assert table["m"].to_list() == stacked["m"].to_list()
    assert table["area_code"].to_list() == stacked["region"].str.to_uppercase().to_list()
    assert table["z_1"].to_numpy() == exactly(20 * stacked["x"].to_numpy())


def test_too_many_columns_are_refused_with_a_remedy_that_works(run, saving, tmp_path):
    data = stratified(30).with_row_index("row")
    given = design(TOTAL | {"by": "row"}, SIZE)
    refused = run(given, "--save-linearised", tmp_path / "z.csv", data=data)
    assert refused.status == 2
    assert "1,081 results, and the limit is 1,000. Pick fewer requests with `--only`" in refused.err
    assert saving(given, "--only", "size", data=data)[1].columns[-1] == "z_1"


def test_values_that_do_not_exist_are_not_saved(run, tmp_path):
    data = DATA.with_columns(r1=1 + pl.col("u") / 9, r2=1 - pl.col("u") / 9)
    weights = {"columns": ["r1", "r2"], "type": "bootstrap", "factors": True}
    supplied = design(stages=[], weight="w", replicate_weights=weights, variance={})
    test = design({"statistic": "independence", "of": "sex", "with": "area"})
    for given, reason in ((supplied, "have no stages"), (test, "a test has no variance")):
        refused = run(given, "--save-linearised", tmp_path / "z.csv", data=data)
        assert refused.status == 2
        assert reason in refused.err
        assert (
            run(given, "--format", "table", "--report", tmp_path / "r.html", data=data).status == 0
        )
    assert not (tmp_path / "z.csv").exists()


def test_suppressed_rows_are_left_out_of_all_outputs(run, saving, tmp_path):
    given = design(BY_AREA, TOTAL, publish={"min_n": 20, "suppress": True})
    variances, table = saving(given, "--report", tmp_path / "r.html")
    assert len(variances) == 3
    assert table.columns[-1] == "z_3"
    assert table["z_3"].to_numpy() == exactly(20 * DATA["x"].to_numpy())
    assert set(pl.read_csv(io.StringIO(run(given).out))["by_area"]) == {1, 2, None}
    page = (tmp_path / "r.html").read_text()
    assert "area=2</h3>" in page
    assert "area=3</h3>" not in page
    assert "1 result is suppressed" in page

    given["publish"]["min_n"] = 1000
    assert run(given).out.strip().endswith("part,label,variance,share")
    assert run(given, "--format", "json").json()["parts"] == []
    assert "4 results are suppressed" in run(given, "--format", "table").out


def test_users_text_in_ids_stays_text(run, tmp_path):
    names = ["<script>x</script>", "=1+1", "\x1b[31m", "007"]
    data = pl.DataFrame({"psu": names, "region": ["<b>"] * 4, "N1": 9, "x": [1.0, 5, 2, 11]})
    given = design(stages=STAGES[:1])
    options = ["--report", tmp_path / "r.html", "--save-linearised", tmp_path / "z.csv"]
    parts = run(given, "--format", "json", *options, data=data).json()["parts"]
    assert {part["label"] for part in parts if part["part"] == "unit"} == set(names)
    assert pl.read_csv(tmp_path / "z.csv")["psu"].to_list() == names
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page
    assert "region=&lt;b&gt;" in page
    assert "\x1b" not in run(given, "--format", "table", data=data).out


def test_the_report_draws_each_share_as_a_bar_and_a_negative_one_to_the_left(run, tmp_path):
    data = pl.DataFrame({"psu": [1, 1, 2, 2], "x": [1.0, 3, 3, 1]})
    given = design(stages=[{"id": "psu", "population": 4}, {"population": 4}])
    table = run(given, "--report", tmp_path / "r.html", "--format", "table", data=data).out
    assert re.search(r"1: psu +-32.00 +-100.0%\n +2: rows +64.00 +200.0%", table)
    assert "A negative part is the difference" in table
    page = (tmp_path / "r.html").read_text()
    stages = page[page.index('data-part="stage"') : page.index('data-part="stratum"')]
    assert '<rect class="negative" x="0.0%" y="2" height="10" width="33.33%"/>' in stages
    assert '<rect x="33.33%" y="2" height="10" width="66.67%"/>' in stages
    assert 'all <span class="soft sampled">n = 2</span>' in page
    assert run(given, "--report", tmp_path / "r.xlsx", data=data).status == 2
