"""The Gini coefficient's sums over each domain's own rows, without its donors.

They are a part of the mixture's coefficient, and all of the one that takes the imputed values as
observed. So the two passes share them.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.solve import divide
from survboot.engine.fast.donors.places import Places
from survboot.engine.pipeline import CompletedBlock
from survboot.estimands.estimand import Estimand
from survboot.statistics.inequality import sum_of_incomes


class OwnSums(NamedTuple):
    """Each is (replicates × domains)."""

    weight: Array  # Σ w
    amount: Array  # Σ w y
    double_sum: Array  # ΣΣ w w′ max(y, y′)


def own_sums(own: Places, block: Block) -> OwnSums:
    """Return the sums of some domains' rows, which are computed only once in a block."""
    return block.once((OwnSums, own), partial(_sums_in_block, own, block))


def _sums_in_block(own: Places, block: Block) -> OwnSums:
    # One replicate at a time stays in the processor's cache.
    by_replicate = [_sums_in_replicate(own, own.pick(weights)) for weights in block.weights]
    return OwnSums(*np.stack(by_replicate, axis=1))


def _sums_in_replicate(own: Places, weights: Array) -> OwnSums:
    amounts = weights * own.values
    twice_midpoints = own.running_sums(weights)
    twice_midpoints *= 2
    twice_midpoints -= weights
    return OwnSums(
        weight=own.cells.sums(weights),
        amount=sum_of_incomes(amounts, own.cells.sums),
        double_sum=own.cells.dot(amounts, twice_midpoints),
    )


class GiniOfOwnRows:
    """It computes the Gini coefficient with the imputed values taken as observed."""

    needs_row_weights = True

    def __init__(self, estimand: Estimand, own: Places) -> None:
        self.estimand = estimand
        self.own = own
        self.bytes_per_replicate = 32.0 * estimand.size

    def __call__(self, completed: CompletedBlock) -> Array:
        sums = own_sums(self.own, completed.block)
        gini = divide(sums.double_sum, sums.weight * sums.amount) - 1
        return self.estimand.to_rows(gini[..., None])
