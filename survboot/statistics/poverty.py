"""The poverty line, the share of people below it, and how far below it they are.

The definitions are Eurostat's, as shares and not in percent. The line is a fixed value, or a share
of the median income. That median is the statistic's `threshold`: it is taken over the whole
population or a `line.by` group, and not over the domain. Each replicate estimates it anew, so the
variance includes that of the line (`Estimand.evaluate`).
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition, renumber_pairs
from survboot.arrays.solve import divide
from survboot.spec.estimate import Line
from survboot.statistics.bands import (
    Band,
    BandedStatistic,
    bands_between,
    just_below,
    refuse_moving_values,
)
from survboot.statistics.quantiles import crossings, density_at, over_sorted
from survboot.statistics.statistic import EntrySlopes, Statistic, Subject

# A share that is this near to 0 or 1 differs from it by rounding alone.
_ROUNDING = 1e-12


class AgainstLine(BandedStatistic):
    """A statistic that compares incomes with a poverty line."""

    ranked = True
    rests_on_scatter = True
    smooth = False
    working_arrays = 6
    threshold: str | None = "median"

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.line = subject.request.line or Line()
        if self.line.value:
            self.threshold = None

    def lines(self, *threshold: Array) -> Array:
        """Return each entry's poverty line: (…, entries), or (…, 1) where all share it.

        The one argument is the median, in the same shape. A fixed line takes no argument.
        """
        if self.line.value:
            return np.full(1, self.line.value)
        median = threshold[0]
        return self.line.factor * median

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        income = values[0]
        line = self.lines(*values[1:])
        results = self._compute_at_line(cells, weights, income, line)

        # A cell's result is undefined if the line of any entry with a weight is. The sum tells
        # cheaply whether any line is NaN.
        if np.isnan(line.sum()):
            lacks_line = cells.sums(np.isnan(line) & (weights != 0)) > 0
            results = np.where(lacks_line, np.nan, results)
        return results[..., None]

    @abstractmethod
    def _compute_at_line(
        self, cells: Partition, weights: Array, income: Array, line: Array
    ) -> Array:
        """Return the statistic (…, cells), given each entry's income and line."""

    def derivatives(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """Return the derivatives at a line that stays, and through one more sum those by it."""
        at_fixed_line = self._derivatives_at_fixed_line(cells, weights, values, moves)
        if not self.threshold:
            return at_fixed_line
        line = np.broadcast_to(self.lines(values[1]), len(cells))
        by_median = self.line.factor * self._by_line(cells, weights, values[0], line)
        nothing = np.zeros(1)
        return EntrySlopes(
            of_terms=np.dstack([at_fixed_line.of_terms, np.ones((cells.count, 1))]),
            by_weight=[*at_fixed_line.by_weight, nothing],
            by_values=[None, [np.zeros(len(cells))] * len(at_fixed_line.by_weight) + [by_median]],
        )

    def _derivatives_at_fixed_line(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        return super().derivatives(cells, weights, values, moves)

    def _by_line(self, cells: Partition, weights: Array, income: Array, line: Array) -> Array:
        """Return the derivative of each cell's statistic by the line of each of its entries."""
        raise NotImplementedError


class PovertyRate(AgainstLine):
    """The poverty rate is the weighted share of the incomes that are strictly below the line."""

    of_two_values = True

    def _compute_at_line(
        self, cells: Partition, weights: Array, income: Array, line: Array
    ) -> Array:
        weight_of_poor = cells.dot(weights, income < line)
        return divide(weight_of_poor, cells.sums(weights))

    def bands(self, cells: Partition, weights: Array, values: Sequence[Array]) -> list[Band]:
        """The rate R has the derivative (1[y < line] − R) / Σw by an entry's weight."""
        line = _line_of_cell(cells, self.lines(*values[1:]))
        rate = self.compute(cells, weights, values)
        return bands_between(just_below(line)[:, None], rate, _inverse_weight(cells, weights))

    def _derivatives_at_fixed_line(
        self, cells: Partition, weights: Array, values: Sequence[Array], moves: Sequence[bool]
    ) -> EntrySlopes:
        """Return those of `bands`, but let the entries of a cell differ in their line."""
        refuse_moving_values(moves)
        is_poor = values[0] < self.lines(*values[1:])
        rate = self.compute(cells, weights, values)
        of_terms = np.dstack([1 - rate, -rate]) * _inverse_weight(cells, weights)[..., None]
        return EntrySlopes(of_terms, [is_poor, ~is_poor], [None])

    def _by_line(self, cells: Partition, weights: Array, income: Array, line: Array) -> Array:
        """The rate rises with its line by f(line), the density of the incomes that have it."""
        share_of_weight = weights * cells.spread(_inverse_weight(cells, weights)[:, 0])
        if (line == cells.spread(_line_of_cell(cells, line))).all():
            return share_of_weight * cells.spread(_density_at_line(cells, weights, income, line))

        lines, which_line = np.unique(line, return_inverse=True)
        part_of_entry, keys = renumber_pairs(cells.cells, cells.count, which_line, len(lines))
        parts = Partition(np.arange(len(cells)), part_of_entry, len(keys))
        density = _density_at_line(parts, *map(parts.pick, (weights, income, line)))
        return share_of_weight * density[part_of_entry]


class PovertyLine(AgainstLine):
    """The poverty line itself, in each cell that has any weight."""

    def _compute_at_line(
        self, cells: Partition, weights: Array, income: Array, line: Array
    ) -> Array:
        has_weight = cells.sums(weights) != 0
        return np.where(has_weight, _line_of_cell(cells, line), np.nan)

    def bands(self, cells: Partition, weights: Array, values: Sequence[Array]) -> list[Band]:
        """The weights move the line through its median alone."""
        return [Band(np.inf, np.inf, np.zeros((cells.count, 1)))]

    def _by_line(self, cells: Partition, weights: Array, income: Array, line: Array) -> Array:
        return _at_first_entries(cells, np.ones(cells.count))


class MedianOfPoor(AgainstLine):
    """The median of the incomes below the line."""

    working_arrays = 10

    def wants_sorted(self, cells: Partition) -> bool:
        return True

    def _compute_at_line(
        self, cells: Partition, weights: Array, income: Array, line: Array
    ) -> Array:
        weights_of_poor = weights * (income < line)
        return over_sorted(cells, weights_of_poor, income, _median)[..., 0]

    def bands(self, cells: Partition, weights: Array, values: Sequence[Array]) -> list[Band]:
        """The median m of the poor solves F(m) = F(line) / 2. Its derivative by a weight is

            (1[y < line] / 2 − 1[y ≤ m]) / (f(m) Σw)

        F is the distribution function of all the cell's incomes, and f their density.
        """
        line = self.lines(*values[1:])
        median, density = _median_of_poor_and_density(cells, weights, values[0], line)
        slope = divide(_inverse_weight(cells, weights), 2 * density[:, None])
        below_line = just_below(_line_of_cell(cells, line))
        return [Band(-np.inf, median, -slope), Band(median, below_line, slope)]

    def _by_line(self, cells: Partition, weights: Array, income: Array, line: Array) -> Array:
        """It rises with the line by f(line) / (2 f(m))."""
        _, density = _median_of_poor_and_density(cells, weights, income, line)
        slope = divide(_density_at_line(cells, weights, income, line), 2 * density)
        return _at_first_entries(cells, slope)


class PovertyGap(MedianOfPoor):
    """The poverty gap is (line − the median of the incomes below the line) / line."""

    def _compute_at_line(
        self, cells: Partition, weights: Array, income: Array, line: Array
    ) -> Array:
        median_of_poor = super()._compute_at_line(cells, weights, income, line)
        return 1 - divide(median_of_poor, _line_of_cell(cells, line))

    def bands(self, cells: Partition, weights: Array, values: Sequence[Array]) -> list[Band]:
        """The gap 1 − m / line has the derivative −1 / line by the median m of the poor."""
        by_median = divide(-1, _line_of_cell(cells, self.lines(*values[1:])))[:, None]
        of_median = super().bands(cells, weights, values)
        return [band._replace(slopes=by_median * band.slopes) for band in of_median]

    def _by_line(self, cells: Partition, weights: Array, income: Array, line: Array) -> Array:
        """It moves with the line by (m / line − ∂m/∂line) / line."""
        median = super()._compute_at_line(cells, weights, income, line)
        directly = _at_first_entries(cells, divide(median, _line_of_cell(cells, line)))
        return divide(directly - super()._by_line(cells, weights, income, line), line)

    def inner_quantiles(self) -> Statistic:
        return MedianOfPoor(Subject(self.request))


def _median(sorted_values: Array, weights: Array) -> Array:
    return crossings(sorted_values, weights, (0.5,))


def _line_of_cell(cells: Partition, line: Array) -> Array:
    """Return the line of each cell's first entry, for statistics whose cells have a single line."""
    # Where all entries share a line of shape (…, 1), the clip gives that one to every cell.
    return line.take(cells.starts, axis=-1, mode="clip")


def _inverse_weight(cells: Partition, weights: Array) -> Array:
    """Return 1 / Σw, as (cells, 1)."""
    return divide(1, cells.sums(weights))[:, None]


def _at_first_entries(cells: Partition, by_cell: Array) -> Array:
    """Give each cell's number to its first entry, whose line is the cell's, and 0 to the others."""
    has_entries = cells.sizes > 0
    by_entry = np.zeros(len(cells))
    by_entry[cells.starts[has_entries]] = by_cell[has_entries]
    return by_entry


def _density_at_line(cells: Partition, weights: Array, income: Array, line: Array) -> Array:
    """Return the density of each cell's incomes at its line, which is 0 beyond all of them."""
    # Incomes on the line count half, so that a large heap there leaves no density.
    weight_below = (cells.dot(weights, income < line) + cells.dot(weights, income <= line)) / 2
    share_below = divide(weight_below, cells.sums(weights))
    density = density_at(share_below[:, None], cells, weights, income)[:, 0]
    is_beyond = (share_below < _ROUNDING) | (share_below > 1 - _ROUNDING)
    return np.where(is_beyond, 0, density)


def _median_of_poor_and_density(
    cells: Partition, weights: Array, income: Array, line: Array
) -> tuple[Array, Array]:
    """Return each cell's median of the poor, and the density of all its incomes there."""
    weights_of_poor = weights * (income < line)
    median = over_sorted(cells, weights_of_poor, income, _median)[:, 0]
    rate = divide(cells.sums(weights_of_poor), cells.sums(weights))
    return median, density_at(rate[:, None] / 2, cells, weights, income)[:, 0]
