"""What all results that are functions of other results share.

In a replicate, the parts of such a result are computed from the same weights and the same imputed
values. So its variance includes their covariances.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from itertools import chain

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, NoDerivative
from survboot.arrays.partition import Partition
from survboot.chain.full_sample import FullSample
from survboot.chain.step import LinearisationPoint
from survboot.design.domains import Domains
from survboot.errors import Notes
from survboot.estimands.estimand import Estimand
from survboot.statistics.combined import Combined


class Composite(Estimand):
    """An estimand that is computed from the results of its `parts`, and never from rows of data.

    A subclass sets its `request` and `domains`, calls `_set_parts`, and defines `combine`. It
    need not have the attributes that hold data, such as `cells` and `values`.
    """

    def _set_parts(self, parts: Sequence[Estimand], terms: Sequence[str | None]) -> None:
        """Set the parts and the terms, and the attributes that follow from them."""
        self.parts = parts
        self.threshold = None
        self.statistic = Combined(self.request, [part.statistic for part in parts], terms)
        self.size = self._count_result_rows()
        self.imputed = distinct_names([part.imputed for part in parts])
        self.varying = distinct_names([part.varying for part in parts])
        self.uses_imputation = any(part.uses_imputation for part in parts)
        self.moves_with_weights = any(part.moves_with_weights for part in parts)
        self.has_imputed_levels = any(part.has_imputed_levels for part in parts)

    @abstractmethod
    def combine(self, results: Sequence[Array]) -> Array:
        """Return the estimates (…, result rows), given those (…, its result rows) of each part."""

    def evaluate(self, weights: Array, current: Mapping[str, Array]) -> Array:
        """Evaluate each part, and combine their results."""
        return self.combine([part.evaluate(weights, current) for part in self.parts])

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """Return the derivatives of `combine`, by each of the parts."""
        raise NoDerivative(f"{self.key} has no derivative")

    def rebuilt(self, data: FullSample) -> Estimand:
        """Return a copy whose parts are computed from other rows of data."""
        rebuilt = copy(self)
        rebuilt.parts = [part.rebuilt(data) for part in self.parts]
        return rebuilt

    def _in_finer_domains(self, columns: Sequence[str], data: FullSample) -> Estimand:
        """Return the plain estimand of this request, with further columns under `by`."""
        changes = {"by": (*self.request.by, *columns), "baseline": None, "standardise": None}
        request = self.request.model_copy(update=changes)
        return Estimand(request, self.name, self.number, data, Notes())

    def _enclosing_domains(self, finer_domains: Sequence[Mapping[str, str]]) -> Array:
        """Return the position of the domain in which each finer domain lies, given its labels."""

        def levels(labels: Mapping[str, str]) -> tuple[str, ...]:
            return tuple(labels[name] for name in self.request.by)

        positions = {levels(labels): i for i, labels in enumerate(self.domains.labels())}
        return np.array([positions[levels(labels)] for labels in finer_domains])


def distinct_names(lists: Sequence[Sequence[str]]) -> list[str]:
    """Return the names in several lists, each once, in the order in which they first occur."""
    return list(dict.fromkeys(chain.from_iterable(lists)))


class MatchedDomains(Domains):
    """The domains of a formula, a change or an average. Each joins some domains of the parts.

    `places` is (inputs, domains). It gives the position of each input to a domain among the
    domains of all the parts, laid end to end, or −1 where the sample lacks that input.
    """

    def __init__(
        self, labels: list[dict[str, str]], parts: Sequence[Estimand], places: Array
    ) -> None:
        self._domain_labels = labels
        self._parts = parts
        self._places = places
        self.count = len(labels)
        self.varying_columns = []
        for part in parts:
            self.varying_columns += part.domains.varying_columns
        self.varies = bool(self.varying_columns)
        # None of these domains is compared with a baseline.
        self.baseline = {}
        self.compared = self.baseline_domains = np.zeros(0, np.intp)

    def labels(self) -> list[dict[str, str]]:
        """Return each domain's level of each `by` column."""
        return self._domain_labels

    def members(self) -> Partition:
        """Return the rows of each domain, which are the rows of all its inputs."""
        rows_of_input = []
        for part in self._parts:
            members = part.domains.members()
            rows_of_input += np.split(members.rows, members.starts[1:])
        rows_of_domain = []
        for places in self._places.T:
            inputs = [rows_of_input[place] for place in places if place >= 0]
            rows_of_domain.append(np.unique(np.concatenate(inputs)))
        sizes = [len(rows) for rows in rows_of_domain]
        domain_of_entry = np.repeat(np.arange(self.count), sizes)
        return Partition(np.concatenate(rows_of_domain), domain_of_entry, self.count)
