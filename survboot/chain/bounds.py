"""The `bounds` of an imputed variable: a least and a greatest value for each gap."""

from dataclasses import dataclass, replace

import numpy as np

from survboot.arrays import Array
from survboot.chain.full_sample import FullSample
from survboot.chain.response import ItemResponse
from survboot.design.columns import Columns
from survboot.design.variable import Variable, read_variable
from survboot.errors import SurvbootError
from survboot.imputation.gap_bounds import GapBounds
from survboot.imputation.method import Values


@dataclass(frozen=True, eq=False)
class ImputationBounds:
    """Each bound is a variable. One that the design gives as a number has no name."""

    key: str
    lower: Variable
    upper: Variable

    @classmethod
    def read(cls, response: ItemResponse, data: FullSample) -> "ImputationBounds":
        """Read an entry's bounds. Every gap must have both."""
        key = f"{response.key}.bounds"
        if response.observed[response.name].coded is not None:
            raise SurvbootError(
                f"{key}: `{response.name}` is text, which has no bounds. Remove them."
            )
        assert response.given.bounds
        lower, upper = response.given.bounds
        gaps = response.status.to_fill[response.name]
        return cls(
            key,
            _read_bound(-np.inf if lower is None else lower, key, gaps, data),
            _read_bound(np.inf if upper is None else upper, key, gaps, data),
        )

    def in_samples(self, values: Values) -> "ImputationBounds":
        """Return the bounds in other completed samples, where imputed values may move them."""
        return replace(
            self, lower=self.lower.in_samples(values), upper=self.upper.in_samples(values)
        )

    def clip(self, imputed: Array, rows: Array) -> Array:
        """Move the imputed values (…, gaps) of some rows that lie outside onto the nearer bound."""
        lower = self.lower.values.take(rows, axis=-1)
        upper = self.upper.values.take(rows, axis=-1)
        return np.minimum(np.maximum(imputed, lower), upper)

    def of_gaps(self, rows: Array, is_bounded: Array) -> GapBounds:
        """Return some rows' bounds. A missing one is infinite, as are those of unmarked rows."""
        lower = self.lower.values.take(rows, axis=-1)
        upper = self.upper.values.take(rows, axis=-1)
        return GapBounds(
            np.where(is_bounded & ~np.isnan(lower), lower, -np.inf),
            np.where(is_bounded & ~np.isnan(upper), upper, np.inf),
        )

    def refuse_crossing(self, gaps: Array, columns: Columns) -> None:
        """Refuse a gap whose lower bound is above its upper one."""
        lower, upper = np.broadcast_arrays(
            np.atleast_2d(self.lower.values), np.atleast_2d(self.upper.values)
        )
        crossing = (lower > upper) & gaps
        if crossing.any():
            rows = columns.describe(np.any(crossing, axis=0))
            raise SurvbootError(
                f"{self.key}: the bounds cross in {rows}, where {lower[crossing][0]:g} is above "
                f"{upper[crossing][0]:g}. Correct the columns, or put the lower bound first."
            )


def _read_bound(given: str | float, key: str, gaps: Array, data: FullSample) -> Variable:
    if not isinstance(given, str):
        return Variable("", np.broadcast_to(given, len(gaps)))
    bound = read_variable(data.columns, given, key, False, data.completed)
    remedy = "Fill it in, or derive a bound for every row with coalesce(…)."
    data.columns.refuse_missing(given, key, bound.missing & gaps, remedy)
    return bound
