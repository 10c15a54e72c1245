"""The columns of a model: numeric predictors, indicators of categorical ones, and interactions."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import reduce
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.design.columns import Columns
from survboot.design.variable import Variable, read_variable
from survboot.errors import Problems, SurvbootError
from survboot.spec.weighting import Predicting

_BYTES_PER_VALUE = 40.0  # a float in the model matrix, and in the copies that a fit makes


class TermPart(NamedTuple):
    """A numeric variable, or the indicator of one `level` of a variable."""

    variable: str
    level: float | None


class Term(NamedTuple):
    """One column of a model, which is the product of its `parts`. Only an interaction has several.

    No variable is in two parts. In the methods, `values` holds each variable's values (…, entries).
    """

    parts: tuple[TermPart, ...]
    label: str

    @classmethod
    def of(cls, variable: str, level: float | None, label: str) -> "Term":
        """Return the term of a numeric variable, or of one `level` of a variable."""
        return cls((TermPart(variable, level),), label)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the predictors that it is made of."""
        return tuple(part.variable for part in self.parts)

    @property
    def has_level(self) -> bool:
        """Whether some part is an indicator, so that the column is 0 at most entries."""
        return any(part.level is not None for part in self.parts)

    @property
    def is_indicator(self) -> bool:
        """Whether every part is an indicator, so that the column holds only 0 and 1."""
        return all(part.level is not None for part in self.parts)

    def level_of(self, variable: str) -> float | None:
        """Return the level of one of its `variables`, or None if that is numeric."""
        return self.parts[self.variables.index(variable)].level

    def column(self, values: Mapping[str, Array]) -> Array:
        """Return its values (…, entries). They may be truth values, or an array of `values`."""
        return _product(self.parts, values)

    def slope(self, variable: str, values: Mapping[str, Array]) -> Array | float:
        """Return the column's derivative by one of its numeric `variables`: its other parts."""
        others = [part for part in self.parts if part.variable != variable]
        return _product(others, values) if others else 1.0


def _product(parts: Sequence[TermPart], values: Mapping[str, Array]) -> Array:
    columns = [values[name] if level is None else values[name] == level for name, level in parts]
    return reduce(np.multiply, columns)


def _crossed(terms_of_parts: Sequence[Sequence[Term]]) -> list[Term]:
    """Return an interaction's terms. As in R, the level of its first part changes fastest."""
    crossed = []
    for backwards in product(*reversed(terms_of_parts)):
        terms = backwards[::-1]
        parts = tuple(term.parts[0] for term in terms)
        crossed.append(Term(parts, ":".join(term.label for term in terms)))
    return crossed


class Levels(NamedTuple):
    """A categorical predictor's levels, the reference first: their values, and their labels."""

    values: Array
    labels: Sequence[str]

    def with_reference(self, label: str) -> "Levels":
        """Return the same levels with that one first, and the others in their order."""
        first = self.labels.index(label)
        order = [first, *(place for place in range(len(self.labels)) if place != first)]
        return Levels(self.values[order], [self.labels[place] for place in order])

    def indicators(self, name: str) -> list[Term]:
        """Return a term of the predictor `name` for each level but the reference."""
        others = zip(self.values[1:], self.labels[1:])
        return [Term.of(name, value, f"{name}={label}") for value, label in others]


