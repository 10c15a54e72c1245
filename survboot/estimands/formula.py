"""A formula on named estimates, such as `exports / turnover`, and the matching of their domains.

The estimates need not have the same `by` columns. One by region and sex, divided by one by region
alone, gives a result for each region and sex.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, Sparse, sparse_matrix
from survboot.chain.step import LinearisationPoint
from survboot.errors import SurvbootError
from survboot.estimands.composite import Composite, MatchedDomains, distinct_names
from survboot.estimands.estimand import Estimand
from survboot.spec.estimate import Estimate
from survboot.spec.formula import evaluate, names_in, slopes_of_formula

# A domain as its pairs of a column and a level, so that the order of `by` does not matter.
_DomainKey = frozenset[tuple[str, str]]


class _NamedEstimate(NamedTuple):
    """The domains of one name in a formula, with its margins.

    `by` holds the columns of its full table, and `tables` those of that table and of each margin.
    `rows` gives the position of each domain among the rows of all the formula's parts.
    """

    by: list[str]
    tables: list[set[str]]
    rows: dict[_DomainKey, int]

    def has_table_for(self, domain: Mapping[str, str]) -> bool:
        """Return whether it has the table or the margin that a domain of the formula needs."""
        return set(domain) & set(self.by) in self.tables

    def row_for(self, domain: Mapping[str, str]) -> int:
        """Return its row for a domain of the formula, or −1 if the sample lacks that row."""
        key = frozenset((column, level) for column, level in domain.items() if column in self.by)
        return self.rows.get(key, -1)


class FormulaEstimand(Composite):
    """The value of a formula in each domain.

    `named` holds the estimands of each named request above it: the full table, then its margins.
    """

    def __init__(self, request: Estimate, number: int, named: Mapping[str, list[Estimand]]) -> None:
        self.request = request
        self.name = str(request.name)
        self.number = number
        self.key = f"estimates[{number}]"
        self.is_share = False
        self._formula = str(request.formula)

        parts: list[Estimand] = []
        inputs: dict[str, _NamedEstimate] = {}
        for name in names_in(self._formula):
            self._require_one_row_per_domain(name, named[name])
            first_row = sum(part.size for part in parts)
            inputs[name] = _index_domains(named[name], first_row)
            parts += named[name]

        domains = self._choose_domains(inputs)
        rows_by_name = []
        for estimate in inputs.values():
            rows_by_name.append([estimate.row_for(domain) for domain in domains])
        self._input_rows = np.array(rows_by_name)  # (names, domains)
        self.domains = MatchedDomains(domains, parts, self._input_rows)
        self.names = distinct_names([part.names for part in parts])
        self._set_parts(parts, terms=(None,))

    def _require_one_row_per_domain(self, name: str, estimands: Sequence[Estimand]) -> None:
        for part in estimands:
            if part.size != part.domains.count or len(part.request.of) > 1 or part.is_test:
                raise SurvbootError(
                    f"{self.key}.formula: `{name}` must give one estimate for each domain. "
                    "Give it one variable and no `baseline`; for one level, use `where` with "
                    "`count`, or the mean of a derived 0/1 variable."
                )

    def _choose_domains(self, inputs: Mapping[str, _NamedEstimate]) -> list[dict[str, str]]:
        """Return the labels of the formula's domains, with the margins last.

        They are the domains of the estimates with the most `by` columns. A margin is kept if
        every estimate can match it.
        """
        all_columns = max((estimate.by for estimate in inputs.values()), key=len)
        for name, estimate in inputs.items():
            if not set(estimate.by) <= set(all_columns):
                raise SurvbootError(
                    f"{self.key}.formula: the domains of `{name}` match no others. One "
                    "estimate must have all the `by` columns of the rest."
                )
        candidates: list[_DomainKey] = []
        for estimate in inputs.values():
            if len(estimate.by) == len(all_columns):
                candidates.extend(estimate.rows)
        domains = []
        for key in dict.fromkeys(candidates):
            levels = dict(key)
            if all(estimate.has_table_for(levels) for estimate in inputs.values()):
                domains.append({name: levels[name] for name in all_columns if name in levels})
        return sorted(domains, key=len, reverse=True)

    def combine(self, results: Sequence[Array]) -> Array:
        """Return the formula's values (…, domains), given the estimates of its parts."""
        return evaluate(self._formula, self._values_of_names(results))

    def _values_of_names(self, results: Sequence[Array]) -> dict[str, Array]:
        """Return the value (…, domains) of each name, given the estimates of the parts."""
        leading_shape = np.broadcast_shapes(*(result.shape[:-1] for result in results))
        # A last row of NaN is what the position −1 finds.
        padded = [*results, np.full(1, np.nan)]
        blocks = [np.broadcast_to(block, (*leading_shape, block.shape[-1])) for block in padded]
        all_rows = np.concatenate(blocks, -1)
        names = names_in(self._formula)
        return {name: all_rows[..., rows] for name, rows in zip(names, self._input_rows)}

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """Return the formula's slope by each name, in the place of the row that the name takes."""
        results = [part.evaluate(point.block.weights[0], {}) for part in self.parts]
        by_name = slopes_of_formula(self._formula, self._values_of_names(results))
        slopes = np.array([by_name[name] for name in names_in(self._formula)])
        rows = np.arange(self.size)

        by: dict[Hashable, Sparse] = {}
        first_row = 0
        for part in self.parts:
            rows_of_part = self._input_rows - first_row
            is_in_part = (rows_of_part >= 0) & (rows_of_part < part.size)
            of_part = np.where(is_in_part, slopes, 0)
            by[part] = sparse_matrix(of_part, rows, rows_of_part, (self.size, part.size))
            first_row += part.size
        return [Derivative(self, by)]

    def rows_resting_on(self, marks: Sequence[Array]) -> Array:
        """Mark the rows that rest on a marked row of a part. `marks` has an array for each part."""
        # A last row without a mark is what the position −1 finds.
        all_marks = np.concatenate([*marks, [False]])
        return all_marks[self._input_rows].any(0)


def _index_domains(estimands: Sequence[Estimand], first_row: int) -> _NamedEstimate:
    """Number the domains of a table and its margins, from `first_row` on."""
    domains = []
    for estimand in estimands:
        domains += estimand.domains.labels()
    tables = []
    rows = {}
    for row, labels in enumerate(domains, first_row):
        rows[frozenset(labels.items())] = row
        if set(labels) not in tables:
            tables.append(set(labels))
    return _NamedEstimate(by=list(domains[0]), tables=tables, rows=rows)
