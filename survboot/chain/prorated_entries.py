"""The derivatives of prorating, whose rule is in `prorating.py`.

An *entry* is one imputed part of one row. With R what is left of the row's total, an entry of the
size s gets the value R s / S, where S is the sum of the sizes of the row's entries. So

    d value = (s / S) dR + (R / S) ds − (R s / S²) dS

R moves with the total, and against the observed parts, while it is above 0. A size moves with the
imputed value while that is above 0. Where none of a row's is, a size is the part's *amount*, Σ w y
over the wave's complete rows, and moves with their weights. Equal shares do not move.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import (
    WEIGHT,
    Derivative,
    Quantity,
    Sparse,
    picking,
    sparse_matrix,
)
from survboot.arrays.solve import divide
from survboot.chain.step import LinearisationPoint
from survboot.design.variable import Variable


class Scaling(NamedTuple):
    """How the `rows` with an imputed part are prorated. Each array's last axis runs over those."""

    rows: Array
    parts: Array  # (parts, …, rows), before they are scaled.
    is_scaled: Array  # (parts, …, rows)
    remainder: Array  # (…, rows)
    sizes: Array  # (parts, …, rows), and 0 for an observed part.
    needs_shares: Array  # (…, rows): something is left, but no imputed value is above 0.


class ProratedEntries:
    """The entries of the full sample, whose `scaling` is that of a block of one replicate."""

    def __init__(
        self, scaling: Scaling, parts: Sequence[Variable], point: LinearisationPoint
    ) -> None:
        self._parts = parts
        self._moving = point.moving
        self._weights = point.block.weights[0]
        self._rows = scaling.rows
        self._is_scaled = scaling.is_scaled[:, 0]
        self._remainder = np.ravel(scaling.remainder)
        # Each entry has a part, and a place among the prorated rows.
        self._part, self._place = np.nonzero(self._is_scaled)
        self._imputed = scaling.parts[self._part, 0, self._place]
        self._size = scaling.sizes[self._part, 0, self._place]
        self._needs_share = scaling.needs_shares[0, self._place]
        self._entries = np.arange(len(self._part))
        self._values = Quantity("the prorated values")

    def derivatives(self, total: str, counts: Array, wave_of_row: Array) -> list[Derivative]:
        """Return the derivatives that lead to the entries' values.

        `counts` says how much of each row's weight counts toward the amounts.
        """
        remainders = Quantity("what is left of the totals")
        sizes = Quantity("the sizes of the imputed parts")
        sums = Quantity("the rows' sums of sizes")
        of_row = picking(self._place, len(self._rows))
        return [
            Derivative(remainders, self._of_remainders(total)),
            *self._of_sizes(sizes, counts, wave_of_row),
            Derivative(sums, {sizes: of_row.T.tocsr()}),
            Derivative(self._values, self._of_values(remainders, sizes, sums)),
        ]

    def _of_remainders(self, total: str) -> dict[Hashable, Sparse]:
        is_positive = self._remainder > 0
        by: dict[Hashable, Sparse] = {}
        if total in self._moving:
            by[total] = picking(np.where(is_positive, self._rows, -1), len(self._weights))
        for part, is_scaled in zip(self._parts, self._is_scaled):
            if part.name in self._moving:
                is_taken_off = is_positive & ~is_scaled & ~np.isnan(part.values[self._rows])
                by[part.name] = -picking(np.where(is_taken_off, self._rows, -1), len(self._weights))
        return by

    def _of_sizes(self, sizes: Quantity, counts: Array, wave_of_row: Array) -> list[Derivative]:
        row_of_entry = self._rows[self._place]
        by: dict[Hashable, Sparse] = {}
        for place, part in enumerate(self._parts):
            if part.name in self._moving:
                is_own = (self._part == place) & (self._imputed > 0)
                by[part.name] = picking(np.where(is_own, row_of_entry, -1), len(self._weights))
        if not self._needs_share.any():
            return [Derivative(sizes, by)]

        derivatives = []
        waves = int(wave_of_row.max()) + 1
        complete = np.flatnonzero(counts)
        shape = (waves, len(self._weights))
        for place in np.unique(self._part[self._needs_share]):
            part = self._parts[place]
            weight = self._weights[complete] * counts[complete]
            y = np.nan_to_num(part.values[complete])
            wave = wave_of_row[complete]
            by_rows: dict[Hashable, Sparse] = {
                WEIGHT: sparse_matrix(counts[complete] * y, wave, complete, shape)
            }
            if part.name in self._moving:
                by_rows[part.name] = sparse_matrix(weight, wave, complete, shape)
            amounts = Quantity(f"the amounts of {part.name}")
            derivatives.append(Derivative(amounts, by_rows))

            is_positive = np.bincount(wave, weight * y, waves) > 0
            its_wave = wave_of_row[row_of_entry]
            takes_amount = self._needs_share & (self._part == place) & is_positive[its_wave]
            by[amounts] = picking(np.where(takes_amount, its_wave, -1), waves)
        return [*derivatives, Derivative(sizes, by)]

    def _of_values(
        self, remainders: Quantity, sizes: Quantity, sums: Quantity
    ) -> dict[Hashable, Sparse | Array]:
        sum_of_sizes = np.bincount(self._place, self._size)[self._place]
        share = divide(self._size, sum_of_sizes, 0)
        # A single entry takes all that is left, whatever its size.
        is_split = np.bincount(self._place, self._size > 0)[self._place] > 1
        by_size = np.where(is_split, divide(self._remainder[self._place], sum_of_sizes, 0), 0)
        shape = (len(self._entries), len(self._rows))
        return {
            remainders: sparse_matrix(share, self._entries, self._place, shape),
            sizes: by_size,
            sums: sparse_matrix(-share * by_size, self._entries, self._place, shape),
        }

    def of_rows(self, part: int) -> Array:
        """Return each row's entry for the part at some place, or −1 if it has none."""
        entry_of_row = np.full(len(self._weights), -1)
        is_own = self._part == part
        entry_of_row[self._rows[self._place[is_own]]] = self._entries[is_own]
        return entry_of_row

    def derivative_of_part(self, name: str, entry_of_row: Array) -> Derivative:
        """Return a prorated part's derivative. A row without an entry keeps the value it had."""
        by: dict[Hashable, Sparse | Array] = {
            self._values: picking(entry_of_row, len(self._entries))
        }
        if name in self._moving:
            by[name] = entry_of_row < 0
        return Derivative(name, by)
