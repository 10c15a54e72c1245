"""The fitted survey: the full sample weighted and imputed, with every step kept for replicates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from survboot.chain.full_sample import FullSample
from survboot.chain.imputed_variable import ImputedVariable
from survboot.chain.single_imputation import SingleImputation, single_imputations
from survboot.chain.step import steps_behind
from survboot.design.columns import Columns
from survboot.design.needs import named_units
from survboot.design.sample import Sample
from survboot.errors import Notes, Problems, counted, quoted
from survboot.fit.completion import (
    Completion,
    complete_for_weighting,
    complete_singly,
    warn_of_imputed_weighting_variables,
)
from survboot.fit.multiple_imputation import complete_multiply
from survboot.fit.order import ChainOrder
from survboot.fit.prorated_rows import with_proratings_checked
from survboot.imputation import method_named
from survboot.replication import SCHEMES
from survboot.replication.damped import Damped
from survboot.replication.scheme import Scheme, WholeSample
from survboot.replication.supplied import Supplied
from survboot.spec.design import Design, Variance
from survboot.spec.imputation import Rule
from survboot.spec.weighting import Calibrate, Nonresponse, Subsample
from survboot.weighting.sequence import Weighting
from survboot.weighting.step import StepInput

# Where the stages above have fractions over this, a later stage adds to the variance.
_LARGE_FRACTION = 0.05

SomeRule = TypeVar("SomeRule", bound=Rule)


@dataclass(frozen=True, eq=False)
class FittedSurvey:
    """One level of a survey: its rows, or, with `stage`, the units of that stage."""

    design: Design
    stage: int | None
    weighting: Weighting
    completion: Completion
    # How many numbered samples a file of its completed rows holds. None stands for a plain file.
    numbered_samples: int | None

    @property
    def full_sample(self) -> FullSample:
        """Return the final weights, and the completed and derived variables."""
        return self.completion.full_sample

    @property
    def sample(self) -> Sample:
        """Return the stages and the design weights."""
        return self.full_sample.sample

    @property
    def order(self) -> ChainOrder:
        """Return what each imputed or derived variable rests on."""
        return self.completion.order

    @property
    def completed_samples(self) -> int:
        """Return how many values each gap has."""
        if self.completion.chained_equations is None:
            return 1
        return self.design.variance.imputations

    def imputed_behind(self, names: Iterable[str]) -> list[ImputedVariable]:
        """Return the imputed variables that some variables are, or are derived from."""
        entries = self.order.imputations_behind(names, directly=True)
        return [self.full_sample.imputed[name] for name in entries]

    def single_imputations_behind(self, names: Iterable[str]) -> list[SingleImputation]:
        """Return all the single imputations that a replicate must repeat for some variables."""
        return single_imputations(steps_behind(self.full_sample.chain, names))

    def reads_other_waves(self, names: Iterable[str]) -> bool:
        """Say whether some variables rest on values of an earlier wave that replicates change."""
        return any(step.reads_other_waves for step in steps_behind(self.full_sample.chain, names))

    def calibration_variables(self) -> set[str]:
        """Return the columns whose totals some calibration step may fix."""
        steps = (step for step in self.design.weighting if isinstance(step, Calibrate))
        return {name for step in steps for name in step.calibrated_columns()}

    @cached_property
    def supplied(self) -> Supplied | None:
        """Return the file's own replicate weights, which are read when first needed."""
        given = self.design.replicate_weights
        if given is None:
            return None
        return Supplied(given, self.design.weight, self.sample.weights, self.full_sample.answers)

    def scheme(self, settings: Variance, notes: Notes) -> Scheme:
        """Return the scheme that gives the replicates' factors under some settings."""
        if self.supplied:
            self.supplied.warn_of_type(notes)
            return self.supplied
        assert settings.scheme and settings.replicates
        resampled = self.sample.stages[: settings.stages]
        ignored = self.sample.stages[len(resampled) :]
        if any(
            (~stage.take_all & (stage.fraction_above > _LARGE_FRACTION)).any() for stage in ignored
        ):
            notes.add(
                "later_stages_ignored",
                f"variance.stages: only {counted(len(resampled), 'stage')} counted, though the "
                "later ones matter at these fractions. The variance is too small.",
                all_rows=True,
            )
        scheme = SCHEMES[settings.scheme](resampled, settings.replicates, settings.seed, notes)
        if settings.rho:
            return Damped(scheme, settings.rho)
        return scheme


