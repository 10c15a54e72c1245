"""The sampling covariances of many sums, within blocks of them, such as a calibration's parts.

They serve only to judge whether a fit rests on too few units. Each stage adds, as in
`variance_of_sum.py`, Σ s t u − (Σ s t)(Σ s u) / Σ s over each group, where t and u are what a unit
adds to two sums. That file's last term, which is small, is left out.
"""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Sparse, picking, sparse_matrix
from survboot.arrays.partition import renumber_pairs
from survboot.arrays.solve import divide
from survboot.design.sample import SamplingStage


def covariances_in_blocks(stages: Sequence[SamplingStage], values: Sparse, block: Array) -> Sparse:
    """Return the covariances of the plain sums of `values` (sums × rows), given each sum's block.

    Sums in different blocks get 0, so that thousands of small blocks stay sparse.
    """
    from scipy.sparse import csr_array

    covariances = csr_array((len(block), len(block)))
    for stage in stages:
        s = stage.to_units(stage.fraction_above) * (1 - stage.unit_fraction())
        if not stage.poisson:
            s *= stage.to_units(divide(stage.sizes, stage.sizes - 1, 0))
        if not s.any():
            continue
        t = values if stage.unit_rows is None else values @ picking(stage.unit_of_row, stage.units)
        covariances += _products_in_blocks(t, s, block)
        if not stage.poisson:
            shape = (stage.units, len(stage.sizes))
            group_sums = t @ sparse_matrix(s, np.arange(stage.units), stage.group, shape)
            sum_of_s = np.add.reduceat(s, stage.starts)
            covariances -= _products_in_blocks(group_sums, divide(1, sum_of_s, 0), block)
    return covariances


def _products_in_blocks(sums: Sparse, scale: Array, block: Array) -> Sparse:
    """Return Σ scale × t u, for each pair t and u of a matrix's rows that share their block."""
    entries = sums.tocoo()
    # Each block gets columns of its own, which no other block's rows then meet.
    place, pairs = renumber_pairs(block[entries.row], len(block), entries.col, len(scale))
    values = entries.data * np.sqrt(scale)[entries.col]
    apart = sparse_matrix(values, entries.row, place, (len(block), len(pairs)))
    return apart @ apart.T
