"""Factors → weighting → imputation → statistics: the one way from a sample to its estimates.

A block of replicates is drawn and weighted once. Each *pass* then has an imputer put values in the
gaps, and evaluators compute the statistics. The full sample takes the same way, as a block whose
factors are all 1.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.imputation.method import Fallbacks
from survboot.imputation.refit import FitKey, Refit
from survboot.replication.scheme import Scheme
from survboot.weighting.sequence import UnsolvedParts, Weighting

Key = TypeVar("Key")
Shared = TypeVar("Shared")


@dataclass(frozen=True)
class CompletedBlock:
    """A weighted block, with the values (replicates × rows) that replace the full sample's.

    With `stacked`, each replicate has several completed samples, and all imputed variables are
    (replicates, completed samples, rows).
    """

    block: Block
    values: Mapping[str, Array] = field(default_factory=dict)
    fallbacks: Fallbacks = field(default_factory=dict)
    refits: Mapping[FitKey, Refit] = field(default_factory=dict)
    stacked: bool = False
    # What a user's function did where it failed, by the replicate's place. Its evaluator adds this.
    function_failures: dict[int, str] = field(default_factory=dict)
    _remembered: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def once(self, key: Hashable, compute: Callable[[], Shared]) -> Shared:
        """Return `compute()`, which all evaluators that ask with this `key` share."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]


class Imputer(Protocol):
    """What a pass does with the gaps."""

    bytes_per_replicate: float  # The memory that it needs, by which blocks are sized.

    def complete(self, block: Block, span: range) -> CompletedBlock:
        """Fill the gaps in a weighted block. `span` holds its replicates' numbers, from 0."""


class AsObserved:
    """The imputer that changes nothing: each gap keeps the full sample's value, or values."""

    bytes_per_replicate = 0.0

    def __init__(self, stacked: bool = False) -> None:
        self.stacked = stacked

    def complete(self, block: Block, span: range) -> CompletedBlock:
        """Return the block with no values of its own."""
        return CompletedBlock(block, stacked=self.stacked)


class Evaluator(Protocol):
    """What computes one estimand in a completed block."""

    bytes_per_replicate: float
    needs_row_weights: bool  # Whether each row's weight must be formed in each replicate.

    def __call__(self, completed: CompletedBlock) -> Array:
        """Return (replicates × result rows), or (replicates, completed samples, result rows)."""


@dataclass(frozen=True, eq=False)
class Pass:
    """One way to complete every replicate, and the estimands that are computed from it."""

    imputer: Imputer
    evaluators: Sequence[Evaluator]

    def estimates(self, completed: CompletedBlock) -> Array:
        """Return all its results side by side: (replicates, completed samples, result rows)."""
        parts = [evaluator(completed) for evaluator in self.evaluators]
        parts = [part if part.ndim == 3 else part[:, None] for part in parts]
        if len(parts) == 1:
            return parts[0]
        shape = np.broadcast_shapes(*(part.shape[:2] for part in parts))
        parts = [np.broadcast_to(part, (*shape, part.shape[2])) for part in parts]
        return np.concatenate(parts, axis=2)


class PassGroup(NamedTuple):
    """The passes that have the same imputer, by their numbers. It completes a block only once."""

    imputer: Imputer
    passes: dict[int, Pass]

    @property
    def needs_row_weights(self) -> bool:
        """Say whether any of their evaluators needs each row's weight."""
        return any(evaluator.needs_row_weights for evaluator in self._evaluators())

    @property
    def bytes_per_replicate(self) -> float:
        """Return their memory. The evaluators take turns, so only the largest counts."""
        largest = max(evaluator.bytes_per_replicate for evaluator in self._evaluators())
        return self.imputer.bytes_per_replicate + largest

    def _evaluators(self) -> list[Evaluator]:
        return [evaluator for one in self.passes.values() for evaluator in one.evaluators]


