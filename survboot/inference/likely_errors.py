"""The imputed values as they would likely be, if their model had a column that it leaves out."""

from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.design.coding import cross_codes
from survboot.design.conditions import Condition
from survboot.fit.survey import FittedSurvey
from survboot.imputation.gap_bounds import GapBounds
from survboot.imputation.method import ImputationMethod
from survboot.imputation.omitted import OmittedColumnTest

_FEW_VALUES = 12  # A copied variable with no more values is taken as categories.
_ROWS_FOR_FIRST_LOOK = 2000
_GOLDEN_RATIO = 0.618034  # Its multiples spread evenly from 0 to 1, and need no random numbers.


class Relation(NamedTuple):
    """What a result relates an imputed variable to: a column, crossed columns or a condition.

    It may also be the interaction of `names`, of which those in `categorical` have levels.
    """

    names: tuple[str, ...]
    has_levels: bool
    where: str | None = None
    is_interaction: bool = False
    categorical: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """Return its name in a warning."""
        if self.is_interaction:
            return ":".join(self.names)
        return self.where or " × ".join(self.names)


class LikelyErrors:
    """It works on the first completed sample, and tests each model and relation only once."""

    def __init__(self, survey: FittedSurvey) -> None:
        self._survey = survey
        self._data = survey.full_sample
        self.first_sample = {
            name: np.atleast_2d(variable.values)[0]
            for name, variable in self._data.completed.items()
        }
        self._residuals: dict[tuple[str, ImputationMethod], OmittedColumnTest] = {}
        self._errors: dict[tuple[str, ImputationMethod, Relation], Array | None] = {}
        self._codes: dict[tuple[str, ...], tuple[Array, int]] = {}

    def corrected(self, name: str, relation: Relation) -> Array | None:
        """Return a variable with its imputed values' likely errors taken out, or None for none."""
        imputed = self._data.imputed[name]
        values = None
        for method in imputed.methods:
            if not len(method.classes.respondents):
                continue
            key = (name, method, relation)
            if key not in self._errors:
                self._errors[key] = self._find_errors(name, method, relation)
            errors = self._errors[key]
            if errors is None:
                continue
            if values is None:
                values = self.first_sample[name].copy()
            lacking = imputed.status.to_fill[name][method.classes.gaps.rows]
            gaps = method.classes.gaps.rows[lacking]
            levels = self._levels(name)
            if levels is None or len(errors) < len(levels):
                values[gaps] += errors[0, lacking]
            else:
                values[gaps] = _with_levels_moved(values[gaps], levels, errors[:, lacking])
            imputed.status.share_within_units(name, values)
        return values

    def _levels(self, name: str) -> Array | None:
        """Return the levels of a variable that is imputed as categories, or None."""
        imputed = self._data.imputed[name]
        values = self.first_sample[name]
        if not imputed.copies:
            return None
        if imputed.response.observed[name].coded is not None:
            return np.unique(values[imputed.status.asked])
        # A look at the first rows saves sorting a long column. One of their values may be NaN.
        if len(np.unique(values[:_ROWS_FOR_FIRST_LOOK])) > _FEW_VALUES + 1:
            return None
        levels = np.unique(values[imputed.status.asked])
        return levels if len(levels) <= _FEW_VALUES else None

    def _find_errors(self, name: str, method: ImputationMethod, relation: Relation) -> Array | None:
        """Return how far each gap's true value (responses × gaps) likely lies above its own."""
        if _is_in_model(relation, method):
            return None
        residuals = self._residuals_of(name, method)
        data = self._data
        if relation.where:
            condition = Condition(relation.where, "", data.columns, data.completed)
            is_true, _ = condition.evaluate(self.first_sample)
            return residuals.errors_by_level(np.where(is_true, 0, -1), 1)
        if relation.has_levels:
            return residuals.errors_by_level(*self._crossed_codes(relation.names))
        if relation.is_interaction:
            return self._errors_by_interaction(relation, residuals, method.classes.rows)
        (other,) = relation.names
        return residuals.errors_by_value(self._numbers(other))

    def _numbers(self, name: str) -> Array:
        if name in self.first_sample:
            return self.first_sample[name]
        return self._data.columns.numbers(name, "")

    def _errors_by_interaction(
        self, relation: Relation, residuals: OmittedColumnTest, rows: Array
    ) -> Array | None:
        """Test each product of the parts' columns, and add up the errors that they reveal.

        The columns are centred over the model's `rows`, so that a product says little about its
        parts alone.
        """
        columns_of_parts = [self._centred_columns(name, relation, rows) for name in relation.names]
        count = prod(len(columns) for columns in columns_of_parts)
        total = None
        for columns in product(*columns_of_parts):
            errors = residuals.errors_by_value(np.prod(columns, axis=0), tests=count)
            if errors is not None:
                total = errors if total is None else total + errors
        return total

    def _centred_columns(self, name: str, relation: Relation, rows: Array) -> list[Array]:
        """Return an interaction's part as columns that are uncorrelated, and NaN where missing.

        Each level is set against those before it (Helmert's contrasts, by the levels' sizes).
        """
        if name not in relation.categorical:
            values = self._numbers(name)
            known = values[rows][~np.isnan(values[rows])]
            return [values - known.mean()] if len(known) else []
        codes, count = self._crossed_codes((name,))
        sizes = np.bincount(codes[rows] + 1, minlength=count + 1)[1:]
        columns = []
        for level in np.flatnonzero(sizes)[1:]:
            contrast = (codes == level) - (codes < level) * sizes[level] / sizes[:level].sum()
            columns.append(np.where(codes < 0, np.nan, contrast))
        return columns

    def _residuals_of(self, name: str, method: ImputationMethod) -> OmittedColumnTest:
        if (name, method) not in self._residuals:
            answers = method.classes.respondents.pick(self.first_sample[name])
            levels = self._levels(name)
            responses = answers[None]
            bounds = self._bounds_drawn_within(name, method)
            if levels is not None:
                responses = (answers == levels[:, None]).astype(float)
                bounds = None
            self._residuals[name, method] = OmittedColumnTest(
                method, responses, self._design_variance, bounds
            )
        return self._residuals[name, method]

    def _bounds_drawn_within(self, name: str, method: ImputationMethod) -> GapBounds | None:
        """Return every row's bounds, NaN where missing, if the method draws within them."""
        imputed = self._data.imputed[name]
        is_drawn = imputed.given.when_outside == "draw" and name == imputed.name and method.random
        if imputed.bounds is None or not is_drawn:
            return None
        bounds = imputed.bounds.in_samples(self.first_sample)
        return GapBounds(bounds.lower.values, bounds.upper.values)

    def _design_variance(self, rows: Array, terms: Array) -> float:
        """Return the variance of the total of some rows' terms, whose expectation is 0."""
        supplied = self._survey.supplied
        if supplied:
            totals = np.array([factors[rows] @ terms for factors in supplied.factors])
            return float(supplied.formula.coefficients @ (totals - terms.sum()) ** 2)
        by_psu = np.bincount(self._survey.sample.stages[0].unit_of_row[rows], terms)
        return float(by_psu @ by_psu)

    def _crossed_codes(self, names: tuple[str, ...]) -> tuple[Array, int]:
        """Return each row's cell of some columns, −1 where one is missing, and their number."""
        if names not in self._codes:
            self._codes[names] = self._cross(names)
        codes, count = self._codes[names]
        return codes.astype(np.intp), count

    def _cross(self, names: tuple[str, ...]) -> tuple[Array, int]:
        """Return the `_crossed_codes` in the smallest type that holds them, to be kept."""
        data = self._data
        columns = []
        for name in names:
            if name in self.first_sample:
                columns.append(data.completed[name].in_samples(self.first_sample).as_codes())
            else:
                columns.append(data.columns.codes(name))
        complete = np.flatnonzero(np.min([coded.codes for coded in columns], axis=0) >= 0)
        codes = np.full(data.sample.size, -1)
        codes[complete], count = cross_codes([c.within(complete) for c in columns], len(complete))
        return codes.astype(np.min_scalar_type(-count - 1)), count


