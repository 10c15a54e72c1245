"""v₂ of the results that have no closed form, from their derivatives.

It serves under `linearised` and under the bootstrap alike. The imputation's part is in
`chain_errors.py`, and the parts of the weighting steps in `weighting_shares.py`.

Those steps see a result's derivative z by the final weights. Here z holds the imputation's refit,
so it carries the imputation's errors too, and a step that keeps the share p of the rows adds 1 − p
of their variance. The imputation's own part therefore takes Π p in place of Π, as if the step were
one more stage of sampling. Nothing then counts twice, and fitted values lack no scatter.

The steps' parts are defined within one wave. A result that sets waves against each other goes
without them, and is marked as incomplete.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.backward import BackwardPass
from survboot.arrays.derivatives import FACTOR, RATIO, WEIGHT, Derivative
from survboot.arrays.slopes import Slopes
from survboot.arrays.solve import divide
from survboot.chain.step import ChainStep
from survboot.estimands.estimand import Estimand
from survboot.imputation.method import SingleMethod
from survboot.variance.estimator import VarianceEstimator, VarianceTask
from survboot.variance.linearised.values import EstimandBatch, Linearisation
from survboot.variance.reimputed import random_steps_behind
from survboot.variance.reimputed_twice import can_reimpute
from survboot.variance.second_component.chain_errors import ChainErrors
from survboot.variance.second_component.closed_form import ClosedForm
from survboot.variance.second_component.donor_errors import has_donor_errors, variances_of_donors
from survboot.variance.second_component.rule_errors import RuleErrors, errors_of, fitted_rules
from survboot.variance.second_component.simulation import can_simulate

_ROUNDING = 1e-12  # An SE below this share of the estimate is nothing but rounding.


class DerivedParts(NamedTuple):
    """The parts of v₂ by result row. Each is NaN where the derivatives did not give it."""

    of_items: Array
    of_units: Array  # What the `nonresponse` steps add.
    of_phases: Array  # What the `subsample` steps add.
    of_phases_as_observed: Array

    def replaces(self, closed_form: ClosedForm) -> Array:
        """Mark the rows whose variance of who responds is to come from these parts."""
        tabulation = closed_form.tabulation
        uses_imputation = tabulation.by_row([each.uses_imputation for each in tabulation.estimands])
        is_found = ~np.isnan(self.of_items) & (uses_imputation | ~np.isnan(self.of_units))
        goes_with_phases = bool(closed_form.shares.phases) & ~np.isnan(self.of_phases)
        return np.asarray(is_found & (np.isnan(closed_form.values) | goes_with_phases))

    def without(self, rows: Array) -> "DerivedParts":
        """Return the parts with NaN in some rows."""
        parts = np.array(self)
        parts[:, rows] = np.nan
        return DerivedParts(*parts)


class FromDerivatives:
    """It finds the parts of v₂ that a closed form lacks, one batch of estimands at a time."""

    def __init__(self, task: VarianceTask, closed_form: ClosedForm) -> None:
        self._task = task
        self._data = task.survey.full_sample
        self._closed_form = closed_form
        self._shares = closed_form.shares
        self._waiting = {each for each in task.tabulation.estimands if self._is_wanted(each)}
        self._parts = DerivedParts(*np.full((4, task.tabulation.size), np.nan))
        self._of_rules: dict[SingleMethod, RuleErrors] = {}
        self._last_chain: tuple[list[SingleMethod], ChainErrors] | None = None

    def _is_wanted(self, estimand: Estimand) -> bool:
        if not self._closed_form.lacks(estimand) or (self._data.stacked and estimand.varying):
            return False
        return (
            bool(self._shares.phases) or not estimand.uses_imputation or self._has_errors(estimand)
        )

    def _has_errors(self, estimand: Estimand) -> bool:
        """Say whether the imputation's part is to come from its derivatives, if it has them."""
        task = self._task
        if self._closed_form.clustered or not shows_errors(estimand, task):
            return False
        if task.settings.linearises or not random_steps_behind(estimand, task.survey):
            return True
        # Under the bootstrap, drawn values are left to the simulation wherever that can serve.
        return not (can_simulate(estimand, task.survey) and can_reimpute(estimand, task))

    @property
    def needs_errors(self) -> bool:
        """Say whether the batches that it takes must have the derivatives by the errors."""
        return any(estimand.uses_imputation for estimand in self._waiting)

    def parts(self, estimators: Sequence[VarianceEstimator], estimate: Array) -> DerivedParts:
        """Return the parts of all rows, after a backward pass for those that it has not taken."""
        if self._waiting:
            unwanted = () if self._needs_weights() else (WEIGHT, RATIO, FACTOR)
            linearisation = BeforeWeighting(self._task.survey, with_errors=True, unwanted=unwanted)
            for estimator in estimators:
                waiting = [each for each in estimator.estimands if each in self._waiting]
                for batch in linearisation.batches(estimator, waiting):
                    self.take(batch)
            self._waiting.clear()
        rounding = (_ROUNDING * estimate) ** 2
        parts = [np.where(part <= rounding, 0, part) for part in self._parts]
        return DerivedParts(*np.where(np.isnan(estimate), np.nan, parts))

    def _needs_weights(self) -> bool:
        """Say whether any part needs the derivatives by the weights, beside those by the errors."""
        if self._shares.nonresponse or self._shares.phases:
            return True
        return not all(rests_on_values(each, self._task) for each in self._waiting)

    def take(self, batch: EstimandBatch) -> None:
        """Find the parts of a batch's rows, if any of them is wanted."""
        wanted = [each for each in batch.estimands if each in self._waiting]
        if not wanted:
            return
        sizes = [estimand.size for estimand in batch.estimands]
        is_wanted = np.repeat([each in self._waiting for each in batch.estimands], sizes)
        self._waiting.difference_update(wanted)

        of_units, of_phases, as_observed = self._of_weighting(batch)
        of_items = self._of_items(batch, has_shares=~np.isnan(of_units + of_phases))
        rows = self._task.tabulation.rows_of(wanted)
        for of_all, of_batch in zip(self._parts, (of_items, of_units, of_phases, as_observed)):
            of_all[rows] = of_batch[is_wanted]

    def _of_weighting(self, batch: EstimandBatch) -> tuple[Array, Array, Array]:
        """Return the last three of the `DerivedParts`."""
        shares = self._shares
        if not shares.nonresponse and not shares.phases:
            return np.zeros(batch.size), np.zeros(batch.size), np.zeros(batch.size)
        z = as_observed = self._by_final_weights(batch.at_final_ratios)
        if shares.phases or self._data.sample.waves:
            held_still = batch.as_observed_at_final_ratios
            as_observed = z if held_still is None else self._by_final_weights(held_still)

        # A level rests on earlier waves through their fits alone. Their parts are simply added.
        spans_waves = shares.nonresponse.spans_waves(as_observed)
        spans_waves |= shares.phases.spans_waves(as_observed)
        of_units = shares.nonresponse.of_many(z)
        of_phases = naive = shares.phases.of_many(z)
        if as_observed is not z:
            naive = shares.phases.of_many(as_observed)
        for part, share in ((of_units, shares.nonresponse), (of_phases, shares.phases)):
            if share:
                part[spans_waves] = np.nan
        return of_units, of_phases, np.where(np.isnan(of_phases), np.nan, naive)

    def _by_final_weights(self, backward: BackwardPass) -> Slopes:
        """Return z. An unweighted fit sees a row's factor, and so loses the row with its weight."""
        data = self._data
        size = data.sample.size
        ratio = divide(data.weights, data.sample.weights, 0)
        backward = backward.copy()
        backward.go_through([Derivative(FACTOR, {RATIO: divide(1, ratio, 0)})])
        by_ratio = backward.slopes_by(RATIO, size)
        return by_ratio.scaled(divide(data.has_weight, data.sample.weights, 0))

    def _of_items(self, batch: EstimandBatch, has_shares: Array) -> Array:
        """Return the imputation's part. Rows that go without the steps' shares take all of Π."""
        uses_imputation = [estimand.uses_imputation for estimand in batch.estimands]
        if not any(uses_imputation):
            return np.zeros(batch.size)
        sizes = [estimand.size for estimand in batch.estimands]
        has_errors = np.repeat([self._has_errors(each) for each in batch.estimands], sizes)
        by_values = np.repeat(
            [rests_on_values(each, self._task) for each in batch.estimands], sizes
        )

        variances = np.full(batch.size, np.nan)
        for is_chosen, inclusion in (
            (has_errors & has_shares, self._inclusion_after_steps),
            (has_errors & ~has_shares, self._closed_form.inclusion),
        ):
            if (is_chosen & by_values).any():
                np.copyto(variances, self._of_values(batch, inclusion), where=is_chosen & by_values)
            if (is_chosen & ~by_values).any():
                of_donors = variances_of_donors(batch.at_final_ratios, inclusion, self._data.sample)
                np.copyto(variances, of_donors, where=is_chosen & ~by_values)
        return variances

    def _of_values(self, batch: EstimandBatch, inclusion: Array) -> Array:
        errors = self._errors_behind(batch.steps)
        if errors is None:
            return np.zeros(batch.size)
        return errors.variances(errors.slopes(batch.at_final_ratios), inclusion)

    @cached_property
    def _inclusion_after_steps(self) -> Array:
        inclusion = self._closed_form.inclusion
        return inclusion * self._shares.share_kept(self._data.sample.size)

    def _errors_behind(self, steps: Sequence[ChainStep]) -> ChainErrors | None:
        """Return the errors of the rules in some steps. Batches of the same steps come together."""
        rules = list(fitted_rules(steps))
        if not rules:
            return None
        methods = [rule.method for rule in rules]
        if self._last_chain is None or self._last_chain[0] != methods:
            for rule in rules:
                if rule.method not in self._of_rules:
                    self._of_rules[rule.method] = errors_of(rule, self._data)
            errors = ChainErrors([self._of_rules[method] for method in methods], self._data)
            self._last_chain = (methods, errors)
        return self._last_chain[1]


