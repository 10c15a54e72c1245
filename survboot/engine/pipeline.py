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

    @property
    def by_rows(self) -> bool:
        return any(route.by_rows for route in self.routes)

    @property
    def bytes_per_replicate(self) -> float:
        return self.imputer.bytes_per_replicate + max(r.bytes_per_replicate for r in self.routes)

    def __call__(self, block: Block, span: range) -> Outputs:
        completed = self.imputer.complete(block, span)
        estimates = _side_by_side([route(completed) for route in self.routes])
        return {"estimates": estimates, **completed.fallbacks}


@dataclass
class Pipeline:
    """It holds no table, only arrays, since a cluster's workers each receive a copy."""

    scheme: Scheme
    weighting: Weighting
    passes: Sequence[Pass]

    def __call__(self, span: range, part_size: int | None = None) -> list[Outputs]:
        """With `part_size`, the passes that work by rows take that many replicates at a time."""
        block = self.scheme.block(span)
        shared = {"failed": self.weighting.apply(block), "negative": block.has_negative_factors()}
        if not part_size:
            return [one(block, span) | shared for one in self.passes]
        outputs = [{} if one.by_rows else one(block, span) for one in self.passes]
        for start in range(0, len(span), part_size):
            part = block.part(some := slice(start, start + part_size))
            for gathered, one in zip(outputs, self.passes):
                if one.by_rows:
                    gather(gathered, one(part, span[some]), some, len(span))
        return [gathered | shared for gathered in outputs]


def gather(outputs: Outputs, arrived: Outputs, some: slice, count: int) -> None:
    """Put some replicates' outputs among those of `count`."""
    for name, values in arrived.items():
        if name not in outputs:
            outputs[name] = np.zeros((count, *values.shape[1:]), values.dtype)
        outputs[name][some] = values


def _side_by_side(parts: list[Array]) -> Array:
    """(replicates, imputations, rows)."""
    parts = [part if part.ndim == 3 else part[:, None] for part in parts]
    lead = np.broadcast_shapes(*(part.shape[:2] for part in parts))
    parts = [np.broadcast_to(part, (*lead, part.shape[2])) for part in parts]
    return np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]
