"""Sums along the last axis that leave the interpreter free for other threads.

numpy holds the interpreter's lock in `reduceat`, `cumsum` and `vecdot` of up to 500 rows, however
long they are, and a block has fewer replicates than that.
"""

from typing import Any

import numpy as np

from survboot.arrays import Array

_LONG = 2048


def reduce_at(operation: np.ufunc, values: Array, starts: Array, dtype: Any = None) -> Array:
    """Over the stretches that begin at `starts`, the first of which is 0."""
    if values.ndim == 1 or values.shape[-1] < _LONG:
        return operation.reduceat(values, starts, axis=-1, dtype=dtype)
    every = np.add.outer(np.arange(0, values.size, values.shape[-1]), starts).ravel()
    reduced = operation.reduceat(values.ravel(), every, dtype=dtype)
    return reduced.reshape(*values.shape[:-1], len(starts))


def running_sums(values: Array) -> Array:
    if values.shape[-1] < _LONG:
        return np.cumsum(values, axis=-1)
    out = np.empty(values.shape)
    for row in np.ndindex(values.shape[:-1]):
        np.cumsum(values[row], out=out[row])
    return out


def dots(first: Array, second: Array) -> Array:
    if first.ndim == second.ndim == 1 or first.shape[-1] < _LONG:
        return np.vecdot(first, second)
    return np.einsum("...i,...i->...", first, second.astype(float, copy=False))
