"""Data in memory gives the results of the same data as a CSV file, or a clear refusal."""

import datetime
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import EXAMPLES, SCHOOLS, refusal

import survboot

ROWS = 48
PLACE = np.arange(ROWS)
SIZES = ["small", "medium", "large"]
STAGES = [{"id": "psu", "strata": "stratum", "population": 30}, {"population": 20}]


def survey():
    y = np.random.default_rng(0).normal(50, 10, ROWS)
    return pd.DataFrame({"stratum": PLACE // 24, "psu": PLACE // 4, "y": y})


def design(*requests, **keys):
    return {"stages": STAGES, "variance": {"replicates": 8}, "estimates": list(requests), **keys}


def cycled(*values, dtype=object):
    return pd.Series([values[place % len(values)] for place in PLACE], dtype=dtype)


def assert_as_csv(frame, keys, folder, index=False):
    frame.to_csv(folder / "data.csv", index=index)
    before = frame.copy()
    found = survboot.estimate(frame, keys, jobs=1)
    expected = survboot.estimate(folder / "data.csv", keys, jobs=1)
    assert found.rows == expected.rows
    assert found.warnings == expected.warnings
    pd.testing.assert_frame_equal(frame, before)


DAYS = pd.to_datetime(cycled("2024-03-01", "2024-07-01", None))
MOMENTS = pd.to_datetime(cycled("2024-03-01 10:30:00", "2024-07-01 00:00:00", None))
NUMBERS = {
    "text: numbers": cycled("1", "nan", "1,200.5", dtype="str"),
    "text: decimal commas": cycled("1,5", None, "2", dtype="str"),
    "text: booleans": cycled("True", None, "FALSE", dtype="str"),
    "float": cycled(1.5, np.nan, 2.0, 7, dtype=float),
    "float32": cycled(0.1, np.nan, 2.7, dtype="float32"),
    "float16": cycled(0.1, np.nan, 2.7, dtype="float16"),
    "Float64": cycled(0.1, None, 2.7, dtype="Float64"),
    "Int64": cycled(1, None, 10, 2, dtype="Int64"),
    "UInt8": cycled(1, None, 255, dtype="UInt8"),
    "boolean": cycled(True, None, False, dtype="boolean"),
    "Arrow integers": cycled(1, None, 3, dtype="int64[pyarrow]"),
    "Arrow booleans": cycled(True, None, False, dtype="bool[pyarrow]"),
    "sparse": cycled(0, np.nan, 3, dtype="Sparse[float]"),
    "categorical numbers": cycled(10, None, 2, dtype=pd.CategoricalDtype([10, 5, 2], True)),
    "objects: integers": cycled(1, None, 10, pd.NA),
    "objects: numbers": cycled(1, 2.5, None, np.nan, 1.0),
    "objects: booleans": cycled(True, None, np.False_, np.nan),
    "objects: decimals": cycled(Decimal("1.5"), None, Decimal(3)),
    "objects: numbers and text": cycled(1, "2", 2.0, None, " 3", "NA", np.int8(4), ""),
    "objects: booleans and text": cycled(True, "false", None, "TRUE"),
}
LABELS = {
    "long Int64": cycled(2**60 + 1, None, 2**60 + 2, dtype="Int64"),
    "objects: long integers": cycled(10**20 + 1, None, 10**20 + 2),
    "str": cycled("b", None, "a", "", " é", dtype="str"),
    "string": cycled("007", None, "7", dtype="string[python]"),
    "categorical": cycled("small", None, "large", dtype=pd.CategoricalDtype(SIZES)),
    "ordered": cycled("small", None, "large", dtype=pd.CategoricalDtype(SIZES, True)),
    "ordered and mixed": cycled(1, None, "x", dtype=pd.CategoricalDtype(["x", 5, 1], True)),
    "cut": pd.cut(pd.Series(PLACE), [5, 9, 30, 99, 200]),
    "objects: text": cycled("b", None, "a", np.nan),
    "objects: mixed": cycled("b", 1, True, None, 2.5, pd.NaT),
    "objects: dates": cycled(datetime.date(2024, 3, 1), None, datetime.date(2023, 1, 2)),
    "days": DAYS,
    "categorical days": DAYS.astype("category"),
    "moments": MOMENTS,
    "zoned days": DAYS.dt.tz_localize("Europe/Berlin"),
    "zoned moments": MOMENTS.dt.tz_localize("America/New_York"),
    "periods": DAYS.dt.to_period("Q"),
    "durations": MOMENTS - MOMENTS[0],
}


@pytest.mark.parametrize("kind", NUMBERS)
def test_a_column_of_numbers_is_imputed_and_estimated_as_in_csv(kind, tmp_path):
    keys = design({"statistic": "mean", "of": "x"}, impute={"x": {"method": "hot-deck"}})
    assert_as_csv(survey().assign(x=NUMBERS[kind]), keys, tmp_path)


@pytest.mark.parametrize("kind", NUMBERS | LABELS)
def test_a_column_gives_the_domains_of_csv(kind, tmp_path):
    keys = design({"statistic": "total", "of": "y", "by": "x", "where": "x IS NOT NULL"})
    assert_as_csv(survey().assign(x=(NUMBERS | LABELS)[kind]), keys, tmp_path)


@pytest.mark.parametrize("kind", ["categorical", "ordered", "cut"])
def test_unused_levels_are_no_part_of_a_model_or_of_an_imputation(kind, tmp_path):
    keys = design(
        {"statistic": "proportion", "of": "x"},
        {"statistic": "regression", "of": "y", "predictors": ["x"]},
        impute={"x": {"method": "hot-deck"}},
    )
    assert_as_csv(survey().assign(x=LABELS[kind]), keys, tmp_path)


@pytest.mark.parametrize("kind", ["days", "moments", "zoned days", "objects: dates"])
def test_a_condition_on_dates_picks_the_rows_of_csv(kind, tmp_path):
    keys = design({"statistic": "total", "of": "y", "where": "(x >= '2024-03-01') IS TRUE"})
    assert_as_csv(survey().assign(x=LABELS[kind]), keys, tmp_path)


def test_ordered_categories_are_compared_in_their_order_which_csv_cannot_hold():
    frame = survey().assign(x=cycled(*SIZES, dtype=pd.CategoricalDtype(SIZES, True)))
    found, expected = (
        survboot.estimate(frame, design({"statistic": "total", "of": "y", "where": where})).rows[0]
        for where in ("x > 'medium'", "x = 'large'")
    )
    assert found["estimate"] == expected["estimate"]


@pytest.mark.parametrize("index", ["psu", ["stratum", "psu"]], ids=["named", "multi"])
def test_the_named_levels_of_an_index_are_columns(index, tmp_path):
    keys = design({"statistic": "mean", "of": "y"})
    shuffled = survey().sample(frac=1, random_state=1)
    assert_as_csv(shuffled.set_index(index), keys, tmp_path, index=True)
    assert_as_csv(shuffled.set_index(index, append=True), keys, tmp_path, index=True)
    assert_as_csv(shuffled.set_index(index, drop=False), keys, tmp_path)


def test_an_unnamed_index_changes_nothing_and_rows_keep_their_order(tmp_path):
    frame = survey().sample(frac=1, random_state=1).set_axis(PLACE[::-1] // 2)
    assert_as_csv(frame, design({"statistic": "mean", "of": "y"}), tmp_path)
    rows = survboot.weights(frame, design()).frame
    assert rows.columns[:3] == ["stratum", "psu", "y"]
    assert rows["y"].to_list() == frame["y"].tolist()


def test_names_that_are_no_text_are_spelled_as_in_csv(tmp_path):
    frame = survey()
    frame[2024] = frame["y"] * 2
    frame[0.5] = PLACE % 2
    assert_as_csv(frame, design({"statistic": "mean", "of": "2024", "by": "0.5"}), tmp_path)


def test_every_kind_of_column_passes_through_with_its_gaps():
    frame = survey().assign(**NUMBERS, **LABELS)
    rows = survboot.weights(frame, design()).frame
    for name in NUMBERS | LABELS:
        assert rows[name].is_null().to_numpy()[frame[name].isna().to_numpy()].all(), name
    assert rows["long Int64"][0] == 2**60 + 1
    assert rows["string"].head(3).to_list() == ["007", None, "7"]


def test_the_designs_decimal_mark_holds_for_text_and_leaves_numbers_as_they_are():
    keys = design({"statistic": "mean", "of": ["text", "mixed"]}, input={"decimal": ","})
    frame = survey().assign(text=cycled("1,125", "1,375"), mixed=cycled(1.125, "1,375"))
    estimates = [row["estimate"] for row in survboot.estimate(frame, keys).rows]
    assert estimates == pytest.approx([1.25, 1.25])


@pytest.mark.parametrize("dtype", ["Int64", float, "str", "category"])
def test_a_joined_file_matches_keys_of_any_type(dtype, tmp_path):
    pl.DataFrame({"psu": range(12), "size": range(5, 17)}).write_csv(tmp_path / "units.csv")
    join = {"file": str(tmp_path / "units.csv"), "by": ["psu"]}
    keys = design({"statistic": "total", "of": "size"}, input={"join": [join]})
    assert_as_csv(survey().astype({"psu": dtype}), keys, tmp_path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda f: f.assign(y=cycled(1.5, "refused")), "`y` must hold numbers, but has text in 24"),
        (lambda f: f.assign(y=cycled(1.5, [2])), "`y` must hold numbers, text or dates"),
        (lambda f: f.assign(y=cycled(b"1", None)), ".str.decode"),
        (lambda f: f.assign(y=cycled("\udc80")), "`y` holds text that is not valid Unicode"),
        (lambda f: f.assign(y=None), "`y` is missing in 48 rows"),
        (lambda f: f.assign(y=DAYS), "a mean needs numbers"),
        (lambda f: f.set_axis(["psu", 1, "1"], axis=1), "`1` is duplicated"),
        (lambda f: f.rename_axis("psu"), "`psu` names a level of the index"),
        (lambda f: pd.concat({"a": f}, axis=1), "names have 2 levels"),
        (lambda f: f.assign(stratum=cycled("North", "nan")), "`nan` is ambiguous among text"),
        (lambda f: f.head(0), "there are no rows"),
    ],
)
def test_what_has_no_single_meaning_is_refused(change, words):
    assert words in refusal(change(survey()), design({"statistic": "mean", "of": "y"}))


def test_a_column_that_the_design_does_not_use_may_hold_anything():
    keys = design({"statistic": "mean", "of": "y"})
    found = survboot.estimate(survey().assign(notes=cycled([1], b"x")), keys)
    assert found.to_dict() == survboot.estimate(survey(), keys).to_dict()
    assert found.provenance != survboot.estimate(survey().assign(y=PLACE), keys).provenance


class OwnTable:
    def __arrow_c_stream__(self, requested_schema=None):
        return pl.read_csv(SCHOOLS).__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pl.scan_csv(SCHOOLS),
        lambda: pa.table(OwnTable()),
        lambda: pa.RecordBatchReader.from_stream(OwnTable()),
        lambda: pa.table(OwnTable()).to_reader(max_chunksize=10),
        OwnTable,
    ],
    ids=["lazy", "table", "reader", "batches", "own"],
)
def test_a_lazy_frame_or_an_arrow_stream_gives_the_results_of_csv(make):
    found, expected = (
        survboot.estimate(data, EXAMPLES / "schools.yaml", replicates=8)
        for data in (make(), SCHOOLS)
    )
    assert found.rows == expected.rows


