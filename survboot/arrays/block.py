"""A block: some consecutive replicates, with each row's factor and weight in each of them.

All replicates together would not fit in memory, so a run takes them a block at a time. A scheme
makes the block, the weighting adjusts it, and the imputation and the statistics read it. It has
three arrays, each (replicates × rows):

    factor     the replicate factor a, as the scheme drew it
    ratio      a times the adjustments of the weighting steps, such as calibration, which are fitted
               again in each replicate. Without weighting steps it equals `factor`
    weights    the final replicate weight: `ratio` times the design weight

A row with the design weight 100, the factor 2 and a calibration adjustment of 1.1 has the ratio 2.2
and the weight 220. The full sample is a block of one replicate, whose factors are all 1.

A first reader can stop at the line "For the quick routes" in `Block`. The methods below it give the
same numbers, or sums of them, without forming the three arrays.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cached import cached
from survboot.arrays.cell_sums import CellSums, Layout
from survboot.arrays.partition import spans_of
from survboot.arrays.products import Fetch
from survboot.arrays.transposing import transposed

# What a fit or a sum may multiply each row by.
Multiplier = Literal[
    "factor",  # the replicate factor
    "ratio",  # the replicate's ratio
    "full",  # the full sample's ratio, in every replicate
    "one",  # 1
    "nonzero",  # 1 where the replicate's ratio is not 0, and otherwise 0
]
_Result = TypeVar("_Result")
_VALUES_AT_ONCE = 1 << 19  # few enough for the processor's cache


class Block:
    """The factors, ratios and weights of `size` replicates, for `rows` rows.

    It is made from `factor` (replicates × rows). A scheme that resamples also gives `first_stage`,
    the factors (replicates × first-stage units) that the first stage alone would give.
    """

    # The weighting sets these two, which run over the rows.
    design_weights: Array
    full_ratio: Array | None = None  # the full sample's ratio; None without weighting steps

    is_full_sample = False  # whether every factor is 1, as in the full sample
    layout: Layout | None = None  # only in a block that can be summed by group

    # The ratios are in one of the first two if it is set, or else `factor` times the `_scalings`.
    _adjusted: Array | None = None  # (replicates × rows)
    _ratios_by_row: Array | None = None  # (rows × replicates)
    _scalings: tuple["_CellScaling", ...] = ()

    def __init__(self, factor: Array, first_stage: Array | None = None) -> None:
        self.factor = factor
        self.size, self.rows = factor.shape
        self._first_stage = first_stage
        self._remembered: dict[Hashable, Any] = {}

    @property
    def ratio(self) -> Array:
        """The factors times the weighting's adjustments so far, as (replicates × rows)."""
        if self._adjusted is not None:
            return self._adjusted
        if self._ratios_by_row is not None:
            return self.once("transposed", partial(transposed, self._ratios_by_row))
        return self.once(("scaled", len(self._scalings)), self._scaled_factors)

    @cached
    def weights(self) -> Array:
        """The final replicate weights (replicates × rows). Ask only once the weighting is done."""
        return self.ratio * self.design_weights

    def adjust(self, ratio: Array, full_ratio: Array) -> None:
        """Take the ratios after a weighting step: the replicates', and the full sample's."""
        self._adjusted = ratio
        self._ratios_by_row = None
        self._remembered.pop("transposed", None)
        self._scalings = ()
        self.full_ratio = full_ratio

    def multiplier(self, kind: Multiplier) -> Array:
        """Return a `Multiplier` as (replicates × rows), or as (1 × rows) if all share it."""
        if kind == "factor":
            return self.factor
        if kind == "ratio":
            return self.ratio
        if kind == "nonzero":
            return (self.ratio != 0).astype(float)
        if kind == "full" and self.full_ratio is not None:
            return self.full_ratio[None]
        return np.ones((1, self.rows))

    def first_stage(self) -> Array | None:
        """Return the factors (replicates × first-stage units), or None if the block has none."""
        return self._first_stage

    def categories(self, table: Array) -> Array:
        """Return each row's category (replicates × rows), for Bruch's (2022) category variants.

        A row's *pattern* says at which stages its units were drawn: it is Σ δ_s 2^(s−1), with
        δ_s = 1 if the unit of stage s is in the subsample. `table` gives each pattern's category.
        """
        raise NotImplementedError("only half-samples have categories")

    def has_negative_factors(self) -> Array:
        """Return for each replicate whether any of its factors is negative."""
        return self.factor.min(axis=1) < 0

    def mapped(self, change: Callable[[Array], Array]) -> "Block":
        """Return a new, unweighted block, in which each factor a has become `change(a)`."""
        first_stage = None if self._first_stage is None else change(self._first_stage)
        return Block(change(self.factor), first_stage)

    def part(self, replicates: slice) -> "Block":
        """Return some replicates of a weighted block, as a weighted block."""
        block = self._unweighted_part(replicates)
        block.design_weights = self.design_weights
        block.full_ratio = self.full_ratio
        if self._adjusted is not None:
            block._adjusted = self._adjusted[replicates]
        if self._ratios_by_row is not None:
            block._adjusted = transposed(self._ratios_by_row[:, replicates])
        block._scalings = tuple(
            _CellScaling(by_cell[replicates], cell_of_row)
            for by_cell, cell_of_row in self._scalings
        )
        return block

    def _unweighted_part(self, replicates: slice) -> "Block":
        first_stage = self.first_stage()
        if first_stage is not None:
            first_stage = first_stage[replicates]
        return Block(self.factor[replicates], first_stage)

    # ---- For the quick routes. What follows serves speed and memory alone. ----

    def once(self, key: Hashable, make: Callable[[], _Result]) -> _Result:
        """Return `make()`, which is computed only at the first call with this `key`."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    def scale(self, by_cell: Array, cell_of_row: Array, full_ratio: Array) -> None:
        """Do what `adjust` does, for a step that multiplies all rows of a cell by one number.

        `by_cell` is (replicates × cells). The rows' ratios are formed only if they are asked for.
        """
        assert self._adjusted is None
        self.full_ratio = full_ratio
        if self._ratios_by_row is None:
            self._scalings = (*self._scalings, _CellScaling(by_cell, cell_of_row))
            return
        adjustments_at = _fetch_from(by_cell)
        for rows in self._runs_of_rows():
            self._ratios_by_row[rows] *= adjustments_at(cell_of_row[rows])

    def form_ratios_by_row(self) -> Array:
        """Form the ratios as (rows × replicates), which later steps may change in place.

        This serves a step that has nearly a cell for each row. `fetch` reads this form fastest.
        """
        if self._ratios_by_row is None:
            ratios_at = self._fetch_ratios()
            ratios = np.empty((self.rows, self.size))
            for rows in self._runs_of_rows():
                ratios[rows] = ratios_at(np.arange(rows.start, rows.stop))
            self._ratios_by_row = ratios
            self._scalings = ()
        return self._ratios_by_row

    def _runs_of_rows(self) -> list[slice]:
        spans = spans_of(self.rows, max(_VALUES_AT_ONCE // self.size, 1))
        return [slice(span.start, span.stop) for span in spans]

    @property
    def is_weighted_by_cell(self) -> bool:
        """Whether the weighting has left a multiplier for each cell, and not each row's ratio."""
        return self._adjusted is None and self._ratios_by_row is None

    def _scaled_factors(self) -> Array:
        if not self._scalings:
            return self.factor
        ratio = np.empty((self.size, self.rows))
        # A few replicates at a time take all their adjustments, while they are in the cache.
        for replicates, scaled in self._factors_in_runs():
            for by_cell, cell_of_row in self._scalings:
                adjustments = by_cell[replicates].take(cell_of_row, axis=1, mode="wrap")
                scaled = np.multiply(adjustments, scaled, out=ratio[replicates])
        return ratio

    def _runs_of_replicates(self) -> list[slice]:
        spans = spans_of(self.size, max(_VALUES_AT_ONCE // self.rows, 1))
        return [slice(span.start, span.stop) for span in spans]

    def _factors_in_runs(self) -> Iterator[tuple[slice, Array]]:
        """Yield runs of a few replicates, each with its factors (replicates × rows)."""
        return ((run, self.factor[run]) for run in self._runs_of_replicates())

    def may_have_negative_weights(self) -> bool:
        """Return False only if no weight is negative. It does not form the weights to find out."""
        if self._adjusted is not None:
            return bool(self._adjusted.min() < 0)
        if self._ratios_by_row is not None:
            return bool(self.once("least ratio", self._ratios_by_row.min) < 0)
        if any(scaling.by_cell.min() < 0 for scaling in self._scalings):
            return True
        return bool(self.has_negative_factors().any())

    def fetch(self, kind: Multiplier) -> Fetch:
        """Return a function that gives `multiplier(kind)` for a few rows, as (…, replicates)."""
        if kind == "factor":
            return self.once("factor", self._fetch_factors)
        if kind == "ratio":
            return self._fetch_ratios()
        if kind == "nonzero":
            return fetch_nonzero(self._fetch_ratios())
        return _fetch_from(self.multiplier(kind))

    def _fetch_factors(self) -> Fetch:
        return _fetch_from(self.factor)

    def _fetch_ratios(self) -> Fetch:
        if self._adjusted is not None:
            return self.once("ratio", partial(_fetch_from, self._adjusted))
        if self._ratios_by_row is not None:
            return partial(self._ratios_by_row.take, axis=0)
        factors_at = self.fetch("factor")
        scalings = [(_fetch_from(by_cell), cell_of_row) for by_cell, cell_of_row in self._scalings]

        def ratios_at(rows: Array) -> Array:
            ratios = factors_at(rows)
            for adjustments_at, cell_of_row in scalings:
                ratios *= adjustments_at(cell_of_row.take(rows))
            return ratios

        return ratios_at

    def fetch_categories(self, table: Array) -> Fetch:
        """Return a function that gives `categories(table)` for a few rows, as (…, replicates)."""
        return self.once(("categories", table.tobytes()), lambda: self._fetch_categories(table))

    def _fetch_categories(self, table: Array) -> Fetch:
        return _fetch_from(self.categories(table))

    def sums(
        self, cell_sums: CellSums, kinds: Sequence[Multiplier], table: Array | None = None
    ) -> list[Array]:
        """Return Σ multiplier × feature in each cell, once for each of the `kinds` of multiplier.

        Each array is (replicates, categories, cells, features). The categories are those of
        `categories(table)`. Without a table there is one.
        """
        categories_at = None if table is None else self.fetch_categories(table)
        category_count = count_categories(table)
        return [
            cell_sums.by_rows(self.size, self._fetch_for_sums(kind), categories_at, category_count)
            for kind in kinds
        ]

    def _fetch_for_sums(self, kind: Multiplier) -> Fetch:
        """Do what `fetch` does, but pick the ratios from `ratio` if that has been formed anyway."""
        formed = self._remembered.get(("scaled", len(self._scalings)))
        if kind != "ratio" or formed is None or not self.is_weighted_by_cell:
            return self.fetch(kind)
        return lambda rows: np.moveaxis(formed.take(rows, axis=1), 0, -1)

    def totals(self, cell_sums: CellSums) -> Array:
        """Return Σ ratio × feature as (replicates, cells, features), in an array free to change."""

        def compute() -> Array:
            (by_category,) = self.sums(cell_sums, ["ratio"])
            return by_category[:, 0]

        return self.once(cell_sums, compute).copy()


class _CellScaling(NamedTuple):
    """The adjustment of a weighting step that treats all rows of a cell alike."""

    by_cell: Array  # (replicates × cells)
    cell_of_row: Array


def count_categories(table: Array | None) -> int:
    """Return the number of categories in a table for `Block.categories`, or 1 without a table."""
    return 1 if table is None else int(table.max()) + 1


def fetch_nonzero(values_at: Fetch) -> Fetch:
    """Return a function that gives 1.0 where `values_at` gives anything but 0, and else 0.0."""
    return lambda rows: (values_at(rows) != 0).astype(float)


def _fetch_from(values: Array) -> Fetch:
    """Return a function that picks rows from `values` (replicates × rows)."""
    # The copy is transposed, so that a row's values in all replicates lie together in memory.
    by_row = transposed(values)
    return partial(by_row.take, axis=0)
