"""The units that a `per` names, such as households."""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cached import cached
from survboot.arrays.layers import Layers
from survboot.arrays.partition import Partition, member
from survboot.arrays.unlocked import reduce_at
from survboot.design.coding import refine
from survboot.design.columns import Columns
from survboot.errors import SurvbootError, counted, quoted
from survboot.spec.design import Stage

_FILL_IN = "Every row needs its unit: fill it in."
_MOST_LAYERS = 24


def unit_codes(
    per: Sequence[str],
    key: str,
    stages: Sequence[Stage],
    columns: Columns,
    rows: Array,
    across_waves: bool = False,
) -> tuple[Array, int]:
    """The unit of each of some rows, and their number.

    A stage's `id` is unique only within its group, so the strata and IDs above it join in.
    """
    names, path = [*per], list[str]()
    for stage in stages:
        # A stratum that is derived from these very units is not there yet, and is not needed.
        path += [name for name in (*stage.strata, *stage.id) if name in columns]
        if stage.id and stage.id[-1] in per:
            names = [*path, *per]
    unit, count = columns.classes(list(dict.fromkeys(names)), key, rows, _FILL_IN)
    first = [*stages[0].strata, *stages[0].id] if stages and stages[0].id else []
    if len(names) == 1 and first and all(name in columns for name in first):
        psu, psus = columns.classes(first, key, rows, _FILL_IN)
        if psus < len(rows) and (psu != psu[member(unit, count)][unit]).any():
            raise SurvbootError(
                f"{key}: one value of `{per[0]}` occurs in several first-stage units. Give a "
                "column that is unique in the whole file, or make it the `id` of a stage."
            )
    if columns.wave and not across_waves:
        return refine(unit, count, [columns.complete_codes(columns.wave, key, rows, _FILL_IN)])
    return unit, count


class Units:
    def __init__(
        self, per: Sequence[str], key: str, stages: Sequence[Stage], columns: Columns
    ) -> None:
        self.per, rows = per, np.arange(columns.size)
        self.of_row, self.count = unit_codes(per, key, stages, columns, rows)
        self._rows = Partition(rows, self.of_row, self.count)

    @cached
    def _layers(self) -> Layers | None:
        return Layers(self._rows) if self._rows.sizes.max() <= _MOST_LAYERS else None

    def reduce(self, operation: np.ufunc, values: Array) -> Array:
        """Each row's unit's sum, say, of values (…, rows)."""
        if values.dtype == float and self._layers:
            return self._layers.reduce(operation, values)
        by_unit = reduce_at(operation, self._rows.pick(values), self._rows.starts)
        return by_unit.take(self.of_row, axis=-1)

    def mean(self, values: Array) -> Array:
        return self.reduce(np.add, values) / self._rows.sizes.take(self.of_row)

    def first(self, chosen: Array) -> Array:
        """For each row, the first chosen row of its unit; itself where there is none."""
        rows = np.arange(len(chosen))
        first = self.reduce(np.minimum, np.where(chosen, rows, len(rows)))
        return np.where(first < len(rows), first, rows)

    def require_equal(
        self, values: Array, chosen: Array, what: str, columns: Columns, remedy: str
    ) -> None:
        """Among the chosen rows of a unit. Missing values count as a value."""
        first = values.take(self.first(chosen), axis=-1)
        differs = (values != first) & ~(np.isnan(values) & np.isnan(first)) & chosen
        if (differs := differs.reshape(-1, len(chosen)).any(0)).any():
            raise SurvbootError(
                f"{what} differs within {counted(len(np.unique(self.of_row[differs])), 'unit')} of "
                f"{quoted(self.per)}, such as {columns.name_row(self.per, differs.argmax())}: see "
                f"{columns.describe(differs)}. {remedy}"
            )