def test_a_stream_of_one_column_and_a_failing_query_are_refused():
    assert "a single column" in refusal(pa.chunked_array([[1, 2]]), design())
    assert "`LazyFrame` cannot be read" in refusal(pl.scan_csv(SCHOOLS).select("no"), design())


def run_script(script):
    done = subprocess.run([sys.executable, "-c", script], cwd=EXAMPLES, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.slow
def test_a_pandas_frame_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None  # Importing it raises an error.
import pandas as pd, survboot, tempfile, yaml
frame = pd.read_csv("schools.csv", dtype={"enrolment": "Int64", "type": "category"})
frame["rich"] = (frame["meals"] < 40).astype("boolean")
frame["word"] = frame["type"].astype(str)
frame["day"] = pd.to_datetime(frame["meals"] % 2, unit="D", utc=True)
design = yaml.safe_load(open("schools.yaml"))
design["estimates"] += [
    {"statistic": "mean", "of": "rich", "by": name} for name in ("type", "word", "day")
]
frame = frame.set_index("school")
with tempfile.TemporaryDirectory() as folder:
    frame.to_csv(folder + "/data.csv")
    expected = survboot.estimate(folder + "/data.csv", design, replicates=8)
assert survboot.estimate(frame, design, replicates=8).rows == expected.rows
assert survboot.impute(frame, design).frame.height == len(frame)
"""
    run_script(script)


@pytest.mark.slow
def test_survboot_imports_neither_pandas_nor_pyarrow():
    script = """
import sys, polars as pl, survboot
class Own:
    __arrow_c_stream__ = pl.read_csv("schools.csv").__arrow_c_stream__
survboot.estimate(Own(), "schools.yaml", replicates=8)._repr_html_()
survboot.weights(pl.scan_csv("schools.csv"), "schools.yaml", replicates=8)
assert not {"pandas", "pyarrow"} & set(sys.modules)
"""
    run_script(script)
