"""One statistic of one variable in all its domains, which gives consecutive rows of results."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative
from survboot.arrays.partition import Partition
from survboot.arrays.regroup import Regrouped
from survboot.chain.full_sample import FullSample
from survboot.chain.moved_by_weights import steps_as_observed, variables_of_weights_alone
from survboot.chain.step import LinearisationPoint
from survboot.design.variable import Variable
from survboot.errors import Notes
from survboot.estimands.comparisons import compare, comparison_gradients, comparison_kind
from survboot.estimands.derivatives import derivatives_from_rows
from survboot.estimands.row_keys import keys_of_rows
from survboot.estimands.subject import SubjectReader
from survboot.estimands.threshold import threshold_request
from survboot.spec.estimate import Estimate
from survboot.statistics.statistic import Statistic

# A function that takes the cells, their entries' weights and each variable's values at the
# entries, and returns (…, cells, terms). `Statistic.compute` is one.
Kernel = Callable[[Partition, Array, Sequence[Array]], Array]

_BYTES_PER_FLOAT = 8.0


class Estimand:
    """One statistic of one variable, in every domain that a request asks for.

    It has a row of results for each term of each domain, and then for each term of each
    comparison with the baseline. A term is a level, a quantile or a coefficient, and most
    statistics have one. An *entry* is a row of data that may lie in a domain. In shapes, "…"
    stands for the axes of replicates and of completed samples.

    What is estimated:
        request: The entry under `estimates`.
        number, key: Its position there, and its name in messages, such as "estimates[2]".
        name: The variable under `of`. It is "" for a count of rows.
        names: That variable, and then the others that the statistic needs, such as `over`.
        statistic: The `Statistic`, which knows the formula and the terms.
        domains: The domains, and the pairs of them that are compared.
        size: The number of rows of results.
        is_share: Whether the estimates lie from 0 to 1, as a mean of a 0/1 variable does.
        is_test: Whether the rows serve a test.
        is_change: Whether every row is a comparison, as in a change between waves.
        parts: The estimands that a `Composite` is a function of. Others have none.

    The data:
        cells: The entries, grouped by the `by` columns that are observed. These cells are the
            domains, unless imputed values move rows between domains.
        completed: For each of `names`, its values (…, rows) in the completed full sample.
        values: The same values at the entries (…, entries).
        design_weights: Each row's weight before any weighting step.

    What differs between replicates:
        varying: The variables among `names`, `by` and `where` that do.
        uses_imputation: Whether any of those is imputed, or derived from imputed variables.
        imputed: Those of `names` that are.
        moves_with_weights: Whether any of `varying` differs even with the imputed values held, as
            a decile does.
        moves_values: Whether any of `names` does.
        has_imputed_levels: Whether it moves so, or imputed values decide a row's domain or a
            predictor's level, or a cell with imputed values has several poverty lines. The
            Rao–Shao adjustment cannot serve then.

    The poverty line:
        threshold: The estimand of the medians that the line rests on, or None.
        has_partial_threshold: Whether those medians leave out rows that lack the variable.
        line_of_entry, line_of_cell: With a threshold, which of its rows applies to each entry,
            and to the first entry of each cell. They hold a single 0 if there is one line.
    """

    parts: Sequence["Estimand"] = ()
    is_test = False
    has_partial_threshold = False
    is_change = False

    def __init__(
        self,
        request: Estimate,
        name: str,
        number: int,
        data: FullSample,
        notes: Notes,
        key: str = "",
    ) -> None:
        self.request = request
        self.name = name
        self.names = [name, *request.companions]
        self.number = number
        self.key = key or f"estimates[{number}]"
        self.design_weights = data.sample.weights

        reader = SubjectReader(request, name, self.key, data)
        variables = [reader.variable(each) for each in self.names]
        self.domains = reader.domains(variables)
        if request.per:
            # Each unit counts once, so only its first row keeps a weight.
            data = replace(data, has_weight=reader.first_rows_of_units(self.domains, variables))
            reader = replace(reader, data=data)
            self.domains = reader.domains(variables)
        self.statistic = reader.statistic(variables[0], self.domains)
        self.size = self._count_result_rows()
        self._check_limits()

        self.cells = self._arrange_entries(variables[0], data)
        self.completed = [variable.values for variable in variables]
        self.values = [self.cells.pick(values) for values in self.completed]
        self._find_what_varies(variables, data)
        self._prepare_moving_domains(data)
        self.threshold = self._make_threshold(variables[0], data, notes)
        if self.threshold:
            self._assign_lines(self.threshold, data)
            self.has_partial_threshold = bool((variables[0].missing & data.has_weight).any())
        self.is_share = reader.is_share(variables[0], self.domains)

    def _count_result_rows(self) -> int:
        return (self.domains.count + len(self.domains.compared)) * len(self.statistic.terms)

    def _check_limits(self) -> None:
        limits.check_result_rows(self.size, self.key)
        memory = _BYTES_PER_FLOAT * self.statistic.working_arrays * len(self.domains.cells)
        limits.check_memory(memory, self.key, "Use fewer levels.")

    def _arrange_entries(self, variable: Variable, data: FullSample) -> Partition:
        """Return the domains' cells, sorted by value within each if that speeds the statistic."""
        cells = self.domains.cells
        if not self.statistic.wants_sorted(cells) or self.domains.varies:
            return cells
        first_completed_sample = variable.values.reshape(-1, data.sample.size)[0]
        order = np.argsort(cells.pick(first_completed_sample))
        return Partition(cells.rows[order], cells.cells[order], cells.count)

    def _find_what_varies(self, variables: list[Variable], data: FullSample) -> None:
        estimated = [name for name in self.names if name in data.completed]
        self.varying = [*estimated, *self.domains.varying_columns]
        of_weights_alone = variables_of_weights_alone(data.chain)
        self.imputed = [name for name in estimated if name not in of_weights_alone]
        self.uses_imputation = not of_weights_alone.issuperset(self.varying)
        self.moves_with_weights = bool(steps_as_observed(data, self.varying))
        self.moves_values = bool(steps_as_observed(data, estimated))
        self.has_imputed_levels = self.domains.varies or self.moves_with_weights
        for companion in variables[1:]:
            has_levels = companion.coded is not None or companion.name in self.request.categorical
            if has_levels and companion.name in data.completed:
                self.has_imputed_levels = True

    def _prepare_moving_domains(self, data: FullSample) -> None:
        self._full_sample_domains = None
        if self.domains.varies:
            self._full_sample_domains = Regrouped(self.domains.of_entries({}), self.domains.count)
        # Where only the domains differ, their entries are sorted once and not in each replicate.
        self._by_value = None
        keeps_values = self.moves_with_weights and not (self.moves_values or self.imputed)
        if keeps_values and self.statistic.ranked:
            self._by_value = np.argsort(self.values[0])
        # An entry that lacks one of these in the full sample is in no domain while it lacks it.
        self._missing_in_full_sample = {
            name: self.cells.pick(data.completed[name].missing)
            for name in (*self.names, *self.request.by)
            if name in data.completed
        }

    def _make_threshold(
        self, variable: Variable, data: FullSample, notes: Notes
    ) -> "Estimand | None":
        if not self.statistic.threshold:
            return None
        request, population = threshold_request(
            self.statistic.threshold, variable, self.request.line_by, self.key, data, notes
        )
        return Estimand(request, self.name, self.number, population, notes, self.key)

    def _assign_lines(self, threshold: "Estimand", data: FullSample) -> None:
        if not self.request.line_by:
            self.line_of_entry = self.line_of_cell = np.zeros(1, np.intp)
            return
        line_of_row = threshold.domains.of_rows(len(data.has_weight), True)
        self.line_of_entry = self.cells.pick(line_of_row)
        self.line_of_cell = self.line_of_entry[self.cells.starts]
        # Donors stand in for the gaps of a cell, and would not know which line is theirs.
        cell_has_several_lines = (self.cells.spread(self.line_of_cell) != self.line_of_entry).any()
        if self.uses_imputation and cell_has_several_lines:
            self.has_imputed_levels = True

    def rebuilt(self, data: FullSample) -> "Estimand":
        """Return an estimand with the same rows of results, from other rows of data."""
        return Estimand(self.request, self.name, self.number, data, Notes())

    def with_statistic(self, statistic: Statistic) -> "Estimand":
        """Return an estimand of another statistic, of the same variable in the same domains."""
        other = copy(self)
        other.statistic = statistic
        other.size = other._count_result_rows()
        return other

    def hidden_quantiles(self) -> list["Estimand"]:
        """Return the quantiles that it rests on without showing them, such as its threshold."""
        quantiles = [self.threshold] if self.threshold else []
        within_domains = self.statistic.inner_quantiles()
        if within_domains is not None:
            quantiles.append(self.with_statistic(within_domains))
        return quantiles

    def leaves(self) -> list["Estimand"]:
        """Return the estimands behind this one that are computed from rows of data."""
        if not self.parts:
            return [self]
        leaves = []
        for part in self.parts:
            leaves += part.leaves()
        return list(dict.fromkeys(leaves))

    def variables(self) -> list[str]:
        """Return the variables that it or its parts estimate, or take their domains from."""
        names = []
        for leaf in self.leaves():
            names += [*leaf.names, *leaf.request.domain_columns()]
        return [name for name in dict.fromkeys(names) if name]

    def evaluate(self, weights: Array, current: Mapping[str, Array]) -> Array:
        """Return the estimates (…, result rows) under some weights (…, rows of the sample).

        `current` holds values (…, rows) that replace those of imputed and derived variables.
        """
        if not self.threshold:
            return self.to_rows(self.over_domains(self.statistic.compute, weights, current))
        lines = self.threshold.evaluate(weights, current).take(self.line_of_entry, axis=-1)
        return self.to_rows(self.over_domains(self.statistic.compute, weights, current, lines))

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """Return the derivatives of `evaluate`. Its results go by the estimand itself as a name."""
        return derivatives_from_rows(self, point)

    def over_domains(
        self, kernel: Kernel, weights: Array, current: Mapping[str, Array], *more: Array
    ) -> Array:
        """Apply a kernel in each domain, and return (…, domains, terms).

        `weights` and `current` are as for `evaluate`. The arrays in `more` (…, entries) are
        passed on after the variables' values. A result is NaN if a value that it needs is missing.
        """
        weights = self.cells.pick(weights)
        replaced = {
            name: self.cells.pick(current[name])
            for name in self._missing_in_full_sample
            if name in current
        }
        values = [replaced.get(name, full) for name, full in zip(self.names, self.values)]
        if self._full_sample_domains is None:
            return self._over_fixed_domains(kernel, weights, values, more, replaced)

        if any(name in current for name in self.varying):
            regrouped, failed = self._find_domains_again(current, replaced)
        else:
            regrouped = self._full_sample_domains
            failed = np.zeros(1, bool)
        values = [np.nan_to_num(regrouped.pick(each)) for each in values]
        results = kernel(
            regrouped.cells, regrouped.pick_weights(weights), [*values, *map(regrouped.pick, more)]
        )
        return np.where(failed[..., None], np.nan, regrouped.restore(results))

    def _over_fixed_domains(
        self,
        kernel: Kernel,
        weights: Array,
        values: Sequence[Array],
        more: Sequence[Array],
        replaced: Mapping[str, Array],
    ) -> Array:
        # A sum shows whether any value is NaN, and needs no array of the entries' size.
        missing = [np.isnan(each) for each in replaced.values() if np.isnan(each.sum())]
        if not missing:
            return kernel(self.cells, weights, [*values, *more])
        results = kernel(self.cells, weights, [*map(np.nan_to_num, values), *more])
        missing_by_cell = self.cells.sums(reduce(np.logical_or, missing))
        return np.where(missing_by_cell[..., None], np.nan, results)

    def _find_domains_again(
        self, current: Mapping[str, Array], replaced: Mapping[str, Array]
    ) -> tuple[Regrouped, Array]:
        """Return the entries grouped by their current domains, and which samples (…, 1) failed.

        A sample fails if an entry needs a value that it has in the full sample, and lacks here.
        """
        domain = self.domains.of_entries(current)
        failed = np.zeros(1, bool)
        for name, values in replaced.items():
            missing = np.isnan(values)
            if not missing.any():
                continue
            # An entry without its `by` value has no domain, so ask whether it meets the `where`.
            needed = domain >= 0 if name in self.names else self.domains.inside(current)
            lost = missing & needed & ~self._missing_in_full_sample[name]
            failed = failed | lost.any(-1, keepdims=True)
            domain = np.where(missing, -1, domain)
        for name, values in zip(self.names, self.values):
            # A variable that keeps the full sample's values may lack one where an entry moves in.
            if name not in replaced and np.isnan(values.sum()):
                domain = np.where(np.isnan(values), -1, domain)
        return Regrouped(domain, self.domains.count, self._by_value), failed

    def to_rows(self, by_domain: Array, combine: np.ufunc | None = None) -> Array:
        """Turn (…, domains, terms) into (…, result rows), adding comparisons with the baseline.

        `combine` takes the place of the comparison, as `np.add` does to count both sides' rows.
        """
        if len(self.domains.compared):
            by_domain = np.concatenate([by_domain, self._comparisons(by_domain, combine)], -2)
        return by_domain.reshape(*by_domain.shape[:-2], -1)

    def _comparisons(self, by_domain: Array, combine: np.ufunc | None) -> Array:
        compared = by_domain[..., self.domains.compared, :]
        bases = self.domains.baseline_domains
        lacks_baseline = bases[:, None] < 0
        if combine:
            return combine(compared, np.where(lacks_baseline, 0, by_domain[..., bases, :]))
        baseline = np.where(lacks_baseline, np.nan, by_domain[..., bases, :])
        return compare(comparison_kind(self.request), compared, baseline)

    def gradients(self, by_domain: Array) -> tuple[Array, Array]:
        """Return the derivatives (pairs, terms) of each comparison by its domain and its baseline.

        `by_domain` holds the estimates (domains, terms).
        """
        compared = by_domain[self.domains.compared]
        baseline = by_domain[self.domains.baseline_domains]
        return comparison_gradients(comparison_kind(self.request), compared, baseline)

    @property
    def shown_rows(self) -> Array:
        """The positions of the rows that appear in the results. Only a test hides some."""
        return np.arange(self.size)

    def with_comparisons(self, marked: Array) -> Array:
        """Return marks (result rows) for the marked domains, and for the comparisons of those."""
        by_domain = marked.reshape(-1, len(self.statistic.terms))[: self.domains.count]
        return self.to_rows(by_domain.astype(float), np.add) > 0

    def per_term(self, by_domain: Array) -> Array:
        """Repeat values (…, domains and then compared pairs) to give (…, result rows)."""
        return np.repeat(by_domain, len(self.statistic.terms), axis=-1)

    def row_keys(self) -> list[dict[str, Any]]:
        """Return the columns that identify each row that is shown."""
        terms = [None] if self.is_test else self.statistic.terms
        return keys_of_rows(self.request, self.name, self.domains, terms)
