"""The model matrices of an imputation, centred and scaled within each imputation class."""

from collections.abc import Iterator, Mapping

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition, first_positions, renumber_pairs
from survboot.arrays.solve import Factorised
from survboot.design.predictors import Predictors, Term, model_matrix
from survboot.design.variable import in_any_sample
from survboot.errors import quoted
from survboot.imputation.classes import ImputationClasses

# The column that `fit_weights: predictor` adds. The null character keeps its name apart from any
# variable's.
_WEIGHT_TERM = Term.of("\0weight", None, "(weight)")
_SMALLEST_DIVISOR = 1e-300
# A scaled column that misses a linear relation by more than this breaks it.
_RELATION_TOLERANCE = 1e-6


class Regressors:
    """The model matrices at the respondents (`at_respondents`) and at the gaps (`at_gaps`).

    A matrix is (…, columns, entries), and its first column is 1. The others are centred and scaled
    within each class, which keeps the cross-products accurate and changes no fitted value. A
    `ratio` model keeps its predictor as it is, and does not use the first column.

    `active` (classes × columns) marks the columns that a class's fit uses. A column that says
    nothing new within a class, such as a level that it lacks, is inactive there. `coefficients`
    counts each class's active columns. `varying` names the predictors that are themselves imputed.

    Drawn coefficients depend on which level is the reference, and on the order of the others. So
    where the waves are kept apart, each class numbers the levels as its own respondents bring them
    up. An indicator's column then stands for another level in each class.
    """

    def __init__(
        self, classes: ImputationClasses, predictors: Predictors, ratio: bool = False
    ) -> None:
        self.classes = classes
        self.ratio = ratio
        self.varying = predictors.varying
        self.terms = predictors.terms
        self._values = predictors.values
        if classes.rule.fit_weights == "predictor":
            self.terms = [*self.terms, _WEIGHT_TERM]
            self._values[_WEIGHT_TERM.variables[0]] = classes.weights

        # For each variable and level, what it stands for in each class, where the classes differ.
        self._own_levels: dict[str, dict[float, Array]] = {}
        if classes.waves_apart:
            self._number_levels_within_classes()

        columns = 1 + len(self.terms)
        self._centre = np.zeros((columns, classes.count))
        self._scale = np.ones((columns, classes.count))
        self.active: Array = np.ones((classes.count, columns), bool)

        self.at_respondents = self._raw_matrix(classes.respondents, {})
        if ratio:
            self.at_gaps = self.matrix_at(classes.gaps, {})
            self.active[:, 0] = False
        else:
            self._find_centres_and_scales(self.at_respondents[1:])
            self._standardise(classes.respondents, self.at_respondents)
            self.at_gaps = self.matrix_at(classes.gaps, {})
            self._drop_redundant_columns()
        self.coefficients = self.active.sum(1)

    def matrices(self, current: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the matrices at the respondents and at the gaps.

        `current` holds other values (…, rows) of imputed variables, such as a replicate's. If it
        holds no predictor, the results are `at_respondents` and `at_gaps` themselves.
        """
        if not any(name in current for name in self.varying):
            return self.at_respondents, self.at_gaps
        return self.matrix_at(self.classes.respondents, current), self.matrix_of_gaps(current)

    def matrix_of_gaps(self, current: Mapping[str, Array]) -> Array:
        """Return the second of the `matrices` alone."""
        if not any(name in current for name in self.varying):
            return self.at_gaps
        return self.matrix_at(self.classes.gaps, current)

    def changed_rows(self, current: Mapping[str, Array]) -> Array:
        """Mark the rows in which any sample of `current` gives a predictor another value."""
        is_changed = np.zeros(len(self.classes.is_gap), bool)
        for name in self.varying:
            if name in current:
                is_changed |= in_any_sample(current[name] != self._values[name])
        return is_changed

    def has_predictors_of(self, other: "Regressors") -> bool:
        """Say whether two models have the same terms, of the same values."""
        if self.terms != other.terms or self.varying != other.varying:
            return False
        return all(
            values is other._values[name]
            or np.array_equal(values, other._values[name], equal_nan=True)
            for name, values in self._values.items()
        )

    def slopes(self, members: Partition, name: str) -> dict[int, Array]:
        """Return the derivatives (entries,) by a numeric predictor of the columns that hold it.

        They are keyed by column, and are 0 in a class where the column is inactive.
        """
        by_entry = self._by_entry(members, {})
        return {
            column: members.spread(self._scale[column]) * term.slope(name, by_entry)
            for column, term in enumerate(self.terms, 1)
            if name in term.variables
        }

    def sparse_columns(self, members: Partition, matrix: Array) -> Iterator[Array]:
        """Yield the columns that have a coefficient, with the indicators not centred.

        They give the same fitted values. An indicator is then 0 at most entries, so a derivative
        needs little memory however many levels a predictor has.
        """
        if self.ratio:
            yield matrix[1]
            return
        shifts = self._shifts_of_indicators()
        for column, values in enumerate(matrix):
            yield values + members.spread(shifts[column]) if column in shifts else values

    def from_sparse_columns(self) -> Array:
        """Return T (classes, columns, columns): an entry's x is T times its `sparse_columns`."""
        change = np.tile(np.eye(1 + len(self.terms)), (self.classes.count, 1, 1))
        for column, shift in self._shifts_of_indicators().items():
            change[:, column, 0] = -shift
        return change

    def _shifts_of_indicators(self) -> dict[int, Array]:
        """Return, by column, what centring took off each indicator in each class."""
        return {
            column: self._centre[column] * self._scale[column]
            for column, term in enumerate(self.terms, 1)
            if term.has_level
        }

    def matrix_at(self, members: Partition, current: Mapping[str, Array]) -> Array:
        """Return the standardised matrix of some `members`: the respondents, or the gaps."""
        matrix = self._raw_matrix(members, current)
        if not self.ratio:
            self._standardise(members, matrix)
        return matrix

    def _raw_matrix(self, members: Partition, current: Mapping[str, Array]) -> Array:
        return model_matrix(self.terms, self._by_entry(members, current), len(members))

    def _by_entry(self, members: Partition, current: Mapping[str, Array]) -> dict[str, Array]:
        """Return the predictors' values (…, entries), with each class's own numbering of levels."""
        by_entry = {
            name: members.pick(current.get(name, in_full_sample))
            for name, in_full_sample in self._values.items()
        }
        for name, own_levels in self._own_levels.items():
            renumbered = np.full(by_entry[name].shape, np.nan)
            for level, in_each_class in own_levels.items():
                renumbered[by_entry[name] == members.spread(in_each_class)] = level
            by_entry[name] = renumbered
        return by_entry

    def _number_levels_within_classes(self) -> None:
        """Give the indicators of each variable a class's second level, its third, and so on."""
        levels_of_variable: dict[str, list[float]] = {}
        for term in self.terms:
            name, level = term.parts[0]
            if len(term.parts) == 1 and level is not None:
                levels_of_variable.setdefault(name, []).append(level)
        for name, levels in levels_of_variable.items():
            by_class = _levels_as_they_occur(self.classes, self._values[name], 1 + len(levels))
            self._own_levels[name] = dict(zip(levels, by_class[1:]))

    def _standardise(self, members: Partition, matrix: Array) -> None:
        """Centre and scale a matrix in place, since it can be large."""
        matrix[..., 1:, :] -= members.spread(self._centre[1:])
        matrix[..., 1:, :] *= members.spread(self._scale[1:])

    def _find_centres_and_scales(self, predictors: Array) -> None:
        """Take each column's mean and range among each class's respondents."""
        respondents = self.classes.respondents
        low = np.minimum.reduceat(predictors, respondents.starts, axis=1)
        high = np.maximum.reduceat(predictors, respondents.starts, axis=1)
        mean = respondents.sums(predictors) / respondents.sizes
        varies = high > low
        # A constant column is centred on its value, since a rounded mean would not make it exactly
        # 0. It has no range, so it is divided by its size, or by 1 if that is 0.
        size = np.where(low == 0, 1, np.maximum(np.abs(low), _SMALLEST_DIVISOR))
        self._centre[1:] = np.where(varies, mean, low)
        self._scale[1:] = 1 / np.where(varies, high - low, size)

    def _drop_redundant_columns(self) -> None:
        """Set to 0 the columns that earlier ones explain among a class's respondents.

        A class is refused if its gaps need such a column, as when one has a level that no
        respondent has.
        """
        respondents = self.classes.respondents
        gaps = self.classes.gaps
        moments = respondents.cross_products(
            np.broadcast_to(1.0, len(respondents)), self.at_respondents
        )
        redundant = Factorised(moments).dropped
        if not redundant.any():
            return

        moments_with_gaps = moments + gaps.cross_products(np.ones(len(gaps)), self.at_gaps)
        needed_by_gaps = redundant & ~Factorised(moments_with_gaps).dropped
        needed_columns = np.flatnonzero(needed_by_gaps[:, 1:].any(axis=0))
        needed = [self.terms[column] for column in needed_columns]
        names = dict.fromkeys(
            "weight" if t is _WEIGHT_TERM else ":".join(t.variables) for t in needed
        )
        self.classes.refuse(
            np.any(needed_by_gaps, axis=1),
            "cannot be fitted: its respondents are too few, or lack values or levels of the "
            f"predictors that its gaps have ({quoted(names)})",
            self._unpredictable_gaps(moments),
        )

        self.active = ~redundant
        self._scale *= self.active.T
        self.at_respondents = self.matrix_at(respondents, {})
        self.at_gaps = self.matrix_at(gaps, {})

    def _unpredictable_gaps(self, moments: Array) -> Array:
        """Mark the gaps whose columns break a linear relation that holds among the respondents."""
        # Regress each column on the columns that are not redundant: (columns, classes, columns).
        relations = Factorised(moments[:, None]).solve(moments).swapaxes(0, 1)
        misses = np.abs(self.classes.gaps.predict(relations, self.at_gaps) - self.at_gaps)
        return (misses > _RELATION_TOLERANCE).any(0)


def _levels_as_they_occur(classes: ImputationClasses, by_row: Array, most_levels: int) -> Array:
    """Return each class's levels of a variable (`most_levels` × classes), and then NaN.

    They are in the order in which they first occur among its respondents, and then among its gaps.
    """
    values = by_row[np.append(classes.respondents.rows, classes.gaps.rows)]
    class_of_entry = np.append(classes.respondents.cells, classes.gaps.cells)
    distinct, level_of_entry = np.unique(values, return_inverse=True)
    pair, keys = renumber_pairs(class_of_entry, classes.count, level_of_entry, len(distinct))
    first_entries = np.sort(first_positions(pair, len(keys)))

    by_class = Partition(first_entries, class_of_entry[first_entries], classes.count)
    place_in_class = np.arange(len(by_class)) - by_class.spread(by_class.starts)
    levels = np.full((most_levels, classes.count), np.nan)
    levels[place_in_class, by_class.cells] = values[by_class.rows]
    return levels
