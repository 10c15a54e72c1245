"""What each donor of a hot deck gains for one unit of gap weight, in order of value.

A *source* is a set of donors from which some gaps draw. It is an imputation class, or under a
variant with categories one category of a class. Each source has a table of all its class's donors,
and the gains in a table add up to 0.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.cached import cached
from survboot.arrays.partition import Partition
from survboot.arrays.solve import divide
from survboot.engine.fast.donors.places import Places
from survboot.imputation.refit import Refit, Refitter


class DonorTables:
    """The donors of each source, sorted by value. Sources run by category, and then by class.

    `distinct` holds the variable's values in ascending order, and `rank_of_row` each row's among
    them. `donors` has a cell for each source.
    """

    def __init__(self, refitter: Refitter, completed: Array) -> None:
        """`completed` holds the variable's values by row."""
        self.refitter = refitter
        classes = refitter.classes
        respondents = classes.respondents
        self.distinct, self.rank_of_row = np.unique(np.nan_to_num(completed), return_inverse=True)

        categories = refitter.categories
        rows = np.tile(respondents.rows, categories)
        source = np.add.outer(np.arange(categories) * classes.count, respondents.cells).ravel()
        self.donors = self.sorted_by_value(Partition(rows, source, categories * classes.count))

        respondent = self.donors.entries % len(respondents)
        is_donor = self.donors.ranks >= 0
        shares = classes.fit_weights / respondents.spread(respondents.sums(classes.fit_weights))
        self.base_weights = classes.base_weights[respondent] * is_donor
        self.shares = shares[respondent] * is_donor

    def sorted_by_value(self, cells: Partition) -> Places:
        """Return some cells of rows, in the order of the variable's values."""
        return Places(cells, cells.pick(self.rank_of_row), self.distinct)


class UnitGains:
    """The gains g = d*/Σd* − d/Σd in one block. All its arrays are (replicates × places)."""

    def __init__(self, tables: DonorTables, block: Block, refit: Refit) -> None:
        self._donors = tables.donors
        by_total = divide(1, refit.total_weight, 0).reshape(block.size, -1)
        self.gains = _multipliers(tables, block, refit)
        self.gains *= tables.base_weights
        self.gains *= self._donors.cells.spread(by_total)
        self.gains -= tables.shares

    @cached
    def running_weight(self) -> Array:
        """Σ g over a source's donors up to each."""
        return self._donors.running_sums(self.gains)

    @cached
    def running_amount(self) -> Array:
        """Σ g y over a source's donors up to each."""
        return self._donors.running_sums(self.gains * self._donors.values)


def _multipliers(tables: DonorTables, block: Block, refit: Refit) -> Array:
    """Return what turns the donors' base weights into d* (replicates × places).

    A donor serves only the gaps of its own category, unless its class fell back.
    """
    refitter = tables.refitter
    sources = tables.donors.cells
    in_class = block.multiplier(refitter.classes.multiplier).take(sources.rows, axis=1)
    if refitter.table is None:
        return in_class
    category, its_class = np.divmod(sources.cells, refitter.classes.count)
    is_member = block.categories(refitter.table).take(sources.rows, axis=1) == category
    in_category = block.multiplier(refitter.multiplier_in_category).take(sources.rows, axis=1)
    return np.where(refit.thin.take(its_class, axis=1), in_class, in_category * is_member)
