"""A block of half-samples, whose factors need not be formed row by row."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from survboot.arrays import Array
from survboot.arrays.bits import Bits
from survboot.arrays.block import Block, Multiplier
from survboot.arrays.cached import cached
from survboot.arrays.cell_sums import CellSums, Fetch, Layout
from survboot.arrays.partition import member

Pair = tuple[Array, Array]  # (replicates × groups), for the units left out and those drawn


class HalfSampleBlock(Block):
    """Factors held as two values for each last-stage group, and a drawn flag for each unit."""

    def __init__(
        self,
        drawn: Bits,
        factors: Pair,
        patterns: Pair,
        layout: Layout,
        first_stage: Array | None,
    ) -> None:
        """One stage has no `first_stage`."""
        self._drawn, self._factors, self._patterns = drawn, factors, patterns
        self._layout, self._first_stage = layout, first_stage
        self.size, self.rows = drawn.size, len(layout.group)
        self._mattering, self._kept = factors[0] != factors[1], {}

    def _flags(self, left: Array, taken: Array) -> Bits:
        """They tell the sides apart. Most sides differ only where the factors do."""
        if ((left != taken) & ~self._mattering).any():
            return self._drawn
        return self.once("flags", lambda: self._drawn.only(self._mattering))

    def _by_row(self, left: Array, taken: Array) -> Array:
        drawn, layout = self._flags(left, taken).by_replicate, self._layout
        if layout.unit is not None:
            drawn = drawn.take(layout.unit, axis=1)
        # Arithmetic, because np.where is slow on a mask that follows no pattern.
        out, change = np.repeat(left, layout.group_rows, axis=1), taken - left
        for replicate, flags, step in zip(out, drawn, change):
            added = np.repeat(step, layout.group_rows)
            added *= flags.astype(left.dtype, copy=False)
            replicate += added
        return out

    def _fetch_between(self, left: Array, taken: Array) -> Fetch:
        """As `_by_row`, for a few rows at a time."""
        layout, drawn = self._layout, self._flags(left, taken)
        left, change = np.ascontiguousarray(left.T), np.ascontiguousarray((taken - left).T)

        def fetch(rows: Array) -> Array:
            groups, units = layout.group[rows], rows if layout.unit is None else layout.unit[rows]
            out = drawn.of_units(units).astype(left.dtype, copy=False)
            out *= change.take(groups, axis=0)
            out += left.take(groups, axis=0)
            return out

        return fetch

    @cached
    def factor(self) -> Array:
        return self._by_row(*self._factors)

    def first_stage(self) -> Array:
        if self._first_stage is not None:
            return self._first_stage
        unit = self._layout.unit
        return self.factor if unit is None else self.factor[:, member(unit, unit[-1] + 1)]

    def mapped(self, change: Callable[[Array], Array]) -> Block:
        first, (left, taken) = self._first_stage, self._factors
        first = None if first is None else change(first)
        return HalfSampleBlock(
            self._drawn, (change(left), change(taken)), self._patterns, self._layout, first
        )

    def has_negative_factors(self) -> Array:
        return self._factors[0].min(1) < 0

    def _categories(self, table: Array) -> Pair:
        return table.take(self._patterns[0]), table.take(self._patterns[1])

    def categories(self, table: Array) -> Array:
        return self._by_row(*self._categories(table))

    def _fetch_categories(self, table: Array) -> Fetch:
        return self._fetch_between(*self._categories(table))

    def _fetch_factors(self) -> Fetch:
        return self._fetch_between(*self._factors)

    def sums(
        self, cell_sums: CellSums, kinds: Sequence[Multiplier], table: Array | None = None
    ) -> list[Array]:
        """Sums by group serve only where no weighting step applies."""
        if not cell_sums.by_group:
            return super().sums(cell_sums, kinds, table)
        flags = self._flags(*(self._factors if table is None else self._categories(table)))
        drawn = self.once((cell_sums, flags), partial(cell_sums.drawn_sums, flags))
        labels = None if table is None else np.arange(table.max() + 1, dtype=table.dtype)[:, None]
        count = 1 if labels is None else len(labels)

        def sides(groups: Array) -> Iterator[Array]:
            for factors, patterns in zip(self._factors, self._patterns):
                factor = factors.take(groups, axis=1).swapaxes(0, 1)[:, :, None]
                out = np.ones((*factor.shape[:2], len(kinds), count, groups.shape[1]))
                if table is not None:
                    category = table.take(patterns.take(groups, axis=1)).swapaxes(0, 1)
                    out[...] = (category[:, :, None] == labels).view(np.uint8)[:, :, None]
                for place, kind in enumerate(kinds):
                    if kind not in ("one", "full"):
                        out[:, :, place] *= factor != 0 if kind == "nonzero" else factor
                yield out.reshape(*factor.shape[:2], -1, groups.shape[1])

        return np.split(cell_sums.by_groups(drawn, len(kinds) * count, sides), len(kinds), axis=1)
