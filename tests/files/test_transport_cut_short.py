"""A SAS transport file that lost whole records is refused, wherever the file shows it."""

import numpy as np
import polars as pl
import pyreadstat
import pytest
from support import refusal

import survboot

DESIGN = {"stages": [{"population": 1000}], "estimates": {"statistic": "mean", "of": "y"}}


@pytest.mark.parametrize(("version", "columns"), [(8, 2), (8, 3), (5, 3)])
def test_a_file_without_its_last_records_is_refused(version, columns, tmp_path):
    path = tmp_path / "data.xpt"
    frame = pl.DataFrame({name: np.arange(1.0, 102) for name in "ywx"[:columns]})
    pyreadstat.write_xport(frame, str(path), file_format_version=version)
    assert survboot.estimate(path, DESIGN).rows[0]["n"] == 101

    path.write_bytes(path.read_bytes()[:-240])
    assert "it ends before its last row" in refusal(path, DESIGN)
