"""Run a pipeline over all replicates, in blocks that fit the memory."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.partition import spans_of
from survboot.engine.pipeline import Pass, PassGroup, Pipeline, ReplicateOutputs
from survboot.fit.survey import FittedSurvey
from survboot.parallel.runner import Runner
from survboot.replication.scheme import WholeSample

_BLOCK_BYTES = 128e6
_LARGEST_BLOCK = 256
_MOST_PARTS = 8
_LARGEST_IN_PARTS = 128
# Each block reads all the features once, which is the main cost of the quick routes.
_SMALLEST_QUICK_BLOCK = 8


def run_blocks(
    pipeline: Pipeline,
    runner: Runner,
    divert: Callable[[range, ReplicateOutputs], None] | None = None,
    title: str = "Replicates",
) -> ReplicateOutputs:
    """Return the outputs of all the scheme's replicates. No result depends on the blocks' size.

    `divert` sees each block's outputs as they arrive, and may take away those too large to keep.
    `title` heads the display of progress.
    """
    count = pipeline.scheme.count
    outputs = ReplicateOutputs.empty(count)
    block_size, part_size = _sizes(pipeline, runner)
    work = partial(pipeline, part_size=part_size)
    with runner.progress(title, count) as advance:
        for span, arrived in runner.map(work, spans_of(count, block_size)):
            if divert:
                divert(span, arrived)
            outputs.insert(arrived, slice(span.start, span.stop))
            advance(len(span))
    return outputs


def repeat_in_full_sample(
    survey: FittedSurvey, one_pass: Pass, times: int, runner: Runner, title: str
) -> Array:
    """Run a pass many times with the full sample's weights, each time with other random numbers.

    The result is (times, completed samples, result rows).
    """
    pipeline = Pipeline(WholeSample(survey.sample.size, times), survey.weighting, [one_pass])
    return run_blocks(pipeline, runner, title=title).estimates[0]


class _Capacity(NamedTuple):
    """How many replicates some passes take at once, and the memory that so many need."""

    replicates: int
    bytes: float


def _sizes(pipeline: Pipeline, runner: Runner) -> tuple[int, int | None]:
    """Return the size of a block, and that of its parts if only some passes need much memory."""
    most = min(_LARGEST_BLOCK, math.ceil(pipeline.scheme.count / runner.workers))
    capacity = _capacity(pipeline, pipeline.groups, most)
    block_size = capacity.replicates
    part_size = None
    needed = capacity.bytes
    if not runner.scheduler:  # A cluster may have many workers, and keeps the small blocks.
        quick = [group for group in pipeline.groups if _sums_by_group(pipeline, [group])]
        if quick:
            larger = _capacity(
                pipeline, quick, min(most, _MOST_PARTS * block_size, _LARGEST_IN_PARTS)
            )
            if larger.replicates > block_size:
                part_size = block_size
                block_size = larger.replicates
                needed += larger.bytes
        needed *= runner.workers
    limits.check_memory(needed, "A block of replicates", "Lower `--jobs`, or use fewer domains.")
    return block_size, part_size


def _sums_by_group(pipeline: Pipeline, groups: Sequence[PassGroup]) -> bool:
    """Say whether some passes can run without each row's weight being formed."""
    if pipeline.weighting.needs_row_weights or not pipeline.scheme.by_group:
        return False
    return not any(group.needs_row_weights for group in groups)


def _capacity(pipeline: Pipeline, groups: Sequence[PassGroup], most: int) -> _Capacity:
    weighting = pipeline.weighting
    is_quick = _sums_by_group(pipeline, groups)
    cost = max(group.bytes_per_replicate for group in groups)
    cost += pipeline.scheme.bytes_per_replicate
    cost += sum(step.bytes_per_replicate for step in weighting.steps)
    cost += len(weighting.weights) * (1 if is_quick else _bytes_per_row_weight(pipeline))
    size = max(int(_BLOCK_BYTES / cost), _SMALLEST_QUICK_BLOCK if is_quick else 1)
    # Flags are packed by eight, and numpy fetches rows of 16 or 32 bytes faster than others.
    size = min(2 ** round(math.log2(size)), most)
    return _Capacity(size, size * cost)


def _bytes_per_row_weight(pipeline: Pipeline) -> int:
    """Return the memory that forming one row's weight in one replicate takes at its peak."""
    if pipeline.weighting.needs_row_weights:
        return 64
    if pipeline.weighting.steps:
        return 24
    return 16
