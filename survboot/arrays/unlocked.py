"""Sums and copies along the last axis that leave the interpreter free for other threads.

This file serves speed alone. numpy holds the interpreter's lock in `tile`, and in `reduceat`,
`cumsum` and `vecdot` of up to 500 rows, however long they are. A block has fewer replicates than
that. The functions here give the same results, by calls that free the lock.
"""

from typing import Any

import numpy as np

from survboot.arrays import Array

_LONG = 2048  # a shorter last axis holds the lock too briefly to matter


def reduce_at(operation: np.ufunc, values: Array, starts: Array, dtype: Any = None) -> Array:
    """Return the sum, say, of each stretch of `values`: (…, entries) gives (…, stretches).

    The stretches begin at `starts`, the first of which must be 0.
    """
    length = values.shape[-1]
    if values.ndim == 1 or length < _LONG:
        return operation.reduceat(values, starts, axis=-1, dtype=dtype)
    row_starts = np.arange(0, values.size, length)
    flat_starts = np.add.outer(row_starts, starts).ravel()
    reduced = operation.reduceat(values.ravel(), flat_starts, dtype=dtype)
    return reduced.reshape(*values.shape[:-1], len(starts))


def running_sums(values: Array) -> Array:
    """Return the cumulative sums of `values` along the last axis, in the same shape."""
    if values.shape[-1] < _LONG:
        return np.cumsum(values, axis=-1)
    sums = np.empty(values.shape)
    for row in np.ndindex(values.shape[:-1]):
        np.cumsum(values[row], out=sums[row])
    return sums


def dots(first: Array, second: Array) -> Array:
    """Return Σ first × second along the last axis: two arrays (…, entries) give (…)."""
    both_are_vectors = first.ndim == 1 and second.ndim == 1
    if both_are_vectors or first.shape[-1] < _LONG:
        return np.vecdot(first, second)
    return np.einsum("...i,...i->...", first, second.astype(float, copy=False))


def repeated_rows(row: Array, count: int) -> Array:
    """Return a new array (count × entries) that holds `row` in each row, as `np.tile` does."""
    rows = np.empty((count, len(row)), row.dtype)
    rows[:] = row
    return rows


def put_columns(target: Array, columns: Array, values: Array) -> None:
    """Do `target[..., columns] = values`, in a way that numpy does faster."""
    if target.ndim != 2 or not target.flags.c_contiguous:
        target[..., columns] = values
        return
    values = np.broadcast_to(values, (len(target), len(columns)))
    if len(columns) < _LONG:
        row_starts = np.arange(len(target)) * target.shape[1]
        target.ravel()[np.add.outer(row_starts, columns).ravel()] = values.ravel()
        return
    for row, new in zip(target, values):
        row[columns] = new
