"""The domains in which an entry under `derive` is estimated, in any completed sample.

Every row that has its levels of `by` lies in a domain, and gets that domain's estimate. The rows
that *count* make the estimate: they have a weight and meet the `where`, and under `per` each stands
for its unit. A request's domains are those of the full sample, since they give its rows of results.
These have no such list, so a replicate may form a domain that the full sample lacks.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import (
    WEIGHT,
    Derivative,
    NoDerivative,
    Quantity,
    Sparse,
    cells_by_rows,
    picking,
    within_cells,
)
from survboot.arrays.partition import renumber
from survboot.arrays.regroup import Regrouped
from survboot.chain.full_sample import FullSample
from survboot.chain.unit_rows import first_rows_of_units
from survboot.design.columns import FILL_OR_EXCLUDE
from survboot.design.domains import meet_where
from survboot.design.variable import Variable
from survboot.design.varying_domains import NO_DOMAIN
from survboot.imputation.method import Values
from survboot.spec.estimate import Estimate
from survboot.statistics import STATISTICS
from survboot.statistics.statistic import Statistic, Subject
from survboot.statistics.totals import Total


@dataclass(frozen=True, eq=False)
class RowsByDomain:
    """The domain of each row, and the rows that count in each domain.

    Where the domains differ between completed samples, the samples are laid end to end, and each
    has domains of its own. `samples` is then the shape of their axes, and else empty.
    """

    samples: tuple[int, ...]
    domain: Array  # −1 for a row that lacks a level.
    counting: Regrouped

    def end_to_end(self, values: Array) -> Array:
        """Lay values (…, rows) out as `domain` is."""
        if not self.samples:
            return values
        return np.broadcast_to(values, (*self.samples, values.shape[-1])).ravel()

    def by_sample(self, values: Array) -> Array:
        """Undo `end_to_end`."""
        return values.reshape(*self.samples, -1) if self.samples else values

    def estimates(self, request: Estimate, weights: Array, variables: Sequence[Array]) -> Array:
        """Return a statistic in each domain as (…, domains, terms), with NaN where it is undefined.

        `weights` and `variables` are (…, rows). The variables are as for `Statistic.compute`.
        """
        cells = self.counting.cells
        statistic = self._statistic(request)
        weights = self.counting.pick_weights(self.end_to_end(weights))
        picked = [self.counting.pick(self.end_to_end(values)) for values in variables]
        if not any(np.isnan(values.sum()) for values in picked):
            return statistic.compute(cells, weights, picked)

        estimates = statistic.compute(cells, weights, [np.nan_to_num(each) for each in picked])
        for values in picked:
            lacks_a_value = cells.sums(np.isnan(values) & (weights != 0)) > 0
            estimates = np.where(lacks_a_value[..., None], np.nan, estimates)
        return estimates

    def _statistic(self, request: Estimate) -> Statistic:
        # A count of rows is the total of a variable that is 1 in every row.
        kind = Total if request.statistic == "count" else STATISTICS[request.statistic]
        return kind(Subject(request, sizes=self.counting.cells.sizes))

    def derivatives(
        self,
        of: Hashable,
        request: Estimate,
        weights: Array,
        variables: Sequence[Array],
        moving: Sequence[Hashable | None],
    ) -> list[Derivative]:
        """Return the derivatives of `of`, which gives each row of one sample its domain's estimate.

        `moving` has the name of each of the `variables`, or None for one that does not move.
        """
        cells = self.counting.cells
        size = len(weights)
        picked = [np.nan_to_num(self.counting.pick(values)) for values in variables]
        moves = [name is not None for name in moving]
        slopes = self._statistic(request).derivatives(
            cells, self.counting.pick_weights(weights), picked, moves
        )

        # The filler of an empty domain has no weight in any replicate.
        is_real = self.counting.pick_weights(np.ones(size, bool))
        by_weight = [np.where(is_real, slope, 0) for slope in slopes.by_weight]
        by: dict[Hashable, Sparse] = {WEIGHT: cells_by_rows(cells, by_weight, size)}
        for name, by_value in zip(moving, slopes.by_values):
            if name is not None and by_value is not None:
                matrix = cells_by_rows(cells, by_value, size)
                by[name] = by[name] + matrix if name in by else matrix  # It may stand twice.

        sums = Quantity(f"the sums of {of}")
        estimates = Quantity(f"the domains' estimates of {of}")
        return [
            Derivative(sums, by),
            Derivative(estimates, {sums: within_cells(slopes.of_terms[:, :1])}),
            Derivative(of, {estimates: picking(self.domain, cells.count)}),
        ]

    def to_rows(self, by_domain: Array) -> Array:
        """Give each row its domain's value, or NaN if it has none: (…, domains) to (…, rows)."""
        none = np.full((*by_domain.shape[:-1], 1), np.nan)
        # The domain −1 finds the last entry.
        return self.by_sample(np.append(by_domain, none, axis=-1).take(self.domain, axis=-1))


