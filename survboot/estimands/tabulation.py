"""A fitted survey together with the estimands that are asked of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from survboot.arrays import Array
from survboot.design.columns import Columns
from survboot.design.sample import Sample
from survboot.errors import Notes, Problems
from survboot.estimands.derived_estimates import derived_estimates_of
from survboot.estimands.estimand import Estimand
from survboot.estimands.requests import estimands_of
from survboot.fit.survey import FittedSurvey, fit_survey
from survboot.spec.design import Design
from survboot.spec.estimate import Estimate


@dataclass(frozen=True, eq=False)
class Tabulation:
    """The estimands' rows of results stand one after the other, and are numbered from 0."""

    survey: FittedSurvey
    estimands: tuple[Estimand, ...]
    # In a file that arrives multiply imputed: the same tabulation of each further implicate.
    other_implicates: tuple["Tabulation", ...] = ()
    # What the entries under `derive` estimate, by their names. No row of results shows these.
    derived_estimates: Mapping[str, Estimand] = field(default_factory=dict)

    @cached_property
    def rows(self) -> dict[Estimand, slice]:
        """Return each estimand's result rows."""
        rows = {}
        start = 0
        for estimand in self.estimands:
            rows[estimand] = slice(start, start + estimand.size)
            start += estimand.size
        return rows

    @cached_property
    def size(self) -> int:
        """Return the number of result rows."""
        return sum(estimand.size for estimand in self.estimands)

    def rows_of(self, estimands: Sequence[Estimand]) -> Array:
        """Return the numbers of some estimands' result rows."""
        return np.r_[tuple(self.rows[estimand] for estimand in estimands)]

    def by_row(self, by_estimand: Sequence[bool] | Sequence[str]) -> Array:
        """Repeat one value for each estimand, to give one for each result row."""
        return np.repeat(by_estimand, [estimand.size for estimand in self.estimands])

    @cached_property
    def odds_ratio_rows(self) -> Array:
        """Mark the result rows that are estimated as β, and shown as exp β."""
        return self.by_row([estimand.request.odds_ratios for estimand in self.estimands])

    def as_shown(self, estimates: Array) -> Array:
        """Return estimates (…, result rows) on the scale of the results, with any odds ratios."""
        if not self.odds_ratio_rows.any():
            return estimates
        with np.errstate(over="ignore"):
            return np.where(self.odds_ratio_rows, np.exp(estimates), estimates)

    def derived_behind(self, estimand: Estimand) -> list[Estimand]:
        """Return the `derived_estimates` that an estimand rests on, also through imputations."""
        if not self.derived_estimates:
            return []
        names = self.survey.order.weights_users_behind(estimand.varying)
        return [self.derived_estimates[name] for name in names if name in self.derived_estimates]

    def with_estimands(self, estimands: Sequence[Estimand]) -> "Tabulation":
        """Return a tabulation of other estimands, from the same fitted survey."""
        return replace(self, estimands=tuple(estimands))


def tabulate(
    design: Design,
    sample: Sample,
    columns: Columns,
    requests: Mapping[int, Estimate],
    notes: Notes,
    stage: int | None = None,
) -> Tabulation:
    """Fit one level of a survey and make its estimands, raising the faults of both together.

    `requests` is keyed by the position under `estimates`. `columns` must hold the derived variables
    that rest on no imputed value.
    """
    problems = Problems()
    survey = fit_survey(design, sample, columns, notes, problems, stage)
    require = survey.completion.require
    estimands = estimands_of(requests, survey.full_sample, require, notes, problems)
    derived = derived_estimates_of(survey.full_sample, notes, problems)
    problems.stop_if_any()
    return Tabulation(survey, tuple(estimands), derived_estimates=derived)
