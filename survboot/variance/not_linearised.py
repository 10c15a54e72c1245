"""Which requests have results without a derivative, and why. None of this draws a replicate."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.engine.evaluators import full_sample_estimates
from survboot.errors import Notes, counted, list_first
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.spec.design import Variance
from survboot.variance.choice import choose_estimators
from survboot.variance.degrees_of_freedom import design_df
from survboot.variance.estimator import VarianceTask
from survboot.variance.linearised.figures import linearised_figures

Obstacles = tuple[tuple[Estimand, str], ...]  # Each estimand with a reason, which names its step.

_MOST_REASONS = 3
_MOST_KEYS = 3


class LinearisedRows(NamedTuple):
    """Which result rows of a tabulation are linearised, and why the others are not."""

    tabulation: Tabulation
    marks: Array
    obstacles: Obstacles

    def wholly_without(self) -> set[Estimand]:
        """Return the estimands of which no row is linearised."""
        rows = self.tabulation.rows
        return {each for each, its_rows in rows.items() if not self.marks[its_rows].any()}

    def partly_without(self) -> list[Estimand]:
        """Return the estimands of which some row is not linearised."""
        rows = self.tabulation.rows
        return [each for each, its_rows in rows.items() if not self.marks[its_rows].all()]


def foresee_linearisation(tabulation: Tabulation, settings: Variance) -> LinearisedRows:
    """Return the rows that a run under `method: linearised` will linearise.

    It takes the derivatives, since a result may lack one only at this sample's values.
    """
    marks = np.ones(tabulation.size, bool)
    obstacles: Obstacles = ()
    for implicate in implicates_with_variances(tabulation):
        task = VarianceTask(implicate, settings, implicate.survey.scheme(settings, Notes()))
        estimate = full_sample_estimates(implicate).mean(axis=0)
        df = design_df(implicate, settings.stages)
        found = linearised_figures(task, choose_estimators(task), estimate, df)
        marks &= found.figures.is_linearised
        obstacles += tuple(found.obstacles.items())
    return LinearisedRows(tabulation, whole_tests(tabulation, marks), obstacles)


def implicates_with_variances(tabulation: Tabulation) -> list[Tabulation]:
    """Return a tabulation, and those of the further implicates whose variances are estimated."""
    given = tabulation.survey.design.implicates
    if given is None or given.sampling_variance == "first":
        return [tabulation]
    return [tabulation, *tabulation.other_implicates]


def whole_tests(tabulation: Tabulation, is_linearised: Array) -> Array:
    """Return the marks with a domain's test linearised only if all its contrasts are."""
    marks = is_linearised.copy()
    for estimand, rows in tabulation.rows.items():
        if estimand.is_test:
            by_domain = marks[rows].reshape(estimand.domains.count, -1)
            marks[rows] = np.repeat(by_domain.all(axis=1), by_domain.shape[1])
    return marks


def describe_requests(levels: Iterable[LinearisedRows]) -> list[dict[str, Any]]:
    """Return `design.not_linearised` of the JSON output: the requests that take the bootstrap."""
    entries: dict[int, dict[str, Any]] = {}
    for tabulation, marks, obstacles in levels:
        for estimand, rows in tabulation.rows.items():
            shown = marks[rows][estimand.shown_rows]
            entry = entries.setdefault(estimand.number, _empty_entry(estimand))
            entry["of_results"] += len(shown)
            entry["results"] += int(np.count_nonzero(~shown))
            if estimand.name and not shown.all() and estimand.name not in entry["variables"]:
                entry["variables"].append(estimand.name)
        for estimand, reason in obstacles:
            reasons = entries[estimand.number]["reasons"]
            if reason not in reasons:
                reasons.append(reason)
    return [entry for _, entry in sorted(entries.items()) if entry["results"]]


def _empty_entry(estimand: Estimand) -> dict[str, Any]:
    return {
        "request": estimand.number,
        "statistic": estimand.request.statistic,
        "name": estimand.request.name,
        "variables": [],
        "results": 0,
        "of_results": 0,
        "reasons": [],
    }


def reasons_in_brief(reasons: Sequence[str]) -> str:
    """Tell the first few reasons. Keys that share one, such as `impute.rent`, stand together."""
    keys_of_finding: dict[str, list[str]] = {}
    for reason in dict.fromkeys(reasons):
        key, _, finding = reason.partition(": ")
        keys_of_finding.setdefault(finding, []).append(key)
    texts = []
    for finding, keys in keys_of_finding.items():
        named = list_first(keys, most=_MOST_KEYS)
        texts.append(f"{named}: {finding}" if finding else named)
    told = texts[:_MOST_REASONS]
    if len(texts) > _MOST_REASONS:
        others = counted(len(texts) - _MOST_REASONS, "more reason")
        told.append(f"and {others}, for which see `design.not_linearised` in the JSON output")
    return "; ".join(told)
