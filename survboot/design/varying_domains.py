"""Domains that rest on imputed or derived columns, and so differ between completed samples.

An entry's fixed cell and its levels of the varying `by` columns make one whole number, its *key*.
The domains are the keys that occur in the full sample. In another completed sample, an entry with
any other key lies in no domain.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.design.coding import Coded
from survboot.design.variable import Variable

NO_DOMAIN = -1
_WIDEST_TABLE_OF_LEVELS = 10_000


class Moves(NamedTuple):
    """Some entries of some samples, with their domains there. All others keep the full sample's."""

    sample: Array
    entry: Array
    domain: Array


class VaryingDomains:
    """Finds each entry's domain in any completed sample.

    The constructor takes the fixed `cells` with their levels of the observed columns, the names of
    all the `by` columns, the variables that vary, and the entries (…, entries) that are `inside`
    the `where` in the full sample.

    Attributes:
        count: The number of domains.
        levels: Each domain's level of each `by` column.
    """

    def __init__(
        self,
        cells: Partition,
        cell_levels: Mapping[str, Coded],
        by: Sequence[str],
        moving: Mapping[str, Variable],
        inside: Array,
        design_key: str,
    ) -> None:
        self._cells = cells
        self._inside = inside
        self._variables = [moving[name] for name in by if name in moving]
        self._level_values: list[Array] = []
        level_labels = []
        for variable in self._variables:
            values, labels = variable.levels(cells.rows)
            self._level_values.append(values)
            level_labels.append(labels)
        key_shape = (cells.count, *(len(values) for values in self._level_values))
        possible_keys = math.prod(key_shape)
        limits.check_result_rows(possible_keys, design_key)

        keys = self._occurring_keys(inside)
        cell, *codes = np.unravel_index(keys, key_shape)
        levels = {name: coded.take(cell) for name, coded in cell_levels.items()}
        for variable, code, labels in zip(self._variables, codes, level_labels):
            levels[variable.name] = Coded(code, np.array(labels))

        self.count = len(keys)
        order = _result_order([levels[name] for name in by], self.count)
        self.levels = {name: coded.take(order) for name, coded in levels.items()}
        # The key −1 finds one entry more at the end, and so has no domain.
        self._domain_of_key = np.full(possible_keys + 1, NO_DOMAIN)
        self._domain_of_key[keys[order]] = np.arange(self.count)

    def of_entries(self, values: Mapping[str, Array], inside: Array) -> Array:
        """Return each entry's domain (…, entries) in the completed samples of `values`.

        `inside` says which entries meet the `where` in those samples.
        """
        return self._domain_of_key.take(self._keys(values, inside))

    def moves(self, values: Mapping[str, Array], inside: Array) -> Moves | None:
        """Do what `of_entries` does, for the entries alone that differ from the full sample's.

        The result is None if one of them has lost its level.
        """
        before = [self._cells.pick(variable.values) for variable in self._variables]
        after = [self._cells.pick(each.in_samples(values).values) for each in self._variables]
        differs = inside != self._inside
        for old, new in zip(before, after):
            differs = differs | (old != new)
        sample, entry = np.divmod(np.flatnonzero(differs), len(self._cells))

        at_moves = [np.broadcast_to(each, differs.shape)[sample, entry] for each in after]
        for old, new in zip(before, at_moves):
            if (np.isnan(new) & ~np.isnan(old[entry])).any():
                return None
        is_inside = np.broadcast_to(inside, differs.shape)[sample, entry]
        keys = self._keys_of(self._cells.cells[entry], at_moves, is_inside)
        return Moves(sample, entry, self._domain_of_key.take(keys))

    def _occurring_keys(self, inside: Array) -> Array:
        """Return the distinct keys of the full sample, in order."""
        # Adding 1 moves the key −1 to the first bin, which is then dropped.
        counts = np.bincount(self._keys({}, inside).ravel() + 1)[1:]
        return np.flatnonzero(counts)

    def _keys(self, values: Mapping[str, Array], inside: Array) -> Array:
        """Return each entry's key, or −1 if it is outside the `where` or has a new level."""
        by_entry = [self._cells.pick(each.in_samples(values).values) for each in self._variables]
        return self._keys_of(self._cells.cells, by_entry, inside)

    def _keys_of(self, cell: Array, variables: Sequence[Array], inside: Array) -> Array:
        keys = cell
        for values, levels in zip(variables, self._level_values):
            # A value that is no level gets some level's code, and is then found to differ from it.
            code = _codes_among(levels, values)
            keys = keys * len(levels) + code
            inside = inside & (levels.take(code) == values)
        return np.where(inside, keys, -1)


def _codes_among(levels: Array, values: Array) -> Array:
    """Return each value's place among the levels, and any place for a value that is none."""
    are_small_whole_numbers = (levels % 1 == 0) & (levels >= 0) & (levels < _WIDEST_TABLE_OF_LEVELS)
    if len(levels) and are_small_whole_numbers.all():
        # A table is several times quicker than a search.
        table = np.zeros(int(levels.max()) + 1, np.intp)
        table[levels.astype(np.intp)] = np.arange(len(levels))
        with np.errstate(invalid="ignore"):
            return table.take(values.astype(np.intp), mode="clip")
    ascending = np.argsort(levels)
    return ascending.take(np.searchsorted(levels[ascending], values), mode="clip")


def _result_order(levels: Sequence[Coded], count: int) -> Array:
    """Return the order of `count` domains by their levels, with the first column slowest."""
    if not levels:
        return np.arange(count)
    # np.lexsort sorts by its last key first.
    return np.lexsort([coded.codes for coded in reversed(levels)])
