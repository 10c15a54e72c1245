"""The results of `survboot.replicate`, with the warnings that must be worded for any function."""

import numpy as np

from survboot.errors import Notes, counted
from survboot.estimands.estimand import Estimand
from survboot.estimands.user_function import COUNT_OF_ROWS, UserEstimand
from survboot.inference.scatter import ScatterCheck
from survboot.inference.turnover import changes_at_large_fractions
from survboot.loading.survey import LoadedSurvey
from survboot.parallel.runner import Runner
from survboot.results.estimates import Estimates, estimate


def estimate_function(survey: LoadedSurvey, runner: Runner) -> Estimates:
    """Return the results of a survey that was loaded for a user's function."""
    (estimand,) = survey.tabulations[0].estimands
    assert isinstance(estimand, UserEstimand)
    if ScatterCheck(survey.fitted).is_biased(estimand):
        survey.notes.add(
            "deterministic_imputation",
            "function: some imputed values in its frame lack their variable's scatter. That does "
            "no harm to a total or a mean, but biases a spread, a quantile or a model. For those "
            "use `hot-deck` or multiple imputation, or leave the variable out by `keep`.",
        )
    if _has_turnover_at_large_fractions(survey):
        survey.notes.add(
            "change_at_large_fractions",
            "function: units enter or leave at sampling fractions over 10%. If it compares waves, "
            "its SE tends to be too small. For a cautious SE, give `weight`, and leave the counts "
            "out of `stages`.",
        )
    if np.isnan(estimand.in_full_sample).any():
        _warn_of_undefined_result(survey)
    results = estimate(survey, runner)
    results.provenance["design"]["estimates"] = []  # The count of rows only held a place.
    return results


def _has_turnover_at_large_fractions(survey: LoadedSurvey) -> bool:
    """Say whether a comparison of any wave with the first would have that warning."""
    data = survey.fitted.full_sample
    waves = data.sample.waves
    if waves is None:
        return False
    changes = {"by": (waves.column,), "baseline": {waves.column: waves.labels[0]}}
    counts = Estimand(COUNT_OF_ROWS.model_copy(update=changes), "", 1, data, Notes())
    return bool(changes_at_large_fractions(survey.tabulations[0].with_estimands([counts])).any())


def _warn_of_undefined_result(survey: LoadedSurvey) -> None:
    message = "function: in the full sample, some result is missing or is no finite number."
    without_weight = int(np.count_nonzero(~survey.fitted.full_sample.has_weight))
    if without_weight:
        message += (
            f" Its frame has {counted(without_weight, 'row')} with a weight of 0, where nothing is "
            "imputed: use only the rows with `weights != 0`."
        )
    survey.notes.add("undefined_estimate", f"{message} Check the frame for null values.")
