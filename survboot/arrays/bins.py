"""Each cell's entries in bins of value, which tell where a weighted quantile can lie."""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.sorting import sort_order

_GROWTH = 1.5  # of a bin's width, from one to the next
_NARROWEST = 0.5  # in standard errors of a share of 1/2, under simple random sampling
_ROUNDING = 1e-11


class Bins:
    """Bin k of a cell holds the values above `edges[k]`, up to `edges[k + 1]`.

    Bins widen with their distance from some shares of the weight. Ties stay together, and a bin's
    value in `tops` can stand for all its entries.
    """

    def __init__(self, cells: Partition, values: Array, weights: Array, shares: Array) -> None:
        narrowest = _NARROWEST / 2 / np.sqrt(len(cells) / cells.count)
        distances = np.cumsum(narrowest * _GROWTH ** np.maximum(np.arange(-4, 60), 0))
        cuts = np.add.outer(shares, np.concatenate([-distances, [0], distances]))
        nearest = np.abs(cuts[..., None] - shares).argmin(-1) == np.arange(len(shares))[:, None]
        cuts = np.append(np.sort(cuts[nearest & (cuts > 0) & (cuts < 1)]), 2)
        self.width, self.count = len(cuts), cells.count * len(cuts)
        self.tops = np.empty((cells.count, self.width))
        for cell, part in enumerate(map(slice, cells.starts, cells.starts + cells.sizes)):
            order = sort_order(values[part])
            running = np.cumsum(np.abs(weights[part]).take(order))
            places = order.take(np.searchsorted(running, cuts * running[-1]), mode="clip")
            self.tops[cell] = values[part].take(places)
        self.edges = np.pad(self.tops[:, :-1], ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        self.tops[:, -1] = np.nextafter(self.tops[:, -1], np.inf)  # so that it ties with no other
        self.of_entry = self.find(cells.cells, values)

    def find(self, cell: Array, values: Array) -> Array:
        """The bins of some entries, which are sorted by cell. They count on from cell to cell."""
        parts = np.split(values, np.searchsorted(cell, np.arange(1, len(self.tops))))
        found = [np.searchsorted(tops[:-1], part) for tops, part in zip(self.tops, parts)]
        return cell * self.width + np.concatenate(found)

    def crossed(self, sums: Array, slack: Array, shares: Array) -> tuple[Array, Array]:
        """The first and last bin (shares × cells) in which some replicate can reach each share.

        `sums` are (replicates, cells, bins), and negative weights may hide `slack` in a bin.
        """
        running = np.cumsum(sums, axis=-1)
        total = running[..., -1:]
        target, rounding = shares[:, None, None, None] * total, _ROUNDING * np.abs(total)
        first = (running + slack + rounding >= target).argmax(-1)
        reached = running - rounding >= target
        reached[..., -1] = True
        defined = total[..., 0] > 0
        return (
            first.min(1, where=defined, initial=self.width - 1),
            reached.argmax(-1).max(1, where=defined, initial=0),
        )

    def ends(self, first: Array, last: Array) -> tuple[Array, Array]:
        """The values (…, cells) that some runs of bins lie above, and reach up to."""
        cell = np.arange(len(self.edges))
        low, high = (np.clip(place, 0, self.width) for place in (first, last + 1))
        return self.edges[cell, low], self.edges[cell, high]
