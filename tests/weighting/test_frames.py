"""A margin's `frame`, from which its totals are summed."""

import hashlib

import polars as pl
import pytest
from firms import design, listed, ratio_step, register, sample_of, weights
from support import THREE_STAGES, call, column, refusal, saved, synthetic

import survboot

FRAME = register()
DATA = sample_of(FRAME)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def from_frame(frame, file="frame.csv", step=None, **margin):
    if frame is not None:
        frame.write_csv(file)
    margins = [{"by": ["cell"], "of": "vat", "frame": file} | margin]
    return {"step": "calibrate", "variance": "vat", "margins": margins} | (step or {})


def sums(result):
    (margin,) = result.provenance["design"]["weighting"][0]["margins"]
    return [row | {"total": pytest.approx(float(row["total"]))} for row in margin["rows"]]


def as_text(rows):
    return [{key: row[key] if key == "total" else str(row[key]) for key in row} for row in rows]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "sav", "dta"])
def test_any_format_gives_the_listed_totals_and_a_provenance_that_needs_no_frame(suffix, tmp_path):
    path = tmp_path / f"register.{suffix}"
    FRAME.write_csv("all.csv")
    plain = saved(tmp_path, {"stages": [{}], "weight": 1, "variance": {"replicates": 2}})
    assert call("weights", "all.csv", "-d", plain, "-o", path).status == 0
    found = survboot.estimate(DATA, design(from_frame(None, path.name)))
    expected = survboot.estimate(DATA, design(ratio_step(FRAME)))
    assert found.replicates == pytest.approx(expected.replicates, rel=1e-12)
    sha256 = hashlib.sha256(path.read_bytes()).hexdigest()
    assert found.provenance["frame_sha256"] == {path.name: sha256}
    path.unlink()
    assert survboot.estimate(DATA, found.provenance["design"]).rows == found.rows


def test_both_conditions_and_derived_columns_hold_in_the_frame():
    derive = {
        "size": "CASE WHEN large THEN 'large' ELSE 'small' END",
        "large": "staff >= 15",
        "cell_vat": {"sum": "vat", "per": "firm"},
        "not_in_frame": "2 * turnover",
    }
    frame = FRAME.drop("turnover")
    keys = {"by": ["size", "region"], "of": "cell_vat", "where": "vat > 12"}
    step = from_frame(frame, step={"where": "cell <> 2"}, **keys)
    kept = frame.filter(pl.col("vat") > 12, pl.col("cell") != 2).with_columns(
        size=pl.when(pl.col("staff") >= 15).then(pl.lit("large")).otherwise(pl.lit("small"))
    )
    found = survboot.estimate(DATA, design(step, derive=derive))
    assert sums(found) == listed(kept, ["size", "region"], "vat")


def test_a_frames_own_column_serves_for_a_derived_one():
    derive = {"large": "staff >= 15"}
    frame = FRAME.with_columns(large=pl.col("staff") >= 15)
    for file in (frame, frame.drop("staff")):
        found = survboot.estimate(DATA, design(from_frame(file, by="large"), derive=derive))
        assert [row["total"] for row in sums(found)] == [
            row["total"] for row in listed(frame, ["large"], "vat")
        ]


def test_a_unit_counts_once_within_its_stage():
    frame = synthetic(shape=(20, 6, 3)).with_columns(rent=10.0 + pl.col("psu") + pl.col("ssu"))
    data = frame.filter(pl.col("psu") % 2 == 0, pl.col("ssu") < 4)
    step = from_frame(frame, by=[], of="rent", per="ssu", where="x > 15", step={"variance": None})
    own = design(
        step, stages=THREE_STAGES[:2], weight=None, estimates={"statistic": "mean", "of": "x"}
    )
    homes = frame.filter(pl.col("x") > 15).unique(["psu", "ssu"])
    assert sums(survboot.estimate(data, own)) == [{"total": homes["rent"].sum()}]
    frame.drop("psu").write_csv("frame.csv")
    assert "`ssu` tells units apart only together with `psu`" in refusal(data, own)


def stacked(frame, years):
    return pl.concat(
        [frame.with_columns(pl.col("vat") * (year - 2020) / 10, year=year) for year in years]
    )


