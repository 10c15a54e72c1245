"""The quick kernels against the plain calls that they stand for."""

import numpy as np
import pytest
from scipy.special import stdtrit

from survboot.arrays.bits import Bits
from survboot.arrays.sorting import sort_order
from survboot.arrays.student import t_quantile
from survboot.arrays.unlocked import dots, reduce_at, running_sums


@pytest.mark.parametrize("outlier", [0, 1e18, -1e100])
def test_the_order_of_a_long_array_survives_ties_and_outliers(outlier):
    values = np.append(np.random.default_rng(1).normal(size=30_000).round(3), outlier)
    order = sort_order(values)
    assert (values[order] == np.sort(values)).all() and len(set(order)) == len(values)


@pytest.mark.parametrize("confidence", [0.5, 0.9, 0.95, 0.999, 0.99999])
def test_quantiles_of_t_are_scipys(confidence):
    df = np.array([*range(1, 60), 124, 499, 1999, 2000, 2001, 0.4, 17.5, 1e7, np.inf])
    assert t_quantile(df, confidence) == pytest.approx(stdtrit(df, (1 + confidence) / 2), 1e-12)
    assert np.isnan(t_quantile(np.array([0, -1, np.nan]), confidence)).all()


@pytest.mark.parametrize("replicates", [1, 8, 13, 70])
def test_flags_by_unit_are_those_by_replicate(replicates):
    rng = np.random.default_rng(replicates)
    bits = Bits(
        rng.integers(256, size=(replicates, 20_001), dtype=np.uint8), rng.permutation(160_008)
    )
    assert (bits.by_replicate == bits.of_units(np.arange(160_008)).T).all()


def test_unlocked_sums_are_numpys():
    values, starts = np.random.default_rng(1).normal(size=(2, 5000, 3)).swapaxes(1, 2), [0, 1, 40]
    for operation in (np.add, np.maximum):
        plain = operation.reduceat(values, starts, axis=-1)
        assert reduce_at(operation, values, np.array(starts)) == pytest.approx(plain, rel=1e-12)
    assert (running_sums(values) == np.cumsum(values, axis=-1)).all()
    assert dots(values, values[0, 0] > 0) == pytest.approx(values @ (values[0, 0] > 0), rel=1e-11)
