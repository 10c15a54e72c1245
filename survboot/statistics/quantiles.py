"""Weighted quantiles, their density, and the distribution function that Woodruff's interval needs.

The quantile at p is the smallest value at which the weighted distribution function reaches
p − 1e-10. `crossings` is that definition. Without the small margin it is `qrule="math"` of R's
`survey`.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Bucket, Partition
from survboot.arrays.solve import divide
from survboot.arrays.unlocked import running_sums
from survboot.statistics.bands import Band, BandedStatistic, bands_between
from survboot.statistics.bandwidth import bandwidth
from survboot.statistics.quantile_search import search_quantiles
from survboot.statistics.statistic import Statistic, Subject

# Where the distribution function equals p exactly, as at the median of equal weights, rounding
# could leave it just short. The margin keeps that from moving the quantile.
QUANTILE_MARGIN = 1e-10
SAME_VALUE = 1e-12  # The relative difference that counts as rounding.

# A search is quicker than a sort for cells of at least this size, and for this many quantiles.
_LEAST_CELL_FOR_SEARCH = 5_000
_MOST_QUANTILES_FOR_SEARCH = 5
# From so many entries times quantiles on, halving finds the crossings quicker than comparing all.
_LEAST_COMPARISONS_FOR_HALVING = 8_000


def crossings(values: Array, weights: Array, shares: Sequence[float] | Array) -> Array:
    """Return the quantiles of sorted values at the probabilities `shares`.

    `values` and `weights` are (…, entries), and the result is (…, shares). It is NaN where the sum
    of the weights is not positive. With negative weights the distribution function may cross a
    probability more than once, and the first crossing counts.

    `shares` may also be (…, shares), with other probabilities for each set of values.
    """
    cumulative = running_sums(weights)
    total = cumulative[..., -1:]
    shares = np.asarray(shares)
    if shares.shape[-1] * values.shape[-1] < _LEAST_COMPARISONS_FOR_HALVING or weights.min() < 0:
        positions = _first_to_reach(values, cumulative, shares)
    else:
        positions = _first_to_reach_by_halving(cumulative, shares)
    quantiles = np.take_along_axis(np.broadcast_to(values, cumulative.shape), positions, axis=-1)
    return np.where(total > 0, quantiles, np.nan)


def _first_to_reach(values: Array, cumulative: Array, shares: Array) -> Array:
    """Return where the distribution function of sorted values first reaches each share."""
    total = cumulative[..., -1:]
    # The distribution function at a value includes all the entries that are tied at it.
    is_last_of_ties = np.diff(values, axis=-1, append=np.inf) != 0
    positions = []
    for term in range(shares.shape[-1]):
        share = shares[..., term, None]
        reached = (cumulative >= (share - QUANTILE_MARGIN) * total) & is_last_of_ties
        positions.append(reached.argmax(axis=-1))
    return np.stack(positions, axis=-1)


def _first_to_reach_by_halving(cumulative: Array, shares: Array) -> Array:
    """Return where sums (…, entries) that never fall first reach each share of their last."""
    targets = (shares - QUANTILE_MARGIN) * cumulative[..., -1:]
    positions = np.empty(targets.shape, np.intp)
    for cell in np.ndindex(cumulative.shape[:-1]):
        positions[cell] = cumulative[cell].searchsorted(targets[cell])
    return np.minimum(positions, cumulative.shape[-1] - 1)


def over_sorted(
    cells: Partition, weights: Array, values: Array, formula: Callable[[Array, Array], Array]
) -> Array:
    """Apply `formula(values, weights)` to the entries of each cell, sorted by value.

    `weights` and `values` are (…, entries). The formula turns (…, entries) into (…, terms), and the
    result is (…, cells, terms). Cells of similar size are padded with entries of weight 0, so that
    one call of the formula serves them all.
    """
    results = None
    for bucket in cells.padded:
        bucket_results = formula(*_sorted_values_and_weights(bucket, values, weights))
        if results is None:
            leading_shape = bucket_results.shape[:-2]
            term_count = bucket_results.shape[-1]
            results = np.empty((*leading_shape, cells.count, term_count))
        results[..., bucket.members, :] = bucket_results
    assert results is not None
    return results


def _sorted_values_and_weights(
    bucket: Bucket, values: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the values and the weights of a bucket's cells, sorted: (…, cells, entries)."""
    if bucket.entries.shape == (1, values.shape[-1]):  # One cell holds all the entries.
        values = values[..., None, :]
        weights = weights[..., None, :]
    else:
        values = values.take(bucket.entries, axis=-1)
        weights = weights.take(bucket.entries, axis=-1) * bucket.real

    # Values that are the same in every replicate have usually been sorted beforehand.
    same_in_all_replicates = values.ndim == 2
    if same_in_all_replicates and not (values[:, 1:] < values[:, :-1]).any():
        return values, weights

    order = np.argsort(values, axis=-1)
    values = np.take_along_axis(values, order, axis=-1)
    weights, order = np.broadcast_arrays(weights, order)
    return values, np.take_along_axis(weights, order, axis=-1)