class StepDomains:
    """It finds the `RowsByDomain` of a request's `by`, `where` and `per`.

    A row that counts must have all the `variables`, and its levels of `by`. The groups of a poverty
    line are given the `standing_rows` of its statistic, and leave out those that lack a variable.

    Attributes:
        standing_rows: The rows that have a weight, and under `per` stand for their units.
        in_full_sample: The full sample's rows by domain.
    """

    def __init__(
        self,
        request: Estimate,
        key: str,
        data: FullSample,
        variables: Sequence[Variable],
        standing_rows: Array | None = None,
    ) -> None:
        self._variables = variables
        self._moving_by = [data.completed[name] for name in request.by if name in data.completed]
        self._fixed_cell = np.zeros(data.sample.size, np.intp)
        self._lacking_fixed_level = {}
        for name in request.by:
            if name not in data.completed:
                codes = data.columns.codes(name).codes
                self._fixed_cell = _crossed(self._fixed_cell, codes)
                self._lacking_fixed_level[name] = codes < 0

        inside, self._where = meet_where(
            request.where, key, data.columns, data.has_weight, data.completed
        )
        skips_missing = standing_rows is not None
        for variable in variables:
            lacking = variable.missing & inside
            if not skips_missing:
                data.columns.refuse_missing(variable.name, key, lacking, FILL_OR_EXCLUDE)
            else:
                inside = inside & ~lacking
        for name, lacking in self.rows_lacking_levels({}):
            data.columns.refuse_missing(name, f"{key}.by", lacking & inside, FILL_OR_EXCLUDE)

        # Under a `where` that varies, any row with a weight may count in some replicate.
        self._may_count = data.has_weight if self._where or skips_missing else inside
        # These decide in each sample which rows count, and in which domain.
        self._deciding = [variable.name for variable in self._moving_by]
        self._deciding += self._where.varying if self._where else []
        if self._where or skips_missing:
            self._deciding += [each.name for each in variables if each.missing.any()]
        self.standing_rows = data.has_weight if standing_rows is None else standing_rows
        if request.per:
            domain = np.where(self._counts({}), self._domain({}), NO_DOMAIN)
            self.standing_rows = first_rows_of_units(
                request.per, f"{key}.per", data, domain, variables
            )
        self._may_count = self._may_count & self.standing_rows

        # A statistic of ranks finds each domain's rows sorted, unless their values have changed.
        self._by_value = np.argsort(variables[0].values)
        self.in_full_sample = self._arrange((), {})

    def rows_lacking_levels(self, values: Values) -> list[tuple[str, Array]]:
        """Return each column under `by`, with the rows that lack it in any of some samples."""
        moving = [(each.name, each.in_samples(values).missing) for each in self._moving_by]
        return [*self._lacking_fixed_level.items(), *moving]

    def refuse_if_moving(self, moving: Collection[str]) -> None:
        """Raise `NoDerivative` if a variable that moves decides a row's domain."""
        names = [variable.name for variable in self._moving_by]
        names += self._where.varying if self._where else []
        for name in names:
            if name in moving:
                raise NoDerivative(
                    f"its domains rest on `{name}`, which differs between replicates"
                )

    def in_samples(self, weights: Array, values: Values) -> RowsByDomain:
        """Return the rows by domain in other completed samples. Arrays are (…, rows)."""
        if not any(name in values for name in self._deciding):
            return self.in_full_sample
        shapes = (each.shape for each in values.values())
        *samples, _ = np.broadcast_shapes(weights.shape, *shapes)
        return self._arrange(tuple(samples), values)

    def _arrange(self, samples: tuple[int, ...], values: Values) -> RowsByDomain:
        rows = len(self._fixed_cell)
        shape = (*samples, rows)
        by_sample = np.broadcast_to(self._domain(values), shape).reshape(-1, rows)
        # Each sample gets domains of its own.
        sample = np.arange(len(by_sample))[:, None]
        domain = _crossed(sample, by_sample).ravel()
        counts = np.broadcast_to(self._counts(values), shape).ravel()
        by_value = (rows * sample + self._by_value).ravel()
        count = max(int(domain.max()) + 1, 1)
        counting = Regrouped(np.where(counts, domain, NO_DOMAIN), count, by_value)
        return RowsByDomain(samples, domain, counting)

    def _domain(self, values: Values) -> Array:
        """Return each row's domain (…, rows), or −1 where it lacks a level."""
        domain = self._fixed_cell
        for variable in self._moving_by:
            domain = _crossed(domain, _codes_of(variable.in_samples(values).values))
        return domain

    def _counts(self, values: Values) -> Array:
        """Mark the rows (…, rows) that make their domain's estimate."""
        counts = self._may_count
        if self._where:
            meets_where, _ = self._where.evaluate(values)
            counts = counts & meets_where
        # A row that lacks a value in the full sample does not count while it lacks it.
        for variable in self._variables:
            missing = variable.missing
            if missing.any():
                counts = counts & ~(missing & np.isnan(variable.in_samples(values).values))
        return counts


def _codes_of(values: Array) -> Array:
    """Number the distinct values from 0, and give −1 to the missing ones."""
    missing = np.isnan(values)
    return np.where(missing, -1, np.searchsorted(np.unique(values[~missing]), values))


def _crossed(first: Array, second: Array) -> Array:
    """Number the pairs of two codes that occur, in order. Where either is −1, so is the result."""
    second_count = int(second.max()) + 1
    keys = first * np.int64(second_count) + second
    has_both = (first >= 0) & (second >= 0)
    crossed = np.full(keys.shape, NO_DOMAIN)
    if has_both.any():
        crossed[has_both], _ = renumber(keys[has_both], (int(first.max()) + 1) * second_count)
    return crossed
