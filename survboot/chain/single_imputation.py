"""Single imputation as a step of the chain: once in the full sample, and again in any replicate.

Imputing a replicate as the full sample was imputed, from the replicate's own respondents and
weights, is the re-imputation of Shao and Sitter (1996).
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array, streams
from survboot.arrays.block import Block
from survboot.arrays.cached import cached
from survboot.arrays.derivatives import Derivative
from survboot.arrays.unlocked import put_columns, repeated_rows
from survboot.chain.assignment import (
    Assignment,
    assign_in_full_sample,
    assign_in_replicate,
    replicates_to_assign_anew,
)
from survboot.chain.clipping import Clipping, warn_of_piling
from survboot.chain.drawn_ahead import donors_drawn_ahead
from survboot.chain.full_sample import FullSample
from survboot.chain.imputation_derivatives import derivatives_of_imputation
from survboot.chain.imputed_variable import ImputedVariable
from survboot.chain.plain_donation import PlainDonation
from survboot.chain.response import ResponseStatus
from survboot.chain.step import ChainState, ChainStep, LinearisationPoint, StepOutput, entry_steps
from survboot.design.variable import Variable
from survboot.errors import Notes
from survboot.imputation.gap_bounds import GapBounds
from survboot.imputation.method import DonorMethod, SingleMethod, Values
from survboot.spec.imputation import Imputation


class _Filled(NamedTuple):
    """An entry's variables (replicates × rows), and what went wrong in each replicate."""

    values: dict[str, Array]
    classes_not_fitted: Array  # How many classes kept the full sample's fit, or were widened.
    has_unfilled_gaps: Array
    clippings: tuple[Clipping, ...] = ()  # Only in the full sample.


