"""What `previous` needs of the data: each row's own row in an earlier wave."""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array
from survboot.design.coding import Coded
from survboot.design.columns import Columns
from survboot.design.units import unit_codes
from survboot.errors import SurvbootError, quoted
from survboot.spec.derive import Aggregate
from survboot.spec.design import Stage

ABSENT = -1  # stands for the earlier row of a unit that the earlier wave lacks
_EARLIER = " in an earlier wave"


def earlier_rows(name: str, given: Aggregate, stages: Sequence[Stage], columns: Columns) -> Array:
    """Return, for each row, the row that its unit had `lag` waves before, or `ABSENT`.

    `lag` counts the file's waves. A unit may have only one row in each of them.
    """
    key = f"derive.{name}"
    if not columns.wave:
        raise SurvbootError(
            f"{key}: `previous` needs `waves`. Add it; or, in a study, which has no waves, remove "
            "this derived variable."
        )
    rows = np.arange(columns.size)
    wave, waves = columns.classes([columns.wave], "waves.column", rows, "Fill it in.")
    unit, _ = unit_codes(given.per, f"{key}.per", stages, columns, rows, across_waves=True)
    # Each unit has one slot for each wave, and they follow each other in time.
    slot = unit.astype(np.int64) * waves + wave
    filled_slots, row_of_slot, rows_in_slot = np.unique(slot, return_index=True, return_counts=True)
    repeated = np.isin(slot, filled_slots[rows_in_slot > 1])
    if repeated.any():
        example = columns.name_row([*given.per, columns.wave], int(repeated.argmax()))
        raise SurvbootError(
            f"{key}.per: a unit of {quoted(given.per)} occurs twice in one wave, such as "
            f"{example}: see {columns.describe(repeated)}. Name the columns that identify one row "
            "in each wave."
        )

    lag = min(given.lag, waves)
    place = np.searchsorted(filled_slots, slot - lag)
    was_present = (wave >= lag) & (filled_slots[place] == slot - lag)
    return np.where(was_present, row_of_slot[place], ABSENT)


def from_earlier_rows(values: Array, earlier_row: Array) -> Array:
    """Give each row the value (…, rows) of its earlier row, or NaN if it has none."""
    taken = values.take(earlier_row, axis=-1)
    taken[..., earlier_row == ABSENT] = np.nan
    return taken


def causes_in_earlier_wave(causes: Coded | None, earlier_row: Array) -> Coded:
    """Return why each row lacks its previous value, given why the earlier rows lack their own."""
    phrases = [f"its unit's absence{_EARLIER}"]
    cause = np.full(len(earlier_row), -1)
    if causes is not None:
        inherited = causes.codes.take(earlier_row)
        cause = np.where(inherited < 0, -1, len(phrases) + inherited)
        phrases += [phrase.removesuffix(_EARLIER) + _EARLIER for phrase in causes.labels()]
    cause[earlier_row == ABSENT] = 0
    distinct, code_of_phrase = np.unique(phrases, return_inverse=True)
    # A cause of −1 finds the last entry, and so stays −1.
    return Coded(np.append(code_of_phrase, -1)[cause], distinct)
