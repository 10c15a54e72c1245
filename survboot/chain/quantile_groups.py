"""The number of each row's group, by the weighted quantiles of a variable.

With G groups, the cut-offs are the quantiles of the row's domain at 1/G, …, (G − 1)/G, and

    group = 1 + the number of cut-offs that lie strictly below the row's value

So rows with equal values share a group, and a group may be empty. A replicate finds the cut-offs
again, with its own weights and completed values.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, NoDerivative
from survboot.chain.estimating_step import EstimatingStep
from survboot.chain.full_sample import FullSample
from survboot.chain.ranked_rows import RankedRows
from survboot.chain.step import ChainState, LinearisationPoint
from survboot.design.variable import Variable
from survboot.errors import SurvbootError
from survboot.spec.derive import Derivation, QuantileGroups
from survboot.spec.estimate import Estimate

_MOST_CUT_OFFS_CHECKED = 10


class QuantileGroupsStep(EstimatingStep):
    """An entry with `groups`."""

    @staticmethod
    def applies(given: Derivation) -> bool:
        return isinstance(given, QuantileGroups)

    def prepare(self, data: FullSample) -> None:
        (self._variable,) = self.variables
        self._ranked = RankedRows(self.domains.in_full_sample, self._variable.values)
        self._weights = data.weights
        cut_offs = self.domains.in_full_sample.counting.cells.count * len(self.request.at)
        if cut_offs > limits.RESULT_ROWS:
            raise SurvbootError(
                f"{self.key}: this needs {cut_offs:,} cut-offs, and the limit is "
                f"{limits.RESULT_ROWS:,}. Use fewer `groups`, or fewer domains."
            )

    def request_to_check(self) -> Estimate:
        """Return the request for its cut-offs, or of many for those with the most tied values."""
        at = self.request.at
        if len(at) <= _MOST_CUT_OFFS_CHECKED:
            return self.request
        y = self._variable.values
        cut_offs = self.domains.in_full_sample.estimates(self.request, self._weights, [y])
        ascending = np.sort(y[~np.isnan(y)])
        ties = ascending.searchsorted(cut_offs, "right") - ascending.searchsorted(cut_offs, "left")
        most_tied = np.sort(np.argsort(-ties.max(axis=0), kind="stable")[:_MOST_CUT_OFFS_CHECKED])
        return self.request.model_copy(update={"at": tuple(at[place] for place in most_tied)})

    def by_row(self, weights: Array, values: Mapping[str, Array]) -> Array:
        rows = self.domains.in_samples(weights, values)
        if not rows.samples and self._variable.name not in values:
            # Only the weights differ, so the rows keep their order. This gives the same groups.
            return self._ranked.groups(rows.estimates(self.request, weights, [self._ranked.ranks]))

        y = self._variable.in_samples(values).values
        cut_offs = rows.estimates(self.request, weights, [y])
        groups = 1 + count_below(cut_offs, rows.domain, rows.end_to_end(y))
        is_undefined = np.isnan(y) | np.isnan(rows.to_rows(cut_offs[..., 0]))
        return np.where(is_undefined, np.nan, rows.by_sample(groups))

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        raise NoDerivative(
            f"{self.key}: quantile groups have no derivative, since a row jumps from one group to "
            "the next as the cut-offs move"
        )

    def in_full_sample(self, full_sample: ChainState) -> Variable:
        return replace(super().in_full_sample(full_sample), whole=True)

    def rows_lacking_inputs(self, values: Mapping[str, Array]) -> list[tuple[str, Array]]:
        return [(self._variable.name, self._variable.in_samples(values).missing)]


def count_below(cut_offs: Array, domain: Array, y: Array) -> Array:
    """Return how many of its domain's cut-offs lie strictly below each value, as (…, rows).

    `cut_offs` (…, domains, G − 1) are in ascending order, `domain` runs over the rows, and `y` is
    (…, rows). All rows search their cut-offs at once, by halving.
    """
    *samples, domains, per_domain = cut_offs.shape
    # Infinite cut-offs fill each domain's list up to a power of 2.
    length = 2 ** int(per_domain).bit_length()
    lists = np.full((*samples, domains, length), np.inf)
    lists[..., :per_domain] = cut_offs
    starts = np.arange(0, lists.size, length).reshape(*samples, domains).take(domain, axis=-1)

    place = starts.copy()  # That of the first cut-off which is not known to lie below.
    step = length // 2
    while step:
        place += step * (lists.ravel()[step - 1 :].take(place) < y)
        step //= 2
    return place - starts
