"""Factors → weighting → imputation → statistics: the one way from a sample to its estimates.

The full sample takes it as a block whose factors are all 1. The naive variance, each variant and
each pooling are further passes over the same weighted block.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.imputation.method import Fallbacks
from survboot.imputation.refit import FitKey, Refit
from survboot.replication.scheme import Scheme
from survboot.weighting.sequence import Weighting

Outputs = dict[Any, Array]  # of one pass; each array has a row for each replicate


@dataclass
class Completed:
    """A weighted block, and the values that take the place of the full sample's."""

    block: Block
    values: Mapping[str, Array] = field(default_factory=dict)
    fallbacks: Fallbacks = field(default_factory=dict)
    refits: Mapping[FitKey, Refit] = field(default_factory=dict)
    stacked: bool = False  # whether values have an axis for multiple imputations


class Imputer:
    """What a pass does with the gaps. This one takes the full sample's values as observed."""

    bytes_per_replicate = 0.0

    def __init__(self, stacked: bool = False) -> None:
        self.stacked = stacked

    def complete(self, block: Block, span: range) -> Completed:
        return Completed(block, stacked=self.stacked)


class Route(Protocol):
    bytes_per_replicate: float
    by_rows: bool  # whether it needs each row's weight in each replicate

    def __call__(self, completed: Completed) -> Array:
        """An estimand's results: (replicates × rows), or (replicates, imputations, rows)."""


class Pass(NamedTuple):
    imputer: Imputer
    routes: Sequence[Route]


@dataclass
class Pipeline:
    """It holds no table, only arrays, since a cluster's workers each receive a copy."""

    scheme: Scheme
    weighting: Weighting
    passes: Sequence[Pass]

    def __call__(self, span: range) -> list[Outputs]:
        block = self.scheme.block(span)
        shared = {"failed": self.weighting.apply(block), "negative": block.has_negative_factors()}
        outputs: list[Outputs] = []
        for imputer, routes in self.passes:
            completed = imputer.complete(block, span)
            estimates = _side_by_side([route(completed) for route in routes])
            outputs.append({"estimates": estimates, **shared, **completed.fallbacks})
        return outputs


def _side_by_side(parts: list[Array]) -> Array:
    """(replicates, imputations, rows)."""
    parts = [part if part.ndim == 3 else part[:, None] for part in parts]
    lead = np.broadcast_shapes(*(part.shape[:2] for part in parts))
    parts = [np.broadcast_to(part, (*lead, part.shape[2])) for part in parts]
    return np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]
