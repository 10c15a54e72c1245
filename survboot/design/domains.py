"""The domains of an estimate: its `where`, its crossed `by` columns and its `baseline` pairs."""

from collections.abc import Mapping, Sequence

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.partition import Partition, first_positions
from survboot.design.coding import Coded, cross_codes, match_level
from survboot.design.columns import FILL_OR_EXCLUDE, Columns, CrossedColumns
from survboot.design.conditions import Condition
from survboot.design.variable import Variable, in_any_sample
from survboot.design.varying_domains import NO_DOMAIN, Moves, VaryingDomains
from survboot.errors import SurvbootError, shorten, suggestion
from survboot.spec.estimate import Estimate

# Two are enough for a table `per` unit, whose domains are found among all rows and among the units.
_MOST_ROW_SETS_KEPT = 2


class NoRowMeetsWhere(SurvbootError):
    """No row with a weight meets a request's `where`. Another implicate's rows may."""


class Domains:
    """The domains of one request, numbered in the order of its result rows.

    The observed `by` columns split the rows into fixed *cells*, and an *entry* is a row's place in
    them. Usually each cell is a domain. But an imputed or derived column can move a row between
    domains. Its domain is then found anew in each completed sample, from its cell and its levels of
    such columns.

    The constructor takes the imputed and derived variables in `imputed`, and the variables that are
    estimated in `needed`. In the methods, `values` maps names to the values (…, rows) in other
    completed samples; an empty mapping stands for the full sample.

    Attributes:
        by: The names of the `by` columns.
        varying_columns: The names of the imputed or derived columns on which the domains rest.
        varies: Whether there are any.
        cells: The rows that can lie in a domain, by cell.
        count: The number of domains.
        baseline: The baseline level of each column that has one, as the data spells it.
        compared: The domains that are compared with a baseline.
        baseline_domains: The baseline domain of each of those, or −1 where the sample lacks it.
    """

    def __init__(
        self,
        request: Estimate,
        key: str,
        columns: Columns,
        has_weight: Array,
        imputed: Mapping[str, Variable],
        needed: Sequence[Variable],
    ) -> None:
        self.by = request.by
        moving = {name: imputed[name] for name in request.domain_columns() if name in imputed}
        self.varying_columns = list(moving)
        self.varies = bool(moving)

        inside, self._varying_where = meet_where(request.where, key, columns, has_weight, imputed)
        if not inside.any():
            raise NoRowMeetsWhere(
                f"{key}.where: no row with a weight meets `{shorten(request.where or '')}`. "
                "Check its values against the data."
            )
        # Under a `where` that varies, any row with a weight may be inside in some replicate.
        possible = inside if self._varying_where is None else has_weight
        rows = self._complete_rows(inside, possible, key, columns, imputed, needed)

        observed = [name for name in self.by if name not in moving]
        self.cells, levels = _split_into_cells(observed, rows, key, columns)
        self.count = self.cells.count
        if self.varies:
            self._varying = VaryingDomains(
                self.cells, levels, self.by, moving, self.inside({}), key
            )
            levels = self._varying.levels
            self.count = self._varying.count
        self._set_levels([levels[name] for name in self.by], request, key)

    def _set_levels(self, levels: Sequence[Coded], request: Estimate, key: str) -> None:
        """Keep each domain's level of each `by` column, and pair the domains with baselines."""
        self._codes = np.array([coded.codes for coded in levels]).reshape(-1, self.count)
        self._labels = [coded.labels() for coded in levels]

        self.baseline: dict[str, str] = {}
        self.compared = np.zeros(0, np.intp)
        self.baseline_domains = np.zeros(0, np.intp)
        if request.baseline:
            self._pair_with_baselines(request.baseline, f"{key}.baseline")

    def _complete_rows(
        self,
        inside: Array,
        possible: Array,
        key: str,
        columns: Columns,
        imputed: Mapping[str, Variable],
        needed: Sequence[Variable],
    ) -> Array:
        """Refuse missing values `inside` the `where`, and list the usable `possible` rows."""
        missing = {variable.name: variable.missing for variable in needed}
        if self.varies:
            for name in self.by:
                if name in imputed:
                    missing[name] = imputed[name].missing
                else:
                    missing[name] = columns.codes(name).codes < 0
        for name, mask in missing.items():
            columns.refuse_missing(name, key, mask & inside, FILL_OR_EXCLUDE)
            # An imputed variable may gain a value in just those samples where the row is inside.
            if name not in imputed:
                possible = possible & ~mask
        return np.flatnonzero(possible)

    def _pair_with_baselines(self, baseline: Mapping[str, str], key: str) -> None:
        """Pair each domain with the one that has the baseline levels, and otherwise its own."""
        base_codes = self._codes.copy()
        for name, typed in baseline.items():
            column = self.by.index(name)
            labels = self._labels[column]
            level = match_level(typed, labels)
            if level not in labels:
                raise SurvbootError(
                    f"{key}: `{name}` has no level `{typed}` here. {suggestion(typed, labels)}"
                )
            self.baseline[name] = level
            base_codes[column] = labels.index(level)
        domain_of = {tuple(codes): domain for domain, codes in enumerate(self._codes.T.tolist())}
        bases = [domain_of.get(tuple(codes), NO_DOMAIN) for codes in base_codes.T.tolist()]
        base_of_domain = np.array(bases)
        self.compared = np.flatnonzero(base_of_domain != np.arange(self.count))
        self.baseline_domains = base_of_domain[self.compared]

    def inside(self, values: Mapping[str, Array]) -> Array:
        """Return which entries of `cells` meet the `where`, as (…, entries)."""
        if self._varying_where is None:
            return np.ones(len(self.cells), bool)
        true, _ = self._varying_where.evaluate(values)
        return self.cells.pick(true)

    def of_entries(self, values: Mapping[str, Array]) -> Array:
        """Return each entry's domain (…, entries), or −1 for none. The domains must vary."""
        return self._varying.of_entries(values, self.inside(values))

    def moves(self, values: Mapping[str, Array]) -> Moves | None:
        """Return the entries that may change their domain, given `values` (samples × rows).

        The result is None if one of them has lost its level. The domains must vary.
        """
        return self._varying.moves(values, self.inside(values))

    def of_rows(self, size: int, fixed: bool = False) -> Array:
        """Return the domain of each of `size` rows in the full sample (…, rows), or −1 for none.

        If `fixed` is set, return each row's cell instead.
        """
        by_entry = self.of_entries({}) if self.varies and not fixed else self.cells.cells
        by_row = np.full((*by_entry.shape[:-1], size), NO_DOMAIN)
        by_row[..., self.cells.rows] = by_entry
        return by_row

    def sizes(self) -> Array:
        """Return each domain's number of rows, averaged over the full sample's imputations."""
        if not self.varies:
            return self.cells.sizes
        domain = self.of_entries({}).reshape(-1, len(self.cells))
        imputations = len(domain)
        return np.bincount(domain[domain != NO_DOMAIN], minlength=self.count) / imputations

    def pairs(self) -> list[tuple[int, int]]:
        """Return each compared domain with its baseline domain."""
        return list(zip(self.compared.tolist(), self.baseline_domains.tolist()))

    def labels(self) -> list[dict[str, str]]:
        """Return each domain's level of each `by` column."""
        labelled = []
        for codes in self._codes.T.tolist():
            levels = [labels[code] for labels, code in zip(self._labels, codes)]
            labelled.append(dict(zip(self.by, levels)))
        return labelled or [{}]

    def members(self) -> Partition:
        """Return the rows of each domain, and after those the rows of each compared pair.

        A row counts if it lies in the domain under any of the full sample's imputations.
        """
        domains = self._rows_in_any_sample() if self.varies else self.cells
        if len(self.compared) == 0:
            return domains
        row_sets = np.split(domains.rows, domains.starts[1:])
        for domain, base in self.pairs():
            other = domain if base == NO_DOMAIN else base
            row_sets.append(np.union1d(row_sets[domain], row_sets[other]))
        sizes = [len(rows) for rows in row_sets]
        set_of_entry = np.repeat(np.arange(len(row_sets)), sizes)
        return Partition(np.concatenate(row_sets), set_of_entry, len(row_sets))

    def _rows_in_any_sample(self) -> Partition:
        entries = len(self.cells)
        domain = self.of_entries({})
        # One number for each pair of a domain and an entry, so that repeats can be dropped.
        pairs = np.unique((domain * entries + np.arange(entries))[domain != NO_DOMAIN])
        return Partition(self.cells.rows[pairs % entries], pairs // entries, self.count)


def meet_where(
    where: str | None,
    key: str,
    columns: Columns,
    has_weight: Array,
    imputed: Mapping[str, Variable],
) -> tuple[Array, Condition | None]:
    """Return a mask of the full sample's rows that meet `where`, and the condition if it varies."""
    inside = has_weight
    varying = None
    if where:
        condition = Condition(where, f"{key}.where", columns, imputed)
        inside = in_any_sample(condition.holds(columns, has_weight))
        if condition.varying:
            varying = condition
    return inside, varying


def _split_into_cells(
    names: Sequence[str], rows: Array, key: str, columns: Columns
) -> tuple[Partition, dict[str, Coded]]:
    """Cross some observed columns. Return the cells, and each cell's level of each column.

    The variables of one table mostly have the same cells, and then share them.
    """
    crossed_before = columns.crossed.setdefault(tuple(names), [])
    for known in crossed_before:
        if np.array_equal(known.rows, rows):
            return known.cells, dict(known.levels)
    by_row = {
        name: columns.complete_codes(name, f"{key}.by", rows, FILL_OR_EXCLUDE) for name in names
    }
    cell, count = cross_codes(list(by_row.values()), len(rows))
    limits.check_result_rows(count, key)
    cells = Partition(rows, cell, count)
    first_of_cell = first_positions(cell, count)
    levels = {name: coded.take(first_of_cell) for name, coded in by_row.items()}
    crossed_before.append(CrossedColumns(rows, cells, levels))
    del crossed_before[:-_MOST_ROW_SETS_KEPT]
    return cells, dict(levels)
