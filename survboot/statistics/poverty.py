"""The poverty line, the share of people below it, and how far below it they are."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.arrays.solve import divide
from survboot.spec.estimate import Line
from survboot.statistics.quantiles import crossings, over_sorted
from survboot.statistics.statistic import Statistic, Subject


class _AgainstLine(Statistic):
    ranked, rests_on_scatter, smooth, arrays = True, True, False, 6
    threshold: str | None = "median"

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.line = subject.request.line or Line()
        if self.line.value:
            self.threshold = None

    def lines(self, *threshold: Array) -> Array:
        """A fixed line needs no threshold."""
        return np.full(1, self.line.value) if self.line.value else self.line.factor * threshold[0]

    def compute(self, cells: Partition, weights: Array, values: Sequence[Array]) -> Array:
        line = self.lines(*values[1:])
        results = self._compute(cells, weights, values[0], line)[..., None]
        if not np.isnan(line.sum()):
            return results
        unknown = cells.sums(np.isnan(line) & (weights != 0)) > 0
        return np.where(unknown[..., None], np.nan, results)

    @abstractmethod
    def _compute(self, cells: Partition, weights: Array, income: Array, line: Array) -> Array: ...


def _line_of_cell(cells: Partition, line: Array) -> Array:
    return line.take(cells.starts, axis=-1, mode="clip")


class PovertyRate(_AgainstLine):
    of_two_values = True

    def _compute(self, cells: Partition, weights: Array, income: Array, line: Array) -> Array:
        return divide(cells.dot(weights, income < line), cells.sums(weights))


class PovertyLine(_AgainstLine):
    def _compute(self, cells: Partition, weights: Array, income: Array, line: Array) -> Array:
        return np.where(cells.sums(weights) != 0, _line_of_cell(cells, line), np.nan)


class PovertyGap(_AgainstLine):
    arrays = 10

    def wants_sorted(self, cells: Partition) -> bool:
        return True

    def _compute(self, cells: Partition, weights: Array, income: Array, line: Array) -> Array:
        poor = weights * (income < line)
        median = over_sorted(cells, poor, income, lambda v, w: crossings(v, w, (0.5,)))
        return 1 - divide(median[..., 0], _line_of_cell(cells, line))
