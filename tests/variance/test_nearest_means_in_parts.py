"""The means over the nearest respondents do not depend on how many rows are served at once."""

import numpy as np

from survboot.variance.second_component import nearest_means
from survboot.variance.second_component.nearest_means import NearestRespondents


def test_rows_that_are_served_in_parts_get_the_same_means(monkeypatch):
    random = np.random.default_rng(0)
    nearest = NearestRespondents(random.integers(0, 3, 200), random.integers(0, 60, 200) / 7, 4)
    values = random.normal(size=(2, 200))
    cells = np.sort(random.integers(0, 4, 333))  # The last cell has no respondent.
    keys = random.uniform(0, 9, 333)
    at_once = nearest.means(values, cells, keys)
    assert np.isnan(at_once[:, cells == 3]).all() and np.isfinite(at_once[:, cells < 3]).all()

    monkeypatch.setattr(nearest_means, "_LEAST_ROWS_AT_ONCE", 1)
    np.testing.assert_array_equal(nearest.means(values, cells, keys), at_once)
