"""Totals, and the statistics that divide one total by another.

Each is computed in three steps, which the quick routes and the second component also call one by
one: `columns` says what is totalled, `totals` sums it with the weights, and `combine` turns those
totals into the statistic. In the formulas, w is an entry's weight and the sums run over a cell.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import NoDerivative
from survboot.arrays.partition import Partition
from survboot.arrays.solve import divide
from survboot.statistics.statistic import EntrySlopes, Statistic, Subject


class Total(Statistic):
    """The total of a variable y is Σ w y. This is also the base of every function of totals."""

    function_of_totals = True
    weighted_sum = True
    grows_with_population = True

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        return self.combine(self.totals(cells, weights, values))

    def numerators(self, values: Array) -> Iterator[Array]:
        """Yield what is totalled for each term, given the variable under `of` (…, entries)."""
        yield values

    def columns(self, values: Sequence[Array]) -> list[Array]:
        """Return all that is totalled: a column for each term, and last any denominator.

        `values` is as in `compute`, and each column is (…, entries).
        """
        return list(self._each_column(values))

    def _each_column(self, values: Sequence[Array]) -> Iterator[Array]:
        """Yield the `columns` one by one, since a variable of many levels has very many."""
        yield from self.numerators(values[0])

    def totals(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        """Return the weighted total of each of the `columns`, as (…, cells, columns)."""
        by_column = [cells.dot(weights, column) for column in self._each_column(values)]
        return np.stack(np.broadcast_arrays(*by_column), axis=-1)

    def combine(self, totals: Array) -> Array:
        """Return the statistic (…, cells, terms) from the `totals` (…, cells, columns)."""
        return totals

    def slopes(self, totals: Array) -> tuple[Array, Array]:
        """Return the derivatives of each term by its own total, and by the denominator.

        `totals` is cells × columns, and both results are cells × terms.
        """
        by_numerator = np.ones(totals.shape)
        by_denominator = np.zeros(totals.shape)
        return by_numerator, by_denominator

    def derivatives(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """A total Σ w y has the derivative y by an entry's weight, and w by its value."""
        columns = self.columns(values)
        by_numerator, by_denominator = self.slopes(self.totals(cells, weights, values))
        terms = np.arange(by_numerator.shape[1])
        of_terms = np.zeros((cells.count, len(terms), len(columns)))
        of_terms[:, terms, terms] = by_numerator
        of_terms[:, :, -1] += by_denominator

        by_values: list[list[Array] | None] = []
        for place, is_moving in enumerate(moves):
            if is_moving:
                by_values.append([slope * weights for slope in self.slopes_of_columns(place)])
            else:
                by_values.append(None)
        return EntrySlopes(of_terms, columns, by_values)

    def slopes_of_columns(self, place: int) -> list[float]:
        """Return the derivative of each of the `columns` by the variable at a place in `values`."""
        return [1]


class Ratio(Total):
    """The ratio of a variable y to a variable x is Σ w y / Σ w x."""

    weighted_sum = False
    grows_with_population = False

    def _each_column(self, values: Sequence[Array]) -> Iterator[Array]:
        yield from values

    def slopes_of_columns(self, place: int) -> list[float]:
        return [1, 0] if place == 0 else [0, 1]

    def combine(self, totals: Array) -> Array:
        numerators = totals[..., :-1]
        denominator = totals[..., -1:]
        return divide(numerators, denominator)

    def slopes(self, totals: Array) -> tuple[Array, Array]:
        """Return the derivatives of R = Y / X, which are 1 / X by Y, and −R / X by X."""
        ratios = self.combine(totals)
        denominator = totals[..., -1:]
        by_numerator = divide(np.ones(ratios.shape), denominator)
        by_denominator = -by_numerator * ratios
        return by_numerator, by_denominator

    def derivatives(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """One ratio R = Y / X moves as Σ w (y − R x) / X does, and that is one sum for two."""
        if len(self.terms) > 1:
            return super().derivatives(cells, weights, values, moves)
        y, x = self.columns(values)
        totals = self.totals(cells, weights, values)
        ratio = cells.spread(self.combine(totals)[:, 0])
        by_values: list[list[Array] | None] = []
        for place, is_moving in enumerate(moves):
            if is_moving:
                of_y, of_x = self.slopes_of_columns(place)
                by_values.append([weights * (of_y - of_x * ratio if of_x else of_y)])
            else:
                by_values.append(None)
        by_numerator, _ = self.slopes(totals)
        return EntrySlopes(by_numerator[:, :, None], [y - ratio * x], by_values)


class Mean(Ratio):
    """The mean of a variable y is Σ w y / Σ w, which is its ratio to a column of ones."""

    weighted_sum = True

    def _each_column(self, values: Sequence[Array]) -> Iterator[Array]:
        yield from self.numerators(values[0])
        entry_count = values[0].shape[-1]
        yield np.ones(entry_count)


class Count(Total):
    """The count of a level is the total of its indicator: the sum of its rows' weights."""

    of_levels = True
    weighted_sum = False

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.terms = [term.label for term in subject.terms]
        self.levels = np.array([term.parts[0].level for term in subject.terms])
        self.fractional = subject.fractional
        self.working_arrays = Total.working_arrays + len(self.levels)

    def numerators(self, values: Array) -> Iterator[Array]:
        """Yield the indicator of each level, given the variable (…, entries)."""
        if not self.fractional:
            for level in self.levels:
                yield (values == level).astype(float)
            return
        # An imputed value between the two levels counts for each, the more the nearer it is.
        first = self.levels[0]
        second = self.levels[1]
        share_of_second = (values - first) / (second - first)
        yield 1 - share_of_second
        yield share_of_second

    def slopes_of_columns(self, place: int) -> list[float]:
        if not self.fractional:
            raise NoDerivative("it counts the levels of a variable that differs between replicates")
        slope = 1 / (self.levels[1] - self.levels[0])
        return [-slope, slope]


class Proportion(Count, Mean):
    """The proportion of a level is its count divided by Σ w.

    It takes its numerators from `Count`, and its denominator from `Mean`.
    """

    shares = True
    grows_with_population = False

    def slopes_of_columns(self, place: int) -> list[float]:
        return [*Count.slopes_of_columns(self, place), 0]
