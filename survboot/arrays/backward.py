"""The chain rule, taken backwards: from some results to all that they rest on.

The pass holds the derivatives of the results by the quantities that it has reached. Each
`Derivative` then replaces those by one quantity with those by the quantities behind it.

A fitted coefficient moves many results, and rests on many rows. To multiply that out would fill a
matrix of results × rows. So such a coefficient becomes *shared*: the pass notes how much it moves
each result, and goes on to find its derivatives as if it were one more result.
"""

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, Sparse, picking
from survboot.arrays.slopes import Slopes
from survboot.arrays.sparse_algebra import product, scaled, some_rows, total

# An element is shared if multiplying it out would store this many times as many numbers.
_WORTH_SHARING = 4


class BackwardPass:
    """The derivatives of the quantity `results`, which has `count` elements.

    Each matrix that it holds has a row for each result, and then one for each shared element. It
    finds no derivatives by the quantities in `unwanted`.
    """

    def __init__(self, results: Hashable, count: int, unwanted: Collection[Hashable] = ()) -> None:
        self._unwanted = unwanted
        self._count = count
        self._height = count
        # By each quantity: the terms that add up to the derivative, one for each way to it.
        self._terms: dict[Hashable, list[Sparse]] = {results: [picking(np.arange(count), count)]}
        self._loadings = _zeros(count, 0)  # How much each shared element moves each result.

    def copy(self) -> "BackwardPass":
        """Return a pass that has come as far, and can go another way from here."""
        other = BackwardPass(None, self._count, self._unwanted)
        other._height = self._height
        other._terms = {name: [self._sum_of(name)] for name in self._terms}
        other._loadings = self._loadings
        return other

    def go_through(self, derivatives: Sequence[Derivative]) -> None:
        """Go back through some derivatives, which are listed in the order of their computation."""
        for derivative in reversed(derivatives):
            if derivative.of not in self._terms:
                continue  # No result rests on it.
            by_output = self._sum_of(derivative.of)
            del self._terms[derivative.of]
            by_output = self._with_shared_elements(by_output, derivative)
            for name, partial in derivative.by.items():
                if name in self._unwanted:
                    continue
                by_input = _product(by_output, partial)
                if by_input.nnz:
                    self._terms.setdefault(name, []).append(by_input)

    def has_reached(self, name: Hashable) -> bool:
        """Say whether any result rests on a quantity, as far as the pass has come."""
        return name in self._terms

    def slopes_by(self, name: Hashable, size: int) -> Slopes:
        """Return the results' derivatives so far by a quantity that has `size` elements."""
        matrix = self._sum_of(name) if name in self._terms else _zeros(self._height, size)
        own = some_rows(matrix, 0, self._count)
        shared = some_rows(matrix, self._count, self._height)
        return Slopes.of_parts(own, self._loadings, shared)

    def _sum_of(self, name: Hashable) -> Sparse:
        self._terms[name] = [total(self._terms[name], self._height)]
        return self._terms[name][0]

    def _with_shared_elements(self, by_output: Sparse, derivative: Derivative) -> Sparse:
        """Give each element that is worth sharing a row of its own, in place of its column."""
        from scipy.sparse import hstack, vstack

        is_shared = _worth_sharing(by_output, derivative)
        if is_shared is None:
            return by_output
        shared = np.flatnonzero(is_shared)
        direct = by_output if is_shared.all() else by_output[:, shared]
        # An element moves a result directly, and through the elements that were shared before it.
        loadings = some_rows(direct, 0, self._count)
        if self._height > self._count:
            loadings = loadings + self._loadings @ some_rows(direct, self._count, self._height)
        self._loadings = hstack([self._loadings, loadings], format="csr")
        self._height += len(shared)
        others = scaled(by_output, ~is_shared)
        return vstack([others, picking(shared, len(is_shared))], format="csr")


def _worth_sharing(by_output: Sparse, derivative: Derivative) -> Array | None:
    """Mark the elements that many rows of the pass rest on, and that rest on many others."""
    matrices: list[Sparse] = [partial for partial in derivative.by.values() if partial.ndim == 2]
    # Where many elements rest on a few, as the rows do on a fit, multiplying out stores less.
    matrices = [each for each in matrices if each.shape[0] <= _WORTH_SHARING * each.shape[1]]
    if not matrices or by_output.shape[0] <= _WORTH_SHARING:
        return None
    users = np.bincount(by_output.indices, minlength=by_output.shape[1])
    if users.max(initial=0) <= _WORTH_SHARING:
        return None
    sources = sum(np.diff(matrix.indptr) for matrix in matrices)
    is_worth_it = users * sources > _WORTH_SHARING * (users + sources)
    return is_worth_it if is_worth_it.any() else None


def _product(by_output: Sparse, partial: Sparse | Array) -> Sparse:
    """Apply the chain rule to one partial derivative. A vector stands for a diagonal matrix."""
    if partial.ndim == 2:
        return product(by_output, partial)
    return scaled(by_output, partial)


def _zeros(height: int, width: int) -> Sparse:
    from scipy.sparse import csr_array

    return csr_array((height, width))
