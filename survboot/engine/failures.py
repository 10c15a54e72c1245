"""Account for the replicates whose weighting failed, and the fits that fell back on others."""

from collections.abc import Sequence

from survboot.engine.pipeline import Pipeline, ReplicateOutputs
from survboot.errors import Notes, SurvbootError, counted
from survboot.imputation.method import Fallbacks
from survboot.weighting.sequence import Weighting

# How many fits fell back on others, by warning code and variable.
FallbackCounts = dict[tuple[str, str], int]

_LARGEST_SHARE_FAILED = 0.1
# Each continues the words "in 3 of 500".
_FALLBACK_MESSAGES = {
    "thin_categories": "fits (replicates × classes), a category had gaps but under 10 respondents "
    "for each coefficient, so the class took the `reweighted` fit. Use `variant: reweighted`, or "
    "fewer classes",
    "singular_refit": "fits (replicates × classes), the class had too few respondents to be fitted "
    "again, and kept its full-sample fit. Such small classes tend to make the variance too large. "
    "Set `variance.rho: 0.3` or `min_respondents`, or use fewer classes",
    "failed_replicates": "replicates, imputed values make gaps that no rule fills, so those rows "
    "or replicates are left out. Add a `fallback` rule that needs no predictor",
}


class WeightingFails(SurvbootError):
    """The weighting fails in so many replicates that the rest are no fair sample."""

    finding: str
    remedy: str

    def with_advice(self, advice: str) -> "WeightingFails":
        """Return the same error with one more sentence."""
        return WeightingFails(f"{self} {advice}".strip())


def account_for_failures(
    pipeline: Pipeline, outputs: ReplicateOutputs, passes: Sequence[int], notes: Notes
) -> FallbackCounts:
    """Warn of what went wrong in the replicates, and count the fallbacks of the numbered passes.

    If the weighting failed in over a tenth of them, it raises `WeightingFails`.
    """
    valid = outputs.failed_step == 0
    if not valid.all():
        _warn_of_failed_weighting(pipeline.weighting, outputs, notes)
    pipeline.weighting.warn_of_unsolved(outputs.unsolved, valid, notes)
    if outputs.has_negative_factors.any() and pipeline.scheme.resamples:
        replicates = counted(outputs.has_negative_factors.sum(), "replicate")
        notes.add(
            "negative_weights",
            f"There are negative weights in {replicates}. Some software refuses them; "
            "`method: rao-wu` has none.",
        )
    _warn_of_failed_function(outputs, passes, notes)
    fallbacks = _joined([outputs.fallbacks[number] for number in passes])
    counts = {}
    for code, variable in sorted(fallbacks):
        marks = fallbacks[code, variable][valid]
        if marks.any():
            counts[code, variable] = int(marks.sum())
            share = f"{marks.sum():,} of {marks.size:,}"
            notes.add(code, f"impute.{variable}: in {share} {_FALLBACK_MESSAGES[code]}.", variable)
    return counts


def _warn_of_failed_function(
    outputs: ReplicateOutputs, passes: Sequence[int], notes: Notes
) -> None:
    """Tell in how many replicates a user's function failed, and what it did in the first."""
    texts: dict[int, str] = {}
    for (number, replicate), text in sorted(outputs.function_failures.items()):
        # Pass 0 takes the imputed values as observed. Without other passes, it gives the variance.
        if number in (passes or [0]) and outputs.failed_step[replicate] == 0:
            texts.setdefault(replicate, text)
    if not texts:
        return
    raising = [replicate for replicate, text in texts.items() if text.startswith("raised")]
    first = min(raising or texts)
    remedy = "Let it cope with weights of 0, and with levels that a replicate lacks."
    if outputs.has_negative_factors[first]:
        remedy = "That replicate has negative weights; `method: rao-wu` has none."
    notes.add(
        "failed_replicates",
        f"function: it fails in {len(texts):,} of {len(outputs.failed_step):,} replicates. They "
        "are left out, which tends to make the SE too small; where over half fail, there is no SE. "
        f"In replicate {first + 1:,} it {texts[first].rstrip('. ')}. {remedy}",
    )


def _joined(by_pass: list[Fallbacks]) -> Fallbacks:
    """A replicate has failed if it did in any pass. A variable's fits are the first pass's."""
    joined = Fallbacks()
    for fallbacks in by_pass:
        for key, marks in fallbacks.items():
            code, _ = key
            if key not in joined:
                joined[key] = marks
            elif code == "failed_replicates":
                joined[key] = joined[key] | marks
    return joined


def _warn_of_failed_weighting(
    weighting: Weighting, outputs: ReplicateOutputs, notes: Notes
) -> None:
    failed = outputs.failed_step > 0
    step, remedy = weighting.most_failing_step(outputs.failed_step)
    finding = f"{step} fails in {failed.sum():,} of {len(failed):,} replicates"
    if failed.mean() > _LARGEST_SHARE_FAILED:
        failure = WeightingFails(f"{finding}, over 10%, so the rest are no fair sample. {remedy}")
        failure.finding = finding
        failure.remedy = remedy
        raise failure
    notes.add("failed_replicates", f"{finding}, which are left out. {remedy}")
