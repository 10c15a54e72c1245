"""Whether a linearised SE and a scheme's SE differ by more than chance explains.

A linearised SE does not depend on a seed. A bootstrap's has the relative Monte Carlo error e, so
that its variance is about a constant times χ²/ν, with ν = 1/(2e²). Two SEs *differ* if their ratio
lies outside the limits that this gives. Among m results, each limit has the tail probability
0.005/m, so that chance alone marks any at all in about 1 run of 100, however many there are.

    a bootstrap           e is the row's `se_error`, and at least that of normal replicates
    a grouped jackknife   e comes from the replicates' own spread: see `error_of_squares`
    `sdr`                 likewise, since its units share the rows of its matrix
    any other scheme      there is no chance to allow for, and the limit is 5%
"""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide

CHANCE_OF_FALSE_ALARM = 0.01
FIXED_TOLERANCE = 0.05


class RatioLimits(NamedTuple):
    """For each result, the least and the greatest ratio of the two SEs that still agree."""

    lower: Array
    upper: Array


def limits_of_chance(errors: Array) -> RatioLimits:
    """Return the limits of linearised SE / scheme's SE, given the latter's relative errors."""
    from scipy.special import chdtri

    df = 1 / (2 * errors**2)
    tail = CHANCE_OF_FALSE_ALARM / (2 * max(len(errors), 1))
    lower = np.sqrt(df / chdtri(df, tail))
    upper = np.sqrt(divide(df, chdtri(df, 1 - tail), np.inf))
    return RatioLimits(lower, upper)


def fixed_limits(size: int) -> RatioLimits:
    """Return the limits for a scheme that has no Monte Carlo error."""
    return RatioLimits(np.full(size, 1 / (1 + FIXED_TOLERANCE)), np.full(size, 1 + FIXED_TOLERANCE))


def at_least_normal(errors: Array, replicates: int) -> Array:
    """Return the errors, raised to 1/√(2 (B − 1)), which B normal replicates have.

    An error is itself estimated, and comes out lowest where the replicates missed the rare large
    values, which is just where their variance is furthest off.
    """
    return np.fmax(errors, 1 / np.sqrt(2 * (replicates - 1)))


def error_of_squares(replicates: Array) -> Array:
    """Return the relative error of an SE that is the root of Σ d², from replicates × rows.

    Each d is a replicate's deviation from their mean. If it is normal, Var(d²) = ⅔ E(d⁴). A domain
    that moves only a few of the replicates thus gets a larger error.
    """
    is_valid = np.isfinite(replicates)
    values = np.where(is_valid, replicates, 0)
    deviations = is_valid * (values - divide(values.sum(axis=0), is_valid.sum(axis=0), 0))
    # Scaling keeps the fourth powers from overflowing.
    squares = divide(deviations, np.abs(deviations).max(axis=0), 0) ** 2
    return divide(np.sqrt(2 / 3 * (squares**2).sum(axis=0)), 2 * squares.sum(axis=0))
