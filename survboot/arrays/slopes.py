"""The derivatives of many results by one quantity, without a matrix of results × rows.

    Z = own + loadings · shared

`own` holds what the rows do to a result directly, which is mostly within its domain. `shared` has a
row for each fitted coefficient, and `loadings` says how much each of those moves each result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Sparse
from survboot.arrays.partition import spans_of
from survboot.arrays.sparse_algebra import column_sums, scaled, some_rows, with_values

_FULL = 0.25  # A matrix that stores this share of its places is quicker as a dense one.
_NUMBERS_AT_ONCE = 2_000_000  # In a matrix that is formed for some of the results.
_RESULTS_AT_ONCE = 32
_MOST_DENSE_UNITS = 30_000  # Beyond this, a dense z of so many results leaves the cache.
_DENSE_STEP = 0.15  # A product with a dense matrix takes this share of the time for each step.
_PASSES = 6  # To form and sum a dense matrix takes about so many such steps for each place.
_FEW_SHARED = 16  # Up to so many shared elements are best taken one by one, as plain vectors.


class Slopes(NamedTuple):
    """The three sparse matrices of Z, and a mark for each result that has no derivative."""

    own: Sparse  # results × rows
    loadings: Sparse  # results × shared elements
    shared: Sparse  # shared elements × rows
    undefined: Array

    @classmethod
    def of_parts(cls, own: Sparse, loadings: Sparse, shared: Sparse) -> "Slopes":
        """Return the slopes without their NaNs. The results that those reach are `undefined`."""
        own, lacks_own = _without_nans(own)
        loadings, lacks_loading = _without_nans(loadings)
        shared, lacks_shared = _without_nans(shared)
        undefined = lacks_own | lacks_loading
        if lacks_shared.any():
            undefined |= _pattern(loadings) @ lacks_shared > 0
        return cls(own, loadings, shared, undefined)

    @property
    def size(self) -> int:
        """Return the number of results."""
        return int(self.own.shape[0])

    def of_results(self, places: Array | slice) -> "Slopes":
        """Return the slopes of some of the results."""
        return Slopes(self.own[places], self.loadings[places], self.shared, self.undefined[places])

    def times(self, matrix: Sparse) -> "Slopes":
        """Return Z · matrix."""
        return self._replace(own=self.own @ matrix, shared=self.shared @ matrix)

    def scaled(self, scale: Array) -> "Slopes":
        """Return Z with each row's value multiplied by a number."""
        return self._replace(own=scaled(self.own, scale), shared=scaled(self.shared, scale))

    def with_results_scaled(self, scale: Array) -> "Slopes":
        """Return Z with each result's derivatives multiplied by a number."""

        def rescaled(matrix: Sparse) -> Sparse:
            return with_values(matrix, matrix.data * np.repeat(scale, np.diff(matrix.indptr)))

        return self._replace(own=rescaled(self.own), loadings=rescaled(self.loadings))

    def summed(self, unit: Array, units: int) -> "Slopes":
        """Return the sums over each unit's rows. `unit` gives each row's, in rising order."""
        own = column_sums(self.own, unit, units)
        return self._replace(own=own, shared=column_sums(self.shared, unit, units))

    def dense(self) -> Array:
        """Return Z itself (results × rows), NaN where undefined. Ask it of a few results only."""
        values: Array = self.own.toarray() + (self.loadings @ self.shared).toarray()
        values[self.undefined] = np.nan
        return values

    def dense_parts(self) -> Iterator[tuple[slice, Array]]:
        """Yield Z for a few results at a time, with their places."""
        for places in _stretches(np.full(self.size, self.own.shape[1])):
            yield places, self.of_results(places).dense()

    def quadratic_form(self, middle: Sparse | Array) -> "QuadraticForm":
        """Return zᵀ M z for each result's z. A vector stands for a diagonal M, and gives Σ m z².

        M must be symmetric. The ways below give the same, and the quickest is taken.
        """
        if self.loadings.nnz == 0:
            values = _form_of_rows(self.own, middle)
            return QuadraticForm(values, np.abs(values))
        if self.shared.shape[0] <= _FEW_SHARED:
            return self._expanded_by_element(middle)
        work_by_result = _pattern(self.loadings) @ np.diff(self.shared.indptr)
        sharing = np.bincount(self.shared.indices, minlength=self.shared.shape[1])
        work_of_expanding = self.own.nnz * sharing.mean() + sharing @ sharing
        elements = self.shared.shape[0]
        partners = min(sharing @ sharing / elements, elements)  # of one element, at most
        least_work = min(
            work_by_result.sum(), work_of_expanding + _DENSE_STEP * self.loadings.nnz * partners
        )
        may_be_dense = middle.ndim == 1 and len(middle) <= _MOST_DENSE_UNITS
        if may_be_dense and self._work_of_dense_loadings() < least_work:
            return self._with_dense_loadings(middle)
        if work_by_result.sum() <= work_of_expanding:
            return self._multiplied_out(middle, work_by_result)
        return self._expanded(middle)

    def _multiplied_out(self, middle: Sparse | Array, work_by_result: Array) -> "QuadraticForm":
        """Form z, for a few results at a time."""
        values = np.empty(self.size)
        for places in _stretches(np.minimum(work_by_result, self.own.shape[1])):
            z = self.own[places] + self.loadings[places] @ self.shared
            values[places] = _form_of_rows(z, middle)
        return QuadraticForm(values, np.abs(values))

    def _work_of_dense_loadings(self) -> float:
        """Return the work of the next method, in steps of a product of two sparse matrices."""
        by_result = _DENSE_STEP * (self.shared.nnz + _PASSES * sum(self.shared.shape))
        return float(self.size * by_result)

    def _with_dense_loadings(self, middle: Array) -> "QuadraticForm":
        """Form z in full, for a few results at a time. That suits many loadings and few units."""
        values = np.empty(self.size)
        for span in spans_of(self.size, _RESULTS_AT_ONCE):
            loadings = some_rows(self.loadings, span.start, span.stop)
            used = np.flatnonzero(np.bincount(loadings.indices))
            z = self.shared[used].T @ loadings[:, used].T.toarray(order="C")  # units × results
            z += some_rows(self.own, span.start, span.stop).T.toarray(order="C")
            values[span.start : span.stop] = middle @ np.square(z, out=z)
        return QuadraticForm(values, np.abs(values))

    def _expanded_by_element(self, middle: Sparse | Array) -> "QuadraticForm":
        """Add up the terms of `_expanded`, for one shared element after the other."""
        loadings = self.loadings.toarray()
        of_own = _form_of_rows(self.own, middle)
        crossed = np.zeros(self.size)
        of_shared = np.zeros(self.size)
        for element, loading in enumerate(loadings.T):
            slopes = some_rows(self.shared, element, element + 1).toarray()[0]
            weighted = middle * slopes if middle.ndim == 1 else middle @ slopes
            crossed += loading * (self.own @ weighted)
            of_shared += loading * (loadings @ (self.shared @ weighted))
        return QuadraticForm(of_own + 2 * crossed + of_shared, np.abs(of_own) + np.abs(of_shared))

    def _expanded(self, middle: Sparse | Array) -> "QuadraticForm":
        """With z = o + Sᵀl, add up oᵀM o + 2 oᵀM Sᵀl + lᵀS M Sᵀl."""
        weighted = scaled(self.shared, middle) if middle.ndim == 1 else self.shared @ middle
        to_shared = weighted.T.tocsr()
        among_shared = self.shared @ to_shared
        # Where classes cut across the sampling units, most pairs of their fits share a unit.
        if among_shared.nnz > _FULL * among_shared.shape[0] ** 2:
            among_shared = among_shared.toarray()
        else:
            among_shared = _folded(among_shared)
        of_own = _form_of_rows(self.own, middle)
        crossed = np.empty(self.size)
        of_shared = np.empty(self.size)
        for places in _stretches(np.full(self.size, self.shared.shape[0])):
            own = some_rows(self.own, places.start, places.stop)
            loadings = some_rows(self.loadings, places.start, places.stop)
            crossed[places] = _row_products(own @ to_shared, loadings)
            of_shared[places] = _row_products(loadings, loadings @ among_shared)
        return QuadraticForm(of_own + 2 * crossed + of_shared, np.abs(of_own) + np.abs(of_shared))


