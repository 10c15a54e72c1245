"""Reweight a hot deck's donors in each replicate, for shares and for statistics of ranks.

Adding μ* − μ to an imputed value suits a total. But it makes no sense for a category, and it
understates the variance of a quantile. So here the imputed values stay as they are. Instead, each
donor gains or loses weight in the gaps' domain, as the replicate makes it more or less likely to be
drawn. A donor need not lie in that domain itself.

The general way is `_added_weight` and `DonorWeights.added_weights`. The rest serves a quick route.
"""

from collections.abc import Callable

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.block import Block, Multiplier
from survboot.arrays.cell_sums import SharedSums
from survboot.arrays.partition import Partition, ranges
from survboot.arrays.products import Fetch
from survboot.arrays.solve import divide
from survboot.imputation.gap_sums import GapSums
from survboot.imputation.refit import Refit, Refitter

_BYTES_PER_LISTED_DONOR = 200.0

# Gives Σ d* over some sets of donors (replicates, categories, sets), for a kind of multiplier and a
# table of categories, if any.
SumsOfSets = Callable[[Multiplier, Array | None], Array]


def _added_weight(
    gap_weight: Array, gap_weight_ratio: Array, base_weight: Array, multiplier: Array, share: Array
) -> Array:
    """Return the weight that donor j gains in a domain:

        M* (d*ⱼ/Σd* − dⱼ/Σd)

    M*, the `gap_weight`, is the replicate weight of the gaps that j's imputation class has in the
    domain. dⱼ/Σd, the `share`, is the chance that one of them draws j in the full sample. d*ⱼ/Σd*
    is that chance in the replicate, where d*ⱼ is j's `base_weight` times its `multiplier`.
    `gap_weight_ratio` is M*/Σd*, which the donors of a class have in common.

    The arrays are donors × replicates, or broadcast to that. They are large, so the first two are
    overwritten.
    """
    in_replicate = gap_weight_ratio
    in_replicate *= multiplier
    in_replicate *= base_weight  # M* d*ⱼ/Σd*

    in_full_sample = gap_weight
    in_full_sample *= share  # M* dⱼ/Σd

    return np.subtract(in_replicate, in_full_sample, out=in_replicate)


class DonorWeights(GapSums):
    """The donors that serve each domain, and the weights that they gain there.

    Each pair of domain and imputation class that has gaps gets a *list* of the class's respondents.
    A donor therefore appears once for each domain that it serves. These arrays run over the donors
    of all lists, one list after another:

        rows          the donor's row
        cells         the domain that it serves
        base_weights  what a replicate's multiplier turns into its d*
        shares        its dⱼ/Σd
    """

    def __init__(self, refitter: Refitter, domains: Partition, weights: Array) -> None:
        """`weights` are the design weights."""
        super().__init__(refitter, domains, weights, SharedSums(refitter.layout))
        classes = refitter.classes
        respondents = classes.respondents

        sizes = respondents.sizes[self.class_of_pair]
        limits.check_memory(
            _BYTES_PER_LISTED_DONOR * sizes.sum(),
            f"{classes.key}: reweighting the donors",
            "Use fewer domains, or more imputation classes.",
        )
        entries = ranges(respondents.starts[self.class_of_pair], sizes)
        self.lists = Partition(entries, np.repeat(np.arange(len(sizes)), sizes), len(sizes))

        self.rows = respondents.rows[entries]
        self.cells = self.by_domain.cells[self.lists.cells]
        self.base_weights = classes.base_weights[entries]
        class_totals = respondents.spread(respondents.sums(classes.fit_weights))
        self.shares = (classes.fit_weights / class_totals)[entries]

    def gap_weights(self, block: Block, refit: Refit) -> tuple[Array, Array]:
        """Return M* (replicates × pairs), and M*/Σd* (replicates, categories, pairs).

        Gaps whose fit did not change count for nothing. Under a variant with categories, the ratio
        is that of one category's gaps to the respondents that were fitted for them.
        """
        weight_of_gaps = block.once(self, lambda: self.sums(block))[..., 0]
        by_category = weight_of_gaps * ~refit.unchanged[..., self.class_of_pair]
        ratios = divide(by_category, refit.total_weight[..., self.class_of_pair], 0)
        return by_category.sum(1), ratios

    def added_weights(self, block: Block, refit: Refit) -> Fetch:
        """Return a function that gives the added weights (donors × replicates) of some donors.

        It takes their places in `rows`.
        """
        refitter = self.refitter
        gap_weights, category_ratios = self.gap_weights(block, refit)
        # Turned round, so that a pair's values in all replicates lie together.
        gap_weights = np.ascontiguousarray(gap_weights.T)
        class_ratios = np.ascontiguousarray(category_ratios.sum(1).T)
        falls_back = np.ascontiguousarray(refit.thin[:, self.class_of_pair].T)
        multipliers_of = block.fetch(refitter.classes.multiplier)

        def use_categories(table: Array, rows: Array, pair: Array, ratio: Array) -> Array:
            """Overwrite `ratio` with that of each donor's category, and return its multiplier.

            A donor serves only the gaps of its own category, unless its class fell back.
            """
            category = block.fetch_categories(table)(rows)
            replicate = np.arange(block.size)
            fell_back = falls_back.take(pair, axis=0)
            np.copyto(
                ratio, category_ratios[replicate, category, pair[..., None]], where=~fell_back
            )
            if refitter.multiplier_in_category == refitter.classes.multiplier:
                return multipliers_of(rows)
            in_category = block.fetch(refitter.multiplier_in_category)(rows)
            return np.where(fell_back, multipliers_of(rows), in_category)

        def gains_of_donors(donors: Array) -> Array:
            rows = self.rows.take(donors)
            pair = self.lists.cells.take(donors)
            ratio = class_ratios.take(pair, axis=0)
            if refitter.table is None:
                multiplier = multipliers_of(rows)
            else:
                multiplier = use_categories(refitter.table, rows, pair, ratio)
            return _added_weight(
                gap_weight=gap_weights.take(pair, axis=0),
                gap_weight_ratio=ratio,
                base_weight=self.base_weights.take(donors)[..., None],
                multiplier=multiplier,
                share=self.shares.take(donors)[..., None],
            )

        return gains_of_donors

    # Only for the window of a quantile, which needs just the sums over sets of donors

    def weights_of_sets(
        self, block: Block, refit: Refit, sums: SumsOfSets, pair_of_set: Array
    ) -> tuple[Array, Array]:
        """Return M* Σⱼd*ⱼ/Σd* and M*, both as replicates × sets.

        j runs over a *set* of donors, who all serve one pair. `sums` gives the sets' Σⱼd*ⱼ.
        """
        refitter = self.refitter
        gap_weights, category_ratios = self.gap_weights(block, refit)
        class_ratios = category_ratios.sum(1)[:, pair_of_set]
        in_replicate = class_ratios * sums(refitter.classes.multiplier, None)[:, 0]
        if refitter.table is not None:
            category_sums = sums(refitter.multiplier_in_category, refitter.table)
            within_categories = (category_ratios[..., pair_of_set] * category_sums).sum(1)
            falls_back = refit.thin[:, self.class_of_pair[pair_of_set]]
            in_replicate = np.where(falls_back, in_replicate, within_categories)
        return in_replicate, gap_weights[:, pair_of_set]
