"""What a request asks about: its variables, domains, units and terms, read and checked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survboot.arrays import Array
from survboot.chain.full_sample import FullSample
from survboot.chain.unit_rows import first_rows_of_units
from survboot.design.aligned_domains import AlignedDomains
from survboot.design.coding import match_level
from survboot.design.columns import FILL_OR_EXCLUDE
from survboot.design.domains import Domains, NoRowMeetsWhere
from survboot.design.predictors import Levels, Predictors, Term
from survboot.design.variable import Variable, read_variable
from survboot.errors import SurvbootError, suggestion
from survboot.estimands.shared_levels import ImplicateSample
from survboot.imputation import copying_methods_like
from survboot.spec.estimate import Estimate
from survboot.statistics import STATISTICS
from survboot.statistics.statistic import Statistic, Subject
from survboot.statistics.totals import Total


@dataclass(frozen=True)
class SubjectReader:
    """Reads from the full sample what an estimand needs, and refuses what does not suit it.

    `name` is the variable under `of`, or "" for a count of rows. `key` names the request in
    messages.
    """

    request: Estimate
    name: str
    key: str
    data: FullSample

    @property
    def _statistic_class(self) -> type[Statistic]:
        # A count of rows is the total of a variable that is 1 in every row.
        return STATISTICS[self.request.statistic] if self.name else Total

    def variable(self, name: str) -> Variable:
        """Read one of the request's variables. Text is refused where numbers are needed."""
        columns = self.data.columns
        if not name:
            return Variable(name, np.ones(columns.size))
        may_have_levels = self._may_have_levels(name)
        if not may_have_levels and self._holds_text(name):
            raise SurvbootError(
                f"{self.key}: `{name}` holds text, and a {self.request.statistic} needs numbers. "
                "For the share of each level use `statistic: proportion`, and for its number "
                "`statistic: count`; or make a number of it under `derive`."
            )
        return read_variable(columns, name, self.key, may_have_levels, self.data.completed)

    def _may_have_levels(self, name: str) -> bool:
        if self._statistic_class.of_levels or name in self.request.categorical:
            return True
        if name not in self.request.predictors:
            return False
        if name in self.data.completed:
            return True
        return self.data.columns.is_text(name, f"{self.key}.predictors")

    def _holds_text(self, name: str) -> bool:
        if name in self.data.completed:
            return self.data.completed[name].coded is not None
        return self.data.columns.is_words(name)

    def domains(self, variables: Sequence[Variable]) -> Domains:
        """Find the request's domains, in which the variables must have no missing values."""
        request = self.request
        data = self.data
        listed = None
        if isinstance(data, ImplicateSample):
            listed = data.shared.domains(request.by, request.where, self.key)
        if listed is None:
            return self._domains_of(request, data.has_weight, variables)

        # The implicates differ in their domains, and this one may even lack the baseline.
        without_baseline = request.model_copy(update={"baseline": None})
        try:
            own = self._domains_of(without_baseline, data.has_weight, variables)
            has_rows = True
        except NoRowMeetsWhere:
            one_row = np.arange(len(data.has_weight)) == data.has_weight.argmax()
            unrestricted = without_baseline.model_copy(update={"by": (), "where": None})
            own = self._domains_of(unrestricted, one_row, [])
            has_rows = False
        statistic = self._statistic_class
        only_sums = statistic.function_of_totals and not statistic.threshold
        return AlignedDomains(request, self.key, own, listed, has_rows, only_sums)

    def _domains_of(
        self, request: Estimate, has_weight: Array, variables: Sequence[Variable]
    ) -> Domains:
        data = self.data
        return Domains(request, self.key, data.columns, has_weight, data.completed, variables)

    def first_rows_of_units(self, domains: Domains, variables: Sequence[Variable]) -> Array:
        """Mark the first row with a weight in each unit of `per`, which stands for the unit.

        The rows of a unit must agree in their domain, their variables and their final weight.
        """
        domain = domains.of_rows(len(self.data.has_weight))
        key = f"{self.key}.per"
        return first_rows_of_units(self.request.per, key, self.data, domain, variables)

    def statistic(self, variable: Variable, domains: Domains) -> Statistic:
        """Make the statistic, with its terms: the levels of `variable`, or a model's columns."""
        if self._statistic_class.of_levels:
            return self._statistic_class(self._subject_with_levels(variable, domains))
        return self._statistic_class(self._subject_with_predictors(domains))

    def _subject_with_predictors(self, domains: Domains) -> Subject:
        data = self.data
        # Domains that vary have already refused the missing values that matter.
        remedy = None if domains.varies else FILL_OR_EXCLUDE
        rows = domains.cells.rows
        predictors = Predictors(self.request, self.key, data.columns, rows, data.completed, remedy)
        levels = predictors.levels(rows)
        for name in levels:
            shared = self._levels_of_implicates(name, self.request.where)
            if shared is not None:
                values = _values_of_levels(shared, predictors.variables[name], rows)
                levels[name] = Levels(values, shared)
        for name, typed in (self.request.reference or {}).items():
            label = self._label_of_reference(name, typed, levels.get(name))
            levels[name] = levels[name].with_reference(label)
        terms = predictors.terms_for(levels, len(rows))
        return Subject(self.request, terms, sizes=domains.sizes())

    def _label_of_reference(self, name: str, typed: str, levels: Levels | None) -> str:
        """Return a predictor's chosen reference level, as the data spells it."""
        key = f"{self.key}.reference"
        if levels is None:
            raise SurvbootError(
                f"{key}: `{name}` holds numbers, so it has a slope and no levels. If they are "
                "codes, name it under `categorical` too. Otherwise remove it from `reference`."
            )
        labels = list(levels.labels)
        label = match_level(typed, labels)
        if label not in labels:
            raise SurvbootError(
                f"{key}: `{name}` has no level `{typed}` in the rows of this estimate. "
                f"{suggestion(typed, labels)}"
            )
        return label

    def _levels_of_implicates(self, name: str, where: str | None) -> list[str] | None:
        """Return a variable's levels in any implicate, or None unless the implicates differ."""
        data = self.data
        if not isinstance(data, ImplicateSample):
            return None
        if any(column in data.completed for column in self.request.where_columns()):
            where = None  # Any row may meet it in some replicate.
        return data.shared.levels(name, where, self.key)

    def _subject_with_levels(self, variable: Variable, domains: Domains) -> Subject:
        data = self.data
        if self.name in data.imputed and self.name in data.imputed[self.name].prorated:
            raise SurvbootError(
                f"{self.key}: prorating gives `{self.name}` new values, which are no levels. "
                "Derive classes of it, as with `CASE WHEN … THEN … END`."
            )
        method = _method_that_fills_between_levels(self.name, data)
        where = self.request.where if self.name in self.request.where_columns() else None
        if method:
            rows = np.flatnonzero(data.has_weight & ~data.rests_on_imputed[self.name])
        elif where:
            rows = domains.cells.rows
        else:
            # A level that the domains lack still gets a row of results.
            rows = np.flatnonzero(data.has_weight)
        levels, labels = variable.levels(rows)
        shared = self._levels_of_implicates(self.name, where)
        if shared is not None:
            levels = _values_of_levels(shared, variable, rows)
            labels = shared
        if method == "scale_by":
            raise SurvbootError(
                f"{self.key}: `scale_by` gives `{self.name}` new values, which are no levels, so "
                "it has no proportions or counts. Impute it on its own, without `scale_by`."
            )
        if method and len(levels) != 2:
            raise SurvbootError(
                f"{self.key}: `{method}` gives `{self.name}` values between its levels, so it "
                "has proportions and counts only if it has two. Impute it by "
                f"{copying_methods_like(method)}."
            )
        terms = [Term.of(self.name, level, label) for level, label in zip(levels, labels)]
        return Subject(self.request, terms, fractional=method is not None)

    def is_share(self, variable: Variable, domains: Domains) -> bool:
        """Return whether the estimates are shares, as a proportion or a mean of 0 and 1 is.

        A logistic model, and a mean with an `interval` for shares, refuse any other values.
        """
        request = self.request
        if request.statistic not in ("mean", "logistic"):
            return self._statistic_class.shares or self._statistic_class.of_two_values
        values = domains.cells.pick(variable.values)
        if isinstance(domains, AlignedDomains) and not domains.sizes().any():
            values = values * 0  # Its one entry is a placeholder.
        if _may_impute_new_values(self.name, self.data):
            # A model can put 0.4 in a gap of a 0/1 variable, so only observed values count.
            imputed = domains.cells.pick(self.data.rests_on_imputed[self.name])
            values = np.where(imputed, 0, values)
        if _only_zeros_and_ones(values):
            return request.statistic == "mean"
        if request.statistic == "logistic" or request.interval:
            needing = f"`interval: {request.interval}`" if request.interval else "a logistic model"
            raise SurvbootError(
                f"{self.key}: {needing} needs a variable of 0 and 1, and `{self.name}` has other "
                "values. Make one under `derive`, such as `CASE WHEN … THEN 1 ELSE 0 END`."
            )
        return False


