"""The rows that stand for the units of an estimate's `per`, so that each unit counts once."""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.chain.full_sample import FullSample
from survboot.design.units import Units
from survboot.design.variable import Variable

# Weights within a unit count as equal if their relative difference is no more than this.
_WEIGHT_TOLERANCE = 1e-9


def first_rows_of_units(
    per: Sequence[str], key: str, data: FullSample, domain: Array, variables: Sequence[Variable]
) -> Array:
    """Mark the first row with a weight in each unit, which stands for the unit.

    `domain` (…, rows) is each row's domain, or −1 for none. The rows of a unit must agree in their
    domain, their variables and their final weight.
    """
    columns = data.columns
    has_weight = data.has_weight
    units = Units.shared(per, key, data.stages, columns)

    remedy = "Make one value for the unit under `derive`, such as {mean: …, per: …}."
    units.require_equal(domain.astype(float), has_weight, f"{key}: the domain", columns, remedy)

    in_a_domain = has_weight & (np.atleast_2d(domain) >= 0).any(0)
    for variable in variables:
        what = f"{key}: `{variable.name}`"
        units.require_equal(variable.values, in_a_domain, what, columns, remedy)

    first_row = units.first(has_weight)
    weights = _without_rounding_errors(data.weights, first_row)
    remedy = "Give the calibration `constant_within`, or a weight that is the unit's own."
    units.require_equal(weights, in_a_domain, f"{key}: the final weight", columns, remedy)
    return has_weight & (first_row == np.arange(len(has_weight)))


def _without_rounding_errors(weights: Array, first_row: Array) -> Array:
    """Give each row the weight of its unit's first row, where the two are all but equal."""
    unit_weights = weights[first_row]
    close = np.isclose(weights, unit_weights, rtol=_WEIGHT_TOLERANCE, atol=0)
    return np.where(close, unit_weights, weights)
