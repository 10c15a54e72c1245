"""Put the user's function in the place of a tabulation's estimands, in each implicate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from survboot.design.implicates import side_by_side
from survboot.design.needs import replicate_columns
from survboot.errors import SurvbootError, suggestion
from survboot.estimands.implicates import with_differing_rows_as_imputed
from survboot.estimands.tabulation import Tabulation
from survboot.estimands.user_frames import CompletedFrames
from survboot.estimands.user_function import (
    UserEstimand,
    UserFunction,
    UserRequest,
    call_in_full_sample,
)
from survboot.fit.survey import FittedSurvey


def with_user_function(
    tabulation: Tabulation, function: UserFunction, keep: Sequence[str] | None
) -> Tabulation:
    """Return the tabulation of a function that is given the columns to `keep` (None: all)."""
    implicates = [tabulation, *tabulation.other_implicates]
    samples = [each.survey.full_sample for each in implicates]
    columns = _columns_of_frame(tabulation.survey, keep)
    frames = [CompletedFrames(data, columns) for data in samples]
    results = [
        call_in_full_sample(function, its_frames, data.weights)
        for its_frames, data in zip(frames, samples)
    ]
    # A name that only some completed samples have gets a row too, whose estimate is undefined.
    terms = list(dict.fromkeys(term for each in results for result in each for term in result))
    variables = _variables_to_watch(tabulation.survey, columns, frames, is_chosen=keep is not None)
    given = UserRequest(function, columns, variables, terms)

    tabulations = []
    for implicate, data, its_frames, each in zip(implicates, samples, frames, results):
        estimates = np.array([[result.get(term, np.nan) for term in terms] for result in each])
        estimand = UserEstimand(given, data, its_frames, estimates)
        tabulations.append(implicate.with_estimands([estimand]))
    first, *others = tabulations
    if not others:
        return first
    return replace(
        first, survey=with_differing_rows_as_imputed(tabulations), other_implicates=tuple(others)
    )


def _columns_of_frame(survey: FittedSurvey, keep: Sequence[str] | None) -> list[str]:
    """Return the input's columns and then the derived ones, or those of them to `keep`."""
    design = survey.design
    names = survey.full_sample.columns.table.frame.columns
    if design.implicates:
        # One implicate has its own value of each variable, and must not see those of the others.
        columns_of = side_by_side(design.implicates, names)
        hidden = {name for columns in columns_of.values() for name in columns}
        names = [*(name for name in names if name not in hidden), *columns_of]
    names = [*names, *design.derive]
    if keep is None:
        return names
    absent = [name for name in keep if name not in names]
    if absent:
        raise SurvbootError(
            *(f"keep: the data has no column `{n}`. {suggestion(n, names)}" for n in absent)
        )
    return [name for name in names if name in keep]


def _variables_to_watch(
    survey: FittedSurvey, columns: Sequence[str], frames: Sequence[CompletedFrames], is_chosen: bool
) -> list[str]:
    """Return the columns that the user has chosen, or else those that are imputed or may vary."""
    design = survey.design
    data = survey.full_sample
    # These may differ between implicates, though they hold no imputed value.
    not_imputed = {design.implicates.column} if design.implicates else set()
    if design.replicate_weights:
        in_file = data.columns.table.frame.columns
        not_imputed.update(replicate_columns(design.replicate_weights, in_file, design.weight))
    first, *others = (each.of_full_sample[0] for each in frames)

    def may_vary(name: str) -> bool:
        if name in data.completed or name in data.rests_on_imputed:
            return True
        return any(not other.get_column(name).equals(first.get_column(name)) for other in others)

    return [name for name in columns if name not in not_imputed and (is_chosen or may_vary(name))]
