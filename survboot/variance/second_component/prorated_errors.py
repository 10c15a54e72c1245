"""The covariances of the errors in the parts of one `prorate`.

A row's parts err together: where one is above its fitted value, another is below. How closely
depends on the row's size, and prorating leaves only a difference of those errors. So one
correlation for all rows does not serve. For the rules a and b of any parts, row i takes

    σ̂ₐᵢ σ̂_bᵢ rₐ_b = the mean of eₐe_b / √(vₐv_b)

over the 10 rows that are nearest in the total, and whose parts are all observed. They come from the
row's own imputation classes, or from its whole wave if the classes have under 5. Where the wave
has none, nothing tells how the parts err together, and the covariance is NaN.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import renumber_pairs
from survboot.chain.prorating import Prorating
from survboot.variance.second_component.nearest_means import NearestRespondents
from survboot.variance.second_component.new_parts import has_all_parts
from survboot.variance.second_component.rule_errors import RuleErrors

_LEAST_IN_CLASS = 5


class LocalCovariances(NamedTuple):
    """Some pairs of errors in the same row, by their places among the entries of all rules."""

    first: Array
    second: Array
    covariance: Array


def covariances_of_parts(
    prorating: Prorating, rules: Sequence[RuleErrors], starts: Array
) -> Iterator[LocalCovariances]:
    """Yield the covariances of each two of some rules that fill its parts.

    `starts` holds the place of each rule's first entry among all.
    """
    of_parts = [n for n, each in enumerate(rules) if each.rule.step.name in prorating.given.parts]
    if not of_parts:
        return
    is_complete = has_all_parts(prorating)
    waves = {n: set(np.unique(rules[n].wave).tolist()) for n in of_parts}
    for a, b in combinations_with_replacement(of_parts, 2):
        if waves[a].isdisjoint(waves[b]):
            continue
        local = _of_two_rules(rules[a], rules[b], prorating.total.values, is_complete)
        yield LocalCovariances(local.first + starts[a], local.second + starts[b], local.covariance)


def _of_two_rules(
    a: RuleErrors, b: RuleErrors, total: Array, is_complete: Array
) -> LocalCovariances:
    entry_of_row = np.full(len(total), -1)
    entry_of_row[b.rows] = np.arange(len(b.rows))
    in_a = np.flatnonzero((entry_of_row[a.rows] >= 0) & ~np.isnan(total[a.rows]))
    rows = a.rows[in_a]
    in_b = entry_of_row[rows]
    if len(rows) == 0:
        return LocalCovariances(in_a, in_b, np.zeros(0))

    products = a.residual[in_a] * b.residual[in_b]
    is_donor = is_complete[rows] & ~np.isnan(products)
    wave = a.wave[in_a]
    classes = _crossed(_crossed(wave, a.imputation_class[in_a]), b.imputation_class[in_b])
    means = np.full(len(rows), np.nan)
    for cells, least in ((classes, _LEAST_IN_CLASS), (wave, 1)):
        counts = np.bincount(cells, is_donor)
        waiting = np.flatnonzero(np.isnan(means) & (counts[cells] >= least))
        if len(waiting):
            nearest = NearestRespondents(cells[is_donor], total[rows[is_donor]], len(counts))
            means[waiting] = nearest.means(products[is_donor], cells[waiting], total[rows[waiting]])

    return LocalCovariances(in_a, in_b, means * a.root_scale[in_a] * b.root_scale[in_b])


def _crossed(first: Array, second: Array) -> Array:
    return renumber_pairs(first, int(first.max()) + 1, second, int(second.max()) + 1)[0]
