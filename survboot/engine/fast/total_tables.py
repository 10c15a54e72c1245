"""Tables of totals, which several estimands share.

A publication asks for many variables in the same domains, and for the margins of those domains. One
*table* holds all that is totalled in one set of cells, so that one matrix product gives it. A
margin has no table of its own, since its totals are sums of a finer table's cells.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.estimands.estimand import Estimand
from survboot.statistics.totals import Count, Mean, Total

# The sums of a table's columns are in memory together, so further ones go into another table.
_MOST_COLUMNS = 32
# What stands for the column of ones, which is the denominator of means and of proportions.
ONES = ("",)


class TotalsTable:
    """The columns that are totalled in some cells. `keys` says what each column holds."""

    def __init__(self, estimand: Estimand) -> None:
        self.cells = estimand.cells
        self.design_weights = estimand.design_weights
        self.keys: dict[Hashable, int] = {}
        self._request = estimand.request
        # The estimands that bring the columns, each with the places of the new ones among its own.
        self._sources: list[tuple[Estimand, list[int]]] = []

    def add(self, estimand: Estimand, keys: Sequence[Hashable]) -> None:
        """Take those of an estimand's columns that the table lacks. It must have the same cells."""
        places = []
        for place, key in enumerate(keys):
            if key not in self.keys:
                self.keys[key] = len(self.keys)
                places.append(place)
        if places:
            self._sources.append((estimand, places))

    def has_room_for(self, keys: Sequence[Hashable]) -> bool:
        """Say whether it can take some more columns."""
        new_keys = set(keys) - self.keys.keys()
        return not new_keys or len(self.keys) + len(new_keys) <= _MOST_COLUMNS

    def may_refine(self, estimand: Estimand) -> bool:
        """Say whether it has all of an estimand's `by` columns, and as many rows."""
        is_finer = set(estimand.request.by) <= set(self._request.by)
        return is_finer and len(estimand.cells) == len(self.cells)

    def features(self, entries: Array) -> list[Array]:
        """Return the full sample's columns at some entries, times their design weights."""
        weights = self.design_weights[self.cells.rows[entries]]
        features = []
        for estimand, places in self._sources:
            assert isinstance(estimand.statistic, Total)
            columns = estimand.statistic.columns([values[entries] for values in estimand.values])
            features += [columns[place] * weights for place in places]
        return features


class PlaceInTable(NamedTuple):
    """Where the totals of one estimand are found."""

    table: TotalsTable
    columns: Array  # The table's number for each of the statistic's own columns.
    margin: Partition | None  # The table's cells by domain, or None if they are the domains.

    def totals(self, of_table: Array) -> Array:
        """Return a new array (replicates, domains, columns), from (replicates, columns, cells)."""
        totals = of_table.take(self.columns, axis=1)
        if self.margin is not None:
            totals = self.margin.sums(self.margin.pick(totals))
        return totals.swapaxes(1, 2)


def places_in_tables(estimands: Iterable[Estimand]) -> dict[Estimand, PlaceInTable]:
    """Gather some functions of totals, whose domains are fixed, into few tables."""
    tables = _Tables()
    finest_first = sorted(dict.fromkeys(estimands), key=lambda estimand: -estimand.cells.count)
    return {estimand: tables.place(estimand) for estimand in finest_first}


class _Tables:
    """The tables so far."""

    def __init__(self) -> None:
        self._by_cells: dict[Partition, list[TotalsTable]] = {}
        self._by_key: dict[Hashable, list[TotalsTable]] = {}
        self._margins: dict[tuple[Partition, Partition], Partition | None] = {}
        self._versions: dict[str, list[Array]] = {}

    def place(self, estimand: Estimand) -> PlaceInTable:
        """Find a table that has all of an estimand's totals, or else add them to one."""
        keys = self._keys_of_columns(estimand)
        for table in self._by_key.get(keys[0], []):
            if not table.may_refine(estimand) or any(key not in table.keys for key in keys):
                continue
            if table.cells is estimand.cells:
                return _place(table, keys, None)
            margin = self._margin(table.cells, estimand.cells)
            if margin is not None:
                return _place(table, keys, margin)

        same_cells = self._by_cells.setdefault(estimand.cells, [])
        if not same_cells or not same_cells[-1].has_room_for(keys):
            same_cells.append(TotalsTable(estimand))
        table = same_cells[-1]
        for key in set(keys) - table.keys.keys():
            self._by_key.setdefault(key, []).append(table)
        table.add(estimand, keys)
        return _place(table, keys, None)

    def _keys_of_columns(self, estimand: Estimand) -> list[Hashable]:
        """Return a key for each of the statistic's `columns`. Equal keys mean equal columns."""
        statistic = estimand.statistic
        keys: list[Hashable] = [
            VariableKey(name, self._version(name, values))
            for name, values in zip(estimand.names, estimand.completed)
        ]
        if isinstance(statistic, Count):
            levels = statistic.levels.tolist()
            is_between = tuple(levels) if statistic.fractional else ()
            keys = [(keys[0], level, is_between) for level in levels]
        if isinstance(statistic, Mean):
            keys.append(ONES)
        return keys

    def _version(self, name: str, values: Array) -> int:
        """Tell apart the values that go by one name, such as a column's numbers and its codes."""
        versions = self._versions.setdefault(name, [])
        for number, known in enumerate(versions):
            if known is values or np.array_equal(known, values, equal_nan=True):
                return number
        versions.append(values)
        return len(versions) - 1

    def _margin(self, fine: Partition, coarse: Partition) -> Partition | None:
        if (fine, coarse) not in self._margins:
            self._margins[fine, coarse] = _cells_by_domain(fine, coarse)
        return self._margins[fine, coarse]


class VariableKey(NamedTuple):
    """The key of a column that holds a variable as it is."""

    name: str
    version: int


def _place(table: TotalsTable, keys: Sequence[Hashable], margin: Partition | None) -> PlaceInTable:
    return PlaceInTable(table, np.array([table.keys[key] for key in keys]), margin)


def _cells_by_domain(cells: Partition, domains: Partition) -> Partition | None:
    """Return the cells of each domain, or None unless the domains consist of whole cells.

    Both have the same number of entries.
    """
    if not cells.sizes.all():
        return None
    domain_of_row = np.full(max(cells.rows.max(), domains.rows.max()) + 1, -1)
    domain_of_row[domains.rows] = domains.cells
    domain_of_entry = domain_of_row.take(cells.rows)
    domain_of_cell = domain_of_entry[cells.starts]
    if (domain_of_cell < 0).any() or (cells.spread(domain_of_cell) != domain_of_entry).any():
        return None
    return Partition(np.arange(cells.count), domain_of_cell, domains.count)
