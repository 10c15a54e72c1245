"""A hot deck's donors, reweighted for shares and ranks.

In the domain of gaps that weigh M*, donor j of their pool gains M*(d*_j/Σd* − d_j/Σd).
"""

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.cell_sums import Fetch, SharedSums
from survboot.arrays.partition import Partition, cross, ranges
from survboot.arrays.solve import divide
from survboot.imputation.gap_sums import GapSums
from survboot.imputation.refit import Refit, Refitter


class DonorWeights(GapSums):
    """Each domain lists the donors of its gaps' pools. Domains of one `group` share their list."""

    def __init__(
        self, refitter: Refitter, domains: Partition, weights: Array, group: Array | None = None
    ) -> None:
        super().__init__(refitter, domains, weights, SharedSums(None))
        pools = refitter.pools
        owner = self.by_domain.cells if group is None else group.take(self.by_domain.cells)
        self._list_of_pair, keys = cross(owner, domains.count, self.pool, pools.count)
        owner, pool = np.divmod(keys, pools.count)
        sizes = pools.fit.sizes[pool]
        remedy = "Use fewer domains, or more imputation classes."
        limits.check_memory(200.0 * sizes.sum(), f"{pools.key}: reweighting the donors", remedy)
        entry = ranges(pools.fit.starts[pool], sizes)
        self._lists = Partition(entry, np.repeat(np.arange(len(pool)), sizes), len(pool))
        # For each donor in each list: its row, and the domain or group that it serves.
        self.rows, self.cells = pools.fit.rows[entry], owner[self._lists.cells]
        shares = pools.fit_weights / pools.fit.spread(pools.fit.sums(pools.fit_weights))
        self._base, self._share = pools.base_weights[entry], shares[entry]

    def _moving(self, block: Block, refit: Refit) -> tuple[Array, Array]:
        """M*/Σd* (replicates, categories, pairs), and M* (replicates × pairs)."""
        moving = self.sums(block)[..., 0] * ~refit.kept[..., self.pool]
        return divide(moving, refit.mass[..., self.pool], 0), moving.sum(1)

    def gains(self, block: Block, refit: Refit) -> Fetch:
        """By place in `rows`, where each domain has its own list."""
        refitter, (per_weight, moving) = self.refitter, self._moving(block, refit)
        by_pair = (per_weight.sum(1), moving, refit.thin[:, self.pool])
        overall, moving, thin = (np.ascontiguousarray(values.T) for values in by_pair)
        multiplier, table = block.fetch(refitter.pools.multiplier), refitter.table

        def fetch(donors: Array) -> Array:
            rows, pair = self.rows.take(donors), self._lists.cells.take(donors)
            gain = overall.take(pair, axis=0)
            gain *= multiplier(rows)
            if table is not None:
                category = block.fetch_categories(table)(rows)
                inside = per_weight[np.arange(block.size), category, pair[..., None]]
                inside *= block.fetch(refitter.inside)(rows)
                gain = np.where(thin.take(pair, axis=0), gain, inside)
            gain *= self._base.take(donors)[..., None]
            loss = moving.take(pair, axis=0)
            loss *= self._share.take(donors)[..., None]
            return np.subtract(gain, loss, out=gain)

        return fetch

    def gain_of(self, block: Block, refit: Refit, chosen: Array) -> Array:
        """What the chosen (replicates × donors) gain together in each domain.

        It never forms a gain for each donor in each domain, so many domains cost little.
        """
        refitter, (per_weight, moving) = self.refitter, self._moving(block, refit)

        def by_pair(values: Array) -> Array:
            return self._lists.sums(chosen * values).take(self._list_of_pair, axis=1)

        weights = block.multiplier(refitter.pools.multiplier).take(self.rows, axis=1) * self._base
        gain = per_weight.sum(1) * by_pair(weights)
        if refitter.table is not None:
            category = block.categories(refitter.table).take(self.rows, axis=1)
            weights = block.multiplier(refitter.inside).take(self.rows, axis=1) * self._base
            labels = range(refitter.categories)
            inside = sum(per_weight[:, c] * by_pair(weights * (category == c)) for c in labels)
            gain = np.where(refit.thin[:, self.pool], gain, inside)
        return self.by_domain.sums(gain - moving * by_pair(self._share))
