"""Fit the entries of a wave cycle in the full sample: wave by wave, and then over all waves.

The first pass makes each wave in turn, as if it were a file of its own. It gives the steps that the
replicates repeat, and the values of `previous`. With those values known, the second pass makes the
same entries as it would make any others. That gives each variable one record and one set of
warnings. Both passes impute the same values, since no wave's imputation depends on another's.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.chain.chained_waves import ChainedWaves, LinkToEarlierWave, WaveTurn
from survboot.chain.deriving_step import DerivationInput, DerivingStep
from survboot.chain.expression_step import ExpressionStep
from survboot.chain.full_sample import FullSample
from survboot.chain.previous_wave import PreviousWaveStep
from survboot.chain.single_imputation import SingleImputation
from survboot.chain.step import ChainState, ChainStep
from survboot.design.coding import Coded, ordered_levels
from survboot.design.previous import (
    ABSENT,
    causes_in_earlier_wave,
    earlier_rows,
    from_earlier_rows,
)
from survboot.design.recoding import Recoding
from survboot.design.variable import Variable
from survboot.errors import REPORTED, SurvbootError
from survboot.fit.order import ChainOrder, Entry
from survboot.fit.wave_samples import full_sample_of_wave, psus_of_wave, with_waves_apart
from survboot.imputation import method_named
from survboot.spec.derive import Aggregate, expression_of

# It makes one ordinary entry in a wave's sample, and gives no warning.
MakeEntry = Callable[[FullSample, Entry], FullSample]

_ROUNDING = 1e-6  # The two passes may differ by this share of a variable's largest value.


class _Previous(NamedTuple):
    """One `previous` of the cycle."""

    name: str
    given: Aggregate
    earlier_row: Array  # For each row of the joint sample, as `earlier_rows` gives it.


class _HandedOn(NamedTuple):
    """The expression of one `previous`, in the completed wave that a later one reads it from."""

    step: ExpressionStep
    variable: Variable
    rests_on_imputed: Array | None
    causes: Coded | None  # Why its missing values are missing.
    stored_type: pl.DataType | None  # As in `Columns.derived_types`.


class _FittedWave(NamedTuple):
    """One wave after its turn in the full sample."""

    data: FullSample
    links: list[LinkToEarlierWave]
    handed_on: dict[str, _HandedOn]


class WaveByWave:
    """The first pass over one wave cycle, whose entries are `cycle`, and what follows from it."""

    def __init__(
        self, order: ChainOrder, cycle: list[Entry], data: FullSample, make: MakeEntry
    ) -> None:
        self._order = order
        self._cycle = cycle
        self._previous = []
        for entry in cycle:
            if entry in order.looking_back:
                given = order.looking_back[entry]
                rows = earlier_rows(entry.name, given, data.stages, data.columns)
                self._previous.append(_Previous(entry.name, given, rows))
        self.ordinary_entries = [entry for entry in cycle if entry not in order.looking_back]
        self._read = list(dict.fromkeys(n for entry in cycle for n in order.names_read(entry)))

        self._before = replace(data, sample=with_waves_apart(data.sample))
        assert self._before.sample.waves is not None
        self._waves = self._before.sample.waves
        self._place_in_wave = self._waves.by_row([np.arange(len(r)) for r in self._waves.rows])
        self._fitted: list[_FittedWave] = []
        for wave, label in enumerate(self._waves.labels):
            try:
                self._fitted.append(self._fit_wave(wave, make))
            except SurvbootError as error:
                raise SurvbootError(*(_naming_wave(p, label) for p in error.problems)) from None

    # The first pass.

    def _fit_wave(self, wave: int, make: MakeEntry) -> _FittedWave:
        data = full_sample_of_wave(self._before, wave, self._read)
        links = []
        for previous in self._previous:
            link = self._link(previous, wave)
            if link is None:
                # An empty column serves as numbers and as text alike.
                empty = pl.repeat(None, data.sample.size, dtype=pl.Float64, eager=True)
                data = data.with_column(previous.name, empty)
                absent = np.full(data.sample.size, ABSENT)
                data.columns.causes[previous.name] = causes_in_earlier_wave(None, absent)
            else:
                links.append(link)
                data = _with_linked(data, link, self._fitted[link.wave].handed_on[link.name])
        for entry in self.ordinary_entries:
            data = make(data, entry)
            _keep_text(data, entry)
        waves_to_come = len(self._waves.labels) - 1 - wave
        read_later = [each for each in self._previous if each.given.lag <= waves_to_come]
        return _FittedWave(data, links, {each.name: _hand_on(each, data) for each in read_later})

    def _link(self, previous: _Previous, wave: int) -> LinkToEarlierWave | None:
        """Return where a wave gets a `previous` from, or None if it can have no value."""
        earlier_wave = wave - previous.given.lag
        if earlier_wave < 0:
            return None
        source = self._fitted[earlier_wave].handed_on[previous.name]
        if not source.step.varying_inputs and source.variable.missing.all():
            return None
        in_joint_sample = previous.earlier_row[self._waves.rows[wave]]
        in_wave = np.where(in_joint_sample == ABSENT, ABSENT, self._place_in_wave[in_joint_sample])
        return LinkToEarlierWave(previous.name, earlier_wave, in_wave)

    # What the second pass starts from.

    @property
    def varies(self) -> bool:
        """Say whether a replicate can give the cycle's variables other values."""
        if any(name in self._before.completed for name in self._read):
            return True
        for fitted in self._fitted:
            if any(imputed.has_gaps for imputed in fitted.data.imputed.values()):
                return True
        return any(self._order.uses_weights(entry) for entry in self._cycle)

    def with_previous(self, as_columns: bool) -> FullSample:
        """Return the sample with each `previous` of the cycle, as a column or as a variable."""
        data = replace(self._before, columns=self._before.columns.copy())
        for previous in self._previous:
            name = previous.name
            variable = self._over_all_waves(name)
            data.columns.causes[name] = causes_in_earlier_wave(None, previous.earlier_row)
            for fitted in self._fitted:
                if name in fitted.data.columns.derived_types:
                    data.columns.derived_types[name] = fitted.data.columns.derived_types[name]
            if self._order.imputations_behind([name]):
                data = data.with_rows_resting_on_imputed(name, self._resting_on_imputed(name))
            if as_columns:
                data = data.with_column(name, variable.series())
                if variable.coded is not None:
                    data.columns.keep_as_text(name)
            else:
                data = data.with_completed({name: variable})
        return data

    def _over_all_waves(self, name: str) -> Variable:
        """Join the waves' values of a `previous`. Text takes the levels of them all."""
        by_wave = {}
        for wave, fitted in enumerate(self._fitted):
            if name in fitted.data.completed:
                by_wave[wave] = fitted.data.completed[name]
        joined = Variable(name, np.full(self._before.sample.size, np.nan))
        texts = [variable for variable in by_wave.values() if variable.coded is not None]
        if texts:
            joined = replace(joined, coded=Coded(np.zeros(0, int), _levels_of_all(texts)))
        with_values = [variable for variable in by_wave.values() if not variable.missing.all()]
        if with_values and all(variable.boolean for variable in with_values):
            joined = replace(joined, spelling=with_values[0].spelling)
        for wave, variable in by_wave.items():
            in_joint_codes = Recoding.between(variable, joined).apply(variable.values)
            joined.values[self._waves.rows[wave]] = in_joint_codes
        return joined

    def _resting_on_imputed(self, name: str) -> Array:
        marked = np.zeros(self._before.sample.size, bool)
        for rows, fitted in zip(self._waves.rows, self._fitted):
            marked[rows] = fitted.data.rests_on_imputed.get(name, False)
        return marked

    # The step for the replicates.

    def as_one_step(self, after: FullSample) -> FullSample:
        """Return the sample after the second pass, with one step in place of that pass's steps."""
        earlier_steps = self._before.chain
        steps = [*after.chain[len(earlier_steps) :], *self._previous_steps(after)]
        made = {name: after.completed[name] for step in steps for name in step.outputs}
        turns = [self._turn(wave, made) for wave in range(len(self._fitted))]
        entries = self._order.order_of_deriving_again(self._cycle)
        place = {entry: number for number, entry in enumerate(entries)}
        chained = ChainedWaves(
            turns,
            sorted(steps, key=lambda step: place[_entry_of(step)]),
            varying_inputs=[name for name in self._read if name in self._before.completed],
            full_sample={name: variable.values for name, variable in made.items()},
            rounds=len(turns) if self._order.derives_from_itself(self._cycle) else 1,
        )
        return replace(after, chain=(*earlier_steps, chained))

    def _previous_steps(self, after: FullSample) -> list[ChainStep]:
        steps: list[ChainStep] = []
        for name, given, _ in self._previous:
            columns = after.columns.copy()
            entry = DerivationInput(name, given, after.stages, columns, after.completed, after)
            steps.append(PreviousWaveStep(entry).coded_as(after.completed[name]))
        return steps

    def _turn(self, wave: int, made: Mapping[str, Variable]) -> WaveTurn:
        fitted = self._fitted[wave]
        rows = self._waves.rows[wave]
        recodings = {}
        for name, variable in fitted.data.completed.items():
            if name in made:
                recodings[name] = Recoding.between(variable, made[name])
                in_first_pass = recodings[name].apply(variable.values)
                _require_same(name, in_first_pass, made[name].values[rows])
        linked = {link.name for later in self._fitted for link in later.links if link.wave == wave}
        return WaveTurn(
            rows=rows,
            psus=psus_of_wave(self._before.sample, wave) if self._needs_psus else None,
            links=fitted.links,
            steps=fitted.data.chain,
            handed_on=[each.step for name, each in fitted.handed_on.items() if name in linked],
            recodings=recodings,
        )

    @property
    def _needs_psus(self) -> bool:
        imputations = [self._order.design.impute[e.name] for e in self._cycle if e.imputes]
        rules = [rule for given in imputations for rule in given.rules]
        return any(method_named(rule.method).needs_psus for rule in rules)


