"""A quick route for replicate weights: keep the half-samples, and form the weights by chunk."""

from functools import partial

import numpy as np

from survboot.arrays import Array
from survboot.arrays.products import Fetch
from survboot.parallel.runner import Runner
from survboot.replication.scheme import Scheme
from survboot.weighting.sequence import Weighting

_MOST_BYTES = 100e6
_BLOCK = 64
_ROWS = 512  # at a time, few enough for the processor's cache


class HeldWeights:
    """It is read as a `Spill` is. `rows` gives the sample's row for each of the file's."""

    def __init__(self, blocks: dict[range, Fetch], design_weights: Array, rows: Array) -> None:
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
        spans = [range(scheme.count)[b : b + _BLOCK] for b in range(0, scheme.count, _BLOCK)]
        blocks = {}
        for span, ratios in runner.map(partial(_ratios, scheme, weighting), spans):
            if ratios is None:
                return None
            blocks[span] = ratios
        return cls(blocks, weighting.design_weights, rows)

    def read(self, chunk: range) -> Array:
        """(replicates × the chunk's rows)."""
        out = np.empty((sum(map(len, self._blocks)), len(chunk)))
        for start in range(0, len(chunk), _ROWS):
            rows = self._rows[chunk.start : chunk.stop][start : start + _ROWS]
            for span, ratios in self._blocks.items():
                weights = ratios(rows)
                weights *= self._design_weights[rows, None]
                out[span.start : span.stop, start : start + _ROWS] = weights.T
        return out


def _ratios(scheme: Scheme, weighting: Weighting, span: range) -> Fetch | None:
    failed = weighting.apply(block := scheme.block(span))
    return None if failed.any() or block.may_have_negative_weights() else block.fetch("ratio")
