"""Each way to the variance of a sum of z, against z itself."""

import numpy as np
import pytest
from scipy.sparse import random_array, vstack

from survboot.arrays.slopes import Slopes


@pytest.mark.parametrize("way", ["_with_dense_loadings", "_expanded"])
def test_many_shared_elements_give_the_sum_of_squares(way):
    """Few elements meet in a unit, but the last meets all. Some results have no loadings."""

    def matrix(rows, columns, density):
        return random_array((rows, columns), density=density, format="csr", rng=rows + columns)

    shared = vstack([matrix(59, 400, 0.01), matrix(1, 400, 1)], format="csr")
    loadings = vstack([matrix(50, 60, 0.3), matrix(40, 60, 0)], format="csr")
    z = Slopes.of_parts(matrix(90, 400, 0.05), loadings, shared)
    middle = np.linspace(-1, 3, 400)
    assert getattr(z, way)(middle).values == pytest.approx(z.dense() ** 2 @ middle, rel=1e-10)
