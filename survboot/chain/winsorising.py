"""A variable with its largest values cut back, after Kokic and Bell (1994).

A row with the value y and the final weight w in the full sample has

    the expected value    μ = x Σ w* y / Σ w* x, with sums over its class and wave
    the cut-off           K = μ + L / (w − 1)
    the winsorised value  min(y, K + (y − K) / w)

Here x is the predictor, or 1 without one, and w* is the replicate's weight. So a row that is cut
counts in full for itself, and as K for the w − 1 others that it stands for. A row with w ≤ 1 stands
for no others and is never cut, but it is part of its class's fit.

A replicate fits μ again. It keeps w, since its own weights are no chances of selection.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import (
    WEIGHT,
    Derivative,
    NoDerivative,
    Quantity,
    Sparse,
    sparse_matrix,
)
from survboot.arrays.solve import divide
from survboot.chain.deriving_step import DerivationInput, DerivingStep
from survboot.chain.step import ChainState, LinearisationPoint, StepOutput
from survboot.design.causes import missing_causes
from survboot.design.coding import Coded, refine
from survboot.design.columns import Columns
from survboot.design.variable import Variable, in_any_sample, read_variable
from survboot.errors import Problems, SurvbootError, counted, list_first
from survboot.spec.derive import Derivation, Winsorise

_ROUNDING = 1e-12  # A sum counts as 0 if it is no more than this share of its terms' sizes.
_MOST_CLASSES_NAMED = 5


def winsorised(y: Array, expected: Array, l_value: Array, weight: Array) -> Array:
    """Return the values after one-sided winsorising. Every weight must be above 1."""
    cut_off = expected + l_value / (weight - 1)
    return np.minimum(y, cut_off + (y - cut_off) / weight)


class _ClassesOfSamples(NamedTuple):
    """The classes of several completed samples, numbered so that no two samples share one."""

    of_row: Array  # (…, rows)
    number: int

    def sums(self, terms: Array) -> Array:
        """Add up the terms (…, rows) of each class."""
        terms = np.broadcast_to(terms, self.of_row.shape)
        return np.bincount(self.of_row.ravel(), terms.ravel(), self.number)


class _RatioTerms(NamedTuple):
    """What the classes' ratios are fitted to. `y` and `x` are 0 in a row that takes no part."""

    classes: _ClassesOfSamples
    y: Array
    x: Array

    def ratios(self, weights: Array) -> Array:
        """Return each class's Σ w y / Σ w x, or NaN where the denominator is 0."""
        weighted_x = weights * self.x
        sum_of_x = self.classes.sums(weighted_x)
        if weighted_x.min() < 0:
            sizes = self.classes.sums(np.abs(weighted_x))
            sum_of_x[np.abs(sum_of_x) <= _ROUNDING * sizes] = 0
        return divide(self.classes.sums(weights * self.y), sum_of_x)


