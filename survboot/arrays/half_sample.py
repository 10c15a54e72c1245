"""A block of the rescaled bootstrap, whose factors need not be formed row by row.

This file serves speed and memory alone: it gives the same numbers as a plain `Block` would.

In one replicate, the rows of a last-stage group have only two factors: one if their unit is drawn,
and one if it is left out. So the block holds those two *sides* for each group, and one bit for each
unit. Below a unit that the replicate leaves out, the sides are equal, and the draws are skipped.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.bits import Bits
from survboot.arrays.block import Block, Multiplier, count_categories, fetch_nonzero
from survboot.arrays.cached import cached
from survboot.arrays.cell_sums import CellSums, Layout
from survboot.arrays.partition import first_positions
from survboot.arrays.products import Fetch

_SMALLEST_GROUP = 8  # mean rows, below which `CellSums.by_steps` costs more than `by_rows`
_BEFORE_WEIGHTING: dict[Multiplier, Multiplier] = {"ratio": "factor", "full": "one"}


class Sides(NamedTuple):
    """The two values of each last-stage group. Both arrays are (replicates × groups)."""

    left_out: Array
    drawn: Array

    def mapped(self, change: Callable[[Array], Array]) -> "Sides":
        """Return the result of a function on each side."""
        return Sides(change(self.left_out), change(self.drawn))


class HalfSampleBlock(Block):
    """A block held as two factors for each last-stage group, and a `drawn` bit for each unit.

    `patterns` are those of `Block.categories`. `first_stage` is None in a design of one stage.
    """

    def __init__(
        self,
        drawn: Bits,
        factors: Sides,
        patterns: Sides,
        layout: Layout,
        first_stage: Array | None,
    ) -> None:
        self.size = drawn.size
        self.rows = len(layout.group)
        self.layout: Layout = layout
        self._drawn = drawn
        self._factors = factors
        self._patterns = patterns
        self._first_stage = first_stage
        self._draw_matters = factors.left_out != factors.drawn  # (replicates × groups)
        self._remembered = {}

    @cached
    def factor(self) -> Array:
        return self._by_row(self._factors)

    def first_stage(self) -> Array:
        if self._first_stage is not None:
            return self._first_stage
        # The design has one stage, so each unit has the factor of its rows.
        unit_of_row = self.layout.unit
        if unit_of_row is None:
            return self.factor
        first_rows = first_positions(unit_of_row, unit_of_row[-1] + 1)
        return self.factor[:, first_rows]

    def categories(self, table: Array) -> Array:
        return self._by_row(self._category_sides(table))

    def _category_sides(self, table: Array) -> Sides:
        return self._patterns.mapped(table.take)

    def has_negative_factors(self) -> Array:
        return self._factors.left_out.min(axis=1) < 0  # a draw never lowers a factor

    def mapped(self, change: Callable[[Array], Array]) -> Block:
        factors = self._factors.mapped(change)
        first_stage = None if self._first_stage is None else change(self._first_stage)
        return HalfSampleBlock(self._drawn, factors, self._patterns, self.layout, first_stage)

    def _unweighted_part(self, replicates: slice) -> Block:
        def cut(values: Array) -> Array:
            return values[replicates]

        block = HalfSampleBlock(
            self._drawn.part(replicates),
            self._factors.mapped(cut),
            self._patterns.mapped(cut),
            self.layout,
            None if self._first_stage is None else cut(self._first_stage),
        )
        # The parts share this block's draws, so that none is made twice.
        block._remembered["draws"] = self._draws_for(self._factors).part(replicates)
        return block

    # ---- From groups to rows ----

    def _draws_for(self, sides: Sides) -> Bits:
        """Return the draws, made at least in the groups whose `sides` differ."""
        sides_differ = sides.left_out != sides.drawn
        if (sides_differ & ~self._draw_matters).any():
            return self._drawn
        return self.once("draws", lambda: self._drawn.only(self._draw_matters))

    def _by_row(self, sides: Sides) -> Array:
        """Return the side that each row takes, as (replicates × rows)."""
        values = np.empty((self.size, self.rows), sides.left_out.dtype)
        for replicates, of_run in self._by_row_in_runs(sides):
            values[replicates] = of_run
        return values

    def _by_row_in_runs(self, sides: Sides) -> Iterator[tuple[slice, Array]]:
        """Yield runs of a few replicates, each with its part of `_by_row(sides)`."""
        group_rows = self.layout.group_rows
        drawn = self._draws_for(sides).by_replicate
        if self.layout.unit is not None:
            drawn = drawn.take(self.layout.unit, axis=1)

        # This is left_out + δ × step, because np.where is slow on a mask that follows no pattern.
        steps = sides.drawn - sides.left_out
        for replicates in self._runs_of_replicates():
            values = np.repeat(steps[replicates], group_rows, axis=1)
            values *= drawn[replicates].astype(values.dtype, copy=False)
            values += np.repeat(sides.left_out[replicates], group_rows, axis=1)
            yield replicates, values

    def _factors_in_runs(self) -> Iterator[tuple[slice, Array]]:
        if "factor" in vars(self):  # They have been formed already.
            return super()._factors_in_runs()
        return self._by_row_in_runs(self._factors)

    def _fetch_drawn(self, draws: Bits) -> Fetch:
        """Return a function that gives 1 for the rows whose unit is drawn, and 0 for the others."""
        unit_of_row = self.layout.unit
        if unit_of_row is None:
            return draws.of_units
        return lambda rows: draws.of_units(unit_of_row.take(rows))

    def _fetch_side(self, sides: Sides) -> Fetch:
        """Return a function that gives `_by_row(sides)` for a few rows."""
        group_of_row = self.layout.group
        drawn_at = self._fetch_drawn(self._draws_for(sides))
        left_out = np.ascontiguousarray(sides.left_out.T)
        steps = np.ascontiguousarray((sides.drawn - sides.left_out).T)

        def values_at(rows: Array) -> Array:
            groups = group_of_row.take(rows)
            values = drawn_at(rows).astype(left_out.dtype, copy=False)
            values *= steps.take(groups, axis=0)
            values += left_out.take(groups, axis=0)
            return values

        return values_at

    def _fetch_factors(self) -> Fetch:
        return self._fetch_side(self._factors)

    def _fetch_categories(self, table: Array) -> Fetch:
        return self._fetch_side(self._category_sides(table))

    def ratios_by_replicate(self) -> Callable[[Array], Iterator[Array]]:
        """Return a function that yields the ratios of some rows, one replicate after another.

        The function does not refer to the block, so that the block's other arrays can be freed.
        """
        layout = self.layout
        scalings = self._scalings
        draws = Bits(self._draws_for(self._factors).packed, self._drawn.places)
        left_out, drawn = self._factors
        # The drawn side is rounded as in `_by_row`. Side δ of group g comes to lie at 2 g + δ.
        both_sides = np.stack([left_out, left_out + (drawn - left_out)], axis=-1)

        def ratios_at(rows: Array) -> Iterator[Array]:
            cells = [scaling.cell_of_row.take(rows).astype(np.intp) for scaling in scalings]
            units = rows if layout.unit is None else layout.unit.take(rows)
            places = draws.by_replicate_at(units).astype(np.intp)
            places += 2 * layout.group.take(rows).astype(np.intp)
            for replicate, place in enumerate(places):
                ratios = both_sides[replicate].take(place)
                for scaling, cell in zip(scalings, cells):
                    ratios *= scaling.by_cell[replicate].take(cell)
                yield ratios

        return ratios_at

    # ---- Sums by group. `cell_sums.py` says what parts and segments are. ----

    def sums(
        self, cell_sums: CellSums, kinds: Sequence[Multiplier], table: Array | None = None
    ) -> list[Array]:
        if not cell_sums.has_parts:
            return super().sums(cell_sums, kinds, table)
        if self.is_weighted_by_cell:
            return self._sums_by_group(cell_sums, kinds, table)
        return [
            self._sums_by_group(cell_sums, [kind], table)[0]
            if kind in ("factor", "one")
            else cell_sums.join_parts(self._sums_of_rows(cell_sums, kind, table))
            for kind in kinds
        ]

    def _sums_of_rows(self, cell_sums: CellSums, kind: Multiplier, table: Array | None) -> Array:
        """Return (replicates, categories, parts, features), where each row has its own ratio."""
        multipliers_at = self.fetch(kind)
        if table is None:
            return cell_sums.by_rows(self.size, multipliers_at)
        category_count = count_categories(table)
        if not cell_sums.has_long_segments:
            categories_at = self.fetch_categories(table)
            return cell_sums.by_rows(self.size, multipliers_at, categories_at, category_count)

        # A segment's drawn rows are in one category, and so are the rows that are left out.
        drawn_at = self._fetch_drawn(self._draws_for(self._category_sides(table)))
        totals, drawn_sums = cell_sums.weighted_sums(self.size, multipliers_at, drawn_at)
        indicators_of = partial(self._side_multipliers, ["one"], table)
        return cell_sums.by_segments(drawn_sums, category_count, indicators_of, totals)

    def _sums_by_group(
        self, cell_sums: CellSums, kinds: Sequence[Multiplier], table: Array | None
    ) -> list[Array]:
        # The weighting treats a part's rows alike, so it is applied after they have been summed.
        unweighted_kinds: list[Multiplier] = [_BEFORE_WEIGHTING.get(kind, kind) for kind in kinds]
        if cell_sums.has_long_segments:
            by_kind = self._sums_by_segments(cell_sums, unweighted_kinds, table)
        else:
            by_kind = [self._sums_by_parts(cell_sums, kind, table) for kind in unweighted_kinds]
        return [
            cell_sums.join_parts(self._apply_weighting(by_part, kind, cell_sums))
            for by_part, kind in zip(by_kind, kinds)
        ]

    def _sums_by_segments(
        self, cell_sums: CellSums, kinds: Sequence[Multiplier], table: Array | None
    ) -> list[Array]:
        """Return (replicates, categories, parts, features) for each kind, from long segments."""
        draws = self._draws_for(self._factors if table is None else self._category_sides(table))
        drawn_sums = self.once(
            (cell_sums, draws), lambda: cell_sums.drawn_sums(self.size, self._fetch_drawn(draws))
        )
        multiplier_count = len(kinds) * count_categories(table)
        multipliers_of = partial(self._side_multipliers, kinds, table)
        all_kinds = cell_sums.by_segments(drawn_sums, multiplier_count, multipliers_of)
        return np.split(all_kinds, len(kinds), axis=1)

    def _sums_by_parts(self, cell_sums: CellSums, kind: Multiplier, table: Array | None) -> Array:
        """Return (replicates, categories, parts, features), where the segments are short."""
        if self.rows >= _SMALLEST_GROUP * len(self.layout.group_rows):
            table_key = None if table is None else table.tobytes()
            left_out, steps = self.once(
                ("steps", kind, table_key), lambda: self._left_out_and_steps(kind, table)
            )
            if steps is not None:
                drawn_at = self._fetch_drawn(self._draws_for(self._factors))
                return cell_sums.by_steps(left_out, drawn_at, steps, self.layout.group)

        # `fetch("nonzero")` would look at the ratios, but the weighting comes later.
        multipliers_at = (
            fetch_nonzero(self.fetch("factor")) if kind == "nonzero" else self.fetch(kind)
        )
        categories_at = None if table is None else self.fetch_categories(table)
        return cell_sums.by_rows(self.size, multipliers_at, categories_at, count_categories(table))

    def _side_multipliers(
        self, kinds: Sequence[Multiplier], table: Array | None, groups: Array
    ) -> Iterator[Array]:
        """Yield the multipliers of some groups' left-out rows, and then those of their drawn rows.

        `groups` is (pieces × length), and each result is (pieces, replicates, multipliers, length).
        The multipliers run by kind, and within a kind by category. They are 0 in every category but
        the side's own.
        """
        pieces, length = groups.shape
        labels = np.arange(count_categories(table), dtype=np.uint16)[:, None]
        for factors, patterns in zip(self._factors, self._patterns):
            factor = factors.take(groups, axis=1).swapaxes(0, 1)[:, :, None]
            multipliers = np.ones((pieces, self.size, len(kinds), len(labels), length))
            if table is not None:
                category = table.take(patterns.take(groups, axis=1)).swapaxes(0, 1)
                multipliers[...] = (category[:, :, None] == labels).view(np.uint8)[:, :, None]
            for place, kind in enumerate(kinds):
                if kind == "nonzero":
                    multipliers[:, :, place] *= factor != 0
                elif kind == "factor":
                    multipliers[:, :, place] *= factor
            yield multipliers.reshape(pieces, self.size, -1, length)

    def _left_out_and_steps(
        self, kind: Multiplier, table: Array | None
    ) -> tuple[Array, Array | None]:
        """Return the left-out rows' multipliers, and the step that a draw adds to them.

        The first is (groups, categories, replicates). The steps are (groups × categories), or None
        unless a group has the same step in all the replicates in which its draw matters.
        """
        groups = np.arange(len(self.layout.group_rows))
        (left_out,), (drawn,) = self._side_multipliers([kind], table, groups[None])
        steps_by_replicate = np.subtract(drawn, left_out, out=drawn)

        first_that_matters = self._draw_matters.argmax(axis=0)
        steps = steps_by_replicate[first_that_matters, :, groups]
        always_the_same = (steps_by_replicate == steps.T * self._draw_matters[:, None]).all()
        return np.ascontiguousarray(left_out.T), steps if always_the_same else None

    def _apply_weighting(self, by_part: Array, kind: Multiplier, cell_sums: CellSums) -> Array:
        """Multiply sums (replicates, categories, parts, features) by each part's adjustment."""
        if self.full_ratio is None or kind in ("factor", "one"):
            return by_part
        rows = cell_sums.row_of_part
        if kind == "full":
            return by_part * self.full_ratio[rows, None]

        by_step = (
            by_cell.take(cell_of_row[rows], axis=1) for by_cell, cell_of_row in self._scalings
        )
        adjustment = reduce(np.multiply, by_step)
        if kind == "nonzero":
            adjustment = adjustment != 0
        return by_part * adjustment[:, None, :, None]