class Predictors:
    """The columns of a model over some rows, without its intercept.

    In the constructor, `imputed` holds completed variables, which take the place of the file's
    columns. A missing value in `rows` is refused with `remedy`, or allowed if that is None.

    Attributes:
        variables: The predictors, by name, over all the sample's rows.
        varying: The names of those that are imputed, or rest on imputed values.
        terms: The model's columns.
        distance_scale: What each predictor is divided by, under a method that needs a distance.
            It is one number, or one for each row.
        size: The variable by which a donor's values are scaled, under `scale_by`. It is no term.
    """

    def __init__(
        self,
        spec: Predicting,
        key: str,
        columns: Columns,
        rows: Array,
        imputed: Mapping[str, Variable],
        remedy: str | None,
    ) -> None:
        self._categorical = spec.categorical
        self._key = f"{key}.predictors"
        self._interactions = spec.interactions
        self._key_of_interactions = f"{key}.interactions"
        self.varying = [name for name in spec.predictors if name in imputed]
        self.distance_scale: dict[str, float | Array] = {}
        self.size: Variable | None = None
        self.variables: dict[str, Variable] = {}
        problems = Problems()
        for name in spec.predictors:
            with problems.gathering():
                variable = self._read(name, columns, imputed)
                if remedy:
                    self._refuse_missing(name, variable.missing, columns, rows, remedy)
                self.variables[name] = variable
        problems.stop_if_any()
        self._require_lower_interactions()
        self.terms = self._terms(rows)

    def _read(self, name: str, columns: Columns, imputed: Mapping[str, Variable]) -> Variable:
        if name in imputed:
            return imputed[name]
        categorical = name in self._categorical or columns.is_text(name, self._key)
        return read_variable(columns, name, self._key, categorical)

    def _refuse_missing(
        self, name: str, missing: Array, columns: Columns, rows: Array, remedy: str
    ) -> None:
        if missing.any():
            columns.refuse_missing(name, self._key, columns.among(rows, missing), remedy)

    def _terms(self, rows: Array) -> list[Term]:
        return self.terms_for(self.levels(rows), len(rows))

    def levels(self, rows: Array) -> dict[str, Levels]:
        """Return the levels that each categorical predictor has in some rows."""
        return {
            name: Levels(*variable.levels(rows))
            for name, variable in self.variables.items()
            if self.is_categorical(name)
        }

    def terms_for(self, levels: Mapping[str, Levels], size: int) -> list[Term]:
        """Return the columns of a model of `size` rows: the predictors', then the interactions'.

        The first of a predictor's `levels` is the reference, and gets no indicator.
        """
        terms_of: dict[str, list[Term]] = {}
        count = 0
        for name in self.variables:
            if name in levels:
                limits.check_columns(count + len(levels[name].labels), self._key)
                terms_of[name] = levels[name].indicators(name)
            else:
                terms_of[name] = [Term.of(name, None, name)]
            count += len(terms_of[name])
        limits.check_columns(count + 1, self._key)
        for parts in self._interactions:
            count += prod(len(terms_of[name]) for name in parts)
            limits.check_columns(count + 1, self._key_of_interactions)
        limits.check_memory(_BYTES_PER_VALUE * count * size, self._key, "Use fewer predictors.")

        terms = [term for own_terms in terms_of.values() for term in own_terms]
        for parts in self._interactions:
            terms += _crossed([terms_of[name] for name in parts])
        return terms

    def _require_lower_interactions(self) -> None:
        """Refuse an interaction whose model would depend on which level is the reference.

        With `sex`, the product of x and z is fitted for every level but the reference. That level
        gets its own only from the interaction of x and z.
        """
        listed = {frozenset(parts) for parts in self._interactions}
        for parts in self._interactions:
            lower = [
                [other for other in parts if other != name]
                for name in parts
                if self.is_categorical(name)
            ]
            lacking = [each for each in lower if len(each) > 1 and frozenset(each) not in listed]
            if lacking:
                to_add = ", ".join(f"[{', '.join(each)}]" for each in lacking)
                raise SurvbootError(
                    f"{self._key_of_interactions}: `{':'.join(parts)}` needs the interactions "
                    "within it, or the model would depend on which level is the reference. "
                    f"Add {to_add}."
                )

    @property
    def values(self) -> dict[str, Array]:
        """Each predictor's values (…, rows), by name."""
        return {name: variable.values for name, variable in self.variables.items()}

    def is_categorical(self, name: str) -> bool:
        """Say whether a predictor enters the model as indicators."""
        return name in self._categorical or self.variables[name].coded is not None

    def over(self, rows: Array, values: Mapping[str, Array]) -> "Predictors":
        """Return the same predictors over other rows, with another completed sample's values."""
        other = copy(self)
        other.variables = {
            name: variable.in_samples(values) for name, variable in self.variables.items()
        }
        if self.size is not None:
            other.size = self.size.in_samples(values)
        other.terms = other._terms(rows)
        return other


def model_matrix(terms: Sequence[Term], values: Mapping[str, Array], size: int) -> Array:
    """Return the model matrix (…, 1 + terms, entries): the intercept, and then each term.

    `values` holds each variable's values (…, entries), and `size` is the number of entries.
    """
    shapes = {values[name].shape[:-1] for term in terms for name in term.variables}
    leading_shape = np.broadcast_shapes(*shapes)
    matrix = np.empty((*leading_shape, 1 + len(terms), size))
    matrix[..., 0, :] = 1
    for column, term in enumerate(terms, 1):
        matrix[..., column, :] = term.column(values)
    return matrix


def standardised_matrix(predictors: Predictors, rows: Array) -> Array:
    """Return the model matrix (1 + terms, rows) of predictors that do not vary.

    Each term is centred over `rows`, and scaled to a standard deviation of 1 unless it is constant.
    """
    values = {name: by_row.take(rows) for name, by_row in predictors.values.items()}
    matrix = model_matrix(predictors.terms, values, len(rows))
    terms = matrix[1:]  # a view, so that the matrix changes in place
    # Taking away the first value makes a constant term exactly 0, which its mean might not.
    terms -= terms[:, :1].copy()
    terms -= terms.mean(axis=1, keepdims=True)
    deviation = terms.std(axis=1, keepdims=True)
    terms /= np.where(deviation > 0, deviation, 1)
    return matrix
