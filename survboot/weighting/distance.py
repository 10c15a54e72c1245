"""The calibration methods of Deville and Särndal (1992), each given by its function g.

A method is a distance between the old and the new weights. The new weights that are closest to the
old ones are the old ones times g(u), where u = xᵀλ as in `calibrate.py`. Every method has g(0) = 1
and g′(0) = 1.

Limits on g are met by cutting it off: beyond the u at which g reaches a limit, it stays there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.logistic import expit
from survboot.arrays.solve import divide

# Where g is cut off it keeps a trace of slope, so that a margin that overshot can come back.
_SLOPE_BEYOND_LIMITS = 1e-9


class CalibrationLimits(NamedTuple):
    """A lower and an upper limit, on g or on u. Each is one number, or replicates × cells."""

    low: Array | float
    high: Array | float

    def mapped(self, change: Callable[[Array], Array]) -> "CalibrationLimits":
        """Return the limits with a change made to both arrays. Single numbers stay as they are."""
        if np.ndim(self.low) == 0:
            return self
        return CalibrationLimits(change(np.asarray(self.low)), change(np.asarray(self.high)))


_NO_LIMITS = CalibrationLimits(-np.inf, np.inf)


def is_cut_off(slope: Array) -> Array:
    """Say, from the slopes that `Distance.at` gave, where u is beyond one of its limits."""
    return slope == _SLOPE_BEYOND_LIMITS


class DistanceValues(NamedTuple):
    """The function g at some values of u, with what Newton's method needs of it there."""

    g: Array
    slope: Array | float  # the derivative of g
    integral: Array  # an antiderivative of g


class Distance(ABC):
    """A calibration method. `low` and `high` are its `bounds` on g, and infinite without them."""

    curvature = 1.0  # |g″| is at most this many times g

    def __init__(self, low: float, high: float) -> None:
        self.low = low
        self.high = high

    @abstractmethod
    def _without_limits(self, u: Array) -> DistanceValues:
        """Evaluate the method's formula for g."""

    @abstractmethod
    def _inverse(self, g: Array | float) -> Array | float:
        """Return the u at which the method's formula gives g."""

    def limits_on_u(self, limits_on_g: CalibrationLimits = _NO_LIMITS) -> CalibrationLimits:
        """Return the range of u in which g keeps to its bounds, and to any further limits."""
        least_g = np.maximum(limits_on_g.low, self.low)
        greatest_g = np.minimum(limits_on_g.high, self.high)
        return CalibrationLimits(self._inverse(least_g), self._inverse(greatest_g))

    def at(self, u: Array, limits_on_u: CalibrationLimits) -> DistanceValues:
        """Evaluate g, cut off at the limits. `u` and the results are replicates × cells."""
        clipped = np.clip(u, limits_on_u.low, limits_on_u.high)
        values = self._without_limits(clipped)
        # Beyond a limit g is constant, so its integral goes on in a straight line.
        return DistanceValues(
            g=values.g,
            slope=np.where(clipped == u, values.slope, _SLOPE_BEYOND_LIMITS),
            integral=values.integral + values.g * (u - clipped),
        )

    # For the quick route of `warm_start.py`, which needs no integral.

    def is_cut_off_by(self, limits_on_u: CalibrationLimits) -> bool:
        """Say whether the formula for g would go beyond the `bounds`, or beyond further limits."""
        return np.ndim(limits_on_u.low) > 0 or bool(np.isfinite([self.low, self.high]).any())

    @abstractmethod
    def turn_into_g(self, u: Array) -> Array:
        """Overwrite u with the formula's g, and return it."""

    @abstractmethod
    def weighted_slopes(self, g: Array, weights: Array) -> Array | None:
        """Return w g′ from the formula's g, or None if it equals w g. It need not copy."""


class _LinearDistance(Distance):
    """The linear method has g(u) = 1 + u. Without bounds it gives the regression estimator."""

    curvature = 0.0

    def _without_limits(self, u: Array) -> DistanceValues:
        return DistanceValues(g=1 + u, slope=1.0, integral=u + u**2 / 2)

    def _inverse(self, g: Array | float) -> Array | float:
        return g - 1

    def turn_into_g(self, u: Array) -> Array:
        return np.add(u, 1, out=u)

    def weighted_slopes(self, g: Array, weights: Array) -> Array:
        return weights


class _RakingDistance(Distance):
    """Raking has g(u) = exp(u), so it never changes the sign of a weight."""

    def _without_limits(self, u: Array) -> DistanceValues:
        g = np.exp(u)
        return DistanceValues(g=g, slope=g, integral=g)

    def _inverse(self, g: Array | float) -> Array | float:
        # A limit may be infinite, or not positive. The clip keeps its logarithm finite.
        return np.log(np.clip(g, 1e-30, 1e30))

    def turn_into_g(self, u: Array) -> Array:
        return np.exp(u, out=u)

    def weighted_slopes(self, g: Array, weights: Array) -> None:
        return None


class _LogitDistance(Distance):
    """The logit method has a g that rises smoothly from the lower bound L to the upper bound U.

        g(u) = L + (U − L) expit(A u + B)

    Here A = (U − L) / ((1 − L)(U − 1)) is the rate, and B = log((1 − L) / (U − 1)) the offset.
    """

    def __init__(self, low: float, high: float) -> None:
        super().__init__(low, high)
        self._rate = (high - low) / ((1 - low) * (high - 1))
        self._offset = np.log((1 - low) / (high - 1))
        self.curvature = self._rate**2

    def _without_limits(self, u: Array) -> DistanceValues:
        width = self.high - self.low
        log_odds = self._rate * u + self._offset
        share = expit(log_odds)
        return DistanceValues(
            g=self.low + width * share,
            slope=width * self._rate * share * (1 - share),
            integral=self.low * u + width / self._rate * np.logaddexp(0, log_odds),
        )

    def _inverse(self, g: Array | float) -> Array | float:
        odds = divide(g - self.low, self.high - g, np.inf)
        # The odds are 0 at L and infinite at U. The clip keeps their logarithm finite.
        log_odds = np.log(np.clip(odds, 1e-300, 1e300))
        return (log_odds - self._offset) / self._rate

    def is_cut_off_by(self, limits_on_u: CalibrationLimits) -> bool:
        return np.ndim(limits_on_u.low) > 0  # The formula itself keeps to the `bounds`.

    def turn_into_g(self, u: Array) -> Array:
        # With the odds at u = 0, g = L + (U − L) odds / (odds + exp(−A u)).
        odds = np.exp(self._offset)
        u *= -self._rate
        np.exp(u, out=u)
        u += odds
        np.divide((self.high - self.low) * odds, u, out=u)
        u += self.low
        return u

    def weighted_slopes(self, g: Array, weights: Array) -> Array:
        slopes = g - self.low
        slopes *= self.high - g
        slopes *= self._rate / (self.high - self.low)
        slopes *= weights
        return slopes


_DISTANCES: dict[str, type[Distance]] = {
    "linear": _LinearDistance,
    "raking": _RakingDistance,
    "logit": _LogitDistance,
}


def distance_of(method: str, bounds: tuple[float, float] | None) -> Distance:
    """Return the distance for the `method` and the `bounds` of a calibration."""
    low, high = bounds or (-np.inf, np.inf)
    return _DISTANCES[method](low, high)
