"""A quick route to quantile groups, where only the weights differ between replicates.

It changes no result, so a reader may skip it. The rows are sorted once, by domain and value. A
row's *rank* is the number of sorted rows up to the last that has its domain and value. A quantile
of the ranks is the rank of the quantile, and so says where in the sorted rows a group ends.
"""

import numpy as np

from survboot.arrays import Array
from survboot.chain.step_domains import RowsByDomain


class RankedRows:
    """It is made from the full sample's domains and values. `ranks` is NaN where a row has none."""

    def __init__(self, rows: RowsByDomain, values: Array) -> None:
        domains = rows.counting.cells.count
        has_rank = (rows.domain >= 0) & ~np.isnan(values)
        domain = np.where(has_rank, rows.domain, domains)  # Rows without a rank come last.
        order = np.lexsort((values, domain))
        self._place_of_row = np.empty(len(order), np.intp)
        self._place_of_row[order] = np.arange(len(order))

        differs_from_next = (np.diff(values[order]) != 0) | (np.diff(domain[order]) != 0)
        ends_of_ties = np.flatnonzero(np.append(differs_from_next, True))
        last_tied = ends_of_ties[np.searchsorted(ends_of_ties, self._place_of_row)]
        self.ranks = np.where(has_rank, last_tied + 1, np.nan)
        self._domain_ends = np.cumsum(np.bincount(domain, minlength=domains))[:domains, None]

    def groups(self, cut_offs: Array) -> Array:
        """Return each row's group (…, rows), from the ranks' quantiles (…, domains, G − 1)."""
        *samples, domains, per_domain = cut_offs.shape
        is_undefined = np.isnan(cut_offs[..., :1])
        numbers = np.where(is_undefined, np.nan, np.arange(1, per_domain + 2))
        domain_ends = np.broadcast_to(self._domain_ends, is_undefined.shape)
        ends = np.append(np.where(is_undefined, domain_ends, cut_offs), domain_ends, axis=-1)

        # In each sample, one more stretch holds the rows without a rank.
        rows = len(self.ranks)
        stretches = domains * (per_domain + 1)
        numbers = np.insert(numbers.reshape(-1, stretches), stretches, np.nan, axis=1)
        sizes: Array = np.diff(ends.reshape(-1, stretches).astype(np.intp), prepend=0, append=rows)
        in_sorted_order = np.repeat(numbers.ravel(), sizes.ravel()).reshape(*samples, rows)
        return in_sorted_order.take(self._place_of_row, axis=-1)