class SingleImputation(ChainStep):
    """One entry under `impute`, whose rules give each gap one value."""

    def __init__(
        self, name: str, given: Imputation, data: FullSample, seed: int, notes: Notes
    ) -> None:
        imputed = ImputedVariable.read(name, given, data)
        if imputed.has_gaps or imputed.decided_by_imputation or given.per:
            imputed = imputed.with_inputs(data, bounds_are_final=True)
        self.imputed = imputed
        self.name = name
        self.outputs = imputed.names
        inputs = [column for _, column in given.columns()] + imputed.names
        self.varying_inputs = [each for each in dict.fromkeys(inputs) if each in data.completed]

        self._assignment = assign_in_full_sample(imputed, data.columns, notes)
        self.methods = [method for method in self._assignment.methods if method is not None]
        self.random = any(method.random for method in self.methods)
        if self.varying_inputs:
            # A replicate may then hand gaps to a rule that has none in the full sample.
            self.random = any(rule.method.random for rule in imputed.rules)

        # Under `existing: keep`: how far the file's own imputed values lie from the fitted ones.
        self._kept_residuals: Array | None = None
        self.imputed = replace(
            imputed,
            method_of_rule=tuple(self._assignment.methods),
            completed=self._impute_full_sample(seed, notes),
        )

    @property
    def varies(self) -> bool:
        """Say whether a replicate can give its variables other values."""
        return bool(self.methods) or self.imputed.decided_by_imputation

    def _impute_full_sample(self, seed: int, notes: Notes) -> dict[str, Variable]:
        observed = self.imputed.response.observed
        keys = streams.variable_key(seed, self.name)[None]
        filled = self._fill(self._assignment, None, {}, keys)
        for clipping in filled.clippings:
            warn_of_piling(self.imputed, clipping, notes)
        values = {name: replicates[0] for name, replicates in filled.values.items()}
        if self.imputed.given.existing == "keep":
            existing = self._existing_values()
            gaps = self.imputed.status.gaps[self.name]
            self._kept_residuals = np.where(gaps, np.nan_to_num(existing - values[self.name]), 0)
            kept = gaps & ~np.isnan(existing)
            values[self.name][kept] = existing[kept]
        return {name: replace(observed[name], values=values[name]) for name in self.outputs}

    def _existing_values(self) -> Array:
        """Return the file's own values. Under `per`, a row that lacks its unit's value gets it.

        Only a row without a weight may lack it, but that row may be the one to stand for its unit.
        """
        existing = self.imputed.response.observed[self.name].values
        units = self.imputed.response.units
        if units is None:
            return existing
        is_missing = np.isnan(existing)
        row_with_value = units.first(self.imputed.status.asked & ~is_missing)
        return np.where(is_missing, existing[row_with_value], existing)

    def apply(self, state: ChainState) -> StepOutput:
        """Impute again, with each replicate's weights and its values of the earlier variables.

        Every gap is filled, whatever its own replicate weight.
        """
        assert state.random_keys is not None
        keys = state.random_keys(self.name)
        block = self.imputed.response.block_for_rules(state.block)
        names = [*self.varying_inputs, *self.outputs]
        values = {name: state.values[name] for name in names if name in state.values}
        next_keys = state.next_keys(self.name) if state.next_keys else None

        if not values and self._plain_donation:
            filled = self._fill_plainly(self._plain_donation, block, keys, next_keys)
        elif (anew := replicates_to_assign_anew(self.imputed, values)).any():
            filled = self._fill_one_by_one(np.broadcast_to(anew, block.size), block, values, keys)
        else:
            filled = self._fill(self._assignment, block, values, keys, next_keys)

        # Fallbacks are counted as marks on (replicates × classes).
        class_count = max(sum(method.classes.count for method in self.methods), 1)
        not_fitted = np.arange(class_count) < filled.classes_not_fitted[:, None]
        fallbacks = {
            ("singular_refit", self.name): not_fitted,
            ("failed_replicates", self.name): filled.has_unfilled_gaps[:, None],
        }
        return StepOutput(filled.values, fallbacks)

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """A gap's value moves as its expected value does: see `imputation_derivatives.py`."""
        return derivatives_of_imputation(self.imputed, self.methods, point)

    @cached
    def _plain_donation(self) -> PlainDonation | None:
        return PlainDonation(self.imputed) if PlainDonation.applies(self.imputed) else None

    def _fill_plainly(
        self, donation: PlainDonation, block: Block, keys: Array, next_keys: Array | None
    ) -> _Filled:
        """Do what `_fill` does, by a quick route."""
        method = donation.method
        donors, is_empty = _donors(method, None, block, {}, keys, next_keys)
        not_fitted = np.zeros(block.size, int)
        if is_empty.any():
            not_fitted += method.classes.failures_that_matter(is_empty, block).sum(axis=1)
        values = {self.name: donation.completed(donors)}
        return _Filled(values, not_fitted, has_unfilled_gaps=np.zeros(block.size, bool))

    def _fill_one_by_one(self, anew: Array, block: Block, values: Values, keys: Array) -> _Filled:
        """Fill each replicate on its own. Those marked `anew` get an assignment of their own."""
        filled = _Filled(
            values={name: np.empty((block.size, block.rows)) for name in self.outputs},
            classes_not_fitted=np.zeros(block.size, int),
            has_unfilled_gaps=np.zeros(block.size, bool),
        )
        for replicate in range(block.size):
            assignment = self._assignment
            if anew[replicate]:
                sample = {name: column[replicate] for name, column in values.items()}
                assignment = assign_in_replicate(self.imputed, sample)
            only = slice(replicate, replicate + 1)
            its_values = {name: column[only] for name, column in values.items()}
            one = self._fill(assignment, block.part(only), its_values, keys[only])
            for name in self.outputs:
                filled.values[name][only] = one.values[name]
            filled.classes_not_fitted[only] = one.classes_not_fitted
            filled.has_unfilled_gaps[only] = one.has_unfilled_gaps
        return filled

    def _fill(
        self,
        assignment: Assignment,
        block: Block | None,
        values: Values,
        keys: Array,
        next_keys: Array | None = None,
    ) -> _Filled:
        """Let each method fill its gaps. Without a block, they use the full sample's weights."""
        status = assignment.status
        count = len(keys)
        filled = self._before_rules(status, block, values, count)
        if self.name in values and self.imputed.given.per:
            # The methods must see each answer on the row that stands for its unit.
            values = {**values, self.name: filled[self.name]}

        classes_not_fitted = np.zeros(count, int)
        clippings = []
        for number, method in enumerate(assignment.methods):
            if method is None:
                continue
            gaps = method.classes.gaps.rows
            bounds = self.imputed.bounds_to_draw_within(gaps, values, status.to_fill[self.name])
            if isinstance(method, DonorMethod):
                donors, failed = _donors(method, bounds, block, values, keys, next_keys)
                at_gaps = self._from_donors(method, donors, values, filled)
            else:
                from_model, failed = _from_model(method, bounds, block, values, keys)
                at_gaps = {self.name: from_model}
            if block is None:
                clippings.append(Clipping(method, at_gaps[self.name], values))
            at_gaps[self.name] = self.imputed.within_bounds(at_gaps[self.name], gaps, values)
            if self._kept_residuals is not None and not method.random:
                at_gaps[self.name] = at_gaps[self.name] + self._kept_residuals[gaps]
            for name, imputed in at_gaps.items():
                self._put_in_gaps(filled[name], imputed, method, status.to_fill[name])
            was_widened = number >= len(self.imputed.rules)
            failed = np.broadcast_to(failed | was_widened, (count, method.classes.count))
            classes_not_fitted += method.classes.failures_that_matter(failed, block).sum(axis=1)

        for name in self.outputs:
            status.share_within_units(name, filled[name])
        has_unfilled_gaps = np.full(count, assignment.unfilled.any())
        return _Filled(filled, classes_not_fitted, has_unfilled_gaps, tuple(clippings))

    def _before_rules(
        self, status: ResponseStatus, block: Block | None, values: Values, count: int
    ) -> dict[str, Array]:
        """Return its variables (replicates × rows), with NaN in the gaps."""
        answers_vary = any(name in values for name in self.outputs)
        if block is not None and status is self.imputed.status and not answers_vary:
            return {name: repeated_rows(answers, count) for name, answers in self._answers.items()}
        response = self.imputed.response
        return {
            name: response.before_rules(name, status, values, (count,)) for name in self.outputs
        }

    @cached
    def _answers(self) -> dict[str, Array]:
        """Return the full sample's answers, which are kept once a replicate has needed them."""
        response = self.imputed.response
        return {name: response.before_rules(name, response.status, {}) for name in self.outputs}

    def _from_donors(
        self, method: DonorMethod, donors: Array, values: Values, answers: dict[str, Array]
    ) -> dict[str, Array]:
        """Return what a method's gaps take from their `donors`, both as (replicates × gaps)."""
        respondents = method.classes.respondents.rows
        at_gaps = {}
        for name in self.outputs:
            donated = _donated(answers[name], respondents, donors, name in values)
            at_gaps[name] = method.scaled(donated, donors, values, values)
        return at_gaps

    def _put_in_gaps(
        self, filled: Array, imputed: Array, method: SingleMethod, to_fill: Array
    ) -> None:
        """Write a method's values into `filled` (replicates × rows)."""
        gaps = method.classes.gaps.rows
        # Under `together`, a row takes from its donor only the variables that it lacks.
        lacking = to_fill[gaps] if len(self.outputs) > 1 else slice(None)
        imputed = np.broadcast_to(imputed, (len(filled), len(gaps)))
        put_columns(filled, gaps[lacking], imputed[:, lacking])


