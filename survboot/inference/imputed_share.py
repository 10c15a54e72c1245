"""How much of each result is imputed.

Let y₀ be a variable as it would be with all its imputed amounts at 0. Then `imputed_share` is

    Σ w |y − y₀| / Σ w (|y₀| + |y − y₀|)

over the domain. For a plain variable, that is the gaps' part of Σ w |y|. For a household's income,
it is the part of the income that is imputed, however many households have some imputed component.

Text and variables of 0 and 1 are no amounts. They take the weighted share of the rows that
`n_imputed` counts, and so does a domain where y₀ is undefined, or where the denominator is 0.

An estimate under `derive` keeps its value in y₀, so an income relative to the median has the
income's share. The estimate itself and a quantile group are no amounts of a row.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.chain.derivation import deriving_steps, kind_of_derivation
from survboot.chain.deriving_step import DerivationInput
from survboot.chain.step import ChainState
from survboot.design.variable import Variable
from survboot.errors import SurvbootError
from survboot.estimands.estimand import Estimand
from survboot.fit.order import Entry
from survboot.fit.survey import FittedSurvey
from survboot.inference.domain_sums import DomainSums
from survboot.spec.derive import InDomains, inputs_of


class _Amounts(NamedTuple):
    """One variable's terms of the share. Arrays are (…, rows), and 0 where y is missing."""

    imputed: Array  # w |y − y₀|
    total: Array  # w (|y₀| + |y − y₀|)
    undefined: Array  # The rows that have a y but no y₀.