def _entry_of(step: ChainStep) -> Entry:
    if isinstance(step, DerivingStep):
        return Entry("derive", step.name)
    return Entry("impute" if isinstance(step, SingleImputation) else "prorate", step.name)


def _with_linked(data: FullSample, link: LinkToEarlierWave, source: _HandedOn) -> FullSample:
    """Return a wave's sample with one `previous`, and with what is known of its values."""
    name = link.name
    data.columns.causes[name] = causes_in_earlier_wave(source.causes, link.earlier_row)
    if source.stored_type is not None:
        data.columns.derived_types[name] = source.stored_type
    if source.rests_on_imputed is not None:
        marked = source.rests_on_imputed[link.earlier_row] & (link.earlier_row != ABSENT)
        data = data.with_rows_resting_on_imputed(name, marked)
    values = from_earlier_rows(source.variable.values, link.earlier_row)
    return data.with_completed({name: replace(source.variable, values=values)})


def _keep_text(data: FullSample, entry: Entry) -> None:
    """Let text stay text where it is a column of one wave, whose cells may all be digits."""
    is_derived_column = entry.derives and entry.name not in data.completed
    if is_derived_column and data.columns.added(entry.name).dtype == pl.String:
        data.columns.keep_as_text(entry.name)
    if entry.imputes:
        for name, variable in data.imputed[entry.name].completed.items():
            if variable.coded is not None:
                data.columns.keep_as_text(name)


