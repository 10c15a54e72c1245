"""Which errors of some imputation rules belong to the same unit, and so may be correlated.

A unit is a row, together with its rows in the other waves. A rule with `per` has one error for a
household, say, and that belongs to each of the household's rows.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Sparse, sparse_matrix
from survboot.arrays.partition import renumber_pairs
from survboot.design.sample import Sample
from survboot.variance.second_component.rule_errors import RuleErrors

_FULL = 0.25  # A matrix that stores this share of its places is quicker as a dense one.


class ErrorUnits(NamedTuple):
    """The units of all the rules' entries, which stand rule after rule."""

    group: Array  # Each entry's rule and wave, as one number.
    entries: Array  # With `units`, the pairs of an entry and a unit that it belongs to.
    units: Array
    # Whether the same rows come back in other waves, and no ID says which is which.
    lacks_links: bool

    def by_group(self, by_entry: Array) -> Sparse | Array:
        """Lay the entries' values out as groups × units, in a plain array if fairly full."""
        shape = (int(self.group.max()) + 1, int(self.units.max()) + 1)
        values = by_entry.take(self.entries)
        groups = self.group.take(self.entries)
        size = shape[0] * shape[1]
        if len(values) < _FULL * size:
            return sparse_matrix(values, groups, self.units, shape)
        return np.bincount(groups * shape[1] + self.units, values, size).reshape(shape)

    def pairs(self, at_once: int) -> Iterator[tuple[Array, Array]]:
        """Yield all pairs of entries that share a unit, about so many at once.

        Each entry is paired with itself, and each other pair comes in both orders at one time.
        """
        shape = (len(self.group), int(self.units.max()) + 1)
        belongs = sparse_matrix(np.ones(1), self.entries, self.units, shape)
        of_units = belongs.T.tocsr()
        partners = belongs @ np.diff(of_units.indptr)  # No entry has more than this many.
        stretch = np.cumsum(partners) // at_once
        starts = np.flatnonzero(np.diff(stretch, prepend=-1)).tolist()
        for start, stop in zip(starts, [*starts[1:], len(partners)]):
            shared = (belongs[start:stop] @ of_units).tocoo()
            first = shared.row + start
            second = shared.col
            if len(starts) > 1:
                # A pair comes with the stretch of its earlier entry.
                is_later = second >= stop
                is_inside = (second >= start) & ~is_later
                first, second = (
                    np.concatenate([one[is_inside], one[is_later], other[is_later]])
                    for one, other in ((first, second), (second, first))
                )
            yield first, second


def error_units(rules: Sequence[RuleErrors], sample: Sample) -> ErrorUnits:
    """Find the units of the rules' entries."""
    sizes = [len(each.rows) for each in rules]
    wave = np.concatenate([each.wave for each in rules])
    rule_number = np.repeat(np.arange(len(rules)), sizes)
    group, _ = renumber_pairs(rule_number, len(rules), wave, int(wave.max()) + 1)

    of_rules = [_rows_of_entries(each) for each in rules]
    starts = np.cumsum([0, *sizes])
    entries = np.concatenate([own + start for (own, _), start in zip(of_rules, starts)])
    rows = np.concatenate([its_rows for _, its_rows in of_rules])
    linked = sample.waves.linked_unit if sample.waves else None
    if linked is None:  # Without IDs, each wave is a sample of other units.
        return ErrorUnits(group, entries, rows, lacks_links=False)

    # The innermost ID serves if it never stands for two entries of one rule in one wave.
    unit_count = int(linked.max()) + 1
    places = np.unique(entries * unit_count + linked[rows])
    linked_entries, units = np.divmod(places, unit_count)
    if len(np.unique(group[linked_entries] * unit_count + units)) == len(places):
        return ErrorUnits(group, linked_entries, units, lacks_links=False)
    return ErrorUnits(group, entries, rows, lacks_links=True)


def _rows_of_entries(errors: RuleErrors) -> tuple[Array, Array]:
    """Return the pairs of an entry of one rule and a row, in the whole sample, that it is about."""
    entries = np.arange(len(errors.rows))
    response = errors.rule.step.imputed.response
    if response.units is None:
        return entries, errors.rows
    unit_of_row = response.units.of_row
    entry_of_unit = np.full(response.units.count, -1)
    entry_of_unit[unit_of_row[errors.own_rows]] = entries
    own_rows = np.flatnonzero(entry_of_unit[unit_of_row] >= 0)
    return entry_of_unit[unit_of_row[own_rows]], errors.rule.among_all_rows(own_rows)