def fit_survey(
    design: Design,
    sample: Sample,
    columns: Columns,
    notes: Notes,
    problems: Problems,
    stage: int | None = None,
) -> FittedSurvey:
    """Weight the full sample, and then impute and derive its variables.

    Faults go to `problems`, and what does not rest on them is fitted all the same, so that one run
    finds as many as it can. The caller must stop on them before it uses the result.
    """
    unweighted = FullSample(
        columns=columns.copy(),
        answers=columns,
        sample=sample,
        stages=design.stages,
        has_weight=sample.weights > 0,
        weights=sample.weights,
    )
    completion = Completion.start(_chain_of_level(design, sample, stage), unweighted)
    weighting, completion = _weight(design, stage, completion, notes, problems)
    weighting.warn_of_missed_margins(notes)
    _note_draws_that_follow_waves(design, notes)

    numbered_samples = None
    if completion.design.multiple:
        whole_sample = WholeSample(sample.size).block(range(1))
        weighting.apply(whole_sample)
        completion = complete_multiply(completion, whole_sample, notes, problems)
        numbered_samples = design.variance.imputations
    else:
        completion = complete_singly(completion, notes, problems)
    if not completion.failed:
        places = completion.order.proratings.values()
        checked = with_proratings_checked(completion.full_sample, places, notes, problems)
        completion = replace(completion, full_sample=checked)
    return FittedSurvey(design, stage, weighting, completion, numbered_samples)


def level_of(stage: int | None, design: Design, sample: Sample) -> int | None:
    """Return the level that a `stage` key names, which is None for the level of the rows.

    The last stage is the level of the rows, where each row is one of its units.
    """
    is_last = stage == len(design.stages) == len(sample.stages)
    if is_last and sample.stages[-1].unit_rows is None:
        return None
    return stage


def _weight(
    design: Design, level: int | None, completion: Completion, notes: Notes, problems: Problems
) -> tuple[Weighting, Completion]:
    """Fit this level's weighting steps, each after any imputation that it needs."""
    sample = completion.full_sample.sample
    weighting = Weighting(sample)
    for number, step in enumerate(design.weighting, start=1):
        its_level = step.stage if isinstance(step, Calibrate) else None
        if level is None:
            its_level = level_of(its_level, design, sample)
        if its_level != level:
            continue
        key = f"weighting[{number}]"
        names = [name for _, name in step.columns()]
        completion = complete_for_weighting(completion, names, notes, problems)
        with problems.gathering():
            completion.require(names)
            data = completion.full_sample
            warn_of_imputed_weighting_variables(data, names, key, notes)
            step_input = StepInput(
                key,
                data.columns,
                data.answers,
                sample,
                data.has_weight,
                weighting.ratio,
                data.stages,
                named_units(design),
            )
            weighting = weighting.with_step(step, step_input, notes)
            data = replace(data, has_weight=weighting.has_weight)
            completion = replace(completion, full_sample=data)
        if isinstance(step, Nonresponse | Subsample):
            problems.stop_if_any()  # Without this step, each row that it drops would be reported.
    weighted = replace(completion.full_sample, weights=weighting.weights)
    return weighting, replace(completion, full_sample=weighted)


def _note_draws_that_follow_waves(design: Design, notes: Notes) -> None:
    """Say that under draws version 1 a further wave revises the others' random imputations."""
    if not design.waves or design.variance.draws_version > 1:
        return
    drawn = []
    for name, given in design.impute.items():
        if any(method_named(rule.method).random for rule in given.rules):
            drawn.append(name)
    if drawn:
        notes.add(
            "draws_follow_waves",
            f"variance.draws_version: under version 1, adding or dropping a wave draws the imputed "
            f"values of {quoted(drawn)} anew in all waves, which revises their estimates. Set "
            "`variance.draws_version: 2` to keep each wave's values. That changes them once.",
        )


def _chain_of_level(design: Design, sample: Sample, stage: int | None) -> Design:
    """Return the design with the entries under `impute` and `derive` as this level makes them."""
    if stage is not None:
        return design.model_copy(update={"impute": {}, "derive": {}, "prorate": ()})
    if sample.waves is None:
        return design
    wave = sample.waves.column
    entries = {}
    for name, given in design.impute.items():
        fallback = tuple(_within_waves(rule, wave) for rule in given.fallback)
        entries[name] = _within_waves(given, wave).model_copy(update={"fallback": fallback})
    return design.model_copy(update={"impute": entries})


def _within_waves(rule: SomeRule, wave: str) -> SomeRule:
    """Return the rule with the wave as its first class, so that no donor crosses waves."""
    if not method_named(rule.method).needs_respondents:
        return rule
    others = (name for name in rule.classes if name != wave)
    return rule.model_copy(update={"classes": (wave, *others)})
