"""The bias of a result that relates an imputed variable to a column which its model leaves out.

`imputation/omitted.py` tests whether the column explains the respondents' residuals, and gives the
likely error of each imputed value. Those errors are taken out, and the result is computed again.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.chain.derivation import deriving_steps
from survboot.chain.deriving_step import DerivingStep
from survboot.chain.step import ChainState, run_chain, steps_behind
from survboot.errors import quoted
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.fit.survey import FittedSurvey
from survboot.imputation.method import Values
from survboot.inference.likely_errors import LikelyErrors, Relation


class Omission(NamedTuple):
    """A column that a variable's model lacks, and the bias that this gives each result row."""

    variable: str
    column: str
    bias: Array
    is_interaction: bool = False

    def biased_rows(self, estimate: Array, se: Array) -> Array:
        """Mark the rows whose bias is over half their standard error, and more than rounding."""
        return np.abs(self.bias) > se / 2 + 1e-9 * np.abs(estimate)


def find_omissions(tabulation: Tabulation) -> list[Omission]:
    """Return each column that a result relates to an imputed variable, and that its model needs."""
    survey = tabulation.survey
    data = survey.full_sample
    likely_errors = LikelyErrors(survey)
    first_sample = likely_errors.first_sample
    omissions = []
    for estimand, rows in tabulation.rows.items():
        derived = steps_behind(deriving_steps(data.chain), estimand.varying)
        used = [*estimand.varying, *(name for step in derived for name in step.varying_inputs)]
        for name in dict.fromkeys(used):
            if name not in data.imputed:
                continue
            for relation in _relations(estimand, name, survey):
                corrected = likely_errors.corrected(name, relation)
                if corrected is None:
                    continue
                changed = _prorated_again(name, corrected, first_sample, survey)
                as_imputed = _result(estimand, derived, first_sample, survey)
                as_corrected = _result(estimand, derived, changed, survey)
                bias = np.zeros(tabulation.size)
                bias[rows] = np.nan_to_num(as_imputed - as_corrected)
                omissions.append(Omission(name, relation.label, bias, relation.is_interaction))
    return omissions


def name_omissions(omissions: Sequence[Omission]) -> list[str]:
    """Return, for each variable, the words that say which columns its model lacks."""
    columns_of_variable: dict[str, list[str]] = {}
    for omission in omissions:
        columns = columns_of_variable.setdefault(omission.variable, [])
        if omission.column not in columns:
            columns.append(omission.column)
    lacking_interaction = {omission.variable for omission in omissions if omission.is_interaction}
    return [
        f"that of `{name}` lacks {quoted(columns)}"
        + (" (a name with `:` goes under `interactions`)" if name in lacking_interaction else "")
        for name, columns in columns_of_variable.items()
    ]


def _prorated_again(name: str, corrected: Array, values: Values, survey: FittedSurvey) -> Values:
    """Return the values with one variable corrected. Prorating takes back some of the change."""
    data = survey.full_sample
    changed = {**values, name: corrected}
    for step in data.proratings:
        if name in step.outputs:
            state = ChainState(data.as_block(), {each: changed[each][None] for each in changed})
            prorated = step.apply(state).values
            changed |= {part: column[0] for part, column in prorated.items()}
    return changed


def _result(
    estimand: Estimand, derived: list[DerivingStep], values: Values, survey: FittedSurvey
) -> Array:
    """Return the estimates from other imputed values (by row), with all else derived again."""
    data = survey.full_sample
    steps = [step for step in derived if step.name not in data.imputed]
    as_replicate = {name: column[None] for name, column in values.items()}
    output = run_chain(steps, ChainState(data.as_block(), as_replicate))
    by_row = {name: column.reshape(-1) for name, column in output.values.items()}
    return estimand.evaluate(data.weights, by_row)


def _relations(estimand: Estimand, name: str, survey: FittedSurvey) -> list[Relation]:
    relations: list[Relation] = []
    for leaf in estimand.leaves():
        relations += _relations_of_leaf(leaf, name, survey)
    return list(dict.fromkeys(relations))


def _relations_of_leaf(estimand: Estimand, name: str, survey: FittedSurvey) -> Iterator[Relation]:
    """Yield the other variables, the `by` columns and the `where` that do not rest on `name`."""
    request = estimand.request
    data = survey.full_sample
    entry = data.imputed[name].name

    # Prorating ties a part to its total and to the other parts, whatever its model has.
    tied = set()
    for step in data.proratings:
        if name in step.outputs:
            tied |= {step.given.total, *step.given.parts}

    def is_apart(*names: str) -> bool:
        if tied.intersection(names):
            return False
        return entry not in survey.order.imputations_behind(names, directly=True)

    def has_levels(other: str) -> bool:
        is_counted = estimand.statistic.of_levels and other == estimand.name
        return is_counted or other in request.categorical or not _is_numeric(other, survey)

    for other in estimand.names:
        if other and is_apart(other):
            yield Relation((other,), has_levels(other))
    for parts in request.interactions:
        # An imputed outcome needs the interaction itself. An imputed part needs that of the outcome
        # with the other parts.
        others = tuple(other for other in (estimand.name, *parts) if is_apart(other))
        if len(others) == len(parts):
            with_levels = tuple(other for other in others if has_levels(other))
            yield Relation(others, False, is_interaction=True, categorical=with_levels)
    by = tuple(column for column in request.by if is_apart(column))
    for column in by:
        yield Relation((column,), has_levels=True)
    if by:
        yield Relation(by, has_levels=True)
    if request.where and is_apart(*request.where_columns()):
        yield Relation(tuple(request.where_columns()), has_levels=True, where=request.where)


def _is_numeric(name: str, survey: FittedSurvey) -> bool:
    data = survey.full_sample
    if name in data.completed:
        return data.completed[name].coded is None
    return data.columns.is_numeric(name)
