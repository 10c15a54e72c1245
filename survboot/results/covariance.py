"""From the places of result rows to their covariance matrix, which is found only when asked for."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.errors import SurvbootError
from survboot.estimands.tabulation import Tabulation
from survboot.estimands.user_function import UserEstimand
from survboot.parallel.runner import Runner
from survboot.replication.scheme import Scheme
from survboot.results.rows import Row
from survboot.spec.design import Variance
from survboot.variance.estimator import VarianceTask

_LARGEST_CORRELATION = 1 + 1e-6  # This allows for rounding.
_MATRICES_AT_ONCE = 8
_ROUNDING = 1e-10  # An SE below this share of its estimate is the rounding of a known total's 0.
_SAME_VARIANCE = 1e-4  # A user's function may be a fit that stops short of full precision.


class FinishedRun:
    """What it takes to estimate the rows of one setting again. It refers to the fitted survey."""

    def __init__(
        self,
        schemes: Mapping[Tabulation, Scheme],
        settings: Variance,
        runner: Runner,
        rows: Sequence[Row],
        requests: Mapping[int, list[int]],
    ) -> None:
        self._schemes = schemes
        self._settings = settings
        self._runner = runner
        self._requests = dict(requests)
        self.variances = np.array([_variance(row) for row in rows], float)
        self._is_rounding = np.array([row["cv"] for row in rows], float) < _ROUNDING

    def correlation(self, places: Array) -> Array:
        """Return the correlations of the rows at some distinct places."""
        from survboot.variance.covariance.matrix import (
            RowsOfLevel,
            correlation_of,
            covariance_of_rows,
        )

        level_of_place, row_of_place = self._origins()[:, places]
        levels = []
        for number, (tabulation, scheme) in enumerate(self._schemes.items()):
            rows = row_of_place[level_of_place == number]
            settings = self._settings
            if scheme.resamples and scheme.rho:  # The run may have damped its replicates.
                settings = settings.model_copy(update={"rho": scheme.rho})
            if len(rows):
                levels.append(RowsOfLevel(VarianceTask(tabulation, settings, scheme), rows))
        order = np.argsort(np.argsort(level_of_place, kind="stable"))
        covariance = covariance_of_rows(levels, self._runner)[np.ix_(order, order)]
        is_rounding = self._is_rounding[places]
        self._require_same_function(covariance.diagonal()[~is_rounding], places[~is_rounding])
        return np.where(is_rounding | is_rounding[:, None], 0, correlation_of(covariance))

    def _require_same_function(self, variances: Array, places: Array) -> None:
        """Refuse a user's function that gives other results when it is called again."""
        if not isinstance(next(iter(self._schemes)).estimands[0], UserEstimand):
            return
        if not np.allclose(variances, self.variances[places], rtol=_SAME_VARIANCE, atol=0):
            raise SurvbootError(
                "covariance: the function was called again, and gave other variances than in the "
                "run. Give any random draws in it a fixed seed, and call `covariance` before a "
                "variable that it reads is changed."
            )

    def _origins(self) -> Array:
        """Return each place's level, and its row in that level's tabulation (2 × places)."""
        of_request: dict[int, list[tuple[int, int]]] = {}
        for level, tabulation in enumerate(self._schemes):
            for estimand, rows in tabulation.rows.items():
                shown = rows.start + estimand.shown_rows
                of_request.setdefault(estimand.number, []).extend((level, row) for row in shown)
        # A row that two requests share is that of the first.
        origins: dict[int, tuple[int, int]] = {}
        for number, places in sorted(self._requests.items()):
            for place, origin in zip(places, of_request[number], strict=True):
                origins.setdefault(place, origin)
        return np.array([origins[place] for place in range(len(self.variances))]).T


class RowsOfRun(NamedTuple):
    """Some rows of a run, by their places in it."""

    run: FinishedRun
    places: Sequence[int]


