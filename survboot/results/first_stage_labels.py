"""Name the first stage's strata and units as the design's own columns do.

A stratum here is the design's, and not a group of the variance formula. Those differ under waves,
where a stratum is split into cohorts, under `probability`, where its certain units are set aside,
and where singletons are collapsed.
"""

from collections.abc import Sequence

import numpy as np

from survboot.design.coding import cross_codes
from survboot.fit.survey import FittedSurvey
from survboot.results.rows import name_levels

OTHER_STRATA = "others"
_ONLY_STRATUM = "all"
_MOST_IN_A_LINE = 4  # units that are named, of those that succeed each other over the waves


class FirstStageLabels:
    """`stratum_of_unit` numbers the strata, in the order of their levels."""

    def __init__(self, survey: FittedSurvey) -> None:
        self._columns = survey.full_sample.answers
        self._stage = survey.sample.stages[0]
        self._given = survey.design.stages[0]
        self._names_of_units: dict[int, str] = {}

        strata = [self._columns.codes(name) for name in self._given.strata]
        stratum_of_row, _ = cross_codes(strata, self._columns.size)
        self.stratum_of_unit = stratum_of_row[self._stage.first_rows]
        _, first_units, sizes = np.unique(
            self.stratum_of_unit, return_index=True, return_counts=True
        )
        self.strata = [self._stratum(row) for row in self._stage.first_rows[first_units]]
        self.units_of_strata = dict(zip(self.strata, sizes.tolist()))

        # Where several strata use one ID, it takes the stratum as well to name a unit.
        ids = [self._columns.codes(name) for name in self._given.id]
        _, distinct_ids = cross_codes(ids, self._columns.size)
        _, distinct_units = cross_codes([*strata, *ids], self._columns.size)
        self._unit_columns = self._given.id
        if ids and distinct_ids < distinct_units:
            self._unit_columns = tuple(dict.fromkeys((*self._given.strata, *self._given.id)))

    def unit(self, number: int) -> str:
        """Return a unit's ID. A line of units that succeed each other has theirs, joined by +."""
        if number not in self._names_of_units:
            self._names_of_units[number] = self._name_unit(number)
        return self._names_of_units[number]

    def _name_unit(self, number: int) -> str:
        start = int(self._stage.first_rows[number])
        rows = np.array([start])
        if self._stage.unit_rows is not None:
            rows = np.arange(start, start + self._stage.unit_rows[number])
        if self._unit_columns:
            codes = [self._columns.codes(name).codes[rows].tolist() for name in self._unit_columns]
            row_of_id = dict(zip(zip(*codes), rows))
            names = [self._levels(self._unit_columns, row_of_id[key]) for key in sorted(row_of_id)]
        else:
            source = self._columns.source
            names = [f"data row {row + 1}" for row in (rows if source is None else source[rows])]
        if len(names) > _MOST_IN_A_LINE:
            names[_MOST_IN_A_LINE:] = [f"{len(names) - _MOST_IN_A_LINE:,} more"]
        return " + ".join(names)

    def _stratum(self, row: int) -> str:
        if not self._given.strata:
            return _ONLY_STRATUM
        label = self._levels(self._given.strata, row)
        if label == OTHER_STRATA:
            return name_levels({self._given.strata[0]: label})
        return label

    def _levels(self, names: Sequence[str], row: int) -> str:
        """Return a row's level of one column as it is, and those of several with their names."""
        levels = {}
        for name in names:
            coded = self._columns.codes(name)
            levels[name] = coded.label(coded.codes[row])
        return levels[names[0]] if len(levels) == 1 else name_levels(levels)
