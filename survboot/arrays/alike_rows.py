"""Runs of neighbouring rows that have the same value and the same weight.

The members of a household mostly share its income and its weight. The quick route of
`engine/fast/shared_sort.py` then sorts the households, which are far fewer than the persons.
"""

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition

_MOST_RUNS_PER_ROW = 0.7  # With more runs than this, sorting the rows is as quick.


class AlikeRows:
    """Rows in runs. `begins_run` marks each row but the first that begins one."""

    def __init__(self, begins_run: Array) -> None:
        self._begins_run = begins_run
        self.firsts = np.flatnonzero(np.append(True, begins_run))
        self.sizes = np.diff(self.firsts, append=len(begins_run) + 1)
        self._run_of_row = np.repeat(np.arange(len(self.firsts)), self.sizes)

    @classmethod
    def find(cls, values: Array, weights: Array) -> "AlikeRows | None":
        """Return the runs of some values and weights (…, rows), or None if they are too short."""
        begins_run = _differs_from_last(values) | _differs_from_last(weights)
        if begins_run.sum() + 1 > _MOST_RUNS_PER_ROW * values.shape[-1]:
            return None
        return cls(begins_run)

    def agree_in(self, by_row: Array) -> bool:
        """Say whether the rows of each run have the same number, in all of (…, rows)."""
        return not (_differs_from_last(by_row) & ~self._begins_run).any()

    def of_runs(self, by_row: Array) -> Array:
        """Return the runs' numbers (…, runs) from their rows' (…, rows)."""
        return by_row.take(self.firsts, axis=-1, mode="wrap")

    def cells_of_runs(self, cell_of_row: Array, count: int) -> tuple[Partition, Array] | None:
        """Return the runs by cell and each run's cell, or None if some run lies in two cells.

        A row that is in none of the `count` cells has `count` for its cell.
        """
        if not self.agree_in(cell_of_row):
            return None
        cell_of_run = self.of_runs(cell_of_row)
        in_a_cell = np.flatnonzero(cell_of_run < count)
        return Partition(in_a_cell, cell_of_run[in_a_cell], count), cell_of_run

    def ranks_of_rows(self, ascending_runs: Array) -> Array:
        """Give each row its run's rank (samples × rows), from the sorted runs (samples × runs)."""
        samples, count = ascending_runs.shape
        ranks = np.empty(samples * count, np.int32)
        starts = np.arange(0, ranks.size, count)
        ranks[ascending_runs + starts[:, None]] = np.arange(count, dtype=np.int32)
        return ranks.reshape(samples, count).take(self._run_of_row, axis=1, mode="wrap")


def _differs_from_last(by_row: Array) -> Array:
    """Mark each row but the first that differs from the one before it, anywhere in (…, rows)."""
    differs = by_row[..., 1:] != by_row[..., :-1]
    return differs.any(axis=tuple(range(differs.ndim - 1)))
