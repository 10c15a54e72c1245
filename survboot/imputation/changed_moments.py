"""A quick route to the moments of a linear imputation that is fitted again in a replicate.

A respondent's predictors differ from the full sample's only where they were imputed themselves.
All other respondents give fixed products, which one matrix product sums with the replicates'
weights. Ratios to the same predictor in the same classes share that product. The result is that of
`LinearFit.cross_products`, and a first reader may skip this file.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.cached import cached
from survboot.arrays.partition import Partition
from survboot.arrays.products import Products
from survboot.imputation.method import Values

if TYPE_CHECKING:
    from survboot.imputation.linear import LinearFit

# With more columns, the products would take too much memory.
_MOST_COLUMNS = 4
# With fewer replicates, or more changed rows, the general way is as quick.
_FEWEST_REPLICATES = 2
_LARGEST_SHARE_CHANGED = 0.5
# Fits that share their sums are laid out over the respondents of them all. So they must be few,
# and each must have most of those respondents.
_MOST_FITS = 32
_LEAST_SHARE_OF_ROWS = 0.5


class ChangedMoments:
    """The moments Σ d* x xᵀ and Σ d* x y of some fits of one response each, in any block.

    It is made for one fit, and `take` adds others. A *cell* is an imputation class of any of them.
    """

    def __init__(self, fit: "LinearFit") -> None:
        self._first = fit
        self._respondents = fit.classes.respondents  # Those of all its fits, by cell.
        self._cell_of_class = {fit: np.arange(fit.classes.count)}
        height, width = fit.moments.shape[-2:]
        # The rows and the columns of the moments that are needed.
        if fit.regressors.ratio:
            self._places = [(0, 1), (0, 2)]  # Σ d* x and Σ d* y
        else:
            self._places = [(i, j) for i in range(height) for j in range(i, width)]

    def take(self, fit: "LinearFit") -> bool:
        """Add a fit if it can share the sums, and say whether it can. Call it before any block."""
        if len(self._cell_of_class) >= _MOST_FITS or not _are_like_ratios(self._first, fit):
            return False
        own = fit.classes.respondents
        cell_of_row = np.full(len(fit.classes.is_gap), -1)
        cell_of_row[self._respondents.rows] = self._respondents.cells
        cell_of_class = _matching_cells(own, own.pick(cell_of_row), self._respondents.count)
        if cell_of_class is None:
            return False
        cell_of_row[own.rows] = own.spread(cell_of_class)
        rows = np.flatnonzero(cell_of_row >= 0)
        fewest = min(len(each.classes.respondents) for each in (*self._cell_of_class, fit))
        if fewest < _LEAST_SHARE_OF_ROWS * len(rows):
            return False
        self._respondents = Partition(rows, cell_of_row[rows], int(cell_of_row.max()) + 1)
        self._cell_of_class[fit] = cell_of_class
        return True

    def applies(self, fit: "LinearFit", block: Block, values: Values) -> bool:
        """Say whether the model is small, and its response is the same in every replicate."""
        is_small = len(fit.regressors.at_respondents) <= _MOST_COLUMNS
        has_fixed_response = fit.classes.name not in values
        return is_small and has_fixed_response and block.size >= _FEWEST_REPLICATES

    def of_block(self, fit: "LinearFit", block: Block, values: Values) -> Array | None:
        """Return a fit's moments (replicates, classes, columns, columns + 1), if that is quick.

        Those that `LinearFit.solve` does not read are 0.
        """
        if not self.applies(fit, block, values):
            return None
        is_changed = fit.regressors.changed_rows(values)
        rows = np.flatnonzero(is_changed)
        if len(rows) > _LARGEST_SHARE_CHANGED * len(is_changed):
            return None

        find_sums = partial(self._sums, block, values, is_changed)
        if len(self._cell_of_class) == 1:
            of_all_fits = find_sums()
        else:
            # The key holds the predictors, since another pass over the block gives them others.
            varying = [name for name in fit.regressors.varying if name in values]
            new_values = [values[name].take(rows, axis=-1).tobytes() for name in varying]
            of_all_fits = block.once((self, rows.tobytes(), *new_values), find_sums)
        sums = of_all_fits[:, list(self._cell_of_class).index(fit)]
        if np.isnan(sums).any():  # A respondent of another fit may have lost its predictor.
            return None
        return self._as_moments(sums.take(self._cell_of_class[fit], axis=-1))

    def _as_moments(self, sums: Array) -> Array:
        """Put sums (replicates, products, classes) in their places, and their mirror images."""
        height, width = self._first.moments.shape[-2:]
        moments = np.zeros((len(sums), sums.shape[-1], height, width))
        for place, (i, j) in enumerate(self._places):
            moments[..., i, j] = sums[:, place]
            if j < height:
                moments[..., j, i] = sums[:, place]
        return moments

    def _sums(self, block: Block, values: Values, is_changed: Array) -> Array:
        """Return the sums of all its fits (replicates, fits, products, cells).

        `is_changed` marks the rows whose predictors differ from the full sample's.
        """
        sums = self._sums_of_unchanged(block, is_changed)
        changed = np.flatnonzero(self._respondents.pick(is_changed))
        if len(changed):
            sums += self._sums_of_changed(block, values, changed)
        return sums

    def _sums_of_unchanged(self, block: Block, is_changed: Array) -> Array:
        """Return the `_sums` without the rows that a mask marks."""
        multipliers_at = block.fetch(self._first.classes.multiplier)

        def without_changed(rows: Array) -> Array:
            multipliers = multipliers_at(rows)
            multipliers[is_changed.take(rows)] = 0
            return multipliers

        sums = self._fixed_products.times(block.size, without_changed)[:, 0]
        return np.moveaxis(sums.reshape(*sums.shape[:2], -1, len(self._places)), 0, -1)

    def _sums_of_changed(self, block: Block, values: Values, entries: Array) -> Array:
        """Return the `_sums` over some of the respondents."""
        respondents = self._respondents
        members = Partition(
            respondents.rows[entries], respondents.cells[entries], respondents.count
        )
        multipliers = block.fetch(self._first.classes.multiplier)(members.rows).T.copy()
        x = np.moveaxis(self._first.regressors.matrix_at(members, values), -2, 0)
        sums = []
        for fit in self._cell_of_class:
            base_weights, y = self._weights_and_responses(fit, entries)
            products = self._products(multipliers * base_weights, [*x, y])
            sums.append(members.sums(np.stack(products, axis=1)))
        return np.stack(sums, axis=1)

    @cached
    def _fixed_products(self) -> Products:
        """Return the full sample's products, which are laid out once a replicate needs them."""
        respondents = self._respondents
        x = self._first.regressors.matrix_at(respondents, {})

        def products_at(entries: Array) -> list[Array]:
            products = []
            for fit in self._cell_of_class:
                base_weights, y = self._weights_and_responses(fit, entries)
                products += self._products(base_weights, [*x[:, entries], y])
            return products

        in_order = Partition(respondents.rows, respondents.cells, respondents.count)
        return Products(in_order, products_at)

    def _products(self, weights: Array, variables: list[Array]) -> list[Array]:
        """Return the weighted products of a fit's columns, of which the first is 1, and its y."""
        return [(weights * variables[i] if i else weights) * variables[j] for i, j in self._places]

    def _weights_and_responses(self, fit: "LinearFit", entries: Array) -> tuple[Array, Array]:
        """Return a fit's base weights and y at some respondents. The weight is 0 at another's."""
        own_entries = entries
        if len(self._cell_of_class) > 1:
            own_entries = self._entries_of_fits[fit].take(entries)
        base_weights = fit.classes.base_weights[own_entries] * (own_entries >= 0)
        return base_weights, fit.responses[0].take(own_entries)

    @cached
    def _entries_of_fits(self) -> dict["LinearFit", Array]:
        """Return each respondent's place among each fit's own, or −1 if it is not among them."""
        entries = {}
        for fit in self._cell_of_class:
            own = fit.classes.respondents
            entry_of_row = np.full(len(fit.classes.is_gap), -1, np.int32)
            entry_of_row[own.rows] = np.arange(len(own))
            entries[fit] = self._respondents.pick(entry_of_row)
        return entries


def _are_like_ratios(first: "LinearFit", second: "LinearFit") -> bool:
    """Say whether two fits are ratios to the same values, with weights that move alike."""
    for fit in (first, second):
        if not fit.regressors.ratio or fit.classes.overlapping:
            return False
    if first.classes.multiplier != second.classes.multiplier:
        return False
    return first.regressors.has_predictors_of(second.regressors)


def _matching_cells(respondents: Partition, known_cell: Array, count: int) -> Array | None:
    """Return a cell for each of a fit's classes, or None if those cut across the `count` cells.

    `known_cell` is each respondent's cell, or −1 if it has none yet. New cells count on from there.
    """
    cell_of_class = np.maximum.reduceat(known_cell, respondents.starts)
    if ((known_cell >= 0) & (known_cell != respondents.spread(cell_of_class))).any():
        return None
    is_new = cell_of_class < 0
    cell_of_class[is_new] = count + np.arange(is_new.sum())
    return cell_of_class if len(np.unique(cell_of_class)) == respondents.count else None
