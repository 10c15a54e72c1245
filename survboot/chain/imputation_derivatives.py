"""The derivatives of a single imputation, from those of its rules' expected values.

They follow `SingleImputation._fill`. An answer stays what it is, and a gap takes its rule's
expected value μ within its bounds:

    ∂ỹ = ∂μ between the bounds, and on a bound ∂ỹ is that of the bound

What a random rule drew around μ stays, as under the Rao–Shao adjustment, and so does what
`existing: keep` adds to μ. Under `per`, a unit's other rows follow the row that stands for it.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import (
    FACTOR,
    WEIGHT,
    Derivative,
    NoDerivative,
    Quantity,
    Sparse,
    picking,
    sparse_matrix,
)
from survboot.chain.imputed_variable import ImputedVariable
from survboot.chain.step import LinearisationPoint
from survboot.design.units import Units
from survboot.imputation.method import ModelErrors, MovingInputs, SingleMethod

_Partials = dict[Hashable, Sparse | Array]


def derivatives_of_imputation(
    imputed: ImputedVariable, methods: Sequence[SingleMethod], point: LinearisationPoint
) -> list[Derivative]:
    """Return the derivatives that lead to an imputed variable, whose gaps `methods` fill."""
    _refuse_moving_choices(imputed, point.moving)
    _refuse_draws(imputed, methods)
    if not methods:
        return list(_without_gaps(imputed, point))

    derivatives: list[Derivative] = []
    of_filled: _Partials = {}
    answers = None
    if imputed.name in point.moving:
        answers = Quantity(f"the answers of {imputed.key}")
        derivatives.append(Derivative(answers, _of_answers(imputed, imputed.name)))
        of_filled[answers] = np.ones(point.block.rows)

    expected = Quantity(f"the expected values of {imputed.key}")
    of_expected: _Partials = {}
    for method in methods:
        fit_weights: Hashable = WEIGHT if method.classes.multiplier == "ratio" else FACTOR
        if imputed.response.units is not None and method.weighted:
            derivatives += _mean_over_units(imputed.response.units, fit_weights)
            fit_weights = derivatives[-1].of
        errors = ModelErrors(method) if point.with_errors else None
        inputs = MovingInputs(fit_weights, answers, errors, point.moving)
        *of_fit, at_its_gaps = method.derivatives(inputs, expected)
        derivatives += of_fit
        _add(of_expected, at_its_gaps.by)
        if errors is not None:
            # The error is in the true value that the gap's value stands in for.
            of_filled[errors] = np.where(method.classes.is_gap, -1.0, 0.0)

    if imputed.bounds is None:
        _add(of_filled, of_expected)
    else:
        derivatives.append(Derivative(expected, of_expected))
        _add(of_filled, _within_bounds(imputed, methods, expected, point.moving))
    derivatives.append(Derivative(imputed.name, of_filled))
    return derivatives + _shared_within_units(imputed)


# What jumps


def _refuse_moving_choices(imputed: ImputedVariable, moving: frozenset[str]) -> None:
    """Refuse a variable that moves, and decides who is asked or which fit serves a row."""
    where = imputed.response.where
    deciding = [(f"{imputed.key}.where", name) for name in where.varying] if where else []
    # No gap reaches the rules after the last that fills one.
    filling = [number for number, method in enumerate(imputed.method_of_rule, 1) if method]
    for rule in imputed.rules[: max(filling, default=0)]:
        for variable in rule.varying_categories():
            option = "classes" if variable.name in rule.classes else "predictors"
            deciding.append((f"{rule.key}.{option}", variable.name))
    for key, name in deciding:
        if name in moving:
            raise NoDerivative(
                f"{key}: `{name}` differs between replicates, so a row can jump from one level to "
                "another"
            )


def _refuse_draws(imputed: ImputedVariable, methods: Sequence[SingleMethod]) -> None:
    """Refuse random values that a replicate must draw again, since it cannot adjust them."""
    is_text = imputed.response.observed[imputed.name].coded is not None
    for method in methods:
        can_be_adjusted = method.adjustable and imputed.has_one_plain_rule and not is_text
        if method.random and not can_be_adjusted:
            raise NoDerivative(f"{method.classes.key}: each replicate must draw its values again")


# The parts of the formula


def _without_gaps(imputed: ImputedVariable, point: LinearisationPoint) -> Iterator[Derivative]:
    for name in imputed.names:
        yield Derivative(name, _of_answers(imputed, name) if name in point.moving else {})


def _of_answers(imputed: ImputedVariable, name: str) -> _Partials:
    """Return the derivative of `before_rules`, for a variable that is derived and then imputed."""
    status = imputed.status
    is_missing = imputed.response.observed[name].missing
    if status.answering_row is None:
        return {name: np.where(status.to_fill[name] | is_missing, 0.0, 1.0)}
    row = status.answering_row[name]
    return {name: picking(np.where(status.to_fill[name] | is_missing[row], -1, row), len(row))}


def _mean_over_units(units: Units, weights: Hashable) -> list[Derivative]:
    """Return the derivatives that lead to each row's mean of some weights over its unit."""
    unit = units.of_row
    size = len(unit)
    share = 1 / np.bincount(unit)[unit]
    of_units = Quantity("the units' mean weights")
    of_rows = Quantity("the mean weight of each row's unit")
    means = sparse_matrix(share, unit, np.arange(size), (units.count, size))
    return [
        Derivative(of_units, {weights: means}),
        Derivative(of_rows, {of_units: picking(unit, units.count)}),
    ]


def _within_bounds(
    imputed: ImputedVariable,
    methods: Sequence[SingleMethod],
    expected: Quantity,
    moving: frozenset[str],
) -> _Partials:
    """Return the derivatives of min(max(μ, lower), upper) by each of the three."""
    assert imputed.bounds
    lower = imputed.bounds.lower
    upper = imputed.bounds.upper
    mu = np.full(len(lower.values), np.nan)
    for method in methods:
        mu[method.classes.gaps.rows] = method.expected(None, {})[0][0]
    is_on_upper = np.maximum(mu, lower.values) > upper.values
    is_on_lower = (mu < lower.values) & ~is_on_upper

    by: _Partials = {expected: np.where(is_on_lower | is_on_upper, 0.0, 1.0)}
    for bound, is_on_it in ((lower, is_on_lower), (upper, is_on_upper)):
        if bound.name in moving:
            _add(by, {bound.name: is_on_it.astype(float)})
    return by


def _shared_within_units(imputed: ImputedVariable) -> list[Derivative]:
    """Return the derivative of `share_within_units`."""
    status = imputed.status
    if status.standing_row is None:
        return []
    name = imputed.name
    size = len(status.asked)
    source = np.where(status.to_fill[name], status.standing_row, np.arange(size))
    return [Derivative(name, {name: picking(source, size)})]


def _add(total: _Partials, more: Mapping[Hashable, Sparse | Array]) -> None:
    """Add partial derivatives to others. Two by the same variable are both plain vectors."""
    for name, partial in more.items():
        total[name] = total[name] + partial if name in total else partial
