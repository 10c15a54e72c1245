"""Draw respondents for the gaps of some imputation classes, in proportion to their weights.

`arrays/donor_sampler.py` defines the draw, and `arrays/donor_table.py` makes it quickly. The
replicates are taken a few at a time, so that their tables stay in the processor's cache.
"""

import math
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array, streams
from survboot.arrays.donor_sampler import search_donors
from survboot.arrays.donor_table import DonorTable, TableLayout
from survboot.arrays.partition import Partition

# A table takes as many replicates as keep it within all of these. More gaps are drawn in parts.
_RESPONDENTS_AT_ONCE = 200_000
_GAPS_AT_ONCE = 36_000
_REPLICATES_AT_ONCE = 256
# With more rows than this for each respondent, reading them all costs more than it saves.
_MOST_ROWS_TO_READ = 4


class GivenUniforms(NamedTuple):
    """Uniform numbers that have been formed already, as (passes, replicates, gaps)."""

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of passes, replicates and gaps."""
        return self.values.shape

    def at(self, replicates: slice, gaps: slice) -> Array:
        """Return the numbers u of some replicates and gaps, in all passes."""
        return self.values[:, replicates, gaps]

    def leading_bits(self, replicates: slice, gaps: slice, bits: int) -> Array:
        """Return ⌊u × 2^`bits`⌋ for those numbers, in a new array."""
        return (self.at(replicates, gaps) * 2.0**bits).astype(np.int64)


class StreamedUniforms(NamedTuple):
    """It serves as `GivenUniforms` does, but forms the numbers only when they are asked for."""

    keys: Array  # (passes, replicates, 1)
    steps: Array  # The `streams.steps_to` each gap's place.

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of passes, replicates and gaps."""
        return (*self.keys.shape[:2], len(self.steps))

    def at(self, replicates: slice, gaps: slice) -> Array:
        """Return the numbers u of some replicates and gaps, in all passes."""
        return streams.uniforms_after(self.keys[:, replicates], self.steps[gaps])

    def leading_bits(self, replicates: slice, gaps: slice, bits: int) -> Array:
        """Return ⌊u × 2^`bits`⌋ for those numbers, straight from the random words."""
        return streams.leading_bits_after(self.keys[:, replicates], self.steps[gaps], bits)


class DonorChances(NamedTuple):
    """The table of some replicates, and their classes (replicates × classes) without weight."""

    table: DonorTable
    is_empty: Array


class _Draws(NamedTuple):
    """Some single draws. All arrays run over them."""

    pass_number: Array
    replicate: Array
    gap: Array
    uniform: Array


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
        self._has_negative_base = not base_weights.min() >= 0
        at_once = min(_RESPONDENTS_AT_ONCE // len(respondents), _GAPS_AT_ONCE // len(gaps))
        self._at_once = min(max(at_once, 1), _REPLICATES_AT_ONCE)
        self._layout = TableLayout(respondents, gaps.cells, self._at_once)
        part = math.ceil(len(gaps) / math.ceil(len(gaps) / _GAPS_AT_ONCE))
        self._parts_of_gaps = [slice(start, start + part) for start in range(0, len(gaps), part)]

    def draw(
        self,
        multiplier: Array | None,
        uniforms: GivenUniforms | StreamedUniforms,
        kept: dict[int, DonorChances] | None = None,
    ) -> tuple[list[Array], Array]:
        """Return for each pass the donors that the `uniforms` draw, as entries (replicates × gaps).

        The other array marks the classes (replicates × classes) that have no weight. Without a
        multiplier it has one row. `kept` keeps the tables for later draws with the same multiplier.
        """
        passes, count, gap_count = uniforms.shape
        donors = [np.empty((count, gap_count), np.intp) for _ in range(passes)]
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

            drawn = [of_pass[replicates] for of_pass in donors]
            self._draw_into(drawn, chances.table, of_part, uniforms, replicates)
        return donors, is_empty

    def _draw_into(
        self,
        donors: list[Array],
        table: DonorTable,
        multiplier: Array | None,
        uniforms: GivenUniforms | StreamedUniforms,
        replicates: slice,
    ) -> None:
        """Fill each pass's `donors` (replicates × gaps), for the `replicates` of one table."""
        doubtful_draws = []
        for gaps in self._parts_of_gaps:
            leading_bits = uniforms.leading_bits(replicates, gaps, self._layout.tick_bits)
            drawn, doubtful = table.draw(gaps, leading_bits)
            for of_pass, new in zip(donors, drawn):
                of_pass[:, gaps] = new
            if len(doubtful):
                number, replicate, gap = np.unravel_index(doubtful, drawn.shape)
                gap += gaps.start
                uniform = uniforms.at(replicates, gaps).take(doubtful)
                doubtful_draws.append(_Draws(number, replicate, gap, uniform))
        if doubtful_draws:
            self._settle(_Draws(*map(np.concatenate, zip(*doubtful_draws))), donors, multiplier)

    def _settle(self, draws: _Draws, donors: list[Array], multiplier: Array | None) -> None:
        """Make some draws by the plain search, and put them into each pass's `donors`."""
        found = np.empty(len(draws.gap), np.intp)
        # Without a multiplier, the first replicate's weights are those of all.
        weights_from = draws.replicate * (multiplier is not None)
        for replicate in set(weights_from.tolist()):
            weights, _, _ = self._weights(None if multiplier is None else multiplier[[replicate]])
            own = weights_from == replicate
            classes = self._class_of_gap[draws.gap[own]]
            found[own] = search_donors(self._respondents, weights[0], classes, draws.uniform[own])
        for number, of_pass in enumerate(donors):
            own = draws.pass_number == number
            of_pass[draws.replicate[own], draws.gap[own]] = found[own]

    def _chances(self, multiplier: Array | None) -> DonorChances:
        weights, totals, is_empty = self._weights(multiplier)
        return DonorChances(DonorTable(self._layout, weights, totals), is_empty)

    def _weights(self, multiplier: Array | None) -> tuple[Array, Array, Array]:
        """Return the weights to draw by, their sums by class, and the classes whose Σd* is 0."""
        respondents = self._respondents
        is_checked = False
        if multiplier is None:
            weights = self._fit_weights[None]
        else:
            if multiplier.shape[1] <= _MOST_ROWS_TO_READ * len(respondents):
                # Reading the rows in order also brings them into the cache, for the picking.
                is_checked = multiplier.min() >= 0 and not self._has_negative_base
            weights = multiplier.take(respondents.rows, axis=1, mode="wrap")
            weights *= self._base_weights
        if not is_checked and not weights.min() >= 0:
            weights = np.maximum(weights, 0)
        totals = respondents.sums(weights)
        is_empty = totals == 0
        if is_empty.any():
            weights = np.where(respondents.spread(is_empty), self._fit_weights, weights)
            totals = respondents.sums(weights)
        return weights, totals, is_empty