class CovarianceSource:
    """The runs behind some results' rows, in the rows' order. A pickle holds none of them."""

    def __init__(self, parts: Sequence[RowsOfRun] = ()) -> None:
        self._parts = tuple(parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return CovarianceSource, ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "CovarianceSource":
        return self

    def followed_by(self, other: "CovarianceSource") -> "CovarianceSource":
        """Return the source of these rows and then the other's."""
        return CovarianceSource(self._parts + other._parts)

    def of_rows(self, places: Sequence[int]) -> "CovarianceSource":
        """Return the source of some rows of a single run."""
        ((run, own_places),) = self._parts
        return CovarianceSource([RowsOfRun(run, [own_places[place] for place in places])])

    def covariance(self, rows: Sequence[Row], asked: Any) -> Array:
        """Return the matrix of those of `rows` whose places are `asked` for, or of all."""
        from survboot.variance.covariance.matrix import with_variances

        places = _checked_places(asked, len(rows))
        variances = self._checked_variances(rows)
        distinct, back = np.unique(places, return_inverse=True)
        correlation = np.full((len(distinct), len(distinct)), np.nan)
        runs = np.full(len(distinct), -1)
        start = 0
        for number, (run, own_places) in enumerate(self._parts):
            is_own = (distinct >= start) & (distinct < start + len(own_places))
            runs[is_own] = number
            chosen = np.flatnonzero(is_own & (variances[distinct] > 0))
            if len(chosen) > 1:
                in_run = np.asarray(own_places)[distinct[chosen] - start]
                correlation[np.ix_(chosen, chosen)] = run.correlation(in_run)
            start += len(own_places)
        _warn_of_impossible_values(correlation)
        # An odds ratio's SE is a positive multiple of its coefficient's, so this scales it too.
        covariance = with_variances((correlation + correlation.T) / 2, variances[distinct])
        covariance[runs[:, None] != runs] = np.nan
        return covariance[np.ix_(back, back)]

    def _checked_variances(self, rows: Sequence[Row]) -> Array:
        if not self._parts:
            raise SurvbootError(
                "covariance: it needs the survey's records, which these results do not hold. A "
                "pickle leaves them out. Call `covariance` before pickling and keep the matrix, or "
                "run the estimates again."
            )
        variances = np.concatenate([run.variances[places] for run, places in self._parts])
        shown = np.array([_variance(row) for row in rows], float)
        if not np.array_equal(variances, shown, equal_nan=True):
            raise SurvbootError(
                "covariance: `rows` has been sorted, cut or changed since the run, so its places "
                "no longer name the same results. Change a copy of `rows`, and give `covariance` "
                "the places that the rows had."
            )
        return variances


def _warn_of_impossible_values(correlation: Array) -> None:
    """Some estimators subtract noise, and with few replicates they can overshoot."""
    largest = np.nanmax(np.abs(correlation), initial=0)
    if largest > _LARGEST_CORRELATION:
        warnings.warn(
            f"covariance: two of these rows have a correlation of {largest:.3g}, so the matrix "
            "can give a contrast a variance that is too small, or negative. That is Monte Carlo "
            "error: raise `replicates`, or ask for the contrast as a `formula`.",
            stacklevel=4,
        )


def _variance(row: Row) -> float | None:
    """Return a row's variance, or None if it is suppressed, undefined or a test."""
    return row.get("variance") if row.get("df_numerator") is None else None


def _checked_places(asked: Any, count: int) -> Array:
    """Return the places from 0. As in a list, a negative one counts from the end."""
    if asked is None:
        asked = range(count)
    if isinstance(asked, str | bytes | Mapping) or not isinstance(asked, Iterable):
        raise SurvbootError(
            "rows: expected a list of places in the results' `rows`, such as [0, 1], but found "
            f"the {type(asked).__name__} {asked!r}."
        )
    places = list(asked)
    if len(places) > limits.COVARIANCE_ROWS:
        raise SurvbootError(
            f"covariance: this is a matrix of {len(places):,} rows, and the limit is "
            f"{limits.COVARIANCE_ROWS:,}. Give the places of fewer, as in `covariance(range(100))`."
        )
    for place in places:
        if isinstance(place, bool) or not isinstance(place, Integral):
            raise SurvbootError(
                "rows: expected whole numbers, which are places in the results' `rows`, but found "
                f"the {type(place).__name__} {place!r}. Turn marks into places with "
                "`numpy.flatnonzero`."
            )
        if not -count <= int(place) < count:
            raise SurvbootError(f"rows: expected places from 0 to {count - 1}, but found {place}.")
    limits.check_memory(
        8.0 * _MATRICES_AT_ONCE * len(places) ** 2,
        f"The covariance of {len(places):,} rows",
        "Give the places of fewer.",
    )
    return np.array(places, int) % max(count, 1)
