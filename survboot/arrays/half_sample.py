"""A block of half-samples, whose factors need not be formed row by row."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce

import numpy as np

from survboot.arrays import Array
from survboot.arrays.bits import Bits
from survboot.arrays.block import Block, Multiplier, count_categories
from survboot.arrays.cached import cached
from survboot.arrays.cell_sums import CellSums, Layout
from survboot.arrays.partition import member
from survboot.arrays.products import Fetch

Pair = tuple[Array, Array]  # (replicates × groups), for the units left out and those drawn
_SMALLEST_GROUP = 8  # mean rows, below which steps by group cost more than rows do
_UNWEIGHTED: dict[Multiplier, Multiplier] = {"ratio": "factor", "full": "one"}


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
        self.layout: Layout = layout
        self._first_stage = first_stage
        self.size, self.rows = drawn.size, len(layout.group)
        self._mattering, self._kept = factors[0] != factors[1], {}

    def _flags(self, left: Array, taken: Array) -> Bits:
        """They tell the sides apart. Most sides differ only where the factors do."""
        if ((left != taken) & ~self._mattering).any():
            return self._drawn
        return self.once("flags", lambda: self._drawn.only(self._mattering))

    def _by_row(self, left: Array, taken: Array) -> Array:
        drawn, layout = self._flags(left, taken).by_replicate, self.layout
        if layout.unit is not None:
            drawn = drawn.take(layout.unit, axis=1)
        # Arithmetic, because np.where is slow on a mask that follows no pattern.
        out, change = np.repeat(left, layout.group_rows, axis=1), taken - left
        for replicate, flags, step in zip(out, drawn, change):
            added = np.repeat(step, layout.group_rows)
            added *= flags.astype(left.dtype, copy=False)
            replicate += added
        return out

    def _drawn_rows(self, flags: Bits) -> Fetch:
        unit = self.layout.unit
        return flags.of_units if unit is None else lambda rows: flags.of_units(unit.take(rows))

    def _fetch_between(self, left: Array, taken: Array) -> Fetch:
        """As `_by_row`, for a few rows at a time."""
        group, drawn = self.layout.group, self._drawn_rows(self._flags(left, taken))
        left, change = np.ascontiguousarray(left.T), np.ascontiguousarray((taken - left).T)

        def fetch(rows: Array) -> Array:
            groups, out = group.take(rows), drawn(rows).astype(left.dtype, copy=False)
            out *= change.take(groups, axis=0)
            out += left.take(groups, axis=0)
            return out

        return fetch

    def ratios_by_replicate(self) -> Callable[[Array], Iterator[Array]]:
        """It gives each replicate's ratios at some rows, and keeps no more than that needs."""
        (left, taken), layout, scalings = self._factors, self.layout, self._scalings
        flags = Bits(self._flags(left, taken).packed, self._drawn.places)
        sides = np.stack([left, left + (taken - left)], -1)  # rounded as in `_by_row`

        def ratios(rows: Array) -> Iterator[Array]:
            places = 2 * layout.group.take(rows).astype(np.intp)
            cells = [cell_of_row.take(rows).astype(np.intp) for _, cell_of_row in scalings]
            units = rows if layout.unit is None else layout.unit.take(rows)
            chosen = flags.by_replicate_at(units).astype(np.intp)
            chosen += places
            for replicate, place in enumerate(chosen):
                out = sides[replicate].take(place)
                for (by_cell, _), cell in zip(scalings, cells):
                    out *= by_cell[replicate].take(cell)
                yield out

        return ratios

    @cached
    def factor(self) -> Array:
        return self._by_row(*self._factors)

    def first_stage(self) -> Array:
        if self._first_stage is not None:
            return self._first_stage
        unit = self.layout.unit
        return self.factor if unit is None else self.factor[:, member(unit, unit[-1] + 1)]

    def mapped(self, change: Callable[[Array], Array]) -> Block:
        first, (left, taken) = self._first_stage, self._factors
        first = None if first is None else change(first)
        return HalfSampleBlock(
            self._drawn, (change(left), change(taken)), self._patterns, self.layout, first
        )

    def _unweighted_part(self, some: slice) -> Block:
        factors, patterns = (
            (left[some], taken[some]) for left, taken in (self._factors, self._patterns)
        )
        first = None if self._first_stage is None else self._first_stage[some]
        block = HalfSampleBlock(self._drawn.part(some), factors, patterns, self.layout, first)
        block._kept["flags"] = self._flags(*self._factors).part(some)
        return block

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
        if not cell_sums.by_parts:
            return super().sums(cell_sums, kinds, table)
        plain: list[Multiplier] = [_UNWEIGHTED.get(kind, kind) for kind in kinds]
        if cell_sums.by_segments:
            flags = self._flags(*(self._factors if table is None else self._categories(table)))
            drawn_sums = partial(cell_sums.drawn_sums, self.size, self._drawn_rows(flags))
            count = len(kinds) * count_categories(table)
            sides = partial(self._sides, plain, table)
            every = cell_sums.by_groups(self.once((cell_sums, flags), drawn_sums), count, sides)
            by_part = np.split(every, len(kinds), axis=1)
        else:
            by_part = [self._by_steps(cell_sums, kind, table) for kind in plain]
        return [
            cell_sums.joined(self._weighted(sums, kind, cell_sums))
            for sums, kind in zip(by_part, kinds)
        ]

    def _sides(
        self, kinds: Sequence[Multiplier], table: Array | None, groups: Array
    ) -> Iterator[Array]:
        """As `cell_sums.Sides`, before the weighting: by kind, and within that by category."""
        labels = np.arange(count_categories(table), dtype=np.uint16)[:, None]
        for factors, patterns in zip(self._factors, self._patterns):
            factor = factors.take(groups, axis=1).swapaxes(0, 1)[:, :, None]
            out = np.ones((*factor.shape[:2], len(kinds), len(labels), groups.shape[1]))
            if table is not None:
                category = table.take(patterns.take(groups, axis=1)).swapaxes(0, 1)
                out[...] = (category[:, :, None] == labels).view(np.uint8)[:, :, None]
            for place, kind in enumerate(kinds):
                if kind != "one":
                    out[:, :, place] *= factor != 0 if kind == "nonzero" else factor
            yield out.reshape(*factor.shape[:2], -1, groups.shape[1])

    def _by_steps(self, cell_sums: CellSums, kind: Multiplier, table: Array | None) -> Array:
        if self.rows >= _SMALLEST_GROUP * len(self.layout.group_rows):
            key = "steps", kind, None if table is None else table.tobytes()
            left, steps = self.once(key, partial(self._steps, kind, table))
            if steps is not None:
                drawn = self._drawn_rows(self._flags(*self._factors))
                return cell_sums.by_steps(left, drawn, steps, self.layout.group)
        fetch = self.fetch("factor" if kind == "nonzero" else kind)
        multiplier = (lambda rows: (fetch(rows) != 0) * 1.0) if kind == "nonzero" else fetch
        category = None if table is None else self.fetch_categories(table)
        return cell_sums.by_rows(self.size, multiplier, category, count_categories(table))

    def _steps(self, kind: Multiplier, table: Array | None) -> tuple[Array, Array | None]:
        """The undrawn rows' multipliers, and what a draw adds if the replicate does not matter."""
        groups = np.arange(self._mattering.shape[1])
        (left,), (change,) = self._sides([kind], table, groups[None])
        change -= left
        steps = change[self._mattering.argmax(0), :, groups]
        same = (change == steps.T * self._mattering[:, None]).all()
        return np.ascontiguousarray(left.T), steps if same else None

    def _weighted(self, by_part: Array, kind: Multiplier, cell_sums: CellSums) -> Array:
        if self.full_ratio is None or kind in ("factor", "one"):
            return by_part
        rows = cell_sums.row_of_part
        if kind == "full":
            return by_part * self.full_ratio[rows, None]
        scale = reduce(np.multiply, (g.take(cell[rows], axis=1) for g, cell in self._scalings))
        return by_part * (scale != 0 if kind == "nonzero" else scale)[:, None, :, None]
