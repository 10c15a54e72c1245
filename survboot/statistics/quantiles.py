"""Quantiles: the smallest value whose weighted distribution function reaches p − 1e-10."""

from collections.abc import Callable, Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition, ranges
from survboot.arrays.solve import divide
from survboot.arrays.unlocked import dots, running_sums
from survboot.statistics.statistic import Statistic, Subject

MARGIN = 1e-10
_WINDOWED = 5_000  # the size of a cell from which a search is quicker than a sort
_MARKS = 2_500  # entries from which the search guesses, for each eight samples


def over_sorted(
    cells: Partition, weights: Array, values: Array, kernel: Callable[[Array, Array], Array]
) -> Array:
    """Apply `kernel(values, weights)`, which gives (…, terms), to each cell sorted by value."""
    out = None
    for members, index, real in cells.padded:
        v, w = values.take(index, axis=-1), weights.take(index, axis=-1) * real
        if v.ndim > 2 or (v[:, 1:] < v[:, :-1]).any():
            order = np.argsort(v, axis=-1)
            v = np.take_along_axis(v, order, -1)
            w, order = np.broadcast_arrays(w, order)
            w = np.take_along_axis(w, order, -1)
        result = kernel(v, w)
        if out is None:
            out = np.empty((*result.shape[:-2], cells.count, result.shape[-1]))
        out[..., members, :] = result
    assert out is not None
    return out


def crossings(values: Array, weights: Array, shares: Sequence[float]) -> Array:
    """Quantiles of sorted values. With negative weights, the first crossing counts."""
    cumulative = running_sums(weights)
    total = cumulative[..., -1:]
    last_of_ties = np.diff(values, axis=-1, append=np.inf) != 0
    places = [((cumulative >= (p - MARGIN) * total) & last_of_ties).argmax(-1) for p in shares]
    quantiles = np.take_along_axis(
        np.broadcast_to(values, cumulative.shape), np.stack(places, -1), -1
    )
    return np.where(total > 0, quantiles, np.nan)


def _between(values: Array, weights: Array, share: float, low: float, high: float) -> Array:
    """The quantile of each of some samples (samples × entries), or ±∞ if it is beyond the limits.

    Only the values between them are sorted.
    """
    under = values < low
    sample, entry = np.divmod(np.flatnonzero((values <= high) ^ under), values.shape[1])
    counts = np.bincount(sample, minlength=len(values))
    place = sample, 1 + ranges(np.zeros(len(values), np.intp), counts)
    near = np.full((len(values), counts.max() + 2), np.inf)
    mass = np.zeros(near.shape)
    near[:, 0], near[place], mass[place] = -np.inf, values[sample, entry], weights[sample, entry]
    mass[:, 0] = dots(weights, under)
    order, target = np.argsort(near, axis=1), (share - MARGIN) * weights.sum(1)
    short = running_sums(np.take_along_axis(mass, order, 1))[:, :-1] < target[:, None]
    found = np.take_along_axis(near, np.take_along_axis(order, short.sum(1)[:, None], 1), 1)
    return np.where(target > 0, found[:, 0], np.nan)


def _search(values: Array, weights: Array, shares: Sequence[float]) -> Array:
    """(samples × shares). Look near a guess from a few entries, and further where that fails."""
    step = max(values.shape[1] // (_MARKS * -(-len(values) // 8)), 1)
    out = np.full((len(values), len(shares)), np.inf)
    order = np.argsort(values[0, ::step])
    marks, running = values[0, ::step][order], np.cumsum(weights[:, ::step].sum(0)[order])
    for share, found in zip(shares, out.T):
        guess, reach = np.searchsorted(running, share * running[-1]), len(marks) // 30
        while len(left := np.flatnonzero(np.isinf(found))):
            low = marks[guess - reach] if guess >= reach else -np.inf
            high = marks[guess + reach] if guess + reach < len(marks) else np.inf
            some = left if len(left) < len(found) else slice(None)
            found[some] = _between(values[some], weights[some], share, low, high)
            if reach > len(marks):  # only rounding can have kept the sum from the share
                found[:] = np.where(np.isinf(found), values.max(1), found)
            reach *= 3
    return out


class Quantile(Statistic):
    ranked, rests_on_scatter, smooth = True, True, False

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.at = subject.request.at or (0.5,)
        self.terms = [repr(share) for share in subject.request.at] or [None]

    def wants_sorted(self, cells: Partition) -> bool:
        return cells.sizes.min() < _WINDOWED or len(self.at) > 5

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        if self.wants_sorted(cells) or weights.min() < 0:
            return over_sorted(cells, weights, values[0], lambda v, w: crossings(v, w, self.at))
        v, w = np.broadcast_arrays(values[0], weights)
        lead, (v, w) = v.shape[:-1], (x.reshape(-1, len(cells)) for x in (v, w))
        stretches = map(slice, cells.starts, cells.starts + cells.sizes)
        quantiles = np.stack([_search(v[:, s], w[:, s], self.at) for s in stretches], 1)
        return quantiles.reshape(*lead, cells.count, -1)


class ShareUpTo(Statistic):
    """The distribution function at some cuts (domains × terms), for Woodruff's interval."""

    ranked = rests_on_scatter = True  # so that it is imputed again as the quantile is

    def __init__(self, quantile: Statistic, cuts: Array) -> None:
        self.request, self.terms, self._cuts = quantile.request, quantile.terms, cuts

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        cuts = np.tile(self._cuts.T, cells.count // len(self._cuts))
        below = [cells.dot(weights, values[0] <= cells.spread(cut)) for cut in cuts]
        return divide(np.stack(below, -1), cells.sums(weights)[..., None])


def quantiles_at(shares: Array, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
    """As `Quantile.compute`, where each domain has its own probabilities (domains × terms)."""
    out = np.full((*values[0].shape[:-1], cells.count, shares.shape[1]), np.nan)
    for cell, wanted in enumerate(np.tile(shares, (cells.count // len(shares), 1))):
        if (known := np.isfinite(wanted)).any():
            part = slice(cells.starts[cell], cells.starts[cell] + cells.sizes[cell])
            order = np.argsort(values[0][..., part], axis=-1)
            ordered, mass = (
                np.take_along_axis(values[0][..., part], order, -1),
                weights[part][order],
            )
            out[..., cell, known] = crossings(
                ordered, mass, np.clip(wanted[known], 2 * MARGIN, 1).tolist()
            )
    return out
