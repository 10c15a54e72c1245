"""The units that a `per` names, such as households, and aggregates over their rows."""

from collections.abc import Hashable, Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cached import cached
from survboot.arrays.derivatives import Derivative, Quantity, cells_by_rows, picking
from survboot.arrays.layers import Layers
from survboot.arrays.partition import Partition, first_positions
from survboot.arrays.unlocked import reduce_at
from survboot.design.coding import refine
from survboot.design.columns import Columns
from survboot.design.variable import in_any_sample
from survboot.errors import SurvbootError, counted, quoted
from survboot.spec.design import Stage

_FILL_IN = "Every row needs its unit: fill it in."
_MOST_LAYERS = 24  # the most rows that a unit may have for the quick route of `Layers`


def unit_codes(
    per: Sequence[str],
    key: str,
    stages: Sequence[Stage],
    columns: Columns,
    rows: Array,
    across_waves: bool = False,
) -> tuple[Array, int]:
    """Number the units that the columns `per` identify.

    Return the unit of each of `rows`, and the number of units. Under waves, a unit is another one
    in each wave, unless `across_waves` is set.
    """
    names = _identifying_columns(per, stages, columns)
    unit, count = columns.classes(list(dict.fromkeys(names)), key, rows, _FILL_IN)
    if len(names) == 1 and stages and _spans_psus(unit, count, stages[0], key, columns, rows):
        raise SurvbootError(
            f"{key}: one value of `{per[0]}` occurs in several first-stage units. Give a "
            "column that is unique in the whole file, or make it the `id` of a stage."
        )
    if columns.wave and not across_waves:
        wave = columns.complete_codes(columns.wave, key, rows, _FILL_IN)
        return refine(unit, count, [wave])
    return unit, count


def _identifying_columns(
    per: Sequence[str], stages: Sequence[Stage], columns: Columns
) -> list[str]:
    """Return `per`, after the strata and IDs of the stages down to any whose `id` it names.

    A stage's `id` is unique only within its group.
    """
    names = list(per)
    stage_columns: list[str] = []
    for stage in stages:
        # A stratum that is derived from these very units is not there yet, and is not needed.
        stage_columns += [name for name in (*stage.strata, *stage.id) if name in columns]
        if stage.id and stage.id[-1] in per:
            names = [*stage_columns, *per]
    return names


def _spans_psus(
    unit: Array, count: int, first_stage: Stage, key: str, columns: Columns, rows: Array
) -> bool:
    """Say whether a unit has rows in several PSUs, as when households are numbered within each."""
    names = [*first_stage.strata, *first_stage.id]
    if not first_stage.id or not all(name in columns for name in names):
        return False
    psu, psus = columns.classes(names, key, rows, _FILL_IN)
    if psus == len(rows):  # single rows were sampled, so any larger unit spans several
        return False
    psu_of_unit = psu[first_positions(unit, count)]
    return bool((psu != psu_of_unit[unit]).any())


class Units:
    """All the rows of a sample, gathered into the units of a `per`.

    Attributes:
        per: The columns that identify a unit.
        of_row: Each row's unit.
        count: The number of units.
    """

    def __init__(
        self, per: Sequence[str], key: str, stages: Sequence[Stage], columns: Columns
    ) -> None:
        self.per = per
        rows = np.arange(columns.size)
        self.of_row, self.count = unit_codes(per, key, stages, columns, rows)
        self._partition = Partition(rows, self.of_row, self.count)

    @classmethod
    def shared(
        cls, per: Sequence[str], key: str, stages: Sequence[Stage], columns: Columns
    ) -> "Units":
        """Return the units, which all entries and requests with this `per` form only once."""
        identity = (tuple(per), *((stage.strata, stage.id) for stage in stages))
        if identity not in columns.units:
            columns.units[identity] = cls(per, key, stages, columns)
        units: Units = columns.units[identity]
        return units

    @cached
    def layers(self) -> Layers | None:
        """What sums over the units quickly, or None if they are too large for that."""
        if self._partition.sizes.max() > _MOST_LAYERS:
            return None
        return Layers(self._partition)

    def reduce(self, operation: np.ufunc, values: Array) -> Array:
        """Give each row an aggregate of its unit's values, such as their sum under `np.add`.

        `values` and the result are (…, rows).
        """
        if values.dtype == float and self.layers is not None:
            return self.layers.reduce(operation, values)
        by_unit = reduce_at(operation, self._partition.pick(values), self._partition.starts)
        return by_unit.take(self.of_row, axis=-1)

    def mean(self, values: Array) -> Array:
        """Give each row the mean of its unit's values. `values` and the result are (…, rows)."""
        return self.reduce(np.add, values) / self._partition.sizes.take(self.of_row)

    def derivatives(self, of: Hashable, values: Hashable, shares: Array) -> list[Derivative]:
        """Return the derivatives of `of`, which gives each row its unit's Σ share × value."""
        of_units = Quantity(f"the aggregates per {quoted(self.per)}")
        by_values = cells_by_rows(self._partition, [self._partition.pick(shares)], len(shares))
        return [
            Derivative(of_units, {values: by_values}),
            Derivative(of, {of_units: picking(self.of_row, self.count)}),
        ]

    def first(self, chosen: Array) -> Array:
        """Return, for each row, its unit's first row in the mask `chosen`, or itself if none is."""
        rows = np.arange(len(chosen))
        no_row = len(rows)
        first = self.reduce(np.minimum, np.where(chosen, rows, no_row))
        return np.where(first < no_row, first, rows)

    def require_equal(
        self, values: Array, chosen: Array, what: str, columns: Columns, remedy: str
    ) -> None:
        """Refuse values (…, rows) that differ among a unit's rows in the mask `chosen`.

        A missing value counts as a value. `what` begins the message, and `remedy` ends it.
        """
        first = values.take(self.first(chosen), axis=-1)
        both_missing = np.isnan(values) & np.isnan(first)
        differs = in_any_sample((values != first) & ~both_missing & chosen)
        if differs.any():
            units = len(np.unique(self.of_row[differs]))
            example = columns.name_row(self.per, int(differs.argmax()))
            raise SurvbootError(
                f"{what} differs within {counted(units, 'unit')} of {quoted(self.per)}, such as "
                f"{example}: see {columns.describe(differs)}. {remedy}"
            )
