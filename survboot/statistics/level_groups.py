"""The groups of rows to which a model gives a mean of their own.

A *group* is a level of a predictor, a cell of an interaction, or the whole domain. If its outcomes
all agree, the logistic likelihood rises as its log-odds go to infinity, and in the limit its rows
add nothing to the score. So the other coefficients are those of a fit without these rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.design.predictors import Term

# Outcomes agree if the other outcome has at most this share of the weight. It is not 0, since
# adjusted imputed values differ from 0 and 1 by rounding.
_NEGLIGIBLE = 1e-10


class GroupLevel(NamedTuple):
    """One level of a predictor. A numeric predictor of 0 and 1 counts as having two."""

    variable: str
    label: str | None  # None for the reference level of a categorical predictor
    has_column: bool


Group = tuple[GroupLevel, ...]


class LevelGroups:
    """A model's `groups`. Each comes after those that it lies in, so the whole domain is first."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self._terms_of: dict[str, list[Term]] = {}
        for term in terms:
            if len(term.parts) == 1:
                self._terms_of.setdefault(term.variables[0], []).append(term)

        crossed = {frozenset(term.variables): term.variables for term in terms}
        self.groups: list[Group] = [()]
        for names in sorted(crossed.values(), key=len):
            if not all(name in self._terms_of for name in names):
                continue
            # A cell at a reference level has its own mean only if the lower terms are all there.
            lower = (part for size in range(1, len(names)) for part in combinations(names, size))
            has_lower_terms = all(frozenset(part) in crossed for part in lower)
            for group in product(*map(self._levels, names)):
                if has_lower_terms or all(level.has_column for level in group):
                    self.groups.append(group)

    def _levels(self, name: str) -> list[GroupLevel]:
        """Return a predictor's levels: the reference, and then one for each of its terms."""
        terms = self._terms_of[name]
        if not terms[0].has_level:
            return [GroupLevel(name, "0", False), GroupLevel(name, "1", True)]
        labels = [term.label.removeprefix(f"{name}=") for term in terms]
        return [GroupLevel(name, None, False), *(GroupLevel(name, each, True) for each in labels)]

    def _members(
        self, cells: Partition, values: Mapping[str, Array]
    ) -> Iterator[tuple[int, Array, Array]]:
        """Yield each group's position, its entries (…, entries), and the cells where it exists.

        The groups of a numeric predictor exist only in cells where it holds just 0 and 1.
        """
        everywhere = np.ones(cells.count, bool)
        at_level: dict[GroupLevel, Array] = {}
        exists: dict[str, Array] = {}
        for name, terms in self._terms_of.items():
            if terms[0].has_level:
                marks = [term.column(values) for term in terms]
                marks.insert(0, ~np.any(marks, axis=0))
                exists[name] = everywhere
            else:
                marks = [values[name] == 0, values[name] == 1]
                exists[name] = cells.sums(marks[0] | marks[1]) == cells.sizes
            at_level.update(zip(self._levels(name), marks))

        for position, group in enumerate(self.groups):
            in_cells = everywhere
            for level in group:
                in_cells = in_cells & exists[level.variable]
            if not in_cells.any():
                continue
            members = np.ones(len(cells), bool)
            for level in group:
                members = members & at_level[level]
            yield position, members, in_cells

    def lacking(self, cells: Partition, weights: Array, values: Mapping[str, Array]) -> Array:
        """Mark the groups (…, cells, groups) in which no entry has weight."""
        marks = self._no_marks(cells, weights, *values.values())
        for position, members, in_cells in self._members(cells, values):
            marks[..., position] = in_cells & (cells.sums(members & (weights != 0)) == 0)
        return marks

    def without_agreeing(
        self, cells: Partition, weights: Array, outcome: Array, values: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        """Take the weight from the groups whose outcomes all agree.

        The result holds the new weights (…, entries), and marks those groups (…, cells, groups).
        Taking out one group can leave another with outcomes that agree, which then goes too.
        """
        agree = self._no_marks(cells, weights, outcome, *values.values())
        while True:
            of_ones = np.abs(weights) * outcome
            of_zeros = np.abs(weights) - of_ones
            leaves = np.zeros(1, bool)
            for position, members, in_cells in self._members(cells, values):
                ones, zeros = _sums_of_members(cells, members, of_ones, of_zeros)
                total = ones + zeros
                agrees = in_cells & (total > 0) & (np.minimum(ones, zeros) <= _NEGLIGIBLE * total)
                if agrees.any():
                    agree[..., position] |= agrees
                    leaves = leaves | (members & cells.spread(agrees))
            if not leaves.any():
                return weights, agree
            weights = np.where(leaves, 0, weights)

    def _no_marks(self, cells: Partition, *by_entry: Array) -> Array:
        leading_shape = np.broadcast_shapes(*(each.shape[:-1] for each in by_entry))
        return np.zeros((*leading_shape, cells.count, len(self.groups)), bool)


def _sums_of_members(cells: Partition, members: Array, *amounts: Array) -> list[Array]:
    """Add up each of some amounts (…, entries) over the marked entries of each cell."""
    if members.ndim > 1 or cells.count == 1:
        indicator = members.astype(float)
        return [cells.dot(indicator, each) for each in amounts]
    # With many levels, it is quicker to pick a level's few entries than to multiply them all.
    entries = np.flatnonzero(members)
    of_members = Partition(entries, cells.cells[entries], cells.count)
    return [of_members.sums(of_members.pick(each)) for each in amounts]
