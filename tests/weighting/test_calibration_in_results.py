"""What the warnings, the second component and the reports make of a calibration's keys."""

import hashlib
import zipfile

import polars as pl
import pytest
from firms import design, listed, ratio_step, register, sample_of
from support import call, codes, saved

import survboot

FRAME = register()
DATA = sample_of(FRAME)


def test_check_and_the_reports_show_the_keys_and_the_frame(tmp_path):
    FRAME.write_csv(frame := tmp_path / "frame.csv")
    DATA.write_csv(data := tmp_path / "data.csv")
    margin = {"by": "cell", "of": "vat", "frame": "frame.csv"}
    own = saved(tmp_path, design(ratio_step(FRAME, where="cell > 0", margins=margin)))
    shown = call("check", data, "-d", own).out
    assert "(130 rows where cell > 0)" in shown
    assert "with a variance proportional to vat" in shown

    sha256 = hashlib.sha256(frame.read_bytes()).hexdigest()
    for name in ("report.html", "report.xlsx"):
        assert call("estimate", data, "-d", own, "--report", tmp_path / name).status == 0
    assert f"That of frame.csv is {sha256}" in (tmp_path / "report.html").read_text()
    with zipfile.ZipFile(tmp_path / "report.xlsx") as book:
        assert any(sha256.encode() in book.read(name) for name in book.namelist())


def test_only_the_calibrated_rows_count_toward_a_thin_model():
    step = ratio_step(FRAME.filter(pl.col("staff") < 9), where="staff < 9")
    assert "thin_model" in codes(survboot.estimate(DATA, design(step, variance={"replicates": 9})))


def test_a_tiny_cell_with_two_columns_is_a_thin_model_among_large_ones():
    frame = register([4, 60, 60, 60])
    step = ratio_step(frame)
    step["margins"].append({"by": "cell", "rows": listed(frame, ["cell"])})
    found = survboot.estimate(sample_of(frame), design(step, variance={"replicates": 9}))
    (message,) = (each["message"] for each in found.warnings if each["code"] == "thin_model")
    assert "columns in `vat by cell` 0 (4 rows). Half-samples" in message
    assert "thin_model" not in codes(survboot.estimate(sample_of(frame), design(step)))


def test_a_variable_that_only_chooses_the_rows_is_not_fixed_by_the_totals():
    data = DATA.with_columns(pl.when(pl.col("firm") % 50 > 0).then("staff"))
    own = design(
        ratio_step(FRAME, where="staff > 0"),
        impute={"staff": {"method": "mean"}},
        estimates={"statistic": "total", "of": "staff"},
    )
    assert "imputed_in_weighting" in codes(survboot.estimate(data, own))


def test_a_calibration_stands_in_for_nonresponse_in_its_own_rows():
    """Half of cell 0 responded. The other cells' step adds nothing to the second component."""
    data = DATA.filter((pl.col("cell") > 0) | (pl.col("firm") % 10 == 0))
    counts = data.with_columns(N=pl.len().over("cell") * 5)
    first = ratio_step(FRAME.filter(cell=0), where="cell = 0")
    others = ratio_step(FRAME.filter(pl.col("cell") > 0), where="cell > 0")

    def second_component(*steps):
        own = design(*steps, stages=[{"strata": "cell", "population": "N"}], weight=None)
        own["variance"]["response_variance"] = "independent"
        return survboot.estimate(counts, own).rows[0]["response_variance"]

    rows = data.filter(cell=0)
    weight = FRAME.filter(cell=0)["vat"].sum() / rows["vat"].sum()
    residuals = rows["turnover"] - rows["vat"] * rows["turnover"].sum() / rows["vat"].sum()
    expected = (weight**2 / 5 - weight) * (residuals**2).sum()
    assert second_component(first) == pytest.approx(expected)
    assert second_component(others, first) == pytest.approx(expected)
