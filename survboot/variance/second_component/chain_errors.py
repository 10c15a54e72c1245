"""The part of v₂ that the imputation adds, for any result that has a derivative.

Let cₐᵢ be the result's derivative by row i's error under rule a (`ModelErrors`). It holds the
weight, and every way through later predictions and later fits. Then

    gₐᵢ = cₐᵢ σ̂ₐᵢ √vₐᵢ
    v₂  = max(0, Σ_units Π Σₐ Σ_b rₐ_b gₐᵢ g_bᵢ)  +  Σ_gaps of random rules Π cₐᵢ² σ̂ₐ² vₐᵢ

A rule counts as another in each wave. rₐ_b is the correlation of two rules' standardised residuals,
over the units that give σ̂ to both. It is 0 where those are under 10, and rₐₐ = 1. For one rule this
is the formula of `item_nonresponse.py`. The parts of a total have `prorated_errors.py`.

The double sum is the quadratic form cᵀMc. M is sparse, since only one unit's errors are correlated.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from survboot.arrays import Array
from survboot.arrays.backward import BackwardPass
from survboot.arrays.derivatives import Sparse, sparse_matrix
from survboot.arrays.slopes import Slopes
from survboot.arrays.solve import divide
from survboot.chain.full_sample import FullSample
from survboot.imputation.method import ModelErrors
from survboot.variance.second_component.error_units import ErrorUnits, error_units
from survboot.variance.second_component.prorated_errors import (
    LocalCovariances,
    covariances_of_parts,
)
from survboot.variance.second_component.rule_errors import RuleErrors
from survboot.variance.second_component.sparse_residuals import rests_on

_LEAST_UNITS = 10  # For a correlation.
_PAIRS_AT_ONCE = 2_000_000  # M is formed for so many units at a time that it holds about this many.
_PAIRS_LISTED_AT_ONCE = 250_000  # A pair in a list takes ten times the memory that it takes in M.
_ROUNDING = 1e-13  # A sum below this share of the size of its terms is nothing but rounding.


class ChainErrors:
    """The errors of some rules together. An *entry* is one row's error under one rule."""

    def __init__(self, rules: Sequence[RuleErrors], data: FullSample) -> None:
        self._rules = rules
        self._data = data
        self._rows = np.concatenate([each.rows for each in rules])
        self._wave = np.concatenate([each.wave for each in rules])
        self._draw_variance = np.concatenate([each.draw_variance for each in rules])

        # The stacked derivatives have a column for every row of each rule's own sample.
        self._widths = [len(each.rule.method.classes.is_gap) for each in rules]
        offsets = np.cumsum([0, *self._widths])
        self._columns = np.concatenate([each.own_rows + at for each, at in zip(rules, offsets)])

        sigma = np.concatenate([each.sigma for each in rules])
        residual = np.concatenate([each.residual for each in rules])
        self._standardised = divide(residual, sigma)
        spread = sigma * np.concatenate([each.root_scale for each in rules])
        self._is_unknown = np.isnan(spread + self._draw_variance)
        self._spread = np.nan_to_num(spread)  # σ̂ √v

        starts = np.cumsum([0, *(len(each.rows) for each in rules)])
        self._of_parts: list[LocalCovariances] = []
        for prorating in data.proratings:
            self._of_parts += covariances_of_parts(prorating, rules, starts)
        for first, second, covariance in self._of_parts:
            self._is_unknown[first[np.isnan(covariance)]] = True
            self._is_unknown[second[np.isnan(covariance)]] = True
        self._units: ErrorUnits = error_units(rules, data.sample)
        self._last_middle: tuple[Array, Sparse] | None = None  # √Π, and the M that it gave.

    def slopes(self, backward: BackwardPass) -> Slopes:
        """Return the c of all its rules side by side, from a pass that has gone through them."""
        from scipy.sparse import hstack

        of_rules = [
            backward.slopes_by(ModelErrors(each.rule.method), width)
            for each, width in zip(self._rules, self._widths)
        ]
        if len(of_rules) == 1:
            return of_rules[0]
        return Slopes(
            own=hstack([each.own for each in of_rules], format="csr"),
            loadings=of_rules[0].loadings,  # They belong to the pass, and so are the same in all.
            shared=hstack([each.shared for each in of_rules], format="csr"),
            undefined=np.any([each.undefined for each in of_rules], axis=0),
        )

    def variances(self, c: Slopes, inclusion: Array) -> Array:
        """Return each result's v₂, or NaN where it has none. `inclusion` is each row's Π."""
        root_inclusion = np.sqrt(inclusion.take(self._rows))
        variances = np.zeros(c.size)
        sizes = np.zeros(c.size)
        for middle in self._kept_middles(root_inclusion):
            form = c.quadratic_form(middle)
            variances += form.values
            sizes += form.sizes
        variances[variances <= _ROUNDING * sizes] = 0
        if self._draw_variance.any():
            of_draws = np.nan_to_num(self._draw_variance) * root_inclusion**2
            variances += c.quadratic_form(self._by_column(of_draws)).values

        is_undefined = c.undefined | self._rests_on(c, self._is_unknown & (root_inclusion > 0))
        if self._units.lacks_links:
            waves = np.unique(self._wave)
            is_undefined |= np.sum([self._rests_on(c, self._wave == w) for w in waves], axis=0) > 1
        return np.where(is_undefined, np.nan, variances)

    def _by_column(self, by_entry: Array) -> Array:
        by_column = np.zeros(sum(self._widths))
        by_column[self._columns] = by_entry
        return by_column

    def _rests_on(self, c: Slopes, is_marked: Array) -> Array:
        """Mark the results that any of the marked entries can move."""
        if not is_marked.any():
            return np.zeros(c.size, bool)
        return rests_on(c, self._by_column(is_marked))

    def _kept_middles(self, root_inclusion: Array) -> Iterator[Sparse]:
        """Yield the `_middles`. If M came in one piece, it is kept for the next batch."""
        if self._last_middle and np.array_equal(self._last_middle[0], root_inclusion):
            yield self._last_middle[1]
            return
        self._last_middle = None
        pieces = 0
        for middle in self._middles(root_inclusion):
            pieces += 1
            yield middle
        if pieces == 1:
            self._last_middle = (root_inclusion, middle)

    def _middles(self, root_inclusion: Array) -> Iterator[Sparse]:
        """Yield a few large matrices that add up to M."""
        middle = None
        for piece in self._pieces(root_inclusion):
            if middle is not None and middle.nnz >= _PAIRS_AT_ONCE:
                yield middle
                middle = None
            middle = piece if middle is None else middle + piece
        if middle is not None:
            yield middle
        if self._of_parts:
            yield self._change_for_parts(root_inclusion)

    def _pieces(self, root_inclusion: Array) -> Iterator[Sparse]:
        """Yield M for a few units at a time. Π in two waves counts as the geometric mean."""
        group = self._units.group
        scaled = self._spread * root_inclusion
        for first, second in self._units.pairs(_PAIRS_LISTED_AT_ONCE):
            r = self._correlations[group.take(first), group.take(second)]
            yield self._matrix(r * scaled.take(first) * scaled.take(second), first, second)

    def _change_for_parts(self, root_inclusion: Array) -> Sparse:
        """Return what puts the local covariances of prorated parts in the place of σ̂ σ̂ r."""
        first, second, local = (np.concatenate(each) for each in zip(*self._of_parts))
        group = self._units.group
        r = self._correlations[group[first], group[second]]
        change = np.nan_to_num(local) - r * self._spread[first] * self._spread[second]
        change *= root_inclusion[first] * root_inclusion[second]
        change[first == second] /= 2  # The transpose adds these once more.
        half = self._matrix(change, first, second)
        return (half + half.T).tocsr()

    def _matrix(self, values: Array, first: Array, second: Array) -> Sparse:
        size = sum(self._widths)
        columns = self._columns
        return sparse_matrix(values, columns.take(first), columns.take(second), (size, size))

    @cached_property
    def _correlations(self) -> Array:
        """Return r for each two groups, a group being one rule in one wave."""
        has_residual = ~np.isnan(self._standardised)
        e = np.where(has_residual, self._standardised, 0)
        residuals = self._units.by_group(e)
        squares = self._units.by_group(e**2)
        marks = self._units.by_group(has_residual)

        products = _sums_over_units(residuals, residuals)
        squares_in_both = _sums_over_units(squares, marks)
        r = divide(products, np.sqrt(squares_in_both * squares_in_both.T), 0)
        r[_sums_over_units(marks, marks) < _LEAST_UNITS] = 0
        np.fill_diagonal(r, 1)
        return r


def _sums_over_units(first: Sparse | Array, second: Sparse | Array) -> Array:
    """Return Σ first × second for each two groups. Both matrices are groups × units."""
    sums = first @ second.T
    return sums if isinstance(sums, np.ndarray) else sums.toarray()