class QuadraticForm(NamedTuple):
    """Each result's value, and the size of the terms behind it, to which its rounding is due."""

    values: Array
    sizes: Array


def _folded(symmetric: Sparse) -> Sparse:
    """Return the upper triangle that has the same quadratic form as a symmetric matrix.

    The weighting's elements come last and meet all others, so their long rows become short.
    """
    row = np.repeat(np.arange(symmetric.shape[0]), np.diff(symmetric.indptr))
    times = 1 + np.sign(symmetric.indices - row)
    folded = with_values(symmetric, symmetric.data * times).copy()
    folded.eliminate_zeros()
    return folded


def _form_of_rows(rows: Sparse, middle: Sparse | Array) -> Array:
    """Return xᵀ M x for each row x of a matrix."""
    if middle.ndim == 2:
        return _row_products(rows @ middle, rows)
    return np.asarray(with_values(rows, rows.data**2) @ middle)


def _row_products(first: Sparse, second: Sparse) -> Array:
    return np.asarray(first.multiply(second) @ np.ones(first.shape[1]))


def _pattern(matrix: Sparse) -> Sparse:
    """Return the matrix with 1 in place of each number that it stores."""
    return with_values(matrix, np.ones(matrix.nnz, np.int64))


def _without_nans(matrix: Sparse) -> tuple[Sparse, Array]:
    """Return a matrix with 0 for what is not finite, and a mark for each row that had such."""
    marks = np.zeros(matrix.shape[0], bool)
    if not np.isfinite(matrix.data).all():
        places = np.flatnonzero(~np.isfinite(matrix.data))
        marks[np.searchsorted(matrix.indptr, places, side="right") - 1] = True
        matrix = matrix.copy()
        matrix.data[places] = 0
    return matrix, marks


def _stretches(numbers: Array) -> Iterator[slice]:
    """Cut the results into stretches, given how many numbers each result needs."""
    stretch = np.cumsum(numbers) // _NUMBERS_AT_ONCE
    starts = np.flatnonzero(np.diff(stretch, prepend=-1)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(numbers)]):
        yield slice(start, stop)
