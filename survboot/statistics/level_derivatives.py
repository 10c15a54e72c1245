"""The derivatives of counts and proportions by the weights, however many levels there are.

`Total.derivatives` gives the same numbers from an indicator of each level, and so holds rows ×
levels of them. But a row has only one level, and moves only that count and its domain's size.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Sparse, sparse_matrix
from survboot.arrays.partition import Partition
from survboot.statistics.totals import Count, Proportion


def derivatives_of_levels(
    statistic: Count, cells: Partition, weights: Array, values: Array
) -> tuple[Sparse, Sparse]:
    """Return the derivative of the results by some sums, and that of the sums by the weights.

    `weights` runs over the rows, and `values` over the entries. The sums are the count N of each
    level in each cell, in the order of the results. For a proportion N / Σ w, each cell's Σ w
    follows them.
    """
    levels = len(statistic.levels)
    results = np.arange(cells.count * levels).reshape(cells.count, levels)
    level = _place_among(statistic.levels, values)
    has_level = level >= 0
    count_of_entry = cells.cells * levels + level
    by_weight = sparse_matrix(has_level, count_of_entry, cells.rows, (results.size, len(weights)))
    if not isinstance(statistic, Proportion):
        return sparse_matrix(np.ones(1), results, results, (results.size, results.size)), by_weight

    from scipy.sparse import vstack

    of_sizes = sparse_matrix(np.ones(1), cells.cells, cells.rows, (cells.count, len(weights)))
    totals = np.column_stack([(by_weight @ weights).reshape(results.shape), of_sizes @ weights])
    by_count, by_size = statistic.slopes(totals)
    shape = (results.size, results.size + cells.count)
    size_of_cell = results.size + np.arange(cells.count)[:, None]
    of_terms = sparse_matrix(by_count, results, results, shape)
    of_terms += sparse_matrix(by_size, results, size_of_cell, shape)
    return of_terms, vstack([by_weight, of_sizes], format="csr")


def _place_among(levels: Array, values: Array) -> Array:
    """Return each value's place among the levels, or −1 if it is none of them."""
    order = np.argsort(levels)
    places = order.take(np.searchsorted(levels[order], values), mode="clip")
    return np.where(levels.take(places) == values, places, -1)
