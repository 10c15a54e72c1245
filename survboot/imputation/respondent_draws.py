"""Draw respondents for the gaps of some imputation classes, in proportion to their weights.

`arrays/donor_sampler.py` defines the draw, and `arrays/donor_table.py` makes it quickly. The
replicates are taken a few at a time, so that their tables stay in the processor's cache.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.donor_sampler import search_donors
from survboot.arrays.donor_table import DonorTable, TableLayout
from survboot.arrays.partition import Partition

_RESPONDENTS_AT_ONCE = 100_000  # Over all replicates of a table.
_MOST_REPLICATES_AT_ONCE = 256

# From some of a block's replicates to their uniform numbers (replicates × gaps) in one pass.
UniformsOf = Callable[[slice], Array]


class DonorChances(NamedTuple):
    """The table of some replicates, and their classes (replicates × classes) without weight."""

    table: DonorTable
    is_empty: Array


class RespondentDraws:
    """Draws for each gap a respondent of its class, with chances in proportion to d*.

    d* is `base_weights` times a *multiplier* (replicates × rows). Without a multiplier it is d, the
    `fit_weights`. A negative d* counts as 0, and a class that has no weight draws by d.
    """

    def __init__(
        self, respondents: Partition, gaps: Partition, base_weights: Array, fit_weights: Array
    ) -> None:
        self._respondents = respondents
        self._class_of_gap = gaps.cells
        self._base_weights = base_weights
        self._fit_weights = fit_weights
        at_once = _RESPONDENTS_AT_ONCE // max(len(respondents), len(gaps))
        self._at_once = min(max(at_once, 1), _MOST_REPLICATES_AT_ONCE)
        self._layout = TableLayout(respondents, gaps.cells, self._at_once)

    def draw(
        self,
        multiplier: Array | None,
        count: int,
        passes: Sequence[UniformsOf],
        kept: dict[int, DonorChances] | None = None,
    ) -> tuple[list[Array], Array]:
        """Return for each pass the donors of `count` replicates, as entries (replicates × gaps).

        The other array marks the classes (replicates × classes) that have no weight. Without a
        multiplier it has one row. `kept` keeps the tables for later draws with the same multiplier.
        """
        donors = [np.empty((count, len(self._class_of_gap)), np.intp) for _ in passes]
        is_empty = np.empty((1 if multiplier is None else count, self._respondents.count), bool)
        for start in range(0, count, self._at_once):
            replicates = slice(start, start + self._at_once)
            # Without a multiplier, the first table serves all replicates.
            of_part = None if multiplier is None else multiplier[replicates]
            first = 0 if multiplier is None else start
            if kept and first in kept:
                chances = kept[first]
            elif first == start:
                chances = self._chances(of_part)
            if kept is not None:
                kept[first] = chances
            is_empty[first : first + self._at_once] = chances.is_empty
            for drawn, uniforms_of in zip(donors, passes):
                drawn[replicates] = self._draw_part(chances.table, of_part, uniforms_of(replicates))
        return donors, is_empty

    def _draw_part(self, table: DonorTable, multiplier: Array | None, uniforms: Array) -> Array:
        """Return the donors for the `uniforms` (replicates × gaps) of one table."""
        donors, doubtful = table.draw(uniforms)
        if not len(doubtful):
            return donors
        replicate_of, gap_of = np.divmod(doubtful, uniforms.shape[1])
        for replicate in np.unique(replicate_of):
            gaps = gap_of[replicate_of == replicate]
            own = None if multiplier is None else multiplier[replicate, None]
            weights = self._weights(own)[0][0]
            donors[replicate, gaps] = search_donors(
                self._respondents, weights, self._class_of_gap[gaps], uniforms[replicate, gaps]
            )
        return donors

    def _chances(self, multiplier: Array | None) -> DonorChances:
        weights, totals, is_empty = self._weights(multiplier)
        return DonorChances(DonorTable(self._layout, weights, totals), is_empty)

    def _weights(self, multiplier: Array | None) -> tuple[Array, Array, Array]:
        """Return the weights to draw by, their sums by class, and the classes whose Σd* is 0."""
        respondents = self._respondents
        if multiplier is None:
            weights = self._fit_weights[None]
        else:
            weights = multiplier.take(respondents.rows, axis=1, mode="wrap")
            weights *= self._base_weights
        if not weights.min() >= 0:
            weights = np.maximum(weights, 0)
        totals = respondents.sums(weights)
        is_empty = totals == 0
        if is_empty.any():
            weights = np.where(respondents.spread(is_empty), self._fit_weights, weights)
            totals = respondents.sums(weights)
        return weights, totals, is_empty
