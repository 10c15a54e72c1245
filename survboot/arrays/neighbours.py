"""Draw a donor for each recipient from among its nearest donors, allowing for ties.

The distances are the same in every replicate, and only the donors' weights change. So a k-d tree is
searched once, and again only for the recipients whose nearest donors have too little weight.

Donors with equal coordinates form one *point*, so that heaped values cost no more than others.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition

# Two distances that differ by less than this share, plus this amount, differ by rounding alone.
_TIED_SHARE = 1e-9
_TIED_AMOUNT = 1e-13
_FIRST_SEARCH = 8  # the least number of points that the first search finds for a recipient
_LONG_ROW = 32  # times the number of rows, from which it pays to add whole rows
_WIDENING = 4  # each further search finds this many times more


class _NearestPoints(NamedTuple):
    """The points nearest to some recipients, nearest first. Both are (points × recipients)."""

    points: Array  # where a class has no more points, a stand-in without donors follows
    ranks: Array  # the rank of each point's distance, which tied points share


class _PointDraw(NamedTuple):
    """The point that each of some recipients has drawn."""

    points: Array
    weight_within: Array  # how far into the point's own weight the draw fell
    is_final: Array  # false where points beyond those found might have been candidates


class Neighbours:
    """The nearest donors of each recipient, within its imputation class.

    `donors` and `recipients` are (coordinates × entries), and the other two give their classes.
    """

    def __init__(
        self, donors: Array, donor_class: Array, recipients: Array, recipient_class: Array
    ) -> None:
        from scipy.spatial import KDTree

        # Classes lie further apart, along one more axis, than any two entries of one class.
        diameter = np.linalg.norm(np.ptp(np.hstack([donors, recipients]), axis=1))
        self._class_spacing = 4 * diameter + 1
        coordinates = np.vstack([donors, donor_class * self._class_spacing])
        self._recipients = np.vstack([recipients, recipient_class * self._class_spacing]).T
        self._distance_limit = self._class_spacing / 2

        order = np.lexsort(coordinates)
        starts_point = np.append(True, (np.diff(coordinates[:, order]) != 0).any(axis=0))
        self._points = Partition(order, np.cumsum(starts_point) - 1, int(starts_point.sum()))
        self._tree = KDTree(coordinates[:, order[starts_point]].T)
        self._first_searches: dict[int, _NearestPoints] = {}  # by the `count` of `draw`

    def draw(
        self, count: int, weights: Array, uniforms: Array, recipients: Array | None = None
    ) -> Array:
        """Return a donor for each recipient, or each of the `recipients`, drawn by the `uniforms`.

        The candidates are the `count` nearest donors with a weight above 0, and those tied with the
        last of them. Their chances are in proportion to `weights`, which runs over the donors. Each
        class must have some weight.
        """
        weights = self._points.pick(np.maximum(weights, 0))
        # The last place is for the stand-in point.
        point_weights = np.append(self._points.sums(weights), 0)
        point_donors = np.append(self._points.sums(weights > 0), 0)

        everyone = np.arange(len(self._recipients))
        search_size = max(_FIRST_SEARCH, count + 2)
        if count not in self._first_searches:
            self._first_searches[count] = self._search(everyone, search_size)
        nearest = self._first_searches[count]
        if recipients is None:
            recipients = everyone
        else:
            nearest = _NearestPoints(nearest.points[:, recipients], nearest.ranks[:, recipients])

        waiting = np.arange(len(recipients))
        points = np.zeros(len(uniforms), np.intp)
        weight_within = np.zeros(len(uniforms))
        while True:
            drawn = _draw_points(nearest, count, point_weights, point_donors, uniforms[waiting])
            points[waiting] = drawn.points
            weight_within[waiting] = drawn.weight_within
            if drawn.is_final.all():
                return self._donors_within(points, weight_within, weights)
            waiting = waiting[~drawn.is_final]
            search_size *= _WIDENING
            nearest = self._search(recipients[waiting], search_size)

    def _query(self, recipients: Array, size: int) -> tuple[Array, Array]:
        """Return the distances and the points (recipients × size) that the tree finds."""
        return self._tree.query(
            self._recipients[recipients], size, distance_upper_bound=self._distance_limit
        )

    def _search(self, recipients: Array, size: int) -> _NearestPoints:
        """Find the `size` nearest points of some recipients."""
        distances, points = self._query(recipients, size)
        distances = np.minimum(distances, self._distance_limit)  # the stand-in's is infinite
        is_further = np.diff(distances, prepend=0) > _TIED_SHARE * distances + _TIED_AMOUNT
        ranks = np.cumsum(is_further, axis=1)
        order = np.lexsort((points, ranks))  # ties go by point, whatever the tree's own order
        return _NearestPoints(
            points=np.take_along_axis(points, order, axis=1).T.astype(np.int32, order="C"),
            ranks=ranks.T.astype(np.int32, order="C"),
        )

    def _donors_within(self, points: Array, weight_within: Array, weights: Array) -> Array:
        """Return the donor of each point at which the point's running weight reaches the draw."""
        first = self._points.starts[points]
        if self._points.count == len(self._points):  # each point has one donor
            return self._points.rows[first]
        last = first + self._points.sizes[points] - 1
        running = np.append(0, np.cumsum(weights))
        entries = np.searchsorted(running, running[first] + weight_within) - 1
        return self._points.rows[np.clip(entries, first, last)]


def _draw_points(
    nearest: _NearestPoints, count: int, point_weights: Array, point_donors: Array, uniforms: Array
) -> _PointDraw:
    """Draw one of each recipient's candidate points, in proportion to their weights.

    `point_donors` counts each point's donors that have weight. The candidates reach as far as the
    point that holds the `count`-th of those, and include the points tied with it.
    """
    search_size, recipient_count = nearest.points.shape
    recipients = np.arange(recipient_count)
    too_few_so_far = _summed_downwards(point_donors.take(nearest.points)) < count
    last_needed = np.minimum(too_few_so_far.sum(axis=0), search_size - 1)
    last_rank = nearest.ranks[last_needed, recipients]
    weights = point_weights.take(nearest.points) * (nearest.ranks <= last_rank)

    running = _summed_downwards(weights.copy())
    target = uniforms * running[-1]
    drawn = (running < target).sum(axis=0)
    overshoot = running[drawn, recipients] - target

    stand_in = len(point_weights) - 1
    found_a_further_point = nearest.ranks[-1] > last_rank
    found_whole_class = nearest.points[-1] == stand_in
    return _PointDraw(
        points=nearest.points[drawn, recipients],
        weight_within=weights[drawn, recipients] - overshoot,
        is_final=found_a_further_point | found_whole_class,
    )


def _summed_downwards(values: Array) -> Array:
    """Return `np.cumsum(values, axis=0)`, more quickly for a few long rows. It may change them."""
    if len(values) > values.shape[1] // _LONG_ROW:
        return np.cumsum(values, axis=0)
    for above, row in pairwise(values):
        row += above
    return values
