"""One entry under `impute`: its answers, its rules, and what they gave in the full sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from survboot.arrays import Array
from survboot.chain.bounds import ImputationBounds
from survboot.chain.full_sample import FullSample
from survboot.chain.response import ItemResponse, ResponseStatus
from survboot.chain.rule import ImputationRule
from survboot.design.columns import Columns
from survboot.design.variable import Variable
from survboot.errors import SurvbootError
from survboot.imputation.gap_bounds import GapBounds
from survboot.imputation.method import ImputationMethod, Values
from survboot.spec.imputation import Imputation


@dataclass(frozen=True, eq=False)
class ImputedVariable:
    """An imputed variable, with any others that its `together` takes from the same donor.

    It is made in three stages: `read`, then `with_inputs`, and then the imputation itself gives it
    `method_of_rule` and `completed`.
    """

    response: ItemResponse
    rules: tuple[ImputationRule, ...]
    bounds: ImputationBounds | None = None
    # Each rule's method as fitted in the full sample, or None where the rule fills no gap.
    method_of_rule: tuple[ImputationMethod | None, ...] = ()
    completed: Mapping[str, Variable] = field(default_factory=dict)
    prorated: tuple[str, ...] = ()  # Those of its variables that a prorating has since scaled.

    @classmethod
    def read(cls, name: str, given: Imputation, data: FullSample) -> "ImputedVariable":
        """Read who was asked and who answered, and each rule's classes."""
        rules = []
        for number, rule in enumerate(given.rules):
            key = f"impute.{name}.fallback[{number}]" if number else f"impute.{name}"
            rules.append(ImputationRule.read(rule, key, not given.fallback, data))
        imputed = cls(ItemResponse(name, given, data), tuple(rules))
        imputed._require_respondents()
        rules[0].require_classes(imputed.status.asked, data)
        return imputed

    def _require_respondents(self) -> None:
        needs_respondents = all(rule.method.needs_respondents for rule in self.rules)
        if self.has_gaps and needs_respondents and not self.status.cases.respondents.any():
            which = " with all of `together`" if self.given.together else ""
            raise SurvbootError(
                f"{self.key}: there are gaps but no respondents{which}. Check the column, "
                "`response` and `input.missing`."
            )

    def with_inputs(self, data: FullSample, bounds_are_final: bool) -> "ImputedVariable":
        """Return it with its predictors and bounds read and checked.

        Bounds are not final while they may rest on the start values of chained equations.
        """
        rules = tuple(rule.with_predictors(self.status.cases, data) for rule in self.rules)
        imputed = replace(self, rules=rules)
        if self.given.bounds:
            imputed = replace(imputed, bounds=ImputationBounds.read(self.response, data))
        if bounds_are_final:
            imputed.refuse_crossing_bounds(data.columns)
        if self.response.units is not None:
            self.response.require_agreement(data.columns, imputed._named_inputs().items())
        return imputed

    def _named_inputs(self) -> dict[str, Array]:
        inputs: dict[str, Array] = {}
        for rule in self.rules:
            inputs |= rule.inputs({})
        if self.bounds:
            for bound in (self.bounds.lower, self.bounds.upper):
                if bound.name:
                    inputs[bound.name] = bound.values
        return inputs

    def refuse_crossing_bounds(self, columns: Columns) -> None:
        """Refuse a gap whose lower bound is above its upper one."""
        if self.bounds:
            self.bounds.refuse_crossing(self.status.to_fill[self.name], columns)

    def within_bounds(self, imputed: Array, rows: Array, values: Values) -> Array:
        """Clip some rows' imputed values (…, gaps) to their bounds in those completed samples."""
        if self.bounds is None:
            return imputed
        return self.bounds.in_samples(values).clip(imputed, rows)

    def bounds_to_draw_within(
        self, rows: Array, values: Values, takes_value: Array | None = None
    ) -> GapBounds | None:
        """Return some rows' bounds in those completed samples, or None if draws are only clipped.

        The bounds are those of the first variable. `takes_value` may mark, among all rows, the
        only ones that lack it. The others take only variables under `together`, from any donor.
        """
        if self.bounds is None or self.given.when_outside == "clip":
            return None
        is_bounded = np.ones(len(rows), bool) if takes_value is None else takes_value[rows]
        return self.bounds.in_samples(values).of_gaps(rows, is_bounded)

    @property
    def name(self) -> str:
        """Return the name of the entry, which is that of its first variable."""
        return self.response.name

    @property
    def names(self) -> list[str]:
        """Return all the variables that it fills."""
        return self.response.names

    @property
    def key(self) -> str:
        """Return its place in the design file, for messages."""
        return self.response.key

    @property
    def given(self) -> Imputation:
        """Return the entry as the design file gives it."""
        return self.response.given

    @property
    def status(self) -> ResponseStatus:
        """Return who is asked and who answers in the full sample."""
        return self.response.status

    @property
    def has_gaps(self) -> bool:
        """Say whether a rule has anything to fill in the full sample."""
        return bool(self.status.cases.gaps.any())

    @property
    def methods(self) -> list[ImputationMethod]:
        """Return the fitted methods of the rules that fill some gap in the full sample."""
        return [method for method in self.method_of_rule if method is not None]

    @property
    def copies(self) -> bool:
        """Say whether every rule gives values that were observed, and none between them."""
        return all(rule.method.copies for rule in self.rules)

    @property
    def has_one_plain_rule(self) -> bool:
        """Say whether one model fills it, with no `fallback`, `together`, `per` or `bounds`.

        A prorated part has more than that too: its values rest on the models of the other parts.
        """
        given = self.given
        return not (given.fallback or given.together or given.per or given.bounds or self.prorated)

    @property
    def decided_by_imputation(self) -> bool:
        """Say whether imputed values decide who is asked, who answers, or a class."""
        response = self.response
        if response.derived_from_imputed:
            return True
        has_imputed_classes = any(rule.imputed_classes for rule in self.rules)
        has_imputed_condition = bool(response.where and response.where.varying)
        if not (has_imputed_classes or has_imputed_condition):
            return False
        # If every row has an answer, it does not matter who is asked.
        if response.response_flag is not None:
            return True
        return any(variable.missing.any() for variable in response.observed.values())

    def rule_numbers(self, name: str) -> Array:
        """Return, for each row, the number of the rule that filled it: from 1, or 0 for none."""
        status = self.status
        numbers = status.gaps[name].astype(np.int8)
        for number, method in enumerate(self.method_of_rule[1:], start=2):
            if method is None:
                continue
            served = method.classes.is_gap
            if status.standing_row is not None:
                served = served[status.standing_row]
            numbers[served & status.to_fill[name]] = number
        return numbers

    def count_at_bounds(self) -> int:
        """Return how many imputed values lie on a bound, in any completed sample."""
        assert self.bounds
        values = np.atleast_2d(self.completed[self.name].values)
        on_bound = (values == self.bounds.lower.values) | (values == self.bounds.upper.values)
        return int((on_bound.any(axis=0) & self.status.to_fill[self.name]).sum())