def _values_of_levels(labels: Sequence[str], variable: Variable, rows: Array) -> Array:
    """Return the value that stands for each label, or NaN if none of the rows has that level."""
    own_values, own_labels = variable.levels(rows)
    value_of = dict(zip(own_labels, own_values))
    return np.array([value_of.get(label, np.nan) for label in labels])


def _only_zeros_and_ones(values: Array) -> bool:
    """Return whether every value is 0, 1 or missing. The quickest test comes first."""
    if np.fmax.reduce(values, None) > 1:
        return False
    if (np.nan_to_num(values) % 1).any():
        return False
    return not (values < 0).any()


def _may_impute_new_values(name: str, data: FullSample) -> bool:
    """Return whether a variable is imputed by a method that does not copy observed values."""
    imputation = data.imputed.get(name)
    return imputation is not None and not imputation.copies


def _method_that_fills_between_levels(name: str, data: FullSample) -> str | None:
    """Name the first method that may fill a variable's gaps with values that nobody gave."""
    imputation = data.imputed.get(name)
    if imputation is None:
        return None
    rules = [rule.given for rule in imputation.rules if not rule.method.copies]
    methods = ["scale_by" if rule.scale_by else rule.method for rule in rules]
    if methods and imputation.status.gaps[name].any():
        return methods[0]
    return None