class BeforeWeighting(Linearisation):
    """The derivatives as far back as the final weights, which is all that v₂ needs."""

    @cached_property
    def of_weighting(self) -> list[Derivative]:
        return []


def with_derivatives(
    estimands: Sequence[Estimand], task: VarianceTask, estimators: Sequence[VarianceEstimator]
) -> set[Estimand]:
    """Return those of some estimands that have derivatives by the errors, without finding v₂."""
    # A function of totals in fixed domains has them if its variables do, so one can stand for many.
    stand_ins: dict[Estimand, Estimand] = {}
    of_variables: dict[frozenset[str], Estimand] = {}
    for each in estimands:
        if rests_on_values(each, task):
            stand_ins[each] = each
            statistic = each.statistic
            if statistic.function_of_totals and not (statistic.of_levels or each.domains.varies):
                stand_ins[each] = of_variables.setdefault(frozenset(each.varying), each)

    found: set[Estimand] = set()
    linearisation = BeforeWeighting(task.survey)
    for estimator in estimators:
        tried = [each for each in estimator.estimands if stand_ins.get(each) is each]
        for batch in linearisation.batches(estimator, tried):
            found.update(batch.estimands)
    return {each for each, stand_in in stand_ins.items() if stand_in in found}


def shows_errors(estimand: Estimand, task: VarianceTask) -> bool:
    """Say whether its derivatives, if it has any, give the imputation's part of v₂."""
    if rests_on_values(estimand, task):
        return True
    reweights_donors = task.settings.linearises and task.variant.refits
    return reweights_donors and has_donor_errors(estimand, task.survey)


def rests_on_values(estimand: Estimand, task: VarianceTask) -> bool:
    """Say whether its derivatives, if it has any, hold those by the imputation's errors.

    They do not where imputed values are taken as observed, or count by their level or rank.
    """
    if not task.variant.refits:
        return False
    imputed = task.survey.full_sample.imputed
    for leaf in estimand.leaves():
        if leaf.uses_imputation and leaf.statistic.ranked:
            return False
        counts_levels = leaf.statistic.of_levels and leaf.name in leaf.imputed
        if counts_levels and leaf.name in imputed and imputed[leaf.name].copies:
            return False
    return True
