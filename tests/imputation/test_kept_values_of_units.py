"""Under `per` and `existing: keep`, a member without a weight may lack the household's value."""

import numpy as np
import polars as pl
import pytest
from support import column

import survboot


@pytest.mark.parametrize("method", ["rescaled", "linearised"])
def test_a_blank_in_a_row_without_a_weight_changes_no_figure(method):
    random = np.random.default_rng(0)
    household = np.repeat(np.arange(60), 2)
    filled = pl.DataFrame(
        {
            "household": household,
            "w": np.tile([0, 5], 60),
            "rent": random.uniform(10, 50, 60)[household],
            "seen": (household % 3 > 0).astype(int),
        }
    )
    is_blank = (pl.col("w") == 0) & (pl.col("seen") == 0)
    with_blanks = filled.with_columns(rent=pl.when(~is_blank).then("rent"))
    rule = {"method": "mean", "per": "household", "response": "seen", "existing": "keep"}
    design = {
        "stages": [{"id": "household"}],
        "weight": "w",
        "impute": {"rent": rule},
        "derive": {"highest": {"max": "rent", "per": "household"}},
        "estimates": [{"statistic": "mean", "of": ["rent", "highest"]}],
        "variance": {"method": method, "replicates": 30},
    }
    expected = survboot.estimate(filled, design)
    found = survboot.estimate(with_blanks, design)
    for key in ("estimate", "se"):
        assert column(found, key) == pytest.approx(column(expected, key), rel=1e-10)
