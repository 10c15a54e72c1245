"""The warning `term_undefined`: which coefficients of a model are undefined, and why."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.estimands.across_waves import AcrossWaves
from survboot.estimands.estimand import Estimand
from survboot.estimands.formula import FormulaEstimand
from survboot.estimands.tabulation import Tabulation
from survboot.statistics.level_groups import Group, GroupLevel
from survboot.statistics.regression import Diagnosis, RegressionModel

_MOST_NAMED = 3  # of a model's domains, and of a domain's causes
_MOST_TERMS_NAMED = 6


class UndefinedTerms(NamedTuple):
    """The result rows that rest on an undefined coefficient, and what the warning says of them."""

    marks: Array
    details: list[str]


def undefined_terms(tabulation: Tabulation, estimate: Array) -> UndefinedTerms:
    """Find the undefined coefficients among the `estimate` of each result row, and their causes."""
    marks = np.zeros(tabulation.size, bool)
    of_models: dict[Estimand, Array] = {}
    details = []
    implicates = (tabulation, *tabulation.other_implicates)
    for position, (estimand, rows) in enumerate(tabulation.rows.items()):
        is_undefined = np.isnan(estimate[rows])
        if not is_undefined.any():
            continue
        for counterparts in zip(*(each.estimands[position].leaves() for each in implicates)):
            leaf = counterparts[0]
            model = leaf.statistic
            if not isinstance(model, RegressionModel) or leaf in of_models:
                continue
            diagnosis = _diagnose(model, counterparts, implicates)
            of_models[leaf] = leaf.to_rows(diagnosis.undefined.astype(float), np.add) > 0
            details += _describe(leaf, model, diagnosis, len(implicates) > 1)
        marks[rows] = is_undefined & _rows_resting_on(estimand, of_models)
    return UndefinedTerms(marks, list(dict.fromkeys(details)))


def _diagnose(
    model: RegressionModel, counterparts: Sequence[Estimand], implicates: Sequence[Tabulation]
) -> Diagnosis:
    """Return what holds of each domain in any implicate, and in any completed sample."""
    found = []
    for estimand, implicate in zip(counterparts, implicates):
        assert isinstance(estimand.statistic, RegressionModel)
        weights = implicate.survey.full_sample.weights
        marks = estimand.over_domains(estimand.statistic.diagnose, weights, {})
        found.append((marks == 1).reshape(-1, *marks.shape[-2:]).any(axis=0))
    diagnosis = model.read_diagnosis(np.any(found, axis=0))
    # A domain without rows has no model at all, which `undefined_estimate` tells.
    diagnosis.undefined[diagnosis.lacking[:, 0]] = False
    return diagnosis


def _rows_resting_on(estimand: Estimand, of_models: dict[Estimand, Array]) -> Array:
    if not estimand.parts:
        return of_models.get(estimand, np.zeros(estimand.size, bool))
    of_parts = [_rows_resting_on(part, of_models) for part in estimand.parts]
    if isinstance(estimand, FormulaEstimand | AcrossWaves):
        return estimand.rows_resting_on(of_parts)
    return np.full(estimand.size, any(marks.any() for marks in of_parts))


def _describe(
    estimand: Estimand, model: RegressionModel, diagnosis: Diagnosis, has_implicates: bool
) -> list[str]:
    """Return a clause for each of the first few domains that have undefined coefficients."""
    domains = np.flatnonzero(diagnosis.undefined.any(axis=1))
    labels = estimand.domains.labels()
    clauses = []
    for domain in domains[:_MOST_NAMED]:
        own = Diagnosis(*(marks[domain] for marks in diagnosis))
        terms = [f"`{term}`" for term, is_lost in zip(model.terms, own.undefined) if is_lost]
        place = ", ".join(f"{name}={level}" for name, level in labels[domain].items())
        subject = f"{estimand.key} ({place})" if place else estimand.key
        causes = _first(_causes(model, own), _MOST_NAMED, " and ")
        if has_implicates or any(values.ndim > 1 for values in estimand.values):
            causes += ", in at least one completed sample"
        clause = f"{subject} loses {_first(terms, _MOST_TERMS_NAMED)}, as {causes}"
        clauses.append(clause + _other_references(model, own))
    if len(domains) > _MOST_NAMED:
        others = len(domains) - _MOST_NAMED
        clauses.append(f"{estimand.key} loses some in {others:,} more of its domains")
    return clauses


def _causes(model: RegressionModel, diagnosis: Diagnosis) -> list[str]:
    """Return why one domain has undefined coefficients."""
    if diagnosis.separated.any():
        return ["the predictors together separate the outcomes 0 and 1"]
    causes = []
    lost: list[Group] = []
    for group, lacks, agrees in zip(model.levels.groups, diagnosis.lacking, diagnosis.agreeing):
        lies_in_lost_group = any(set(wider) <= set(group) for wider in lost)
        if lies_in_lost_group or not (lacks or agrees):
            continue
        if not group:
            return ["the outcomes all agree"]
        lost.append(group)
        levels = " with ".join(map(_name, group))
        causes.append(f"no row has {levels}" if lacks else f"the outcomes all agree at {levels}")
    if not lost or _has_other_cause(model, diagnosis, lost):
        causes.append("some terms are constant, or follow from the others")
    return causes


def _has_other_cause(model: RegressionModel, diagnosis: Diagnosis, lost: list[Group]) -> bool:
    """Say whether an undefined term has nothing to do with the predictors of the lost groups."""
    names = {level.variable for group in lost for level in group}
    related = set(names)
    for term in model.predictor_terms:
        if names.intersection(term.variables):
            related.update(term.variables)
    return any(
        is_undefined and related.isdisjoint(term.variables)
        for term, is_undefined in zip(model.predictor_terms, diagnosis.undefined[1:])
    )


def _other_references(model: RegressionModel, diagnosis: Diagnosis) -> str:
    """Offer a level that serves for each reference level that does not, or return no text."""
    is_lost = diagnosis.lacking | diagnosis.agreeing
    levels = {
        group[0]: lost for group, lost in zip(model.levels.groups, is_lost) if len(group) == 1
    }
    offers = []
    for reference, lost in levels.items():
        if reference.label is not None or not lost or diagnosis.separated.any():
            continue
        name = reference.variable
        sound = [level for level in levels if level.variable == name and not levels[level]]
        if sound:
            offers.append(f"`{name}` the level `{sound[0].label}`")
    return f" (under `reference`, give {' and '.join(offers)})" if offers else ""


def _name(level: GroupLevel) -> str:
    if level.label is None:
        return f"the reference level of `{level.variable}`"
    return f"`{level.variable}={level.label}`"


def _first(texts: Sequence[str], most: int, separator: str = ", ") -> str:
    named = separator.join(texts[:most])
    return named if len(texts) <= most else f"{named} and {len(texts) - most:,} more"
