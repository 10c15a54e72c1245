"""Complete a variable that one hot deck fills with answers as they are. It serves speed alone.

Every replicate then has the same answers and the same gaps. A few replicates at a time take their
answers and then their donors' values, while their rows are still in the processor's cache.
"""

import numpy as np

from survboot.arrays import Array
from survboot.chain.imputed_variable import ImputedVariable
from survboot.imputation.hot_deck import HotDeck

_ROWS_AT_ONCE = 500_000  # Over all the replicates that are completed together.


class PlainDonation:
    """It serves the replicates in which none of the variable's inputs has other values."""

    @staticmethod
    def applies(imputed: ImputedVariable) -> bool:
        """Say whether one hot deck fills all gaps of one variable, and no bound changes a value."""
        methods = imputed.methods
        has_one_hot_deck = len(methods) == 1 and type(methods[0]) is HotDeck
        return has_one_hot_deck and len(imputed.names) == 1 and imputed.bounds is None

    def __init__(self, imputed: ImputedVariable) -> None:
        (method,) = imputed.methods
        assert isinstance(method, HotDeck)
        self.method = method
        status = imputed.status
        self._answers = imputed.response.before_rules(imputed.name, status, {})
        self._of_respondents = self._answers.take(method.classes.respondents.rows)

        rows = method.classes.gaps.rows
        self._gap_of_row: Array | None = None
        if status.standing_row is not None:
            # All of a unit's rows take the donor of the row that stands for it.
            gap_at = np.zeros(len(self._answers), np.intp)
            gap_at[rows] = np.arange(len(rows))
            rows = np.flatnonzero(status.to_fill[imputed.name])
            self._gap_of_row = gap_at[status.standing_row[rows]]
        self._rows = rows

    def completed(self, donors: Array) -> Array:
        """Return the variable (replicates × rows), given each gap's donor (replicates × gaps)."""
        if self._gap_of_row is not None:
            donors = donors.take(self._gap_of_row, axis=1)
        size = len(self._answers)
        at_once = max(min(_ROWS_AT_ONCE // size, len(donors)), 1)
        # The places of the rows to fill, with the replicates end to end.
        places = np.add.outer(np.arange(at_once) * size, self._rows).ravel()

        completed = np.empty((len(donors), size))
        for start in range(0, len(donors), at_once):
            some = slice(start, start + at_once)
            donated = self._of_respondents.take(donors[some].ravel())
            completed[some] = self._answers
            completed[some].ravel()[places[: len(donated)]] = donated
        return completed