class Quantile(BandedStatistic):
    """The quantiles at the probabilities under `at`, or else the median."""

    ranked = True
    rests_on_scatter = True
    smooth = False

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        if subject.request.at:
            self.probabilities = subject.request.at
            self.terms = [repr(share) for share in self.probabilities]
        else:
            self.probabilities = (0.5,)
            self.terms = [None]

    def wants_sorted(self, cells: Partition) -> bool:
        has_small_cell = cells.sizes.min() < _LEAST_CELL_FOR_SEARCH
        return has_small_cell or len(self.probabilities) > _MOST_QUANTILES_FOR_SEARCH

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        if self.wants_sorted(cells) or weights.min() < 0:
            return over_sorted(
                cells, weights, values[0], partial(crossings, shares=self.probabilities)
            )
        # This finds the same quantiles, and sorts only the values that are near them.
        return search_quantiles(cells, weights, values[0], self.probabilities, QUANTILE_MARGIN)

    def bands(self, cells: Partition, weights: Array, values: Sequence[Array]) -> list[Band]:
        """The quantile q at p has the derivative (p − 1[y ≤ q]) / (f(q) Σw) by an entry's weight.

        That is the slope of the population's quantile (Francisco and Fuller 1991), since the
        sample's own moves in steps. f is the density.
        """
        quantiles = self.compute(cells, weights, values)
        p = np.broadcast_to(self.probabilities, quantiles.shape)
        density = density_at(p, cells, weights, values[0])
        return bands_between(quantiles, p, divide(-1, density * cells.sums(weights)[:, None]))


class DistributionFunction(BandedStatistic):
    """The distribution function at some cuts: the weighted share of the values at or below each.

    Woodruff's (1952) interval for a quantile starts from the variance of this share.
    """

    # These are the quantile's traits, so that the share is imputed again as the quantile is.
    ranked = True
    rests_on_scatter = True

    def __init__(self, quantile: Statistic, cuts: Array) -> None:
        """Take a cut for each domain and each term of the quantile (domains × terms)."""
        self.request = quantile.request
        self.terms = quantile.terms
        self.cuts = cuts

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        cuts_by_term = _repeat_for_cells(self.cuts, cells).T
        weight_up_to = [cells.dot(weights, values[0] <= cells.spread(cut)) for cut in cuts_by_term]
        total_weight = cells.sums(weights)
        return divide(np.stack(weight_up_to, axis=-1), total_weight[..., None])

    def bands(self, cells: Partition, weights: Array, values: Sequence[Array]) -> list[Band]:
        """The share F has the derivative (1[y ≤ cut] − F) / Σw by an entry's weight."""
        shares = self.compute(cells, weights, values)
        return bands_between(self.cuts, shares, divide(1, cells.sums(weights))[:, None])


def cuts_at(quantiles: Array) -> Array:
    """Return cuts that take in the values which differ from some quantiles by rounding alone."""
    return quantiles + SAME_VALUE * np.abs(quantiles)


def quantiles_at(shares: Array, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
    """Return quantiles at probabilities that differ between domains, as Woodruff's limits do.

    `shares` is domains × terms, `weights` is by entry, and `values[0]` is (…, entries). The result
    is (…, cells, terms), and NaN where the probability is not finite.
    """
    variable = values[0]
    shares = _repeat_for_cells(shares, cells)
    # A probability of 0 or less is to give the least value that has a weight.
    probabilities = np.clip(np.nan_to_num(shares), 2 * QUANTILE_MARGIN, 1)
    quantiles = np.full((*variable.shape[:-1], *shares.shape), np.nan)
    for bucket in cells.padded:
        sorted_values, sorted_weights = _sorted_values_and_weights(bucket, variable, weights)
        of_bucket = crossings(sorted_values, sorted_weights, probabilities[bucket.members])
        quantiles[..., bucket.members, :] = of_bucket
    return np.where(np.isfinite(shares), quantiles, np.nan)


def density_at(shares: Array, cells: Partition, weights: Array, values: Array) -> Array:
    """Return the density of each cell's values at its quantiles at `shares` (cells × terms).

        f = 2h / (Q(p + h) − Q(p − h))

    Q is the cell's quantile function, and h the `bandwidth` for the effective size (Σw)²/Σw². f is
    NaN where the two quantiles are equal, as within a heap of values.
    """
    effective_size = divide(cells.sums(weights) ** 2, cells.dot(weights, weights))
    h = bandwidth(shares, effective_size[:, None])
    ends = quantiles_at(np.hstack([shares - h, shares + h]), cells, weights, [values])
    lower, upper = np.hsplit(ends, 2)
    # Values that differ by their rounding alone are one heap.
    is_heap = np.isclose(lower, upper, SAME_VALUE, 0)
    return divide(2 * h, np.where(is_heap, 0, upper - lower))


def _repeat_for_cells(by_domain: Array, cells: Partition) -> Array:
    """Turn domains × terms into cells × terms. The cells may run through the domains many times."""
    repeats = cells.count // len(by_domain)
    return np.tile(by_domain, (repeats, 1))
