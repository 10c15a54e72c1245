"""Which rule of a single imputation fills which gaps.

The first rule takes all the gaps that it can fill, and each `fallback` rule takes what it can of
the rest. A replicate keeps the full sample's assignment, unless its imputed values change it.
"""

from dataclasses import dataclass

import numpy as np

from survboot.arrays import Array
from survboot.chain.imputed_variable import ImputedVariable
from survboot.chain.response import ResponseStatus
from survboot.chain.rule import ImputationRule, RuleFit
from survboot.design.columns import Columns
from survboot.errors import Notes, SurvbootError
from survboot.imputation.method import SingleMethod, Values

# A rule, and how many of its class columns count. None stands for all of them.
_Try = tuple[ImputationRule, int | None]


@dataclass(frozen=True, eq=False)
class Assignment:
    """The fitted methods of one completed sample. Each knows the gaps that it fills."""

    status: ResponseStatus
    # One for each rule; in a replicate, then one for each try with wider classes.
    fits: list[RuleFit]
    unfilled: Array  # The gaps that none of them fills.

    @property
    def methods(self) -> list[SingleMethod | None]:
        """Return the method of each fit, or None where it fills no gap."""
        return [fit.method if isinstance(fit.method, SingleMethod) else None for fit in self.fits]


def assign_in_full_sample(imputed: ImputedVariable, columns: Columns, notes: Notes) -> Assignment:
    """Fit the rules on the full sample. A gap that no rule fills is an error."""
    status = imputed.status
    if not imputed.given.fallback and imputed.has_gaps:
        fit = imputed.rules[0].fit_for_all_gaps(status.cases, notes)
        return Assignment(status, [fit], np.zeros(len(status.asked), bool))
    assignment = _assign(status, [(rule, None) for rule in imputed.rules], {}, notes)
    if assignment.unfilled.any():
        explanations = []
        for number, (rule, fit) in enumerate(zip(imputed.rules, assignment.fits), start=1):
            explanations.append(f"Rule {number} (`{rule.given.method}`): {'; '.join(fit.reasons)}.")
        raise SurvbootError(
            f"{imputed.key}: no rule fills {columns.describe(assignment.unfilled)}. "
            f"{' '.join(explanations)} End the `fallback` with a rule that needs less, such as "
            "{method: hot-deck}."
        )
    return assignment


def assign_in_replicate(imputed: ImputedVariable, values: Values) -> Assignment:
    """Fit the rules on one replicate's completed sample, whose varying variables `values` holds.

    Imputed values can put a gap into a class that has no respondent. So gaps that are left after
    all rules try them again, with fewer and fewer class columns. The wave always stays a class.
    """
    status = imputed.response.status_in(values)
    fewest_columns = 0 if status.cases.sample.waves is None else 1
    tries: list[_Try] = [(rule, None) for rule in imputed.rules]
    for rule in imputed.rules:
        for depth in reversed(range(fewest_columns, len(rule.classes))):
            tries.append((rule, depth))
    return _assign(status, tries, values, Notes())


def _assign(status: ResponseStatus, tries: list[_Try], values: Values, notes: Notes) -> Assignment:
    cases = status.cases
    fits = []
    for rule, depth in tries:
        fit = RuleFit(None)
        if cases.gaps.any():
            fit = rule.fit_where_possible(cases, values, notes, depth)
        fits.append(fit)
        if fit.method is not None:
            cases = cases._replace(gaps=cases.gaps & ~fit.method.classes.is_gap)
    return Assignment(status, fits, cases.gaps)


def replicates_to_assign_anew(imputed: ImputedVariable, values: Values) -> Array:
    """Mark the replicates whose imputed values change who is asked, who answers, a class or a rule.

    `values` are (replicates × rows). The result has length 1 if none of them can matter.
    """
    response = imputed.response
    status = imputed.status
    differs = np.zeros(1, bool)
    if response.where and response.where.varying:
        asked, not_asked = response.who_is_asked(values)
        differs = (asked != status.asked).any(axis=-1)
        differs = differs | (not_asked != status.not_asked).any(axis=-1)

    # Of these variables, all that matters is which rows have a value.
    may_be_missing = [response.observed[name] for name in response.derived_from_imputed]
    for rule in imputed.rules:
        may_be_missing += rule.varying_predictors()
        size = rule.predictors.size
        if size is not None and size.name in values:
            may_be_missing.append(size)
            changed = (values[size.name] > 0) != (size.values > 0)
            differs = differs | (changed & status.cases.respondents).any(axis=-1)
        for category in rule.varying_categories():
            levels = category.in_samples(values).values
            missing_in_both = np.isnan(levels) & category.missing
            changed = (levels != category.values) & ~missing_in_both
            differs = differs | (changed & status.asked).any(axis=-1)
    for variable in may_be_missing:
        changed = np.isnan(variable.in_samples(values).values) != variable.missing
        differs = differs | (changed & status.asked).any(axis=-1)
    return differs
