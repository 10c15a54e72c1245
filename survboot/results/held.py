"""A quick route for replicate weights: keep the half-samples, and form the weights by chunk."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from survboot.arrays import Array
from survboot.arrays.half_sample import HalfSampleBlock
from survboot.arrays.partition import spans_of
from survboot.parallel.runner import Runner
from survboot.replication.scheme import Scheme
from survboot.weighting.sequence import Weighting

_MOST_BYTES = 100e6
_BLOCK = 64

_Ratios = Callable[[Array], Iterator[Array]]


class HeldWeights:
    """It is read as a `Spill` is. `rows` gives the sample's row for each of the file's."""

    def __init__(self, blocks: dict[range, _Ratios], design_weights: Array, rows: Array) -> None:
        self._blocks, self._design_weights, self._rows = blocks, design_weights, rows

    @classmethod
    def attempt(
        cls, scheme: Scheme, weighting: Weighting, rows: Array, runner: Runner
    ) -> "HeldWeights | None":
        """It serves half-samples that take little memory, and of which nothing need be reported."""
        if not scheme.by_group or weighting.by_rows or runner.scheduler:
            return None
        cells = sum(step.cell_count for step in weighting.by_cell())
        held = len(rows) / 2 + 8 * cells + scheme.bytes_per_replicate / 8
        if scheme.count * held > _MOST_BYTES:
            return None
        spans, blocks = spans_of(scheme.count, _BLOCK), {}
        for span, ratios in runner.map(partial(_ratios, scheme, weighting), spans):
            if ratios is None:
                return None
            blocks[span] = ratios
        return cls(blocks, weighting.design_weights, rows)

    def read(self, chunk: range) -> Array:
        """(replicates × the chunk's rows)."""
        out = np.empty((sum(map(len, self._blocks)), len(chunk)))
        rows = self._rows[chunk.start : chunk.stop]
        design_weights = self._design_weights.take(rows)
        for span, ratios in self._blocks.items():
            for replicate, ratio in zip(span, ratios(rows)):
                np.multiply(ratio, design_weights, out=out[replicate])
        return out


def _ratios(scheme: Scheme, weighting: Weighting, span: range) -> _Ratios | None:
    failed = weighting.apply(block := scheme.block(span))
    assert isinstance(block, HalfSampleBlock)
    if failed.any() or block.may_have_negative_weights():
        return None
    return block.ratios_by_replicate()
