"""The defaults of the `variance` keys, and what those keys mean for the rest of a run."""

from collections.abc import Iterator
from typing import Any

from survboot.errors import Notes, quoted
from survboot.replication import scheme_traits
from survboot.spec.design import Design
from survboot.spec.fields import validate
from survboot.spec.weighting import Calibrate, Nonresponse, Subsample
from survboot.variance.choice import POOLINGS

_DEFAULT_REPLICATES = 500
_CV_THAT_NO_ROW_FAILS = 5


def with_settings(design: Design, **changes: Any) -> Design:
    """Return the design with some `variance` keys changed, and the defaults of all filled in.

    A change of None leaves its key as it is. Each key is checked, but not how they go together.
    """
    given = design.variance.model_dump()
    given |= {key: value for key, value in changes.items() if value is not None}
    if design.stages and not given["method"]:
        given["method"] = "rescaled"
    if design.stages and given["replicates"] is None:
        given["replicates"] = _DEFAULT_REPLICATES
    settings = validate(Design, {"variance": given}, "The design").variance
    design = design.model_copy(update={"variance": settings})
    if design.multiple and settings.pooling is None:
        pooling = "corrected" if scheme_traits(design).bootstrap else "nested"
        return with_settings(design, pooling=pooling)
    return design


def covers_domain_totals(design: Design) -> bool:
    """Say whether the settings can give the variance of an imputed variable's total in a domain."""
    pooling = design.variance.pooling
    return pooling is None or POOLINGS[pooling].covers_domain_totals


def reads_columns_again(design: Design) -> bool:
    """Say whether an estimator may need the table's columns after the survey has been fitted."""
    return not design.stages or design.multiple or design.implicates is not None


def warn_of_unused_settings(design: Design, notes: Notes) -> None:
    """Warn of each key about the variance or its quality that has no effect in this design."""
    settings = design.variance
    unused = []
    if design.replicate_weights and settings.replicates:
        unused.append("variance.replicates: all of the file's own replicates are used.")
    if settings.response_variance != "omit":
        unused += [f"variance.response_variance: {why}" for why in _why_nothing_is_added(design)]
    for number, stage in enumerate(design.stages, start=1):
        if stage.order and (number > 1 or settings.method != "sdr"):
            unused.append(
                f"stages[{number}].order: only `method: sdr` uses it, and only at stage 1."
            )
    if not design.multiple and settings.pooling not in (None, "corrected"):
        unused.append("variance.pooling: no variable is multiply imputed.")
    max_cv = design.publish.max_cv
    if max_cv and max_cv >= _CV_THAT_NO_ROW_FAILS:
        unused.append(
            f"publish.max_cv: it is a fraction, so {max_cv:g} lets nearly every row pass. For "
            f"{max_cv:g}%, write {max_cv / 100:g}."
        )
    for message in unused:
        notes.add("unused_setting", message)


def _why_nothing_is_added(design: Design) -> Iterator[str]:
    """Yield each reason why the second component is 0 whatever the data, with its remedy."""
    if design.replicate_weights:
        yield (
            "supplied weights do not tell the sampling fractions, so nothing is added. If those "
            "are large, give `stages` with their counts instead."
        )
        return
    # A calibration may stand in for a nonresponse step. A subsample's share is added in any case,
    # so there the key asks for what is done.
    with_a_share = Nonresponse | Subsample | Calibrate
    adjusts = any(isinstance(step, with_a_share) for step in design.weighting)
    if not design.impute and not adjusts:
        yield (
            "the design neither imputes nor adjusts for nonresponse, so nothing is added. If the "
            "file was imputed or adjusted before, the SEs lack that variance: repeat those steps "
            "under `impute` and `weighting`. Otherwise remove the key."
        )
        return
    if not scheme_traits(design).fractions:
        yield (
            f"`method: {design.variance.method}` takes the sample as drawn with replacement, so "
            "nothing is added, and at large fractions the SEs are too large. Use `method: "
            "rescaled`, or remove the key."
        )
    uncounted = _stages_that_need_a_count(design)
    if uncounted:
        effect = "may be too small" if design.stages[0].counted else "are too large"
        yield (
            f"without a count in {quoted(uncounted)} the sampling fractions are unknown, so "
            f"nothing is added, and at large fractions the SEs {effect}. Give `population`, "
            "`fraction` or `probability` there (`fraction: 1` where all units are taken), or "
            "remove the key."
        )


def _stages_that_need_a_count(design: Design) -> list[str]:
    """Return the keys of the stages whose missing counts leave the second component at 0.

    It needs every stage's count. Only the clustered errors of an imputed variable add something
    with the first stage's alone.
    """
    clustered = design.variance.response_variance == "clustered"
    if clustered and design.impute and design.stages[0].counted:
        return []
    numbered = enumerate(design.stages, start=1)
    return [f"stages[{number}]" for number, stage in numbered if not stage.counted]