def test_each_wave_is_summed_on_its_own():
    frame = stacked(FRAME, [2030, 2031])
    unsampled = stacked(FRAME, [2032]).with_columns(vat=None)
    requests = {"statistic": "total", "of": "vat", "by": "year"}
    own = design(from_frame(pl.concat([frame, unsampled])), estimates=requests)
    own["waves"] = {"column": "year", "order": [2030, 2031]}
    data = stacked(DATA, [2030, 2031])
    found = survboot.estimate(data, own)
    assert sums(found) == as_text(listed(frame, ["year", "cell"], "vat"))
    total = FRAME["vat"].sum()
    assert column(found, "estimate") == pytest.approx([total, 1.1 * total])
    assert survboot.estimate(data, found.provenance["design"]).rows == found.rows

    FRAME.write_csv("frame.csv")
    assert column(survboot.estimate(data, own), "estimate") == pytest.approx([total, total])


@pytest.mark.parametrize("has_waves", [True, False])
def test_a_wave_that_where_leaves_out_keeps_its_weights(has_waves):
    frame = stacked(FRAME, [2031])
    data = stacked(DATA, [2030, 2031])
    own = design(from_frame(frame), waves={"column": "year"})
    assert "in wave 2030: frame.csv has no rows of that wave" in refusal(data, own)
    step = from_frame(frame) if has_waves else ratio_step(frame)
    own["weighting"] = step | {"where": "year > 2030"}
    final = weights(data, own)[0].reshape(2, -1)
    assert final[0] == pytest.approx(DATA["w"].to_numpy())
    assert final[1] @ (1.1 * DATA["vat"].to_numpy()) == pytest.approx(frame["vat"].sum())
    assert len(survboot.estimate(data, own).design["weighting"]) == 2


def test_each_implicate_takes_the_frames_totals():
    data = pl.concat([DATA.with_columns(pl.col("turnover") + m, m=m) for m in (1, 2)])
    requests = {"statistic": "total", "of": "vat"}
    own = design(from_frame(FRAME), implicates={"column": "m"}, estimates=requests)
    assert survboot.estimate(data, own).rows[0]["estimate"] == pytest.approx(FRAME["vat"].sum())


def test_levels_match_as_ids_do():
    DATA.with_columns(pl.col("cell").cast(str).str.zfill(3)).write_csv("data.csv")
    FRAME.with_columns(pl.col("cell").cast(float)).write_parquet("frame.parquet")
    found = survboot.estimate("data.csv", design(from_frame(None, "frame.parquet")))
    assert [row["cell"] for row in sums(found)] == [f"00{cell}" for cell in range(6)]


def test_text_in_the_frame_takes_the_order_of_the_datas_levels():
    data = DATA.with_columns(pl.col("region").cast(pl.Enum(["south", "north"])))
    found = survboot.estimate(data, design(from_frame(FRAME, by=[], where="region > 'south'")))
    assert sums(found) == listed(FRAME.filter(region="north"), [], "vat")


def test_missing_codes_of_the_data_and_of_a_join_hold_in_the_frame():
    coded = FRAME.with_columns(vat=pl.when(firm=1).then(-9).otherwise("vat"))
    own = design(from_frame(coded), input={"missing": {"vat": [-9]}})
    assert "of: `vat` is missing in 1 row (data row 2)" in refusal(DATA, own)

    coded.write_csv("frame.csv", separator=":")
    join = {"file": "frame.csv", "by": "firm", "columns": "vat", "separator": ":"}
    own = design(from_frame(None, where="vat IS NOT NULL"))
    own["input"] = {"join": join | {"missing": {"vat": [-9]}}}
    expected = as_text(listed(FRAME.filter(pl.col("firm") != 1), ["cell"], "vat"))
    assert sums(survboot.estimate(DATA.drop("vat"), own)) == expected


def test_no_output_overwrites_a_frame(tmp_path):
    DATA.write_csv("data.csv")
    own = saved(tmp_path, design(from_frame(FRAME)))
    assert call("weights", "data.csv", "-d", own, "-o", "frame.csv").status == 2
    assert len(pl.read_csv("frame.csv")) == len(FRAME)
