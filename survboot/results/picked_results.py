"""Pick the results that `explain` is about, and find where each stands in its tabulation."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

from survboot.errors import Problems, shorten, suggestion
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.loading.survey import LoadedSurvey
from survboot.results.estimates import Estimates
from survboot.results.rows import Row


class PickedResult(NamedTuple):
    """A row of the estimates, with its estimand and its number among its tabulation's rows."""

    row: Row
    place: int  # among the rows of the estimates
    tabulation: Tabulation
    estimand: Estimand
    number: int


def with_only(survey: LoadedSurvey, names: Sequence[str]) -> LoadedSurvey:
    """Return the survey with only the estimands that some names pick, and their formulas' parts."""
    estimands = [each for tabulation in survey.tabulations for each in tabulation.estimands]
    known = list(dict.fromkeys(name for estimand in estimands for name in _names_of(estimand)))
    problems = Problems()
    for name in names or [""]:
        if name not in known:
            remedy = suggestion(name, known) if known else "Give the request a `name`."
            problems.add(
                f"--only: no request under `estimates` has `{shorten(name)}` as its `name` or "
                f"under `of`. {remedy}"
            )
    problems.stop_if_any()

    tabulations = []
    for tabulation in survey.tabulations:
        needed = _with_their_parts(
            [each for each in tabulation.estimands if is_picked(each, names)]
        )
        is_kept = [estimand in needed for estimand in tabulation.estimands]
        others = tuple(_with_kept(other, is_kept) for other in tabulation.other_implicates)
        tabulations.append(replace(_with_kept(tabulation, is_kept), other_implicates=others))
    return survey._replace(tabulations=tabulations)


def is_picked(estimand: Estimand, names: Sequence[str] | None) -> bool:
    """Say whether an estimand has one of some names or variables. None picks all."""
    return names is None or any(name in names for name in _names_of(estimand))


def _with_their_parts(estimands: Sequence[Estimand]) -> set[Estimand]:
    return set(estimands).union(*(_with_their_parts(each.parts) for each in estimands))


def _names_of(estimand: Estimand) -> list[str]:
    request = estimand.request
    variable = estimand.name if estimand.name in request.of else None
    return [name for name in (request.name, variable) if name]


def _with_kept(tabulation: Tabulation, is_kept: Sequence[bool]) -> Tabulation:
    return tabulation.with_estimands(list(compress(tabulation.estimands, is_kept)))


def locate_results(survey: LoadedSurvey, estimates: Estimates) -> list[PickedResult]:
    """Return every row of the estimates, in order. One that two requests share is the first's."""
    places_of_request = {number: iter(places) for number, places in estimates.requests.items()}
    pairs = [(each, estimand) for each in survey.tabulations for estimand in each.estimands]
    located: dict[int, PickedResult] = {}
    for tabulation, estimand in sorted(pairs, key=lambda pair: pair[1].number):
        numbers = tabulation.rows[estimand].start + estimand.shown_rows
        for number, place in zip(numbers.tolist(), places_of_request[estimand.number]):
            if place not in located:
                row = estimates.rows[place]
                located[place] = PickedResult(row, place, tabulation, estimand, number)
    return [located[place] for place in range(len(estimates.rows))]
