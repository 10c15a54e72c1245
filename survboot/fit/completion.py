"""Impute and derive in the full sample, entry by entry, and record the chain for the replicates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from survboot.chain.chained_equations import ChainedEquations
from survboot.chain.derivation import kind_of_derivation
from survboot.chain.deriving_step import DerivationInput
from survboot.chain.full_sample import FullSample
from survboot.chain.imputed_variable import ImputedVariable
from survboot.chain.single_imputation import SingleImputation, single_imputations
from survboot.chain.step import ChainState
from survboot.design.columns import Columns
from survboot.errors import REPORTED, Notes, Problems, SurvbootError, counted
from survboot.fit.order import ChainOrder, Entry
from survboot.fit.prorating import with_prorating
from survboot.fit.wave_by_wave import WaveByWave
from survboot.imputation.linear import share_quick_moments
from survboot.spec.design import Design

# Above this share of imputed values, holding a weighting variable fixed starts to matter.
_MUCH_IMPUTED = 0.2


def with_derived(design: Design, columns: Columns) -> Columns:
    """Return the columns, with the derived variables that need no imputed value and no weight."""
    order = ChainOrder(design)
    columns = columns.copy()
    if design.waves:
        columns.wave_order = design.waves.order
    problems = Problems()
    # A wave cycle waits too, for the samples of the waves.
    waiting = {entry for cycle in order.wave_cycles for entry in cycle}
    for entry in order.entries():
        if not entry.derives:
            break
        given = design.derive[entry.name]
        kind = kind_of_derivation(given)
        if kind.uses_weights or waiting.intersection([entry, *order.needs[entry]]):
            waiting.add(entry)
        elif entry.name not in columns:
            with problems.gathering():
                step = kind(DerivationInput(entry.name, given, design.stages, columns, {}))
                column = step.fixed_column()
                assert column is not None
                columns.add(entry.name, column)
    problems.stop_if_any()
    return columns


@dataclass(frozen=True, eq=False)
class Completion:
    """How far the design's entries have been made. Each function here returns a further one.

    An entry that rests on one that failed fails too, in silence, so that a fault is told only once.
    """

    order: ChainOrder
    full_sample: FullSample
    done: tuple[Entry, ...]  # In the order in which they were tried.
    failed: frozenset[Entry] = frozenset()
    held_fixed: tuple[str, ...] = ()  # Variables that were imputed before the weighting.
    chained_equations: ChainedEquations | None = None

    @classmethod
    def start(cls, design: Design, full_sample: FullSample) -> "Completion":
        """Begin with the derived variables that are among the sample's columns already."""
        order = ChainOrder(design)
        derived = (entry for entry in order.entries() if entry.derives)
        done = tuple(entry for entry in derived if entry.name in full_sample.columns)
        return cls(order, full_sample, done)

    @property
    def design(self) -> Design:
        """Return the design whose entries it makes."""
        return self.order.design

    @property
    def waiting(self) -> list[Entry]:
        """Return the entries that have not been tried, in order."""
        done = set(self.done)
        return [entry for entry in self.order.entries() if entry not in done]

    def after(self, entry: Entry, full_sample: FullSample) -> "Completion":
        """Return the completion with one more entry made."""
        return replace(self, full_sample=full_sample, done=(*self.done, entry))

    def after_failure_of(self, *entries: Entry) -> "Completion":
        """Return the completion with some entries given up."""
        return replace(self, done=(*self.done, *entries), failed=self.failed.union(entries))

    def require(self, names: Iterable[str]) -> None:
        """Stop, with no further message, if one of some variables could not be made."""
        if self.failed.intersection(self.order.entries_making(names)):
            raise SurvbootError(REPORTED)


def complete_singly(completion: Completion, notes: Notes, problems: Problems) -> Completion:
    """Make all the entries that still wait, giving each gap one value."""
    completion = make_entries(completion, completion.waiting, notes, problems)
    for imputed in dict.fromkeys(completion.full_sample.imputed.values()):
        warn_of_negative_values(imputed, notes)
    steps = single_imputations(completion.full_sample.chain)
    share_quick_moments(method for step in steps for method in step.methods)
    return completion


def complete_for_weighting(
    completion: Completion, names: list[str], notes: Notes, problems: Problems
) -> Completion:
    """Make the variables that a weighting step needs, with the design weights.

    They are held fixed in the replicates, since those are weighted before they are imputed.
    """
    order = completion.order
    needed = set(order.behind(order.entries_making(names)))
    entries = [entry for entry in completion.waiting if entry in needed]
    return make_entries(completion, entries, notes, problems, hold_fixed=True)


def make_entries(
    completion: Completion,
    entries: Iterable[Entry],
    notes: Notes,
    problems: Problems,
    hold_fixed: bool = False,
) -> Completion:
    """Derive, singly impute or prorate some entries in turn. The faults of any go to `problems`."""
    for entry in entries:
        cycle = completion.order.wave_cycle_of(entry)
        if cycle and entry in completion.done:
            continue
        together = cycle or [entry]
        before = completion
        completion = before.after_failure_of(*together)  # Unless the block below succeeds.
        with problems.gathering():
            if any(before.failed.intersection(before.order.needs[each]) for each in together):
                raise SurvbootError(REPORTED)
            if cycle:
                completion = _make_wave_cycle(before, cycle, notes, hold_fixed)
            else:
                completion = _make_entry(before, entry, notes, hold_fixed)
    return completion


def _make_entry(completion: Completion, entry: Entry, notes: Notes, hold_fixed: bool) -> Completion:
    if entry.imputes:
        return _impute(completion, entry, notes, hold_fixed)
    if entry.prorates:
        return _prorate(completion, entry, hold_fixed)
    return _derive(completion, entry)


