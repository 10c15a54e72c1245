"""A quick route for `survboot weights`: keep the half-samples, and form the weights by chunk.

A half-sample takes a bit for each row, where a weight takes eight bytes. So all replicates may stay
in memory, and need not wait on disk to be written row by row.
"""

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
_BLOCK_SIZE = 64

# From some rows to each replicate's weights at them, over their design weights.
_Ratios = Callable[[Array], Iterator[Array]]


class HeldWeights:
    """All replicates' weights, to be read by chunks of the file's rows."""

    def __init__(self, blocks: dict[range, _Ratios], design_weights: Array, rows: Array) -> None:
        """`rows` gives the sample's row for each of the file's."""
        self._blocks = blocks
        self._design_weights = design_weights
        self._rows = rows

    @classmethod
    def attempt(
        cls, scheme: Scheme, weighting: Weighting, rows: Array, runner: Runner
    ) -> "HeldWeights | None":
        """Draw and weight all replicates, or return None where the general way must serve.

        That is where they are no half-samples, would take much memory, or have a failure or a
        negative weight that must be reported.
        """
        if not scheme.by_group or not weighting.is_by_cell or runner.scheduler:
            return None
        cells = sum(step.cell_count for step in weighting.steps_by_cell())
        bytes_per_replicate = len(rows) / 2 + 8 * cells + scheme.bytes_per_replicate / 8
        if scheme.count * bytes_per_replicate > _MOST_BYTES:
            return None
        blocks = {}
        spans = spans_of(scheme.count, _BLOCK_SIZE)
        with runner.progress("Replicates", scheme.count) as advance:
            for span, ratios in runner.map(partial(_ratios, scheme, weighting), spans):
                if ratios is None:
                    return None
                blocks[span] = ratios
                advance(len(span))
        return cls(blocks, weighting.design_weights, rows)

    def read(self, chunk: range) -> Array:
        """Return the weights of some consecutive rows of the file: (replicates × rows)."""
        replicates = sum(len(span) for span in self._blocks)
        weights = np.empty((replicates, len(chunk)))
        rows = self._rows[chunk.start : chunk.stop]
        design_weights = self._design_weights.take(rows)
        for span, ratios in self._blocks.items():
            for replicate, ratio in zip(span, ratios(rows)):
                np.multiply(ratio, design_weights, out=weights[replicate])
        return weights


def _ratios(scheme: Scheme, weighting: Weighting, span: range) -> _Ratios | None:
    block = scheme.block(span)
    assert isinstance(block, HalfSampleBlock)
    failed = weighting.apply(block)
    if failed.any() or block.may_have_negative_weights():
        return None
    return block.ratios_by_replicate()
