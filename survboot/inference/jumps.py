"""Find the results that jump as a replicate's weights move a derived cut-off past a row.

A decile does that, and so does whatever rests on a derived median, or is compared with a derived
mean. A bootstrap moves the cut-off past many rows, and the jumps average out. A jackknife or a
damped replicate moves it past a few or none, and its large coefficients then magnify the jumps.
"""

from collections.abc import Collection, Iterator

from survboot.arrays import Array
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.fit.order import ChainOrder
from survboot.replication.scheme import Scheme
from survboot.spec.derive import Aggregate, InDomains, expression_of
from survboot.spec.syntax import COMPARISONS, parse

_STEPWISE_OPERATORS = (*COMPARISONS, "in", "floor", "ceil", "round", "%")
# Damping by ρ = 0.5 makes the coefficients add up to 4, and so do successive differences.
_LEAST_SUM_OF_COEFFICIENTS = 3.99


def is_damped(scheme: Scheme) -> bool:
    """Say whether a scheme, other than a jackknife, moves the weights as little as ρ = 0.5 does."""
    if scheme.traits.jackknife:
        return False
    return bool(scheme.formula.coefficients.sum() >= _LEAST_SUM_OF_COEFFICIENTS)


def rows_that_jump(tabulation: Tabulation) -> Array:
    """Mark the result rows that rest on a derived quantile, or on a step at a derived estimate."""
    return tabulation.by_row([_jumps(estimand, tabulation) for estimand in tabulation.estimands])


def _jumps(estimand: Estimand, tabulation: Tabulation) -> bool:
    derived = tabulation.derived_behind(estimand)
    if not derived:
        return False
    if any(each.statistic.probabilities or each.hidden_quantiles() for each in derived):
        return True
    order = tabulation.survey.order
    moved = set(tabulation.derived_estimates)
    for entry in order.behind(order.entries_making(estimand.varying)):
        if entry.derives and any(need.name in moved for need in order.needs[entry]):
            moved.add(entry.name)
    return any(_has_step_in(moved, sql) for sql in _sql_behind(estimand, order))


def _sql_behind(estimand: Estimand, order: ChainOrder) -> Iterator[str]:
    """Yield every condition and expression that an estimand rests on."""
    conditions = [leaf.request.where for leaf in estimand.leaves()]
    for entry in order.behind(order.entries_making(estimand.varying)):
        if entry.imputes:
            conditions.append(order.design.impute[entry.name].where)
        elif entry.derives:
            given = order.design.derive[entry.name]
            if isinstance(given, InDomains):
                conditions.append(given.where)
            elif isinstance(given, str | Aggregate):
                yield expression_of(given)
    yield from filter(None, conditions)


def _has_step_in(names: Collection[str], sql: str) -> bool:
    """Say whether some SQL compares or rounds anything that holds one of some variables."""
    waiting = [(parse(sql), False)]
    while waiting:
        node, is_within_step = waiting.pop()
        if is_within_step and node.operator == "column" and node.value in names:
            return True
        is_within_step = is_within_step or node.operator in _STEPWISE_OPERATORS
        waiting += [(part, is_within_step) for part in node.parts]
    return False