def _from_model(
    method: SingleMethod, bounds: GapBounds | None, block: Block | None, values: Values, keys: Array
) -> tuple[Array, Array]:
    """Return a method's values (replicates × its gaps), and the classes that failed.

    It draws within `bounds`, if there are any. The values are not clipped yet.
    """
    if bounds is None:
        return method.impute(block, values, _uniforms(method, keys))
    return method.impute_within(bounds, block, values, _uniforms(method, keys))


def _donors(
    method: DonorMethod,
    bounds: GapBounds | None,
    block: Block | None,
    values: Values,
    keys: Array,
    next_keys: Array | None,
) -> tuple[Array, Array]:
    """Return a method's donors (replicates × its gaps), and the classes that failed."""
    if bounds is not None:
        return method.donors_within(bounds, block, values, _uniforms(method, keys))
    drawn_ahead = donors_drawn_ahead(method, block, keys, next_keys)
    return drawn_ahead or method.donors(block, values, _uniforms(method, keys))


def _uniforms(method: SingleMethod, keys: Array) -> Array:
    """Return the numbers (replicates × gaps) that decide a method's draws."""
    classes = method.classes
    places = classes.sample.stream_places(classes.gaps.rows) if method.random else 0
    return streams.uniforms_at(keys, places)


def _donated(answers: Array, respondents: Array, donors: Array, answers_vary: bool) -> Array:
    """Return the donors' values (replicates × gaps). `donors` are places in `respondents`."""
    if not answers_vary:
        return answers[0].take(respondents).take(donors, mode="wrap")
    return np.array([own.take(respondents.take(drawn)) for own, drawn in zip(answers, donors)])


def single_imputations(steps: Iterable[ChainStep]) -> list[SingleImputation]:
    """Return those of some steps that impute a variable, and do not derive one."""
    return [step for step in entry_steps(steps) if isinstance(step, SingleImputation)]
