"""The quick route to the cells of SPSS, Stata and SAS files gives just what the library gives."""

import datetime as dt
import struct

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

from survboot.errors import SurvbootError
from survboot.files import statistical
from survboot.files.fast import columns, layout, sas_pages, sas_runs, spss
from survboot.files.fast.layout import Field, UnusualFile
from survboot.files.read import read_table
from survboot.spec.input import Input

N_ROWS = 300
SPSS = {
    "missing_ranges": {"code": [{"lo": 8, "hi": 9}, -1], "town": ["Brno"]},
    "variable_value_labels": {"code": {1: "Oui", 9: "Refusé"}},
}
WRITERS = {
    "sav": ("sav", SPSS),
    "compressed.sav": ("sav", SPSS | {"row_compress": True}),
    "zsav": ("sav", SPSS | {"compress": True}),
    "8.dta": ("dta", {"version": 8}),
    "12.dta": ("dta", {"version": 12}),
    "13.dta": ("dta", {"version": 13}),
    "15.dta": ("dta", {"version": 15}),
    "5.xpt": ("xport", {"file_format_version": 5}),
    "8.xpt": ("xport", {"file_format_version": 8}),
    "sas7bdat": ("sas7bdat", {}),
    "32.sas7bdat": ("sas7bdat", {"is_64bit": False}),
    "compressed.sas7bdat": ("sas7bdat", {"row_compress": True}),
    "compressed.32.sas7bdat": ("sas7bdat", {"row_compress": True, "is_64bit": False}),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Make rows, and the words of a compressed SPSS file, straddle the ends of blocks."""
    for module in (layout, sas_pages):
        monkeypatch.setattr(module, "BYTES_AT_ONCE", 5003)
    monkeypatch.setattr(spss, "_CODED_BYTES_AT_ONCE", 5003)
    monkeypatch.setattr(columns, "_NUMBERS_AT_ONCE", 31)
    monkeypatch.setattr(sas_pages, "_MOST_BYTES_EXPANDED_AT_ONCE", 20_000)
    monkeypatch.setattr(sas_runs, "_RUNS_WRITTEN_AT_ONCE", 100)


def survey():
    random = np.random.default_rng(0)

    def some_of(values):
        return [values[index] for index in random.integers(len(values), size=N_ROWS)]

    # Read as SPSS's codes, the bytes of these numbers would claim the words that follow them.
    like_codes = np.frombuffer(b"\xfd" * 7 + b"\x40" + b"\0\xfd\xfc\0\xff\xfe\xfd\x40", "<f8")
    notes = ["", " a", "b ", "x" * 200, "@" * 30 + "é", "a" + " " * 90 + "b", "0123456789" * 12]
    return pl.DataFrame(
        {
            "amount": random.normal(size=N_ROWS) * 10.0 ** random.integers(-30, 30, N_ROWS),
            "town": some_of(["Brno", "Třebíč", "東京", "", None]),
            "code": some_of([0.0, 1.0, -1.0, 8.0, 9.0, 151.0, 152.0, -99.0, -100.0, None]),
            "odd": some_of(like_codes.tolist()),
            "note": some_of(notes),
            "day": some_of([dt.date(1955, 2, 3), dt.date(2026, 3, 31), None]),
            "id": [f"{row:08}" for row in range(N_ROWS)],
        }
    )


def written(frame, folder, suffix, **options):
    writer, usual_options = WRITERS[suffix]
    path = folder / f"x.{suffix}"
    getattr(pyreadstat, f"write_{writer}")(frame, path, **usual_options | options)
    return path


def by_library(path, choose=list, encoding=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(statistical, "read_stored", lambda *_: {})
        return read_table(path, Input(encoding=encoding), choose)


def read_both_ways(path, choose=list, encoding=None, left_to_library=()):
    """Return the table, having checked that the quick route read it as the library does."""
    read_cells = statistical._StatisticalFile._read_cells
    slow_columns = []

    def noting_slow_columns(file, names, row_limit=0):
        slow_columns.extend([] if row_limit else names)
        return read_cells(file, names, row_limit)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(statistical._StatisticalFile, "_read_cells", noting_slow_columns)
        table = read_table(path, Input(encoding=encoding), choose)
    assert slow_columns == list(left_to_library)

    expected = by_library(path, choose, encoding)
    assert_frame_equal(table.frame, expected.frame, check_exact=True)
    assert table.labels == expected.labels
    assert table.detected == expected.detected
    assert table.declared_ranges == expected.declared_ranges
    assert table.declared_codes.keys() == expected.declared_codes.keys()
    for name, codes in expected.declared_codes.items():
        assert table.declared_codes[name].equals(codes, check_dtypes=True)
    return table


def replace_bytes(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new))


@pytest.mark.parametrize("suffix", WRITERS)
def test_all_columns_some_columns_and_none(suffix, tmp_path):
    path = written(survey(), tmp_path, suffix)
    for chosen in (survey().columns, ["id", "code"], []):
        table = read_both_ways(path, lambda _, chosen=chosen: chosen)
        assert table.frame.shape == (N_ROWS, len(chosen))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_is_cut_short_is_refused(suffix, tmp_path):
    path = written(survey(), tmp_path, suffix)
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2 | 1])
    with pytest.raises(SurvbootError, match="not a whole, valid"):
        read_table(path, Input())


@pytest.mark.parametrize("suffix", ["12.dta", "15.dta", "sas7bdat", "compressed.sas7bdat"])
def test_missing_values_keep_their_letters(suffix, tmp_path):
    letters = ["a", "z"] if suffix.endswith("dta") else ["A", "Z"]
    frame = pd.DataFrame({"y": [1.5] * 30 + [*letters, None]})
    table = read_both_ways(written(frame, tmp_path, suffix, missing_user_values={"y": letters}))
    assert table.declared_codes["y"].to_list() == [None] * 30 + [*letters, None]


@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize("version", [114, 118])
def test_statas_narrow_types_at_their_limits(byte_order, version, tmp_path):
    limits = {"i1": (-127, 100), "i2": (-32_767, 32_740), "i4": (-(2**31) + 1, 2**31 - 28)}
    limits |= {"f4": (-1.7e38, 1.7e38)}
    frame = pd.DataFrame({name: np.array([*ends, 7, 7], name) for name, ends in limits.items()})
    path = tmp_path / "x.dta"
    frame.to_stata(path, write_index=False, version=version, byteorder=byte_order)
    sevens = struct.pack(f"{byte_order}bhif", 7, 7, 7, 7)
    plain = struct.pack(f"{byte_order}bhii", 101, 32_741, 2**31 - 27, 0x7F00_0000)
    last_letter = struct.pack(f"{byte_order}bhii", 127, 32_767, 2**31 - 1, 0x7F00_D000)
    replace_bytes(path, sevens * 2, plain + last_letter)
    table = read_both_ways(path)
    assert table.frame.dtypes == [pl.Int8, pl.Int16, pl.Int32, pl.Float32]
    for name in limits:
        assert table.frame[name].to_list() == [*frame[name][:2], None, None]
        assert table.declared_codes[name].to_list() == [None, None, None, "z"]


@pytest.mark.parametrize("suffix", ["sav", "15.dta", "8.xpt", "sas7bdat"])
def test_a_text_ends_at_its_first_zero_byte(suffix, tmp_path):
    path = written(pl.DataFrame({"town": ["Olomouc"] * 30 + ["Zlin#ab"]}), tmp_path, suffix)
    replace_bytes(path, b"Zlin#ab", b"Zlin\0\xffb")
    assert read_both_ways(path).frame["town"][-1] == "Zlin"


@pytest.mark.parametrize("encoding", ["cp1250", "cp932", "koi8-r"])
def test_text_in_a_code_page(encoding, tmp_path):
    town = {"cp1250": "Třebíč", "cp932": "表示島", "koi8-r": "Москва"}[encoding]
    path = written(pl.DataFrame({"town": ["Brno", "######", ""]}), tmp_path, "8.xpt")
    replace_bytes(path, b"######", town.encode(encoding))
    assert read_both_ways(path, encoding=encoding).frame["town"][1] == town


@pytest.mark.parametrize("suffix", ["sav", "compressed.sav", "15.dta"])
def test_very_long_texts_alone_are_left_to_the_library(suffix, tmp_path):
    frame = survey().insert_column(2, pl.Series("essay", ["é" * 1500, "short"] * (N_ROWS // 2)))
    read_both_ways(written(frame, tmp_path, suffix), left_to_library=["essay"])


@pytest.mark.parametrize("suffix", ["sav", "compressed.sav"])
def test_an_spss_file_that_does_not_count_its_rows(suffix, tmp_path):
    path = written(survey(), tmp_path, suffix)
    content = path.read_bytes()
    path.write_bytes(content[:80] + struct.pack("<i", -1) + content[84:])
    assert read_both_ways(path).frame.height == N_ROWS


def test_a_word_of_codes_may_span_rows_as_spss_writes_them(tmp_path):
    values = np.random.default_rng(0).choice([1.0, 2.0, 0.1, 1e6], (2001, 3))
    path = written(pl.DataFrame(values, list("xyz")), tmp_path, "compressed.sav")
    end_of_dictionary = struct.pack("<2i", 999, 0)
    content = path.read_bytes().partition(end_of_dictionary)[0] + end_of_dictionary
    for first in range(0, values.size, 8):
        cells = values.ravel()[first : first + 8]
        is_small = np.isin(cells, [1, 2])
        codes = np.where(is_small, cells + 100, 253).astype(np.uint8).tobytes()
        content += codes.ljust(8, b"\0") + cells[~is_small].tobytes()
    path.write_bytes(content)
    assert (read_both_ways(path).frame.to_numpy() == values).all()


def test_the_spaces_that_end_a_transport_file_are_no_rows(tmp_path):
    path = written(pl.DataFrame({"town": ["Brno", "", "Zlin"]}), tmp_path, "5.xpt")
    assert read_both_ways(path).frame["town"].to_list() == ["Brno", "", "Zlin"]


def test_a_misunderstood_layout_is_left_to_the_library(monkeypatch, tmp_path):
    path = written(survey(), tmp_path, "sav")
    monkeypatch.setattr(layout, "cut", lambda rows, fields: [rows[:, :8] for _ in fields])
    read_both_ways(path, lambda _: ["odd"], left_to_library=["odd"])


RUNS = {
    b"\x01\x02" + b"ab" * 161: b"ab" * 161,
    b"\x10\x00" + b"abcd" * 1040: b"abcd" * 1040,
    b"\x23" + b"abc" * 33: b"abc" * 33,
    b"\x41\x01x": b"x" * 275,
    b"\x50\x01": b"@" * 18,
    b"\x61\x00": b" " * 273,
    b"\x70\xff": b"\0" * 272,
    b"\x81ab": b"ab",
    b"\x91" + b"ab" * 9: b"ab" * 9,
    b"\xa1" + b"ab" * 17: b"ab" * 17,
    b"\xb1" + b"ab" * 25: b"ab" * 25,
    b"\xc1x": b"xxxx",
    b"\xd1": b"@@@",
    b"\xef": b" " * 17,
    b"\xf0": b"\0\0",
}


def expand(stored_rows, row_bytes, field):
    lengths = np.array([len(row) for row in stored_rows])
    data = np.frombuffer(b"".join(stored_rows), np.uint8)
    starts = lengths.cumsum() - lengths
    return sas_runs.expand_rows(data, starts, lengths, row_bytes, [field])


def test_each_command_of_a_compressed_sas_row():
    orders = [list(RUNS)[first:] + list(RUNS)[:first] for first in range(len(RUNS))]
    expected = [b"".join(RUNS[run] for run in order) for order in orders]
    row_bytes = len(expected[0])
    for start, width in [(0, row_bytes), (0, 1), (300, 900), (row_bytes - 40, 40)]:
        rows = expand([b"".join(order) for order in orders], row_bytes, Field(start, width))
        wanted = slice(start, start + width)
        assert [row[wanted].tobytes() for row in rows] == [row[wanted] for row in expected]


@pytest.mark.parametrize("stored", [b"\x81ab", b"\xc2x", b"\xc1x\xf0", b"\x83ab", b"\x30\xc1x"])
@pytest.mark.parametrize("width", [1, 4])
def test_a_compressed_sas_row_of_the_wrong_length_is_not_read(stored, width):
    with pytest.raises(UnusualFile):
        expand([b"\xc1x", stored], row_bytes=4, field=Field(0, width))
