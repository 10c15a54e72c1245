"""A block of consecutive replicates: the one contract between schemes and what uses them."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cached import cached
from survboot.arrays.cell_sums import CellSums, Layout
from survboot.arrays.products import Fetch

# factor: the scheme's a. ratio: the replicate weight over the design weight, so a times the
# weighting steps. full: the full sample's ratio. nonzero: whether the replicate weight is not 0.
Multiplier = Literal["factor", "ratio", "full", "one", "nonzero"]
Kept = TypeVar("Kept")


class Block:
    """Factors (replicates × rows), and the first-stage units' own factors where there are any."""

    # The weighting sets these, by `scale` and `adjust`.
    design_weights: Array
    full_ratio: Array | None = None  # None without weighting steps
    _adjusted: Array | None = None
    _scalings: tuple[tuple[Array, Array], ...] = ()
    layout: Layout | None = None  # of a block that can be summed by group
    whole = False  # whether every factor is 1

    def __init__(self, factor: Array, first_stage: Array | None = None) -> None:
        self.factor = factor
        self._first_stage = first_stage
        self.size, self.rows = factor.shape
        self._kept: dict[Hashable, Any] = {}

    def scale(self, by_cell: Array, cell_of_row: Array, full_ratio: Array) -> None:
        """Multiply the ratios by (replicates × cells), without forming them row by row."""
        assert self._adjusted is None
        self._scalings, self.full_ratio = (*self._scalings, (by_cell, cell_of_row)), full_ratio

    def adjust(self, ratio: Array, full_ratio: Array) -> None:
        """Replace the ratios."""
        self._adjusted, self._scalings, self.full_ratio = ratio, (), full_ratio

    @property
    def ratio(self) -> Array:
        if self._adjusted is not None:
            return self._adjusted
        return self.once(("scaled", len(self._scalings)), self._scaled)

    def _scaled(self) -> Array:
        ratio = self.factor
        for by_cell, cell_of_row in self._scalings:
            spread = by_cell.take(cell_of_row, axis=1)
            ratio = np.multiply(spread, ratio, out=spread)
        return ratio

    @cached
    def weights(self) -> Array:
        return self.ratio * self.design_weights

    def once(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """What several passes or routes need of the weighted block."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def first_stage(self) -> Array | None:
        """The factors of the first-stage units."""
        return self._first_stage

    def mapped(self, change: Callable[[Array], Array]) -> "Block":
        """The block with a function of each factor in its place."""
        first = self._first_stage
        return Block(change(self.factor), None if first is None else change(first))

    def part(self, some: slice) -> "Block":
        """Some of its replicates, as a weighted block."""
        block = self._unweighted_part(some)
        block.design_weights, block.full_ratio = self.design_weights, self.full_ratio
        block._adjusted = None if self._adjusted is None else self._adjusted[some]
        block._scalings = tuple((by_cell[some], cell) for by_cell, cell in self._scalings)
        return block

    def _unweighted_part(self, some: slice) -> "Block":
        first = self.first_stage()
        return Block(self.factor[some], None if first is None else first[some])

    def has_negative_factors(self) -> Array:
        return self.factor.min(1) < 0

    def may_have_negative_weights(self) -> bool:
        if self._adjusted is not None:
            return bool(self.ratio.min() < 0)
        scaled = any(by_cell.min() < 0 for by_cell, _ in self._scalings)
        return scaled or bool(self.has_negative_factors().any())

    def multiplier(self, kind: Multiplier) -> Array:
        """(replicates or 1 × rows)."""
        if kind == "factor":
            return self.factor
        if kind == "ratio":
            return self.ratio
        if kind == "nonzero":
            return (self.ratio != 0).astype(float)
        if kind == "full" and self.full_ratio is not None:
            return self.full_ratio[None]
        return np.ones((1, self.rows))

    def categories(self, table: Array) -> Array:
        """Each row's category: `table` is indexed by Σ δ_s 2^(s−1), the stages that drew it."""
        raise NotImplementedError("only half-samples have categories")

    def fetch(self, kind: Multiplier) -> Fetch:
        """As `multiplier`, for a few rows at a time."""
        if kind == "nonzero":
            ratios = self.fetch("ratio")
            return lambda rows: (ratios(rows) != 0).astype(float)
        if kind in ("full", "one"):
            return _fetch_from(self.multiplier(kind))
        adjusted = self._adjusted
        if kind == "ratio" and adjusted is not None:
            return self.once("ratio", lambda: _fetch_from(adjusted))
        factors = self.once("factor", self._fetch_factors)
        scalings = [(_fetch_from(g), cell) for g, cell in self._scalings if kind == "ratio"]

        def scaled(rows: Array) -> Array:
            out = factors(rows)
            for by_cell, cell_of_row in scalings:
                out *= by_cell(cell_of_row.take(rows))
            return out

        return scaled

    def _fetch_factors(self) -> Fetch:
        return _fetch_from(self.factor)

    def fetch_categories(self, table: Array) -> Fetch:
        return self.once(("categories", table.tobytes()), lambda: self._fetch_categories(table))

    def _fetch_categories(self, table: Array) -> Fetch:
        return _fetch_from(self.categories(table))

    def sums(
        self, cell_sums: CellSums, kinds: Sequence[Multiplier], table: Array | None = None
    ) -> list[Array]:
        """One array (replicates, categories, cells, K) for each kind of multiplier."""
        category = None if table is None else self.fetch_categories(table)
        count = count_categories(table)
        return [cell_sums.by_rows(self.size, self.fetch(kind), category, count) for kind in kinds]

    def totals(self, cell_sums: CellSums) -> Array:
        """The weighted sums (replicates, cells, K)."""
        return self.once(cell_sums, lambda: self.sums(cell_sums, ["ratio"])[0][:, 0]).copy()


def count_categories(table: Array | None) -> int:
    """Those of a table for `Block.categories`. Without one, all rows share a category."""
    return 1 if table is None else int(table.max()) + 1


def _fetch_from(values: Array) -> Fetch:
    """Turned round, so that a row's values in all replicates lie together."""
    return partial(np.ascontiguousarray(values.T).take, axis=0)