def _hand_on(previous: _Previous, data: FullSample) -> _HandedOn:
    """Evaluate the expression of a `previous` in a wave that is complete."""
    name = previous.name
    columns = data.columns.copy()  # What the step notes there is not about this wave's `previous`.
    columns.causes.pop(name, None)
    expression = expression_of(previous.given)
    step = ExpressionStep(DerivationInput(name, expression, data.stages, columns, data.completed))
    return _HandedOn(
        step=step,
        variable=step.in_full_sample(ChainState(data.as_block())),
        rests_on_imputed=data.rows_resting_on_imputed(step.inputs),
        causes=columns.causes.get(name),
        stored_type=columns.derived_types.get(name),
    )


def _levels_of_all(texts: Sequence[Variable]) -> pl.Series:
    """Return the levels that occur, in the order of results, and then those that might."""
    occurring = []
    possible = []
    for variable in texts:
        assert variable.coded is not None
        occurring += variable.levels(np.arange(len(variable.values)))[1]
        possible += variable.coded.labels()
    levels = ordered_levels(pl.Series(occurring, dtype=pl.String)).to_list()
    return pl.Series(list(dict.fromkeys([*levels, *possible])), dtype=pl.String)


def _require_same(name: str, in_first_pass: Array, in_second_pass: Array) -> None:
    """Stop if the passes differ, since the replicates would then not repeat the full sample."""
    tolerance = _ROUNDING * np.nan_to_num(np.fmax.reduce(np.abs(in_second_pass)))
    if not np.allclose(in_first_pass, in_second_pass, rtol=0, atol=tolerance, equal_nan=True):
        raise SurvbootError(
            f"`{name}` has other values when its waves are completed in turn than when they are "
            "put together. That is a fault of survboot, and not of your files: please report it, "
            "with the design."
        )


def _naming_wave(problem: str, label: str) -> str:
    return REPORTED if problem == REPORTED else f"In wave {label}: {problem}"
