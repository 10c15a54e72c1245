"""One rule of a variable's imputation: a method, with its classes and predictors."""

from dataclasses import dataclass, field, replace

import numpy as np

from survboot.arrays import Array
from survboot.chain.full_sample import FullSample
from survboot.design.coding import Coded, cross_codes
from survboot.design.joint_stages import codes_of_draws
from survboot.design.predictors import Predictors
from survboot.design.sample import LinkedWaves
from survboot.design.variable import Variable, read_variable
from survboot.errors import Notes, Problems, SurvbootError
from survboot.imputation import method_of
from survboot.imputation.classes import ClassNotFitted, GapsAndRespondents, ImputationClasses
from survboot.imputation.method import ImputationMethod, Values
from survboot.spec import imputation as spec
from survboot.spec.weighting import Predicting


@dataclass(frozen=True)
class RuleFit:
    """A rule's method, fitted for as many gaps as it can fill, and why it leaves the others."""

    method: ImputationMethod | None  # None if it fills no gap.
    reasons: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class ImputationRule:
    """A rule of the design file, bound to the columns that it reads."""

    given: spec.Rule
    key: str
    # The only rule of a variable must serve every row. Any other leaves some to the next.
    is_only_rule: bool
    classes: dict[str, Coded]
    imputed_classes: dict[str, Variable]  # Those of the classes that differ between replicates.
    predictors: Predictors  # Empty until `with_predictors`.

    @classmethod
    def read(
        cls, given: spec.Rule, key: str, is_only_rule: bool, data: FullSample
    ) -> "ImputationRule":
        """Read a rule's classes. Its predictors can wait until there is a gap to fill."""
        classes = {}
        imputed_classes = {}
        for name in given.classes:
            if name in data.completed:
                imputed_classes[name] = data.completed[name]
                classes[name] = data.completed[name].as_codes()
            else:
                classes[name] = codes_of_draws(data.columns, name, data.sample.waves)
        return cls(given, key, is_only_rule, classes, imputed_classes, _no_predictors(key, data))

    @property
    def method(self) -> type[ImputationMethod]:
        """Return the class of its method, whose attributes say what kind of method that is."""
        return method_of(self.given)

    @property
    def _remedy_for_missing_input(self) -> str:
        remedy = (
            "No row is dropped silently: fill it first under `impute`, or leave out the rows that "
            "were not asked with `where`."
        )
        if self.given.takes_fallback:
            remedy += " For gaps that lack it, add a `fallback` rule."
        return remedy

    def require_classes(self, rows: Array, data: FullSample) -> None:
        """Refuse a marked row that has no class, unless a later rule may take it."""
        if not self.is_only_rule:
            return
        for name, coded in self.classes.items():
            lacking = (coded.codes < 0) & rows
            data.columns.refuse_missing(
                name, f"{self.key}.classes", lacking, self._remedy_for_missing_input
            )

    def count_classes(self, marked: Array) -> int:
        """Return how many of its classes occur in the marked rows."""
        for coded in self.classes.values():
            marked = marked & (coded.codes >= 0)
        rows = np.flatnonzero(marked)
        _, count = cross_codes([coded.within(rows) for coded in self.classes.values()], len(rows))
        return count

    def with_predictors(self, cases: GapsAndRespondents, data: FullSample) -> "ImputationRule":
        """Return the rule with its predictors read and checked."""
        if self.given.from_:
            return replace(self, predictors=self._copied_column(self.given.from_, cases, data))
        if self.method.numeric_predictors:
            self._require_numeric_predictors(data)
        must_be_complete = self.is_only_rule and cases.gaps.any()
        remedy = self._remedy_for_missing_input if must_be_complete else None
        rows = np.flatnonzero(cases.gaps | cases.respondents)
        predictors = Predictors(self.given, self.key, data.columns, rows, data.completed, remedy)
        if self.given.scale_by:
            predictors.size = self._read_size(self.given.scale_by, cases, data)
        rule = replace(self, predictors=predictors)
        if self.method.measures_distance:
            predictors.distance_scale.update(rule._standard_deviations(cases))
        return rule

    def _read_size(self, name: str, cases: GapsAndRespondents, data: FullSample) -> Variable:
        """Return the variable under `scale_by`. A respondent that lacks it is merely no donor."""
        key = f"{self.key}.scale_by"
        size = read_variable(data.columns, name, key, False, data.completed)
        if self.is_only_rule:
            lacking = size.missing & cases.gaps
            data.columns.refuse_missing(name, key, lacking, self._remedy_for_missing_input)
        return size

    def _with_scalable_donors(
        self, cases: GapsAndRespondents, values: Values
    ) -> GapsAndRespondents:
        """Under `scale_by`, keep as respondents only those whose size is above 0."""
        if self.predictors.size is None:
            return cases
        size = self.predictors.size.in_samples(values).values
        return cases._replace(respondents=cases.respondents & (size > 0))

    def _copied_column(
        self, source: str, cases: GapsAndRespondents, data: FullSample
    ) -> Predictors:
        """Return the column that a `copy` rule copies, as that rule's one predictor."""
        key = f"{self.key}.from"
        is_text = cases.observed.coded is not None
        variable = read_variable(data.columns, source, key, is_text, data.completed)
        if is_text and variable.coded is None:
            raise SurvbootError(
                f"{key}: `{source}` holds numbers, and `{cases.observed.name}` text. "
                "Derive it as text."
            )
        if self.is_only_rule:
            lacking = variable.missing & cases.gaps
            data.columns.refuse_missing(source, key, lacking, self._remedy_for_missing_input)
        predictors = _no_predictors(self.key, data)
        predictors.variables[source] = variable
        if source in data.completed:
            predictors.varying.append(source)
        return predictors

    def _require_numeric_predictors(self, data: FullSample) -> None:
        key = f"{self.key}.predictors"
        remedy = ", or put it under `classes`"
        problems = Problems()
        for name in self.given.predictors:
            with problems.gathering():
                read_variable(data.columns, name, key, False, data.completed, remedy)
        problems.stop_if_any()

    def _standard_deviations(self, cases: GapsAndRespondents) -> dict[str, float | Array]:
        """Return each predictor's, among the respondents that have all inputs; 1 in place of 0.

        Where the waves are kept apart, each row gets that of its own wave.
        """
        lacks_input = np.isnan(list(self.inputs({}).values())).any(axis=0)
        usable = self._with_scalable_donors(cases, {}).respondents & ~lacks_input
        waves = cases.sample.waves
        deviations: dict[str, float | Array] = {}
        for name, values in self.predictors.values.items():
            if waves and waves.draws:
                deviations[name] = _deviations_within_waves(values, usable, waves)
                continue
            deviation = float(values[usable].std()) if usable.any() else 0.0
            deviations[name] = deviation or 1.0
        return deviations

    def varying_predictors(self) -> list[Variable]:
        """Return the predictors that differ between replicates."""
        return [self.predictors.variables[name] for name in self.predictors.varying]

    def varying_categories(self) -> list[Variable]:
        """Return the classes and categorical predictors that differ between replicates."""
        categories = list(self.imputed_classes.values())
        if not self.given.from_:
            for variable in self.varying_predictors():
                if self.predictors.is_categorical(variable.name):
                    categories.append(variable)
        return categories

    def inputs(self, values: Values) -> dict[str, Array]:
        """Return its classes, predictors and size in one completed sample, NaN where missing."""
        inputs = {}
        for name, coded in self.classes.items():
            if name in self.imputed_classes and name in values:
                inputs[name] = values[name]
            else:
                inputs[name] = np.where(coded.codes < 0, np.nan, coded.codes)
        for name, variable in self.predictors.variables.items():
            inputs[name] = variable.in_samples(values).values
        size = self.predictors.size
        if size is not None:
            inputs[size.name] = size.in_samples(values).values
        return inputs

    def form_classes(
        self, cases: GapsAndRespondents, values: Values, notes: Notes, depth: int | None = None
    ) -> ImputationClasses:
        """Sort gaps and respondents into classes. With `depth`, only that many columns count."""
        classes = dict(self.classes)
        for name, variable in self.imputed_classes.items():
            if name in values:
                classes[name] = variable.in_samples(values).as_codes()
        counted = dict(list(classes.items())[:depth])
        return ImputationClasses(cases, self.given, self.key, counted, notes)

    def fit_for_all_gaps(self, cases: GapsAndRespondents, notes: Notes) -> RuleFit:
        """Fit the method in the full sample. A gap that it cannot fill is an error."""
        if self.given.from_:
            has_source = ~self.predictors.variables[self.given.from_].missing
            cases = cases._replace(respondents=cases.respondents & has_source)
        return RuleFit(self._fit(cases, {}, notes, None))

    def fit_where_possible(
        self, cases: GapsAndRespondents, values: Values, notes: Notes, depth: int | None = None
    ) -> RuleFit:
        """Fit the method in one completed sample, leaving out the gaps that it cannot fill."""
        reasons = []
        for name, column in self.inputs(values).items():
            missing = np.isnan(column)
            if not missing.any():
                continue
            if (missing & cases.gaps).any():
                reasons.append(f"some lack `{name}`")
            cases = cases._replace(
                gaps=cases.gaps & ~missing, respondents=cases.respondents & ~missing
            )
        while cases.gaps.any():
            try:
                return RuleFit(self._fit(cases, values, notes, depth), reasons)
            except ClassNotFitted as failure:
                reasons.append(failure.reason)
                remaining = cases.gaps.copy()
                remaining[failure.rows] = False
                cases = cases._replace(gaps=remaining)
        return RuleFit(None, reasons)

    def _fit(
        self, cases: GapsAndRespondents, values: Values, notes: Notes, depth: int | None
    ) -> ImputationMethod:
        # A try that fails must leave no warning behind.
        notes_of_try = Notes()
        cases = self._with_scalable_donors(cases, values)
        classes = self.form_classes(cases, values, notes_of_try, depth)
        method = self.method(classes, self.predictors.over(classes.rows, values))
        notes.extend(note for note in notes_of_try if note not in notes)
        return method


def _deviations_within_waves(values: Array, usable: Array, waves: LinkedWaves) -> Array:
    """Give each row the standard deviation of its wave's `usable` values, or 1 if none differ."""
    assert waves.draws
    wave_ends = np.cumsum(np.bincount(waves.of_row))
    deviations = np.ones(len(values))
    for rows in np.split(waves.draws.ranked_rows(), wave_ends[:-1]):
        in_wave = values[rows[usable[rows]]]
        if len(in_wave) and in_wave.min() < in_wave.max():
            deviations[rows] = in_wave.std() or 1.0
    return deviations


def _no_predictors(key: str, data: FullSample) -> Predictors:
    return Predictors(Predicting(), key, data.columns, np.zeros(0, np.intp), {}, None)
