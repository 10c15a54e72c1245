"""What prorating did to the rows of the fitted sample, and the warnings that follow from it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.chain.full_sample import FullSample
from survboot.chain.prorating import Part, Prorating
from survboot.design.variable import in_any_sample
from survboot.errors import Notes, Problems, quoted
from survboot.fit.prorating_order import PlaceOfProrating

_ALLOWED_MISS = 0.001  # Parts that are all observed may miss the total by this share of it.
_ROUNDING = 1e-9


class ProratedRows(NamedTuple):
    """Masks of the rows with a weight. Each marks what holds in any completed sample."""

    prorated: Array  # They have an imputed part.
    exceeding: Array  # Their observed parts exceed the total, so their imputed ones are 0.
    missing_total: Array  # Their parts are all observed, and do not add up to the total.
    unmet: Array  # They have an imputed part and room for it, and yet do not add up.
    past_bounds: dict[str, Array]  # For each part with `bounds`, the values that lie outside.

    @classmethod
    def find(cls, step: Prorating) -> "ProratedRows":
        """Compare the parts with the total, in one of a fitted sample's `proratings`."""
        total = step.total.values
        observed_sum = np.zeros(len(step.has_weight))
        imputed_sum = np.zeros(len(step.has_weight))
        for part in step.parts:
            values = np.nan_to_num(part.variable.values)
            observed_sum = observed_sum + np.where(part.is_imputed, 0, values)
            imputed_sum = imputed_sum + np.where(part.is_imputed, values, 0)
        excess = observed_sum - total
        rounding = _ROUNDING * np.abs(total)

        prorated = np.any([part.is_imputed for part in step.parts], axis=0)
        has_no_part = np.all([part.variable.missing for part in step.parts], axis=0)
        is_complete = step.has_weight & ~prorated & ~step.lacks_a_part & ~has_no_part
        is_unmet = np.abs(imputed_sum - np.maximum(-excess, 0)) > rounding
        return cls(
            prorated=prorated,
            exceeding=prorated & in_any_sample(excess > rounding),
            missing_total=is_complete & in_any_sample(np.abs(excess) > _ALLOWED_MISS * abs(total)),
            unmet=prorated & in_any_sample(is_unmet),
            past_bounds={part.name: _past_bounds(part) for part in step.parts},
        )


def _past_bounds(part: Part) -> Array:
    imputed = part.imputed
    # Bounds hold for an entry's own variable, and not for those under its `together`.
    if imputed is None or imputed.bounds is None or imputed.name != part.name:
        return np.zeros(len(part.is_imputed), bool)
    values = part.variable.values
    rounding = _ROUNDING * np.abs(values)
    is_below = values + rounding < imputed.bounds.lower.values
    is_above = values - rounding > imputed.bounds.upper.values
    return part.is_imputed & in_any_sample(is_below | is_above)


def with_proratings_checked(
    data: FullSample, places: Iterable[PlaceOfProrating], notes: Notes, problems: Problems
) -> FullSample:
    """Return the fitted sample with its `proratings`, and warn of what they could not mend."""
    for place in places:
        step = Prorating(place.key, place.given, data)
        _check(place, ProratedRows.find(step), data, notes, problems)
        data = replace(data, proratings=(*data.proratings, step))
    return data


def _check(
    place: PlaceOfProrating, rows: ProratedRows, data: FullSample, notes: Notes, problems: Problems
) -> None:
    columns = data.columns
    total = place.given.total
    if rows.unmet.any():
        problems.add(
            f"{place.key}.total: `{total}` is derived from the parts, and moves away from their "
            f"sum when they are prorated, in {columns.describe(rows.unmet)}. Derive it from "
            "other variables."
        )
    if rows.exceeding.any() or rows.missing_total.any():
        message = _on_rows_that_do_not_add_up(place, rows, data)
        # Whatever rests on any prorated part rests on this entry, and so is flagged.
        notes.add("parts_exceed_total", message, data.imputed[place.imputed_parts[0]].name)
    for name, outside in rows.past_bounds.items():
        if outside.any():
            notes.add(
                "prorated_past_bounds",
                f"{place.key}: prorating moved `{name}` outside its `bounds` in "
                f"{columns.describe(outside)}, since the total comes first. If the bounds are "
                "right, the part is too large above them and too small below, and the row's other "
                "parts err the other way. Check those rows, or widen the bounds.",
                name,
            )


def _on_rows_that_do_not_add_up(
    place: PlaceOfProrating, rows: ProratedRows, data: FullSample
) -> str:
    total = place.given.total
    columns = data.columns
    failing = rows.exceeding | rows.missing_total
    text = (
        f"{place.key}: {quoted(place.given.parts)} do not add up to `{total}` in "
        f"{columns.describe(failing)}."
    )
    if rows.exceeding.any():
        text += (
            f" In {rows.exceeding.sum():,} the observed parts exceed it, so the imputed ones were "
            "set to 0, which is likely too small."
        )
    if rows.missing_total.any():
        text += (
            f" In {rows.missing_total.sum():,} all parts are observed, and miss it by over "
            f"{_ALLOWED_MISS:.1%}."
        )
    text += " Observed values never change, so the parts' estimates do not add up to the total's."
    if (data.rests_on_imputed.get(total, False) & failing).any():
        return (
            f"{text} Correct the rows. Where `{total}` is imputed, fill it in if all parts are "
            "observed, and give it a column with the sum of the observed parts as its lower bound."
        )
    return f"{text} Correct the rows, or blank the values in doubt, so that they are imputed."
