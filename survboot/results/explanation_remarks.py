"""What a reader must know to read the parts of a variance: why some are negative, and so on."""

from collections.abc import Iterator

from survboot.loading.survey import LoadedSurvey
from survboot.replication import scheme_traits
from survboot.spec.weighting import Subsample

# Why a part can be negative, by its kind.
NEGATIVE_PARTS = {
    "source": (
        "The part of the imputation is negative. It is the variance less the naive one, which "
        "takes imputed values as observed. It is below 0 by chance, or where imputed values vary "
        "more than their effect on the estimate does."
    ),
    "stage": (
        "The part of a stage is negative. It is the difference of two variance estimates, and is "
        "right on average, but falls below 0 by chance where the stage adds little or has few "
        "units. Read it as small. Setting it to 0 would bias the others."
    ),
}


def remarks_on_design(survey: LoadedSurvey) -> list[str]:
    """Return a sentence or two for each feature of the design that bears on the parts."""
    remarks = list(_on_sources(survey))
    if survey.design.stages:
        remarks += [*_on_stages(survey), *_on_units(survey)]
    return remarks


def _on_sources(survey: LoadedSurvey) -> Iterator[str]:
    design = survey.design
    if design.implicates:
        remark = "Under implicates, `imputation` is the variance between them, (1 + 1/M) B. "
        if design.implicates.sampling_variance == "first":
            yield remark + "All other parts are the first implicate's."
        else:
            yield remark + "All other parts are means over the implicates."
    if any(isinstance(step, Subsample) for step in design.weighting):
        yield (
            "The variance of a `subsample` counts as sampling. It is no stage: the stages' parts "
            "hold it, but for a share as large as the first phase's sampling fraction, which the "
            "linearised variance lacks."
        )


def _on_stages(survey: LoadedSurvey) -> Iterator[str]:
    design = survey.design
    if design.depth < len(design.stages):
        yield (
            f"`variance.stages` leaves out the stages after stage {design.depth}. What the "
            "variance holds of theirs is in that stage's part."
        )
    if design.stages[0].counted and not scheme_traits(design).fractions:
        yield (
            f"`method: {design.variance.method}` ignores the sampling fractions, and the "
            "linearised variance does not, so it is the smaller."
        )
    stages = survey.fitted.sample.stages[: design.depth]
    for number, (given, stage) in enumerate(zip(design.stages, stages), start=1):
        if number == 1:
            continue
        if (stage.take_all & (stage.inclusion < 1)).any():
            yield (
                f"Stage {number} has sampling groups with one sampled unit, which cannot show "
                "their variance. Its part is too small, and that of the stages above too large."
            )
        if not given.counted:
            yield (
                f"Stage {number} has no count, so it is taken as drawn with replacement. If its "
                "fractions are large, its part is too large, and that of the stage above too small."
            )


def _on_units(survey: LoadedSurvey) -> Iterator[str]:
    design = survey.design
    sample = survey.fitted.sample
    if sample.stages[0].uncollapsed is not None:
        yield (
            "A collapsed stratum keeps its name. Its part also holds how it differs from the "
            "stratum that it was merged with."
        )
    if sample.waves and len(sample.waves.labels) > 1:
        yield (
            "A stratum's part covers all its waves and cohorts. Units whose IDs are joined by + "
            "replace each other from wave to wave, and count as one in the variance."
        )
    if design.implicates and design.implicates.column and not design.stages[0].id:
        yield (
            "The first stage has no `id`, so units are matched across the implicates by their "
            "order within the stratum. If that differs between implicates, give `id`."
        )