@dataclass
class ReplicateOutputs:
    """What the pipeline gives. Each array has one entry for each replicate on its first axis."""

    failed_step: Array  # Where the weighting failed, as `Weighting.apply` numbers it; or else 0.
    has_negative_factors: Array
    # Both by the number of the pass. Estimates are (replicates, completed samples, result rows).
    estimates: dict[int, Array] = field(default_factory=dict)
    fallbacks: dict[int, Fallbacks] = field(default_factory=dict)
    unsolved: UnsolvedParts = field(default_factory=dict)  # Of the weighting's steps.
    # By the number of the pass and the replicate's place: what a user's function did if it failed.
    function_failures: dict[tuple[int, int], str] = field(default_factory=dict)

    @classmethod
    def empty(cls, count: int) -> "ReplicateOutputs":
        """Return outputs for `count` replicates, for `insert` to fill."""
        return cls(np.zeros(count, np.int32), np.zeros(count, bool))

    def insert(self, part: "ReplicateOutputs", place: slice) -> None:
        """Copy the outputs of some replicates into their place."""
        self.failed_step[place] = part.failed_step
        self.has_negative_factors[place] = part.has_negative_factors
        self._insert_arrays(self.estimates, part.estimates, place)
        self._insert_arrays(self.unsolved, part.unsolved, place)
        for number, fallbacks in part.fallbacks.items():
            self._insert_arrays(self.fallbacks.setdefault(number, {}), fallbacks, place)
        for (number, replicate), text in part.function_failures.items():
            self.function_failures[number, place.start + replicate] = text

    def _insert_arrays(self, whole: dict[Key, Array], part: dict[Key, Array], place: slice) -> None:
        for key, values in part.items():
            if key not in whole:
                whole[key] = np.zeros((len(self.failed_step), *values.shape[1:]), values.dtype)
            whole[key][place] = values


class Pipeline:
    """It holds only arrays, and no table, since a cluster's workers each receive a copy."""

    def __init__(self, scheme: Scheme, weighting: Weighting, passes: Sequence[Pass]) -> None:
        self.scheme = scheme
        self.weighting = weighting
        groups: dict[Imputer, PassGroup] = {}
        for number, one in enumerate(passes):
            group = groups.setdefault(one.imputer, PassGroup(one.imputer, {}))
            group.passes[number] = one
        self.groups = list(groups.values())

    def __call__(self, span: range, part_size: int | None = None) -> ReplicateOutputs:
        """Draw, weight, complete and evaluate the replicates whose numbers `span` holds.

        With `part_size`, the passes that need each row's weight take only that many replicates at a
        time, which saves memory and changes no result.
        """
        block = self.scheme.block(span)
        unsolved: UnsolvedParts = {}
        failed_step = self.weighting.apply(block, unsolved)
        outputs = ReplicateOutputs(failed_step, block.has_negative_factors(), unsolved=unsolved)
        if not part_size:
            _run_passes(self.groups, block, span, outputs)
            return outputs

        at_once = [group for group in self.groups if not group.needs_row_weights]
        in_parts = [group for group in self.groups if group.needs_row_weights]
        _run_passes(at_once, block, span, outputs)
        for start in range(0, len(span), part_size):
            place = slice(start, start + part_size)
            part = ReplicateOutputs(failed_step[place], outputs.has_negative_factors[place])
            _run_passes(in_parts, block.part(place), span[place], part)
            outputs.insert(part, place)
        return outputs


def _run_passes(
    groups: Sequence[PassGroup], block: Block, span: range, outputs: ReplicateOutputs
) -> None:
    for group in groups:
        completed = group.imputer.complete(block, span)
        for number, one in group.passes.items():
            outputs.estimates[number] = one.estimates(completed)
            outputs.fallbacks[number] = completed.fallbacks
            for replicate, text in completed.function_failures.items():
                outputs.function_failures[number, replicate] = text
        del completed  # Its arrays must be freed before the next imputer makes its own.