def _is_in_model(relation: Relation, method: ImputationMethod) -> bool:
    rule = method.classes.rule
    if set(relation.names) <= set(rule.classes):
        return True
    if relation.is_interaction:
        # Each class has a fit of its own, so the classes interact with every term.
        within_class = {name for name in relation.names if name not in rule.classes}
        terms = [*rule.interactions, *((name,) for name in rule.predictors)]
        return any(within_class == set(parts) for parts in terms)
    if len(relation.names) != 1:
        return False
    (name,) = relation.names
    if relation.has_levels:
        return name in rule.predictors and method.predictors.is_categorical(name)
    return name in rule.predictors or name in (rule.from_, rule.scale_by)


def _with_levels_moved(imputed: Array, levels: Array, errors: Array) -> Array:
    """Change every k-th of some imputed categories, so that each level's share moves by its errors.

    `errors` is (levels × gaps).
    """
    current = np.searchsorted(levels, imputed)
    shares = np.maximum(np.bincount(current, minlength=len(levels)) / len(current), 1e-9)
    losses = np.maximum(-errors, 0)
    gains = np.maximum(errors, 0)
    # A level whose own test did not fire still takes up what the others give or gain.
    surplus = gains.sum(axis=0) - losses.sum(axis=0)
    untested = (errors == 0) * shares[:, None]
    untested *= divide(1, untested.sum(axis=0), 0)
    losses = losses + untested * np.maximum(surplus, 0)
    gains = gains + untested * np.maximum(-surplus, 0)

    # A systematic sample of the gaps leaves its level, each with its chance of a wrong one.
    chance = np.minimum(losses[current, np.arange(len(current))] / shares[current], 1)
    leaving = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0)
    cumulated_gains = np.cumsum(gains[:, leaving], axis=0)
    lots = (np.arange(len(leaving)) * _GOLDEN_RATIO + 0.5) % 1
    new_levels = (cumulated_gains < lots * cumulated_gains[-1]).sum(axis=0)
    current[leaving] = np.minimum(new_levels, len(levels) - 1)
    return levels[current]
