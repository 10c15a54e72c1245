"""Split a row's own variance by its source, from the figures that the row already has.

    sampling     se_naive², the variance with imputed values taken as observed
    response     the second component, where the design includes it
    imputation   the rest, which may be negative

A `subsample` step is a phase of sampling, so all of its variance counts as `sampling`.
"""

from survboot.loading.survey import LoadedSurvey
from survboot.parallel.runner import Runner
from survboot.results.estimates import estimate
from survboot.results.picked_results import PickedResult
from survboot.results.rows import Row
from survboot.spec.weighting import Subsample

_ROUNDING = 1e-12  # relative, in a difference of two variances

Sources = dict[str, float | None]


def variance_sources(
    survey: LoadedSurvey, results: list[PickedResult], runner: Runner
) -> list[Sources]:
    """Return each result's variance by source. A result without a variance has None for each."""
    includes_response = survey.design.variance.response_variance != "omit"
    has_phases = any(isinstance(step, Subsample) for step in survey.design.weighting)
    # Under phases, a row's `response_variance` holds their share too. So ask what the key adds.
    without_response = (
        _rows_without_response(survey, runner) if includes_response and has_phases else None
    )

    all_sources = []
    for result in results:
        row = result.row
        sources: Sources = {"sampling": None, "imputation": None}
        response = None
        if row["variance"] is not None:
            first_component = row["variance"]
            naive_se = row["se_naive"]
            if without_response:
                first_component = without_response[result.place]["variance"] or 0.0
                naive_se = without_response[result.place]["se_naive"]
                response = row["variance"] - first_component
            elif includes_response:
                response = row["response_variance"]
                first_component -= response or 0
            rests_on_imputed = result.estimand.uses_imputation or survey.design.implicates
            sources = _split(
                first_component, naive_se if rests_on_imputed else None, row["variance"]
            )
        if includes_response:
            sources["response"] = response
        all_sources.append(sources)
    return all_sources


def _split(first_component: float, naive_se: float | None, whole: float) -> Sources:
    sampling = first_component if naive_se is None else naive_se**2
    imputation = first_component - sampling
    if abs(imputation) <= _ROUNDING * whole:
        imputation = 0.0
    return {"sampling": sampling, "imputation": imputation}


def _rows_without_response(survey: LoadedSurvey, runner: Runner) -> list[Row]:
    """Return the rows under `response_variance: omit`, from the same draws."""
    settings = survey.design.variance.model_copy(update={"response_variance": "omit"})
    publish = survey.design.publish.model_copy(update={"suppress": False})
    design = survey.design.model_copy(update={"variance": settings, "publish": publish})
    return estimate(survey._replace(design=design), runner).rows
