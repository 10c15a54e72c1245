"""Direct standardisation: a mean or a proportion at given shares of, say, the age groups."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, sparse_matrix
from survboot.arrays.partition import Partition
from survboot.chain.full_sample import FullSample
from survboot.chain.step import LinearisationPoint
from survboot.design.coding import match_level
from survboot.errors import Notes, SurvbootError, quoted
from survboot.estimands.composite import Composite
from survboot.estimands.derivatives import with_comparisons
from survboot.spec.estimate import Estimate

# For each column under `standardise`, the share of each of its levels in the standard population.
_Standard = Mapping[str, Mapping[str, float]]


class Standardised(Composite):
    """The estimate Σ sₖθₖ in each domain.

    The columns under `standardise` cut a domain into cells. θₖ is the estimate in cell k, and sₖ
    is that cell's share of the standard population. The shares are scaled to add up to 1. With
    several columns, a cell's share is the product of its levels' shares. The result is undefined
    in a domain where a cell with a positive share is empty.
    """

    def __init__(
        self, request: Estimate, name: str, number: int, data: FullSample, notes: Notes
    ) -> None:
        super().__init__(request, name, number, data, notes)
        typed_standard = request.standardise or {}
        by_cell = self._in_finer_domains(list(typed_standard), data)
        cells = by_cell.domains.labels()
        standard = self._match_levels(typed_standard, cells)

        shares = np.array([_share_of_cell(cell, standard) for cell in cells])
        self._has_no_share = shares == 0
        self._shares = shares / _sum_of_shares(standard)

        domain_of_cell = self._enclosing_domains(cells)
        self._cells_by_domain = Partition(np.arange(len(cells)), domain_of_cell, self.domains.count)
        cells_found = np.bincount(domain_of_cell[shares != 0], minlength=self.domains.count)
        self._lacks_a_cell = cells_found < _count_cells_with_a_share(standard)

        self._set_parts([by_cell], by_cell.statistic.terms)
        self.statistic.shares = by_cell.statistic.shares

    def _match_levels(self, typed: _Standard, cells: Sequence[Mapping[str, str]]) -> _Standard:
        """Return the standard with its levels spelt as in the data. Each level needs a share."""
        standard = {}
        for column, typed_shares in typed.items():
            levels = list(dict.fromkeys(cell[column] for cell in cells))
            shares = {match_level(level, levels): share for level, share in typed_shares.items()}
            without_share = [level for level in levels if level not in shares]
            if without_share:
                raise SurvbootError(
                    f"{self.key}.standardise: `{column}` has no share for {quoted(without_share)}. "
                    "Give each level one, or leave its rows out with `where`."
                )
            standard[column] = shares
        return standard

    def combine(self, results: Sequence[Array]) -> Array:
        """Return Σ sₖθₖ (…, result rows), given the estimates of the cells."""
        estimates = results[0].reshape(*results[0].shape[:-1], len(self._shares), -1)
        estimates = estimates.swapaxes(-1, -2)  # (…, terms, cells)
        # A cell without a share adds nothing, even if its estimate is undefined.
        weighted = np.where(self._has_no_share, 0, estimates * self._shares)
        sums = self._cells_by_domain.sums(self._cells_by_domain.pick(weighted))
        sums = np.where(self._lacks_a_cell, np.nan, sums)
        return self.to_rows(sums.swapaxes(-1, -2))

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """The derivative of Σ sₖθₖ by θₖ is the share sₖ."""
        (by_cell,) = self.parts
        terms = len(self.statistic.terms)
        cell = self._cells_by_domain.rows[:, None]
        domain = self._cells_by_domain.cells[:, None]
        shares = np.where(self._lacks_a_cell[domain], np.nan, self._shares[cell])
        rows = domain * terms + np.arange(terms)
        rows_of_cells = cell * terms + np.arange(terms)
        shape = (self.domains.count * terms, by_cell.size)
        matrix = sparse_matrix(shares, rows, rows_of_cells, shape)
        return with_comparisons(self, {by_cell: matrix}, point.block.weights[0])


def _share_of_cell(cell: Mapping[str, str], standard: _Standard) -> float:
    return math.prod(shares[cell[column]] for column, shares in standard.items())


def _sum_of_shares(standard: _Standard) -> float:
    """Return the sum of the shares of all cells, whether or not the sample has them."""
    return math.prod(sum(shares.values()) for shares in standard.values())


def _count_cells_with_a_share(standard: _Standard) -> int:
    count = 1
    for shares in standard.values():
        count *= sum(share > 0 for share in shares.values())
    return count
