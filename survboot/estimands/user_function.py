"""The estimand of `survboot.replicate`: the user's own function of the rows and their weights.

Nothing is known of the function, so it is taken to rest on every column that it is given, and in
any way. It has no derivative and no Rao–Shao adjustment: each replicate runs the chain again.
"""

import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from importlib import import_module
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, NoDerivative
from survboot.arrays.partition import Partition
from survboot.chain.full_sample import FullSample
from survboot.chain.step import LinearisationPoint
from survboot.errors import Notes, SurvbootError, quoted, shorten
from survboot.estimands.estimand import Estimand
from survboot.estimands.row_keys import keys_of_rows
from survboot.estimands.user_frames import CompletedFrames
from survboot.spec.estimate import Estimate
from survboot.statistics.statistic import Statistic, Subject

UserFunction = Callable[[pl.DataFrame, Array], Any]
# What one call gave, by term. A single number has the term None.
Returned = dict[str | None, float]

# The function has the domain that a count of rows has: all rows with a weight.
COUNT_OF_ROWS = Estimate(statistic="count")
_KEY = "function"
_LONGEST_TEXT = 300


class UserRequest(NamedTuple):
    """What is asked for, which is the same in every implicate."""

    function: UserFunction
    columns: Sequence[str]  # Those of its frame.
    variables: Sequence[str]  # Those of them that `n_imputed` and the warnings go by.
    terms: Sequence[str | None]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pack it for a cluster. Dask's cloudpickle also takes a function that no module holds."""
        try:
            packed = import_module("cloudpickle").dumps(self.function)
        except (pickle.PicklingError, TypeError) as error:
            raise SurvbootError(
                f"{_KEY}: it cannot be sent to the cluster ({shorten(str(error))}). Let it make "
                "such objects itself, or run without `scheduler`."
            ) from None
        return _unpacked_request, (packed, *self[1:])


def _unpacked_request(packed: bytes, *others: Any) -> UserRequest:
    return UserRequest(pickle.loads(packed), *others)


class _Opaque(Statistic):
    """The terms of a function that has no formula, and so none of the traits that help."""

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        raise NotImplementedError("the function takes whole frames, and no cells")


