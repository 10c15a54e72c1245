"""Products and sums of sparse matrices, which spare copies where the matrices have a simple form.

This file serves speed and memory alone: each function gives what the plain scipy call would. The
results may share arrays with the arguments, which are therefore locked.
"""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Sparse, picking


def product(left: Sparse, right: Sparse) -> Sparse:
    """Return `left @ right`. Most often each row on the left just picks a row on the right."""
    picks = np.diff(left.indptr)
    if picks.max(initial=0) > 1:
        return left @ right
    picks_all_in_order = np.array_equal(left.indices, np.arange(right.shape[0]))
    picked = right if picks_all_in_order else right[left.indices]
    values = picked.data
    if (left.data != 1).any():
        values = np.repeat(left.data, np.diff(picked.indptr))
        values *= picked.data
    starts = picked.indptr.take(left.indptr)
    return _matrix(values, picked.indices, starts, right.shape[1])


def scaled(matrix: Sparse, scale: Array) -> Sparse:
    """Multiply each column by its scale. A scale of 0 clears the column, even of NaN."""
    if (scale == 1).all():
        return matrix
    values = scale.astype(float, copy=False).take(matrix.indices)
    if values.all():
        values *= matrix.data
        return _matrix(values, matrix.indices, matrix.indptr, matrix.shape[1])
    kept = np.flatnonzero(values)
    starts = np.searchsorted(kept, matrix.indptr).astype(matrix.indptr.dtype)
    values = values.take(kept) * matrix.data.take(kept)
    return _matrix(values, matrix.indices.take(kept), starts, matrix.shape[1])


def total(terms: Sequence[Sparse], height: int) -> Sparse:
    """Add up matrices of one width. One that has under `height` rows counts as 0 in the others."""
    terms = sorted(terms, key=_first_row)
    # Terms that fill different rows need only be laid end to end.
    runs = [[terms[0]]]
    for term in terms[1:]:
        if _first_row(term) > _last_row(runs[-1][-1]):
            runs[-1].append(term)
        else:
            runs.append([term])
    sums = [_end_to_end(run, height) for run in runs]
    # Adding in pairs copies each number only a few times, however many terms there are.
    while len(sums) > 1:
        odd_one = sums[-1:] if len(sums) % 2 else []
        sums = [first + second for first, second in zip(sums[::2], sums[1::2])] + odd_one
    return sums[0]


def _first_row(matrix: Sparse) -> int:
    return int(np.searchsorted(matrix.indptr, 0, side="right")) - 1


def _last_row(matrix: Sparse) -> int:
    return int(np.searchsorted(matrix.indptr, matrix.indptr[-1])) - 1


def _end_to_end(terms: Sequence[Sparse], height: int) -> Sparse:
    if len(terms) == 1 and terms[0].shape[0] == height:
        return terms[0]
    starts = np.zeros(height + 1, np.int64)
    for term in terms:
        starts[: len(term.indptr)] += term.indptr
        starts[len(term.indptr) :] += term.indptr[-1]
    values = terms[0].data
    columns = terms[0].indices
    if len(terms) > 1:
        values = np.concatenate([term.data for term in terms])
        columns = np.concatenate([term.indices for term in terms])
    if starts[-1] <= np.iinfo(columns.dtype).max:
        starts = starts.astype(columns.dtype)
    return _matrix(values, columns, starts, terms[0].shape[1])


def some_rows(matrix: Sparse, start: int, stop: int) -> Sparse:
    """Return `matrix[start:stop]`."""
    starts = matrix.indptr[start : stop + 1]
    stored = slice(starts[0], starts[-1])
    return _matrix(matrix.data[stored], matrix.indices[stored], starts - starts[0], matrix.shape[1])


def column_sums(matrix: Sparse, target: Array, count: int) -> Sparse:
    """Add up the columns into `count` new ones. `target` gives each column's, and never falls."""
    if not matrix.has_sorted_indices:
        return matrix @ picking(target, count)
    columns = target.astype(matrix.indices.dtype, copy=False).take(matrix.indices)
    begins_a_sum = np.ones(len(columns) + 1, bool)
    np.not_equal(columns[1:], columns[:-1], out=begins_a_sum[1:-1])
    begins_a_sum[matrix.indptr] = True
    firsts = np.flatnonzero(begins_a_sum[:-1])
    starts = np.searchsorted(firsts, matrix.indptr).astype(matrix.indptr.dtype)
    return _matrix(np.add.reduceat(matrix.data, firsts), columns.take(firsts), starts, count)


def with_values(matrix: Sparse, values: Array) -> Sparse:
    """Return the matrix that has other values in the same places."""
    return _matrix(values, matrix.indices, matrix.indptr, matrix.shape[1])


def _matrix(values: Array, columns: Array, starts: Array, width: int) -> Sparse:
    from scipy.sparse import csr_array

    # Some of scipy's functions sort a matrix in place, which would spoil any that shares an array.
    values.flags.writeable = False
    columns.flags.writeable = False
    return csr_array((values, columns, starts), shape=(len(starts) - 1, width))