class ImputedShares:
    """The shares of one fitted survey. It finds each variable's y₀ only once."""

    def __init__(self, survey: FittedSurvey) -> None:
        self._survey = survey
        self._data = survey.full_sample
        self._amounts: dict[str, _Amounts] = {}
        self._at_zero: dict[str, Variable] = {}

    def of_amounts(self, estimand: Estimand, sums: DomainSums) -> Array:
        """Return `imputed_share` for each of an estimand's rows: the largest of its variables'."""
        shares = np.zeros(estimand.size)
        if self._data.rows_resting_on_imputed(estimand.variables()) is None:
            return shares
        for name, has_levels in _estimated_variables(estimand).items():
            shares = np.fmax(shares, self._of_variable(name, has_levels, estimand, sums))
        return shares

    def for_eurostat(self, estimand: Estimand, sums: DomainSums) -> Array:
        """Return the share that EU-SILC's limits on item nonresponse are held against.

        For an imputed variable it is the share of those asked who were imputed. For a derived one
        it is `imputed_share`. A file's implicates do not tell who was asked, and so give 0.
        """
        data = self._data
        shares = np.zeros(estimand.size)
        imputed_rows = data.rows_resting_on_imputed(estimand.variables())
        if imputed_rows is None or self._survey.design.implicates:
            return shares
        variables = _estimated_variables(estimand)
        names = [name for name in variables if name in data.rests_on_imputed]
        if not names:  # Only its domains rest on imputed values.
            return divide(sums(imputed_rows), sums(data.has_weight), 0)
        for name in names:
            imputed = data.imputed.get(name)
            if imputed is not None:
                asked = sums(imputed.status.asked)
                shares = np.fmax(shares, divide(sums(imputed.status.gaps[name]), asked, 0))
            if imputed is None or name in imputed.response.derived_from_imputed:
                shares = np.fmax(shares, self._of_variable(name, variables[name], estimand, sums))
        return shares

    def _of_variable(
        self, name: str, has_levels: bool, estimand: Estimand, sums: DomainSums
    ) -> Array:
        if has_levels or not _is_amount(
            self._variable(name), self._data.rests_on_imputed.get(name)
        ):
            return self._of_rows(estimand, sums)
        if name not in self._data.rests_on_imputed:
            return np.zeros(estimand.size)
        if self._is_estimated(name):
            return self._of_rows(estimand, sums)
        if name not in self._amounts:
            self._amounts[name] = self._find_amounts(name)
        amounts = self._amounts[name]
        shares = divide(sums(amounts.imputed), sums(amounts.total))
        if amounts.undefined.any():
            shares[sums(amounts.undefined) > 0] = np.nan
        if np.isnan(shares).any():
            return np.where(np.isnan(shares), self._of_rows(estimand, sums), shares)
        return shares

    def _is_estimated(self, name: str) -> bool:
        return isinstance(self._survey.design.derive.get(name), InDomains)

    def _of_rows(self, estimand: Estimand, sums: DomainSums) -> Array:
        """Return the weighted share of the rows that `n_imputed` counts."""
        imputed_rows = self._data.rows_resting_on_imputed(estimand.variables())
        weights = np.abs(self._data.weights)
        return divide(sums(weights * imputed_rows), sums(weights), 0)

    def _variable(self, name: str) -> Variable:
        data = self._data
        if name in data.completed:
            return data.completed[name]
        if name in data.imputed:
            return data.imputed[name].completed[name]
        if not data.columns.is_numeric(name):
            return Variable(name, np.zeros(0), data.columns.codes(name))
        return Variable(name, data.columns.numbers(name, name))

    def _find_amounts(self, name: str) -> _Amounts:
        y = self._variable(name).values
        y0 = self._with_imputed_amounts_at_zero(name)
        weights = np.abs(self._data.weights)
        difference = np.abs(y - y0)
        lacking = np.isnan(difference)
        imputed = weights * difference
        total = weights * np.abs(y0) + imputed
        if lacking.any():
            imputed[lacking] = 0
            total[lacking] = 0
        return _Amounts(imputed, total, undefined=lacking & ~np.isnan(y))

    def _with_imputed_amounts_at_zero(self, name: str) -> Array:
        """Return y₀: put 0 in the gaps of each imputed amount, and derive all else again."""
        data = self._data
        order = self._survey.order
        if self._survey.design.implicates:
            return np.where(data.rests_on_imputed[name], 0, self._variable(name).values)
        entries = order.behind(order.entries_making([name]), through_imputations=False)
        for entry in entries:
            cycle = order.wave_cycle_of(entry)
            is_waiting = entry.name in data.rests_on_imputed and entry.name not in self._at_zero
            if cycle and is_waiting and order.derives_from_itself(cycle):
                self._zero_from_wave_to_wave(cycle)
        for entry in entries:
            if entry.imputes:
                for each in data.imputed[entry.name].names:
                    if each not in self._at_zero:
                        self._zero_gaps(each)
            elif entry.name in data.rests_on_imputed and entry.name not in self._at_zero:
                self._at_zero[entry.name] = self._derived_again(entry.name)
        return self._at_zero[name].values

    def _zero_from_wave_to_wave(self, cycle: Sequence[Entry]) -> None:
        """Find y₀ of variables that rest on their own earlier values. Each round settles a wave."""
        data = self._data
        imputed = [name for each in cycle if each.imputes for name in data.imputed[each.name].names]
        derived = [each.name for each in cycle if each.derives and each.name not in imputed]
        self._at_zero |= {name: self._variable(name) for name in (*imputed, *derived)}
        for name in derived:
            for source in inputs_of(self._survey.design.derive[name]):
                if source in data.rests_on_imputed:
                    self._with_imputed_amounts_at_zero(source)
        assert data.sample.waves is not None
        for _ in data.sample.waves.labels:
            for entry in cycle:
                if entry.imputes:
                    for name in data.imputed[entry.name].names:
                        self._zero_gaps(name)
                elif entry.name in derived:
                    self._at_zero[entry.name] = self._derived_again(entry.name)

    def _zero_gaps(self, name: str) -> None:
        imputed = self._data.imputed[name]
        variable = imputed.completed[name]
        if not _is_amount(variable, imputed.status.gaps[name]):
            self._at_zero[name] = variable
            return
        values = variable.values
        if name in imputed.response.derived_from_imputed:
            # Where it is no gap, it still holds imputed amounts of its inputs.
            for source in inputs_of(self._survey.design.derive[name]):
                if source in self._data.rests_on_imputed:
                    self._with_imputed_amounts_at_zero(source)
            was_derived = ~imputed.response.observed[name].missing
            values = np.where(was_derived, self._derived_again(name).values, values)
        self._at_zero[name] = replace(
            variable, values=np.where(imputed.status.gaps[name], 0, values)
        )

    def _derived_again(self, name: str) -> Variable:
        data = self._data
        if self._is_estimated(name):
            return data.completed[name]
        values = {each: variable.values for each, variable in self._at_zero.items()}
        state = ChainState(data.as_block(), values)
        for step in deriving_steps(data.chain):
            if step.name == name and not self._reads_fixed_imputed(step.inputs):
                return replace(data.completed[name], values=step.apply(state).values[name])
        # It was fitted on imputed values that are held fixed, so it is made anew.
        given = self._survey.design.derive[name]
        entry = DerivationInput(name, given, data.stages, data.columns.copy(), self._at_zero, data)
        try:
            return kind_of_derivation(given)(entry).in_full_sample(state)
        except SurvbootError:
            # With amounts at 0 a step may lack what it needs, as winsorising lacks its ratio.
            return Variable(name, np.full(data.sample.size, np.nan))

    def _reads_fixed_imputed(self, inputs: Sequence[str]) -> bool:
        data = self._data
        return any(name in data.rests_on_imputed and name not in data.completed for name in inputs)


def _estimated_variables(estimand: Estimand) -> dict[str, bool]:
    """Return the variables that it estimates, and whether it takes each as levels."""
    variables = {}
    for leaf in estimand.leaves():
        for name in leaf.names:
            is_counted = name == leaf.name and leaf.statistic.of_levels
            variables[name] = not name or is_counted or name in leaf.request.categorical
    return variables


def _is_amount(variable: Variable, imputed_rows: Array | None) -> bool:
    """Say whether it is neither text nor of 0 and 1. A model may have imputed values between."""
    if variable.coded is not None:
        return False
    values = variable.values
    is_other = (values != 0) & (values != 1) & ~np.isnan(values)
    if imputed_rows is None:
        return bool(is_other.any())
    is_between = (values > 0) & (values < 1) & imputed_rows
    return bool((is_other & ~is_between).any())
