"""Find the results that jump as a replicate's weights move a quantile or a cut-off past a row.

A poverty rate does that as its line moves. So do a formula of medians, a decile, whatever rests on
a derived median, and whatever is compared with a derived mean. A bootstrap moves the cut-off past
many rows, and the jumps average out. A jackknife or a damped replicate moves it past a few or none,
and its large coefficients then magnify the jumps.

So under damping from ρ = 0.5, such rows are linearised. Those that cannot be get `damped_ranks`.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from survboot.arrays import Array
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.fit.order import ChainOrder
from survboot.replication.scheme import Scheme
from survboot.spec.derive import Aggregate, InDomains, expression_of
from survboot.spec.syntax import COMPARISONS, parse
from survboot.variance.row_variances import RowVariances
from survboot.variance.woodruff import WOODRUFF_RHO

_STEPWISE_OPERATORS = (*COMPARISONS, "in", "floor", "ceil", "round", "%")
# Damping by ρ = 0.5 makes the coefficients add up to 4, and so do successive differences.
_LEAST_SUM_OF_COEFFICIENTS = 3.99
_FIGURES_OF_LINEARISATION = (
    "variance",
    "naive_variance",
    "df",
    "se_error",
    "failed_replicates",
    "is_linearised",
)


def estimands_to_linearise(tabulation: Tabulation, scheme: Scheme) -> list[Estimand]:
    """Return the estimands whose jumps the damping of some replicates would magnify.

    Successive differences gain from the order of the units, which the closed form would lose.
    """
    if scheme.rho < WOODRUFF_RHO or scheme.traits.jackknife or _is_damped_by_nature(scheme):
        return []
    return [
        estimand
        for estimand in tabulation.estimands
        if _jumps_with_quantile(estimand, tabulation) or _jumps_with_derived(estimand, tabulation)
    ]


def with_linearised_rows(figures: RowVariances, others: RowVariances, rows: Array) -> RowVariances:
    """Return the figures with the linearised rows of `others`. Their replicates are kept.

    `rows` gives the place of each of the others' rows among all.
    """
    columns = {}
    for name in _FIGURES_OF_LINEARISATION:
        columns[name] = getattr(figures, name).copy()
        columns[name][rows[others.is_linearised]] = getattr(others, name)[others.is_linearised]
    return replace(figures, **columns)


def rows_with_magnified_jumps(tabulation: Tabulation, figures: RowVariances) -> Array:
    """Mark the rows that take their variance from replicates which magnify their jumps."""
    scheme = figures.scheme
    if not is_damped(scheme):
        return np.zeros(tabulation.size, bool)

    def jumps(estimand: Estimand) -> bool:
        if estimand.statistic.probabilities:
            return scheme.rho >= WOODRUFF_RHO and estimand.request.interval == "t"
        return _jumps_with_quantile(estimand, tabulation)

    has_woodruff_se = np.isfinite(figures.interval_ends[0])
    with_quantile = tabulation.by_row(list(map(jumps, tabulation.estimands))) & ~has_woodruff_se
    return (with_quantile | rows_that_jump(tabulation)) & ~figures.is_linearised


def _is_damped_by_nature(scheme: Scheme) -> bool:
    return scheme.traits.coefficients >= _LEAST_SUM_OF_COEFFICIENTS


def is_damped(scheme: Scheme) -> bool:
    """Say whether a scheme, other than a jackknife, moves the weights as little as ρ = 0.5 does."""
    if scheme.traits.jackknife:
        return False
    return bool(scheme.formula.coefficients.sum() >= _LEAST_SUM_OF_COEFFICIENTS)


def rows_that_jump(tabulation: Tabulation) -> Array:
    """Mark the result rows that rest on a derived quantile, or on a step at a derived estimate."""
    return tabulation.by_row(
        [_jumps_with_derived(each, tabulation) for each in tabulation.estimands]
    )


def _jumps_with_quantile(estimand: Estimand, tabulation: Tabulation) -> bool:
    """Say whether it rests on a quantile, and is not one itself, which has Woodruff's interval."""
    if estimand.statistic.probabilities:
        return False
    for leaf in estimand.leaves():
        if leaf.statistic.probabilities or leaf.hidden_quantiles():
            return True
        # A poverty line that is fixed leaves only the incomes to move past it.
        if not leaf.statistic.smooth and _has_moving_values(leaf, tabulation):
            return True
    return False


def _has_moving_values(estimand: Estimand, tabulation: Tabulation) -> bool:
    """Say whether its values slide with the weights, as those of a refitted model do."""
    imputed = tabulation.survey.imputed_behind(estimand.imputed)
    return estimand.moves_values or not all(each.copies for each in imputed)


def _jumps_with_derived(estimand: Estimand, tabulation: Tabulation) -> bool:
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
