"""A quick route to the moments of a linear imputation that is fitted again in a replicate.

A respondent's predictors differ from the full sample's only where they were imputed themselves.
All other respondents give fixed products, which one matrix product sums with the replicates'
weights. The result is that of `LinearFit.cross_products`, and a first reader may skip this file.
"""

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
# With fewer replicates, or more changed respondents, the general way is as quick.
_FEWEST_REPLICATES = 2
_LARGEST_SHARE_CHANGED = 0.5


class ChangedMoments:
    """The moments Σ d* x xᵀ and Σ d* x y of a fit of one response, in any block of replicates."""

    def __init__(self, fit: "LinearFit") -> None:
        self._fit = fit
        height, width = fit.moments.shape[-2:]
        # The rows and the columns of the moments that are needed.
        if fit.regressors.ratio:
            self._places = [(0, 1), (0, 2)]  # Σ d* x and Σ d* y
        else:
            self._places = [(i, j) for i in range(height) for j in range(i, width)]

    def applies(self, block: Block, values: Values) -> bool:
        """Say whether the model is small, and its response is the same in every replicate."""
        is_small = len(self._fit.regressors.at_respondents) <= _MOST_COLUMNS
        has_fixed_response = self._fit.classes.name not in values
        return is_small and has_fixed_response and block.size >= _FEWEST_REPLICATES

    def of_block(self, block: Block, values: Values) -> Array | None:
        """Return the moments (replicates, classes, columns, columns + 1), or None if not quick.

        Those that `LinearFit.solve` does not read are 0.
        """
        if not self.applies(block, values):
            return None
        classes = self._fit.classes
        is_changed = self._fit.regressors.changed_rows(values)
        changed = np.flatnonzero(classes.respondents.pick(is_changed))
        if len(changed) > _LARGEST_SHARE_CHANGED * len(classes.respondents):
            return None

        sums = self._sums_of_unchanged(block, is_changed)
        if len(changed):
            sums += self._sums_of_changed(block, values, changed)
        height, width = self._fit.moments.shape[-2:]
        moments = np.zeros((block.size, classes.count, height, width))
        for place, (i, j) in enumerate(self._places):
            moments[..., i, j] = sums[..., place]
            if j < height:
                moments[..., j, i] = sums[..., place]
        return moments

    def _sums_of_unchanged(self, block: Block, is_changed: Array) -> Array:
        """Return the sums (replicates, classes, products), less the rows that a mask marks."""
        multipliers_at = block.fetch(self._fit.classes.multiplier)

        def without_changed(rows: Array) -> Array:
            multipliers = multipliers_at(rows)
            multipliers[is_changed.take(rows)] = 0
            return multipliers

        return self._fixed_products.times(block.size, without_changed)[:, 0].swapaxes(0, 1)

    def _sums_of_changed(self, block: Block, values: Values, entries: Array) -> Array:
        """Return the sums (replicates, classes, products) over some entries of the respondents."""
        fit = self._fit
        classes = fit.classes
        respondents = classes.respondents
        members = Partition(respondents.rows[entries], respondents.cells[entries], classes.count)
        weights = block.fetch(classes.multiplier)(members.rows).T * classes.base_weights[entries]
        x = np.moveaxis(fit.regressors.matrix_at(members, values), -2, 0)
        variables = [*x, fit.responses[0, entries]]
        products = np.empty((block.size, len(self._places), len(entries)))
        for place, (i, j) in enumerate(self._places):
            weighted = weights * variables[i] if i else weights  # The first column is 1.
            np.multiply(weighted, variables[j], out=products[:, place])
        return members.sums(products).swapaxes(1, 2)

    @cached
    def _fixed_products(self) -> Products:
        """Return the full sample's products, which are laid out once a replicate needs them."""
        fit = self._fit
        respondents = fit.classes.respondents

        def products(entries: Array) -> list[Array]:
            weights = fit.classes.base_weights[entries]
            variables = [
                each.take(entries) for each in (*fit.regressors.at_respondents, *fit.responses)
            ]
            return [weights * variables[i] * variables[j] for i, j in self._places]

        in_order = Partition(respondents.rows, respondents.cells, respondents.count)
        return Products(in_order, products)
