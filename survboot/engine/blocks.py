"""Run a pipeline over all replicates, block by block, and account for what failed."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from survboot import limits
from survboot.arrays.partition import spans_of
from survboot.engine.pipeline import Outputs, Pass, Pipeline, gather
from survboot.errors import Notes, SurvbootError, counted
from survboot.parallel.runner import Runner
from survboot.replication.scheme import Scheme
from survboot.weighting.sequence import Weighting

Counts = dict[tuple[str, str], int]  # of fallbacks, by warning code and variable

_BLOCK_BYTES = 128e6
_MOST_PARTS = 8
_MOST_FAILED = 0.1
_FITS = "fits (replicates × classes)"
_FALLBACKS = {
    "thin_categories": f"{_FITS}, a category had gaps but under 10 respondents for each "
    "coefficient, so the class took the `reweighted` fit. Use `variant: reweighted`, or fewer "
    "classes",
    "singular_refit": f"{_FITS}, the class had too few respondents to be fitted again, and kept "
    "its full-sample fit. Classes this thin tend to make the variance too large. Set "
    "`variance.rho: 0.3` or `min_respondents`, or use fewer classes",
    "failed_replicates": "replicates, imputed values make gaps that no rule fills, so those rows "
    "or replicates are left out. Add a `fallback` rule that needs no predictor",
}


def _is_lean(pipeline: Pipeline, passes: Sequence[Pass]) -> bool:
    """Whether the passes can run without each row's weight being formed."""
    by_rows = pipeline.weighting.by_rows or any(one.by_rows for one in passes)
    return pipeline.scheme.by_group and not by_rows


def _fitting(pipeline: Pipeline, passes: Sequence[Pass], most: int) -> tuple[int, float]:
    """How many replicates some passes take at once, and the memory of so many."""
    weighting, scheme, lean = pipeline.weighting, pipeline.scheme, _is_lean(pipeline, passes)
    per_row = 1 if lean else 64 if weighting.by_rows else 24 if weighting.steps else 16
    cost = max(one.bytes_per_replicate for one in passes) + scheme.bytes_per_replicate
    cost += per_row * len(weighting.weights)
    cost += sum(step.bytes_per_replicate for step in weighting.steps)
    # Each block reads all the features once, which is the main cost of the quick routes.
    size = max(int(_BLOCK_BYTES / cost), 8 if lean else 1)
    # Flags are packed by eight, and numpy fetches rows of 16 or 32 bytes faster than others.
    size = min(2 ** round(math.log2(size)), most)
    return size, size * cost


def _sizes(pipeline: Pipeline, runner: Runner) -> tuple[int, int | None]:
    """Of a block, and of its parts where only some of the passes need so much memory."""
    most = min(256, -(-pipeline.scheme.count // runner.workers))
    (size, needed), part_size = _fitting(pipeline, pipeline.passes, most), None
    lean = [one for one in pipeline.passes if _is_lean(pipeline, [one])]
    # A cluster may have many workers, and so keeps the small blocks.
    if lean and not runner.scheduler:
        whole, more = _fitting(pipeline, lean, min(most, _MOST_PARTS * size))
        if whole > size:
            size, part_size, needed = whole, size, needed + more
    needed *= 1 if runner.scheduler else runner.workers
    limits.check_memory(needed, "A block of replicates", "Lower `--jobs`, or use fewer domains.")
    return size, part_size


def run_blocks(
    pipeline: Pipeline,
    runner: Runner,
    divert: Callable[[range, list[Outputs]], None] | None = None,
    title: str = "Replicates",
) -> list[Outputs]:
    """The outputs of each pass. `divert` may take some away, as each block arrives."""
    count, gathered = pipeline.scheme.count, [Outputs() for _ in pipeline.passes]
    size, part_size = _sizes(pipeline, runner)
    spans = spans_of(count, size)
    with runner.progress(title, count) as advance:
        for span, passes in runner.map(partial(pipeline, part_size=part_size), spans):
            if divert:
                divert(span, passes)
            for outputs, arrived in zip(gathered, passes):
                gather(outputs, arrived, slice(span.start, span.stop), count)
            advance(len(span))
    return gathered


class WeightingFails(SurvbootError):
    """In so many replicates that the rest are no fair sample."""

    finding: str
    remedy: str

    def with_advice(self, advice: str) -> "WeightingFails":
        return WeightingFails(f"{self} {advice}".strip())


def account(scheme: Scheme, weighting: Weighting, outputs: Outputs, notes: Notes) -> Counts:
    """Warn of a pass's failures, and count its fallbacks."""
    valid = outputs["failed"] == 0
    if not valid.all():
        step, remedy = weighting.culprit(outputs["failed"])
        finding = f"{step} fails in {(~valid).sum():,} of {scheme.count:,} replicates"
        if (~valid).mean() > _MOST_FAILED:
            failure = WeightingFails(
                f"{finding}, over 10%, so the rest are no fair sample. {remedy}"
            )
            failure.finding, failure.remedy = finding, remedy
            raise failure
        notes.add("failed_replicates", f"{finding}, which are left out. {remedy}")
    if outputs["negative"].any() and scheme.resamples:
        notes.add(
            "negative_weights",
            f"There are negative weights in {counted(outputs['negative'].sum(), 'replicate')}. "
            "Some software refuses them; `method: rao-wu` has none.",
        )
    counts = {}
    for code, variable in sorted(key for key in outputs if isinstance(key, tuple)):
        if (cases := outputs[code, variable][valid]).any():
            counts[code, variable] = int(cases.sum())
            share = f"{cases.sum():,} of {cases.size:,}"
            notes.add(code, f"impute.{variable}: in {share} {_FALLBACKS[code]}.", variable)
    return counts
