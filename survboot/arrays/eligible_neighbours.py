"""Draw for each recipient one of the nearest among its eligible donors.

The nearest are sought in each of the few pools that make up its eligible donors, and then merged.
`EligibleNeighbours` searches in any number of coordinates, as `Neighbours` does. `NearPredictions`
searches along one, which needs only a sort, and so suits predictions that change in every draw.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.donor_sampler import draw_by_ticks, running_ticks
from survboot.arrays.eligible_donors import NO_POOL, EligibleDonors, keep_nearest, within_cells
from survboot.arrays.neighbours import Neighbours

# A first look at the donors on either side of a prediction saves most searches of many pools.
_DONORS_ON_EACH_SIDE = 12
_LOOKS_AT_ONCE = 2048  # few enough for the processor's cache
_LEAST_POOLS_FOR_LOOK = 4
_LEAST_ELIGIBLE_SHARE = 0.2  # of its cell's donors, for a recipient to have a look


class EligibleNeighbours(Neighbours):
    """A search in which each pool is a class, and a recipient belongs to several.

    `donors` and `recipients` are (coordinates × entries).
    """

    def __init__(self, donors: Array, recipients: Array, eligible: EligibleDonors) -> None:
        self._eligible = eligible
        members, self._pools_of_recipients = eligible.pools
        self._members = members.rows
        first_pools = self._pools_of_recipients[0]
        super().__init__(donors[:, members.rows], members.cells, recipients, first_pools)

    def draw_eligible(
        self, count: int, weights: Array, spare_weights: Array, uniforms: Array
    ) -> Array:
        """Draw as `draw` does. `EligibleDonors.weights_for` says what the two weights are."""
        drawn = np.empty(len(uniforms), np.intp)
        for recipients, their_weights in self._eligible.weights_for(weights, spare_weights):
            of_members = their_weights[self._members]
            drawn[recipients] = self.draw(count, of_members, uniforms[recipients], recipients)
        return self._members[drawn]

    def _query(self, recipients: Array, size: int) -> tuple[Array, Array]:
        distances, points = super()._query(recipients, size)
        for pools in self._pools_of_recipients[1:]:
            searching = np.flatnonzero(pools[recipients] != NO_POOL)
            places = self._recipients[recipients[searching]]
            places[:, -1] = pools[recipients[searching]] * self._class_spacing
            in_pool = self._tree.query(places, size, distance_upper_bound=self._distance_limit)
            distances[searching], points[searching] = keep_nearest(
                distances[searching], points[searching], *in_pool
            )
        return distances, points


class NearPredictions:
    """The donors with a weight above 0, sorted by cell and prediction.

    `predictions` and `weights` run over all the donors. A donor's *rank* is its place in this
    order. A *tie* is a run of equal predictions, perhaps of one. Within a tie the donors go by
    their keys, so that those eligible for a recipient stand together.
    """

    def __init__(self, eligible: EligibleDonors, predictions: Array, weights: Array) -> None:
        self._eligible = eligible
        donors = eligible.donors
        self._stride = len(donors) + 1  # It is above every rank, and every end of a stretch.
        place_by_key = np.lexsort((predictions[eligible.order], donors.cells))
        order = eligible.order[place_by_key]
        has_weight = weights[order] > 0
        self._order = order[has_weight]
        self._running = running_ticks(donors, weights[order])[np.append(True, has_weight)]
        self._predictions = predictions[self._order]
        self._by_cell = within_cells(donors.cells[self._order], self._predictions)

        self._tie = np.cumsum(np.append(False, self._by_cell[1:] != self._by_cell[:-1]))
        self._place_by_key = place_by_key[has_weight]
        self._by_tie = self._tie * self._stride + self._place_by_key

        rank = np.full(len(donors), -1)
        rank[self._order] = np.arange(len(self._order))
        members = eligible.pools.members
        ranks = rank[members.rows]
        self._by_pool = np.sort((members.cells * self._stride + ranks)[ranks >= 0])

    def draw(
        self, count: int, recipients: Array, predictions: Array, uniforms: Array, in_tie: Array
    ) -> Array:
        """Draw one of each recipient's `count` nearest eligible donors, in proportion to weight.

        The last three arrays are (…, recipients), as is the result. `uniforms` picks a prediction,
        and each of the nearest then has the mean weight of the eligible donors in its tie. `in_tie`
        picks among all of those. Each recipient must have an eligible donor with a weight.
        """
        ranks, is_found = self._nearest(count, recipients, predictions)
        start, stop = self._eligible_in_ties(ranks, recipients)
        of_ties = self._running[stop] - self._running[start]
        mean_weights = is_found * of_ties / np.maximum(stop - start, 1)

        running = np.cumsum(mean_weights, axis=-1)
        target = uniforms[..., None] * running[..., -1:]
        drawn = (running < target).sum(axis=-1, keepdims=True)
        start = np.take_along_axis(start, drawn, -1)[..., 0]
        stop = np.take_along_axis(stop, drawn, -1)[..., 0]
        return self._order[draw_by_ticks(self._running, start, stop, in_tie)]

    def _nearest(self, count: int, recipients: Array, predictions: Array) -> tuple[Array, Array]:
        """Return the nearest donors' ranks (…, recipients, count) in order, and which are real."""
        cell = self._eligible.cell[recipients]
        own_rank = np.searchsorted(self._by_cell, within_cells(cell, predictions))
        is_worth_a_look = self._is_worth_a_look(count, recipients)
        if not is_worth_a_look.any():
            return self._search_pools(count, recipients, predictions, own_rank)

        shape = (*predictions.shape, count)
        looking = np.flatnonzero(np.broadcast_to(is_worth_a_look, predictions.shape))
        recipients = np.broadcast_to(recipients, predictions.shape).ravel()
        predictions = predictions.ravel()
        own_rank = own_rank.ravel()
        ranks = np.empty((len(recipients), count), np.intp)
        is_found = np.zeros(ranks.shape, bool)
        for start in range(0, len(looking), _LOOKS_AT_ONCE):
            some = looking[start : start + _LOOKS_AT_ONCE]
            is_sure, nearest = self._look(
                count, recipients[some], predictions[some], own_rank[some]
            )
            ranks[some[is_sure]] = nearest
            is_found[some[is_sure]] = True

        rest = np.flatnonzero(~is_found[:, 0])
        ranks[rest], is_found[rest] = self._search_pools(
            count, recipients[rest], predictions[rest], own_rank[rest]
        )
        return ranks.reshape(shape), is_found.reshape(shape)

    def _is_worth_a_look(self, count: int, recipients: Array) -> Array:
        """Mark the recipients whose search is long, and whom `_look` is likely to spare it."""
        eligible = self._eligible
        has_many_pools = len(eligible.pools.of_recipients) >= _LEAST_POOLS_FOR_LOOK
        has_few_ties = 2 * (self._tie[-1] + 1) > len(self._tie)
        if not (has_many_pools and has_few_ties and count < _DONORS_ON_EACH_SIDE):
            return np.zeros(len(recipients), bool)
        share = (eligible.stop - eligible.start) / eligible.donors.sizes[eligible.cell]
        return share[recipients] >= _LEAST_ELIGIBLE_SHARE

    def _look(
        self, count: int, recipients: Array, predictions: Array, own_rank: Array
    ) -> tuple[Array, Array]:
        """Seek the nearest eligible donors among a few on either side. All arrays are flat.

        Return who is sure of them, as no other donor can be as near, and the ranks of theirs.
        """
        eligible = self._eligible
        ranks = own_rank[:, None] + np.arange(-_DONORS_ON_EACH_SIDE, _DONORS_ON_EACH_SIDE)
        exists = (ranks >= 0) & (ranks < len(self._order))
        apart = np.abs(self._predictions.take(ranks, mode="clip") - predictions[:, None])

        # Whoever lies beyond an end is at least as far as that end, or is of another cell.
        ends = [0, -1]
        cell_at_ends = self._by_cell.take(ranks[:, ends], mode="clip").real
        cell_goes_on = exists[:, ends] & (cell_at_ends == eligible.cell[recipients, None])
        nearest_unseen = np.where(cell_goes_on, apart[:, ends], np.inf).min(axis=1)

        place = self._place_by_key.take(ranks, mode="clip")
        is_eligible = exists & (place >= eligible.start[recipients, None])
        is_eligible &= place < eligible.stop[recipients, None]
        apart = np.where(is_eligible, apart, np.inf)
        in_order = np.sort(apart, axis=1)
        furthest = in_order[:, count - 1]
        is_sure = furthest < np.minimum(in_order[:, count], nearest_unseen)
        is_nearest = (apart <= furthest[:, None]) & is_sure[:, None]
        return is_sure, ranks[is_nearest].reshape(-1, count)

    def _search_pools(
        self, count: int, recipients: Array, predictions: Array, own_rank: Array
    ) -> tuple[Array, Array]:
        """Return what `_nearest` does, by merging the nearest donors of each recipient's pools."""
        distances = np.full((*predictions.shape, count), np.inf)
        ranks = np.zeros(distances.shape, np.intp)
        for pools in self._eligible.pools.of_recipients:
            searching = np.flatnonzero(pools[recipients] != NO_POOL)
            pool = pools[recipients[searching]].astype(np.intp)
            in_pool, is_real = self._around(pool, own_rank[..., searching], count)
            apart = np.abs(self._predictions[in_pool] - predictions[..., searching, None])
            distances[..., searching, :], ranks[..., searching, :] = keep_nearest(
                distances[..., searching, :],
                ranks[..., searching, :],
                np.where(is_real, apart, np.inf),
                in_pool,
            )
        by_rank = np.argsort(ranks, axis=-1)
        is_found = np.take_along_axis(distances, by_rank, -1) < np.inf
        return np.take_along_axis(ranks, by_rank, -1), is_found

    def _around(self, pool: Array, own_rank: Array, count: int) -> tuple[Array, Array]:
        """Return the ranks of a pool's `count` donors on either side, and which of them exist."""
        middle = np.searchsorted(self._by_pool, pool * self._stride + own_rank)
        places = middle[..., None] + np.arange(-count, count)
        found_pool, ranks = np.divmod(self._by_pool.take(places, mode="clip"), self._stride)
        return ranks, (places >= 0) & (places < len(self._by_pool)) & (found_pool == pool[:, None])

    def _eligible_in_ties(self, ranks: Array, recipients: Array) -> tuple[Array, Array]:
        """Return the ranks from which, and up to which, each one's tie is eligible."""
        has_ties = self._tie[-1] + 1 < len(self._tie)
        if not has_ties:
            return ranks, ranks + 1
        tie = self._tie[ranks] * self._stride
        start = np.searchsorted(self._by_tie, tie + self._eligible.start[recipients, None])
        stop = np.searchsorted(self._by_tie, tie + self._eligible.stop[recipients, None])
        return start, stop