class WinsorisingStep(DerivingStep):
    """A variable with its largest values cut back. Where the variable is missing, so is this."""

    uses_weights = True

    @staticmethod
    def applies(given: Derivation) -> bool:
        return isinstance(given, Winsorise)

    def __init__(self, entry: DerivationInput) -> None:
        super().__init__(entry)
        given = entry.given
        data = entry.full_sample
        assert isinstance(given, Winsorise) and data is not None
        self.given = given
        self._key = f"derive.{entry.name}"
        self._has_weight = data.has_weight
        self._full_weights = data.weights
        self._may_be_cut = data.weights > 1

        self._y = self._read_numbers(entry, "winsorise", given.winsorise)
        self._x = self._read_numbers(entry, "predictor", given.predictor or 1.0)
        self._l_value = self._read_numbers(entry, "l_value", given.l_value)
        waves = [data.sample.waves.column] if data.sample.waves else []
        self._class_columns = [
            read_variable(entry.columns, name, f"{self._key}.classes", True, entry.completed)
            for name in dict.fromkeys([*waves, *given.classes])
        ]

        # The columns that no replicate changes are crossed once.
        self._varying_columns = []
        self._fixed_class = np.zeros(data.sample.size, np.intp)
        self._fixed_count = 1
        for column in self._class_columns:
            if column.name in entry.completed:
                self._varying_columns.append(column)
            else:
                levels = [_as_levels(column.values)]
                self._fixed_class, self._fixed_count = refine(
                    self._fixed_class, self._fixed_count, levels
                )
        self._refuse_rows_without_cut_off(entry.columns)
        self.note_causes(entry.columns, {})

    def _read_numbers(self, entry: DerivationInput, key: str, given: str | float) -> Variable:
        if isinstance(given, str):
            return read_variable(entry.columns, given, f"{self._key}.{key}", False, entry.completed)
        return Variable("", np.full(entry.columns.size, given))

    def apply(self, state: ChainState) -> StepOutput:
        return StepOutput({self.name: self._winsorised(state.weights, state.values)})

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """A row that is cut has the value (y + L) / w + (1 − 1/w) R x, and any other keeps y.

        R = Σ w* y / Σ w* x is its class's ratio. The full sample's w stays as it is.
        """
        for column in self._varying_columns:
            if column.name in point.moving:
                raise NoDerivative(
                    f"{self._key}.classes: rows jump between classes as `{column.name}` differs "
                    "between replicates"
                )
        weights = self._full_weights
        terms = self._ratio_terms(weights, {})
        of_row = terms.classes.of_row
        ratio = terms.ratios(weights)[of_row]
        is_cut = self._winsorised(weights, {}) < self._y.values
        own_share = np.where(is_cut, divide(np.ones(1), weights), 0)
        others_share = np.where(is_cut, 1 - own_share, 0)

        by_input = [
            (self._y, np.where(is_cut, own_share, 1)),
            (self._l_value, own_share),
            (self._x, np.where(is_cut, others_share * ratio, 0)),
        ]
        by = _by_those_moving(by_input, point)
        ratios = Quantity(f"the classes' ratios under {self._key}")
        shape = (len(weights), terms.classes.number)
        by[ratios] = sparse_matrix(others_share * terms.x, np.arange(len(weights)), of_row, shape)
        return [Derivative(ratios, self._of_ratios(terms, point)), Derivative(self.name, by)]

    def _of_ratios(self, terms: _RatioTerms, point: LinearisationPoint) -> dict[Hashable, Sparse]:
        """Return R's derivatives: y − R x by w*, w* by y, and −R w* by x, each over Σ w* x."""
        weights = self._full_weights
        of_row = terms.classes.of_row
        ratio = terms.ratios(weights)[of_row]
        takes_part = self._takes_part(self._y.values, self._predictor_within_classes({}))
        weight = np.where(takes_part, weights, 0)
        slopes = _by_those_moving([(self._y, weight), (self._x, -ratio * weight)], point)
        slopes[WEIGHT] = terms.y - ratio * terms.x

        sum_of_x = terms.classes.sums(weights * terms.x)[of_row]
        rows = np.arange(len(weights))
        shape = (terms.classes.number, len(weights))
        return {
            name: sparse_matrix(divide(slope, sum_of_x), of_row, rows, shape)
            for name, slope in slopes.items()
        }

    def _winsorised(self, weights: Array, values: Mapping[str, Array]) -> Array:
        y = self._y.in_samples(values).values
        l_value = self._l_value.in_samples(values).values
        expected = self._expected_values(weights, values)
        # The rows that stay get a weight of 2 here, only so that the formula is defined for them.
        weight = np.where(self._may_be_cut, self._full_weights, 2)
        cut_back = winsorised(y, expected, np.where(l_value > 0, l_value, np.nan), weight)
        return np.where(self._may_be_cut, cut_back, y)

    def _expected_values(self, weights: Array, values: Mapping[str, Array]) -> Array:
        """Return μ (…, rows), which is NaN in a row without a predictor or a class."""
        terms = self._ratio_terms(weights, values)
        ratios = terms.ratios(weights)
        if np.isnan(ratios).any():
            # A replicate has left a class no weight, or only rows with x = 0, whose μ is 0 at any
            # ratio. Its other rows have no weight, but a later step may still read their values.
            ratios = np.where(np.isnan(ratios), terms.ratios(self._full_weights), ratios)
        return ratios[terms.classes.of_row] * self._predictor_within_classes(values)

    def _ratio_terms(self, weights: Array, values: Mapping[str, Array]) -> _RatioTerms:
        y = self._y.in_samples(values).values
        x = self._predictor_within_classes(values)
        takes_part = self._takes_part(y, x)
        shape = np.broadcast_shapes(weights.shape, takes_part.shape)
        classes = self._classes(shape, values)
        return _RatioTerms(classes, np.where(takes_part, y, 0), np.where(takes_part, x, 0))

    def _takes_part(self, y: Array, x: Array) -> Array:
        """Mark the rows (…, rows) that their class's ratio is fitted to."""
        return self._has_weight & ~np.isnan(y) & ~np.isnan(x)

    def _predictor_within_classes(self, values: Mapping[str, Array]) -> Array:
        """Return x, with NaN also in the rows that have no class."""
        x = self._x.in_samples(values).values
        for column in self._class_columns:
            x = np.where(np.isnan(column.in_samples(values).values), np.nan, x)
        return x

    def _classes(self, shape: tuple[int, ...], values: Mapping[str, Array]) -> _ClassesOfSamples:
        samples = int(np.prod(shape[:-1]))
        first_of_sample = np.arange(samples)[:, None] * self._fixed_count
        of_row = (first_of_sample + self._fixed_class).ravel()
        varying = [
            _as_levels(np.broadcast_to(column.in_samples(values).values, shape))
            for column in self._varying_columns
        ]
        of_row, number = refine(of_row, samples * self._fixed_count, varying)
        return _ClassesOfSamples(of_row.reshape(shape), number)

    # What follows serves the full sample alone: its refusals, and the account of what was cut.

    def before_and_after(self, completed: Mapping[str, Variable]) -> tuple[Array, Array]:
        """Return the values (…, rows) before and after winsorising, in the full sample."""
        values = {name: completed[name].values for name in self.varying_inputs}
        return self._y.in_samples(values).values, self._winsorised(self._full_weights, values)

    def _refuse_rows_without_cut_off(self, columns: Columns) -> None:
        """Refuse the full sample if a value that may be cut has no cut-off."""
        needs_cut_off = self._may_be_cut & ~self._y.missing
        problems = Problems()
        inputs = [("predictor", self._x), ("l_value", self._l_value)]
        inputs += [("classes", column) for column in self._class_columns]
        for key, variable in inputs:
            with problems.gathering():
                columns.refuse_missing(
                    variable.name,
                    f"{self._key}.{key}",
                    needs_cut_off & variable.missing,
                    f"Each value of `{self._y.name}` with a weight above 1 needs it for its "
                    f"cut-off. Fill `{variable.name}` under `impute`, or derive it with "
                    "`coalesce`.",
                )
        not_positive = needs_cut_off & in_any_sample(self._l_value.values <= 0)
        if not_positive.any():
            problems.add(
                f"{self._key}.l_value: `{self._l_value.name}` must be above 0, but is not in "
                f"{columns.describe(not_positive)}. Correct the cells, or give one number. For a "
                "row that is not to be cut, give a huge L, such as 1e99."
            )
        problems.stop_if_any()
        no_ratio = needs_cut_off & in_any_sample(
            np.isnan(self._expected_values(self._full_weights, {}))
        )
        if no_ratio.any():
            raise SurvbootError(self._on_classes_without_ratio(no_ratio, columns))

    def _on_classes_without_ratio(self, no_ratio: Array, columns: Columns) -> str:
        rows = np.flatnonzero(no_ratio)
        where = "the sample"
        if self._class_columns:
            of_row = self._classes(no_ratio.shape, {}).of_row
            first_rows = rows[np.unique(of_row[rows], return_index=True)[1]]
            names = [self._name_class(row) for row in first_rows[:_MOST_CLASSES_NAMED]]
            number = len(first_rows)
            where = f"{counted(number, 'class', 'classes')} ({list_first(names, number)})"
        if not self.given.predictor:
            return (
                f"{self._key}.classes: the weights add up to 0 in {where}, so there is no mean to "
                "set cut-offs by. Use fewer `classes`, or keep the weights above 0."
            )
        return (
            f"{self._key}.predictor: the weighted sum of `{self._x.name}` is 0 in {where}, so "
            f"there is no ratio to set the cut-offs of {columns.describe(no_ratio)}. Remove "
            "`predictor`, or use wider `classes`."
        )

    def _name_class(self, row: int) -> str:
        parts = []
        for column in self._class_columns:
            _, (label,) = column.levels(np.array([row]))
            parts.append(f"{column.name} {label}")
        return " and ".join(parts)

    def note_causes(self, columns: Columns, values: Mapping[str, Array]) -> None:
        missing = in_any_sample(np.isnan(self._winsorised(self._full_weights, values)))
        # Where several inputs are missing, the last is named as the cause.
        inputs = [self._l_value, *self._class_columns, self._x, self._y]
        lacking = [(each.name, each.in_samples(values).missing) for each in inputs if each.name]
        columns.causes[self.name] = missing_causes(
            self.name, missing, lacking, columns.causes, None
        )


def _by_those_moving(
    slopes: list[tuple[Variable, Array]], point: LinearisationPoint
) -> dict[Hashable, Array]:
    """Return the slopes by the variables that move. Those of one that stands twice add up."""
    by: dict[Hashable, Array] = {}
    for variable, slope in slopes:
        if variable.name in point.moving:
            by[variable.name] = by.get(variable.name, 0) + slope
    return by


def _as_levels(values: Array) -> Coded:
    """Number the distinct values of an array, in one flat list. All missing ones share a number."""
    levels, codes = np.unique(values.ravel(), return_inverse=True)
    return Coded(codes, levels)
