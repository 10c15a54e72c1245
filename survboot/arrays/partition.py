"""Rows gathered into cells, and sums over those cells."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.unlocked import dots, reduce_at

_STRETCH = 8192  # entries in one product, few enough for the processor's cache


def compact(keys: Array, bound: int) -> tuple[Array, Array]:
    """Number the distinct keys (all below `bound`) in order: each entry's number, and the keys."""
    if bound == 1 and len(keys):
        return keys.astype(np.intp, copy=False), np.arange(1)
    if bound <= 4 * len(keys) + 1024:
        present = np.zeros(bound, bool)
        present[keys] = True
        if present.all():
            return keys.astype(np.intp, copy=False), np.arange(bound)
        return (np.cumsum(present) - 1).take(keys), np.flatnonzero(present)
    distinct, numbers = np.unique(keys, return_inverse=True)
    return numbers, distinct


def cross(first: Array, first_count: int, second: Array, count: int) -> tuple[Array, Array]:
    """`compact` for pairs of codes. A pair's key is first × count + second."""
    if first_count == 1:
        return compact(second, count)
    keys = first * np.int64(count)
    keys += second
    return compact(keys, first_count * count)


def member(codes: Array, count: int) -> Array:
    """The position of the first entry of each code."""
    positions = np.zeros(count, np.intp)
    if len(codes) > 8 * count:  # the rows of a unit mostly stand together
        starts = np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))[::-1]
        positions[codes[starts]] = starts
    else:
        positions[codes[::-1]] = np.arange(len(codes) - 1, -1, -1)
    return positions


def spans_of(count: int, size: int) -> list[range]:
    """`range(count)` cut into spans of `size`. The last may be shorter."""
    return [range(count)[start : start + size] for start in range(0, count, size)]


def ranges(starts: Array, sizes: Array) -> Array:
    """Several runs of consecutive numbers, one after the other."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def stable_order(codes: Array) -> Array | None:
    """The order that sorts the codes, or None if they are sorted already."""
    if (codes[1:] >= codes[:-1]).all():
        return None
    # numpy has a linear-time sort for 16-bit keys only.
    return np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")


class Bucket(NamedTuple):
    """Stretches of similar length, padded to one length with repeats of their last entry."""

    members: Array  # which stretches
    entries: Array  # stretches × length
    real: Array  # false on the padding


def buckets(starts: Array, sizes: Array, entries: int = 2**62) -> Iterator[Bucket]:
    """Buckets of at most about `entries` entries, which let one numpy call serve many stretches."""
    used = np.flatnonzero(sizes)
    grade = np.ceil(5 * np.log2(sizes[used])).astype(np.intp)
    for value in np.flatnonzero(np.bincount(grade)):
        members = used[grade == value]
        steps = np.arange(sizes[members].max())
        most = max(entries // len(steps), 1)
        for first in range(0, len(members), most):
            part = members[first : first + most]
            size = sizes[part, None]
            yield Bucket(part, starts[part, None] + np.minimum(steps, size - 1), steps < size)


class Partition:
    """Entries sorted by cell. An entry points to a row, and a row may have several entries."""

    def __init__(self, rows: Array, cells: Array, count: int) -> None:
        self.order = None if count == 1 else stable_order(cells)
        self.rows = self.sort(rows)
        self.count = count
        bounds = np.array([0, len(rows)])
        if count != 1:
            bounds = np.searchsorted(self.sort(cells), np.arange(count + 1))
        self.starts, self.sizes = bounds[:-1], np.diff(bounds)

    @classmethod
    def whole(cls, rows: Array) -> "Partition":
        """All in one cell."""
        return cls(rows, np.broadcast_to(np.intp(0), len(rows)), 1)

    @cached_property
    def cells(self) -> Array:
        """Each entry's cell."""
        if self.count == 1:
            return np.broadcast_to(np.intp(0), len(self.rows))
        return np.repeat(np.arange(self.count), self.sizes)

    def __len__(self) -> int:
        return len(self.rows)

    def sort(self, given: Array) -> Array:
        """Put values that came in the constructor's order into the entries' order."""
        return given if self.order is None else given.take(self.order, axis=-1)

    @cached_property
    def _in_row_order(self) -> bool:
        return bool((self.rows == np.arange(len(self.rows))).all())

    def pick(self, by_row: Array) -> Array:
        """Values of rows as values of entries."""
        if by_row.shape[-1] == len(self.rows) and self._in_row_order:
            return by_row
        return by_row.take(self.rows, axis=-1)

    def spread(self, by_cell: Array) -> Array:
        """Values of cells as values of entries, or in a shape that broadcasts to them."""
        return by_cell if self.count == 1 else np.repeat(by_cell, self.sizes, axis=-1)

    def sums(self, values: Array) -> Array:
        filled = self.sizes > 0
        if filled.all() and self.count:
            return reduce_at(np.add, values, self.starts, float)
        out = np.zeros((*values.shape[:-1], self.count))
        if len(self.rows):
            out[..., filled] = reduce_at(np.add, values, self.starts[filled], float)
        return out

    def dot(self, first: Array, second: Array) -> Array:
        if self.count == 1:
            return dots(first, second)[..., None]
        return self.sums(first * second)

    @cached_property
    def padded(self) -> list[Bucket]:
        return list(buckets(self.starts, self.sizes))

    def cross_products(self, weights: Array, columns: Array) -> Array:
        """Σ w z zᵀ in each cell: (…, entries) and (…, p, entries) give (…, cells, p, p)."""
        if self.count == 1:
            parts = (slice(start, start + _STRETCH) for start in range(0, len(self), _STRETCH))
            products = [
                (columns[..., part] * weights[..., None, part])
                @ columns[..., part].swapaxes(-1, -2)
                for part in parts
            ]
            return np.sum(products, axis=0)[..., None, :, :]
        lead = np.broadcast_shapes(weights.shape[:-1], columns.shape[:-2])
        out = np.zeros((*lead, self.count, columns.shape[-2], columns.shape[-2]))
        for members, index, real in self.padded:
            z = columns.take(index, axis=-1).swapaxes(-2, -3)
            weighted = z * (weights.take(index, axis=-1) * real)[..., None, :]
            out[..., members, :, :] = weighted @ z.swapaxes(-1, -2)
        return out

    def predict(self, coefficients: Array, columns: Array) -> Array:
        """xᵀβ with each cell's own β: (…, cells, p) and (…, p, entries) give (…, entries).

        Equal columns give exactly equal results, which a matrix product does not promise.
        """
        out = self.spread(coefficients[..., 0]) * columns[..., 0, :]
        for j in range(1, columns.shape[-2]):
            out += self.spread(coefficients[..., j]) * columns[..., j, :]
        return out
