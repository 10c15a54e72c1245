"""Warnings that a later phase's sampling variance is missing where no formula can add it."""

import numpy as np

from survboot.errors import Notes
from survboot.fit.survey import FittedSurvey
from survboot.replication.scheme import Scheme
from survboot.spec.design import Design, Variance
from survboot.spec.weighting import Subsample
from survboot.variance.second_component.component import MATTERS
from survboot.variance.second_component.unit_nonresponse import largest_inclusion
from survboot.weighting.subsample import later_phases

_MOST_ROWS = 2000  # enough to tell the mean spread of supplied factors

# It takes the place of the usual message of `response_variance_undefined`.
UNDEFINED_WITH_PHASES = (
    "The variance lacks over 5% of a later phase's sampling variance, or of the variance of "
    "nonresponse, and no formula adds all of that here. So the SE may be too small, or even 0. "
    "Where large fractions in the first phase are the cause, a cautious SE comes from giving "
    "`weight`, and leaving the counts out of `stages`"
)
_UNDEFINED_THOUGH_ASKED_FOR = (
    "Sampling fractions exceed 5%, and the variance of who responds is not defined here, or only "
    "in part. So the SE may be too small, or even 0. For a cautious SE, give `weight`, and leave "
    "the counts out of `stages`"
)


def messages_that_suit(design: Design, settings: Variance) -> dict[str, str]:
    """Return a message for `response_variance_undefined`, if the usual advice would not help."""
    if any(isinstance(step, Subsample) for step in design.weighting):
        return {"response_variance_undefined": UNDEFINED_WITH_PHASES}
    if settings.response_variance == "independent":
        return {"response_variance_undefined": _UNDEFINED_THOUGH_ASKED_FOR}
    return {}


def warn_of_weights_without_phases(survey: FittedSurvey, scheme: Scheme, notes: Notes) -> None:
    """Warn where a file of replicate weights lacks over 5% of a later phase's variance."""
    warn_of_supplied_fractions(survey, notes)
    for phase in later_phases(survey.weighting):
        lacking = largest_inclusion(phase.step, phase.sample, scheme.traits.fractions)
        if lacking > MATTERS:
            notes.add(
                "response_variance_omitted",
                f"{phase.key}: these replicate weights lack the second component, which is up to "
                f"{lacking:.0%} of this phase's sampling variance. So the SEs that they give are "
                "too small. Use `survboot estimate`, which adds it.",
            )
            return  # The other waves and phases would say the same.


def warn_of_supplied_fractions(survey: FittedSurvey, notes: Notes) -> None:
    """Warn where supplied replicate weights allow for the first phase's sampling fractions.

    A row's Σ c (a − 1)² is then about 1 − Π, and the later phase's variance is reduced with it.
    That sum is noisy, so the design weights must point to large fractions too.
    """
    for phase in later_phases(survey.weighting):
        rows = phase.rows[phase.step.subsampled_rows()]
        if survey.supplied is None or len(rows) == 0:
            continue
        rows = rows[:: 1 + len(rows) // _MOST_ROWS]
        spread = survey.supplied.formula.coefficients @ (survey.supplied.factors[:, rows] - 1) ** 2
        lacking = 1 - spread.mean()
        if min(lacking, np.mean(1 / survey.sample.weights[rows])) > MATTERS:
            notes.add(
                "response_variance_undefined",
                f"{phase.key}: the supplied replicate weights seem to allow for sampling "
                f"fractions of about {lacking:.0%}. They then lack that share of this phase's "
                "sampling variance, and the SEs are too small. Give `stages` with their counts in "
                "place of `replicate_weights`, so that `survboot estimate` can add it.",
                all_rows=True,
            )
            return
