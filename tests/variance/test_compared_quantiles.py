"""The naive SE of a comparison of two quantiles that take Woodruff's interval."""

import numpy as np
import polars as pl
import pytest
from support import column

import survboot


def test_with_nothing_imputed_it_is_the_se():
    random = np.random.default_rng(0)
    heaped = np.round(random.lognormal(7, 0.5, 600), -2)
    data = pl.DataFrame({"y": heaped, "group": random.choice(["a", "b"], 600)})
    request = {"statistic": "median", "of": "y", "by": "group", "baseline": {"group": "a"}}
    design = {"stages": [{"population": 60000}], "estimates": [request | {"interval": "woodruff"}]}
    results = survboot.estimate(data, design, replicates=50)
    assert len(results.rows) == 3
    assert column(results, "se_naive") == pytest.approx(column(results, "se"))