def _make_wave_cycle(
    completion: Completion, cycle: list[Entry], notes: Notes, hold_fixed: bool
) -> Completion:
    """Make entries that rest on their own values in an earlier wave: see `wave_by_wave.py`."""
    order = completion.order

    def make_in_wave(data: FullSample, entry: Entry) -> FullSample:
        in_wave = Completion(order, data, done=tuple(cycle[: cycle.index(entry)]))
        return _make_entry(in_wave, entry, Notes(), hold_fixed=False).full_sample

    joint_sample = completion.full_sample.sample
    waves = WaveByWave(order, cycle, completion.full_sample, make_in_wave)
    is_fixed = hold_fixed or not waves.varies
    done = (*completion.done, *(entry for entry in cycle if entry in order.looking_back))
    completion = replace(completion, full_sample=waves.with_previous(is_fixed), done=done)
    for entry in waves.ordinary_entries:
        completion = _make_entry(completion, entry, notes, hold_fixed)
    data = completion.full_sample if is_fixed else waves.as_one_step(completion.full_sample)
    return replace(completion, full_sample=replace(data, sample=joint_sample))


def _derive(completion: Completion, entry: Entry) -> Completion:
    # The step notes in the columns why values are missing, so it gets a copy of them.
    data = replace(completion.full_sample, columns=completion.full_sample.columns.copy())
    given = completion.design.derive[entry.name]
    kind = kind_of_derivation(given)
    step = kind(DerivationInput(entry.name, given, data.stages, data.columns, data.completed, data))

    imputed_inputs = data.rows_resting_on_imputed(step.inputs)
    if imputed_inputs is not None:
        data = data.with_rows_resting_on_imputed(entry.name, step.rows_that_read(imputed_inputs))
    column = step.fixed_column()
    if column is not None:
        return completion.after(entry, data.with_column(entry.name, column))
    values = {name: data.completed[name].values[None] for name in step.varying_inputs}
    variable = step.in_full_sample(ChainState(data.as_block(), values))
    return completion.after(entry, data.with_step(step, {entry.name: variable}))


def _prorate(completion: Completion, entry: Entry, hold_fixed: bool) -> Completion:
    """Prorate, and derive again what was derived from the parts for their own imputation."""
    place = completion.order.proratings[entry.name]
    derived = [
        each for each in completion.done if each.derives and each.name in place.derived_twice
    ]
    completion = completion.after(entry, with_prorating(completion.full_sample, place, hold_fixed))
    for each in dict.fromkeys(derived):
        completion = _derive(completion, each)
    return completion


def _impute(completion: Completion, entry: Entry, notes: Notes, hold_fixed: bool) -> Completion:
    design = completion.design
    data = completion.full_sample
    given = design.impute[entry.name]
    step = SingleImputation(entry.name, given, data, design.variance.seed, notes)
    data = with_imputed_rows(data, step.imputed)
    if step.varies and not hold_fixed:
        return completion.after(entry, data.with_step(step, step.imputed.completed))
    if step.varies:
        completion = replace(completion, held_fixed=(*completion.held_fixed, *step.outputs))
    return completion.after(entry, with_fixed_values(data, step.imputed))


def with_imputed_rows(data: FullSample, imputed: ImputedVariable) -> FullSample:
    """Return the sample with an entry's record, and the rows where it rests on imputed values."""
    response = imputed.response
    data = data.with_imputed(imputed)
    for name in imputed.names:
        rows = imputed.status.gaps[name]
        if response.otherwise:
            # A row takes `otherwise` on the strength of an imputed value in the `where`.
            deciding = data.rows_resting_on_imputed(imputed.given.where_columns())
            if deciding is not None:
                rows = rows | (
                    deciding & imputed.status.not_asked & response.observed[name].missing
                )
        from_derivation = data.rows_resting_on_imputed([name])
        if from_derivation is not None:
            rows = rows | from_derivation
        data = data.with_rows_resting_on_imputed(name, rows)
    return data


def with_fixed_values(data: FullSample, imputed: ImputedVariable) -> FullSample:
    """Return the sample with an entry's values as columns, which every replicate shares."""
    for name, variable in imputed.completed.items():
        if imputed.response.otherwise or imputed.status.gaps[name].any():
            data = data.with_column(name, variable.series(as_text=bool(variable.spelling)))
    return data


def warn_of_imputed_weighting_variables(
    data: FullSample, names: list[str], key: str, notes: Notes
) -> None:
    """Warn of each variable of a weighting step that is imputed in many rows."""
    for name in dict.fromkeys(names):
        if name not in data.rests_on_imputed:
            continue
        share = data.rests_on_imputed[name][data.has_weight].mean()
        if share > _MUCH_IMPUTED:
            notes.add(
                "imputed_in_weighting",
                f"{key}: `{name}` is imputed in {share:.0%} of the rows. It is imputed once, "
                "before the weighting, and then held fixed, so the variance lacks "
                "that imputation and can be too small. Weight on more complete variables.",
                all_rows=True,
            )


def warn_of_negative_values(imputed: ImputedVariable, notes: Notes) -> None:
    """Warn where a variable has imputed values below 0, and no observed one."""
    gaps = np.flatnonzero(imputed.status.gaps[imputed.name])
    at_gaps = imputed.completed[imputed.name].values.take(gaps, axis=-1)
    negative = np.atleast_2d(at_gaps < 0).any(axis=0)
    cases = imputed.status.cases
    if negative.any() and not (cases.observed.values[cases.respondents] < 0).any():
        notes.add(
            "negative_imputed",
            f"{imputed.key}: {counted(negative.sum(), 'imputed value')} below 0, though no "
            "observed value is. `ratio`, `hot-deck` and `pmm` stay in range.",
            imputed.name,
        )