class UserEstimand(Estimand):
    """It has a row of results for each name that the function returns in the full sample.

    `in_full_sample` holds those results, as (completed samples × terms).
    """

    def __init__(
        self, given: UserRequest, data: FullSample, frames: CompletedFrames, in_full_sample: Array
    ) -> None:
        super().__init__(COUNT_OF_ROWS, "", 1, data, Notes(), _KEY)
        self.given = given
        self.frames = frames
        self.in_full_sample = in_full_sample
        name = getattr(given.function, "__name__", "")
        changes = {"statistic": _KEY, "name": name if name.isidentifier() else None}
        self.request = COUNT_OF_ROWS.model_copy(update=changes)
        self.statistic = _Opaque(Subject(self.request))
        self.statistic.terms = given.terms
        self.size = self._count_result_rows()
        self._check_limits()

        self.names = list(given.variables) or [""]
        self._find_what_varies([], data)
        # Any value may decide a domain or a level, for all that is known.
        self.has_imputed_levels = bool(self.varying)

    def rebuilt(self, data: FullSample) -> "UserEstimand":
        frames = CompletedFrames(data, self.given.columns)
        return UserEstimand(self.given, data, frames, self.in_full_sample)

    def evaluate(self, weights: Array, current: Mapping[str, Array]) -> Array:
        estimates, _ = self.evaluate_with_failures(weights, current)
        return estimates

    def evaluate_with_failures(
        self, weights: Array, current: Mapping[str, Array]
    ) -> tuple[Array, dict[tuple[int, ...], str]]:
        """Return what `evaluate` does, and what the function did in each sample where it failed."""
        replaced = {name: current[name] for name in self.varying if name in current}
        shapes = [values.shape for values in (weights, *replaced.values())]
        samples = len(self.frames.of_full_sample)
        keeps_imputations = samples > 1 and len(replaced) < len(self.varying)
        # Weights without an axis of completed samples go with the one sample that is given.
        if keeps_imputations and (weights.ndim > 2 or not replaced):
            shapes.append((samples, 1))
        shape = np.broadcast_shapes(*shapes)
        weights = np.broadcast_to(weights, shape)
        replaced = {name: np.broadcast_to(values, shape) for name, values in replaced.items()}

        estimates = np.full((*shape[:-1], self.size), np.nan)
        failures = {}
        for place in np.ndindex(shape[:-1]):
            sample = place[-1] if keeps_imputations and place else 0
            frame = self.frames.frame(sample, {name: v[place] for name, v in replaced.items()})
            estimates[place], failure = self._call(frame, weights[place])
            if failure:
                failures[place] = failure
        return estimates, failures

    def _call(self, frame: pl.DataFrame, weights: Array) -> tuple[list[float], str | None]:
        """Return one sample's estimates, and what went wrong if any of them is NaN."""
        terms = self.given.terms
        nothing = [math.nan] * len(terms)
        try:
            returned = _as_terms(self.given.function(frame, self.frames.in_input_order(weights)))
        except Exception as error:  # Whatever it is, this replicate has failed.
            return nothing, f"raised {type(error).__name__}: {shorten(str(error), _LONGEST_TEXT)}"
        # With a new name the others may mean something else, as under another reference level.
        known = set(terms)
        new = [term for term in returned if term not in known]
        if new:
            return nothing, f"returned {_name_terms(new)}, which it did not in the full sample"
        estimates = [returned.get(term, math.nan) for term in terms]
        is_defined = np.isfinite(self.in_full_sample).all(axis=0)
        lost = list(compress(terms, np.isnan(estimates) & is_defined))
        if lost == [None]:
            return estimates, "returned no finite number"
        if lost:
            return estimates, f"returned no finite number for {_name_terms(lost)}"
        return estimates, None

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        raise NoDerivative(f"{_KEY}: a function of your own has no derivative")

    def row_keys(self) -> list[dict[str, Any]]:
        keys = keys_of_rows(COUNT_OF_ROWS, "", self.domains, self.given.terms)
        return [row | {"statistic": _KEY, "name": self.request.name} for row in keys]


def call_in_full_sample(
    function: UserFunction, frames: CompletedFrames, weights: Array
) -> list[Returned]:
    """Return the function's result in each completed full sample. Its exceptions are passed on."""
    results = []
    for sample in range(len(frames.of_full_sample)):
        result = function(frames.frame(sample, {}), frames.in_input_order(weights))
        results.append(_as_terms(result))
    return results


def _as_terms(result: Any) -> Returned:
    """Read a number, or a mapping of names to numbers. A pandas series counts as a mapping."""
    if not hasattr(result, "items"):
        return {None: _as_number(result, "it returned")}
    returned: Returned = {}
    for name, value in result.items():
        if str(name) in returned:
            raise SurvbootError(
                f"{_KEY}: it returned the name `{shorten(str(name))}` twice. Give each number a "
                "name of its own."
            )
        returned[str(name)] = _as_number(value, f"under `{shorten(str(name))}` it returned")
    if not returned:
        raise SurvbootError(f"{_KEY}: it returned an empty mapping. Return at least one number.")
    return returned


def _as_number(value: Any, where: str) -> float:
    """Return a float, which is NaN for infinity and for None, as polars gives for no rows."""
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if value is None:
        return math.nan
    if not isinstance(value, Real | Decimal):
        raise SurvbootError(
            f"{_KEY}: it must return a number, or a mapping of names to numbers, but {where} a "
            f"value of the type `{type(value).__name__}`. For several numbers, return "
            "`dict(zip(names, numbers))`."
        )
    return float(value) if math.isfinite(value) else math.nan


def _name_terms(terms: Sequence[str | None]) -> str:
    return "a single number" if None in terms else quoted(map(str, terms))
