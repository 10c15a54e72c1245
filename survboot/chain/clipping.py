"""Count the imputed values that were moved onto a bound, and warn where draws pile up there."""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.chain.imputed_variable import ImputedVariable
from survboot.errors import Notes
from survboot.imputation.gap_bounds import ROUNDING
from survboot.imputation.method import ImputationMethod, Values

_MANY_CLIPPED = 0.2


class Clipping(NamedTuple):
    """What one method drew for its gaps in the full sample, before the bounds were applied."""

    method: ImputationMethod
    drawn: Array  # (…, its gaps)
    values: Values  # The completed samples so far, which may move the bounds.


def warn_of_piling(imputed: ImputedVariable, clipping: Clipping, notes: Notes) -> None:
    """Warn if over 20% of a random method's values were clipped, in all completed samples."""
    method = clipping.method
    if imputed.bounds is None or not method.random:
        return
    rows = method.classes.gaps.rows
    takes_value = imputed.status.to_fill[imputed.name][rows]
    if imputed.given.existing == "keep":
        takes_value &= imputed.response.observed[imputed.name].missing[rows]
    if not takes_value.any():
        return

    bounds = imputed.bounds.in_samples(clipping.values)
    lower, upper = bounds.of_gaps(rows, takes_value)
    moved_by = np.abs(bounds.clip(clipping.drawn, rows) - clipping.drawn)
    rounding = ROUNDING * np.abs(method.answers).mean()
    # Where the two bounds are equal the value is known, and clipping gives it.
    is_clipped = ((moved_by > rounding) & (lower < upper))[..., takes_value]
    clipped = int(is_clipped.sum())
    count = is_clipped.size
    if clipped <= _MANY_CLIPPED * count:
        return

    key = method.classes.key
    notes.add(
        "piled_on_bounds",
        f"{key}: {clipped:,} of the {count:,} values that `{method.classes.rule.method}` drew "
        f"({clipped / count:.0%}) fell outside their bounds, and were moved onto them. So too many "
        "values lie on the bounds and too few between them, which biases quantiles and shares, "
        f"and means towards the bound that most values took. {_remedy(imputed, method)}",
        imputed.name,
    )


def _remedy(imputed: ImputedVariable, method: ImputationMethod) -> str:
    if not method.classes.rule.can_draw_within_bounds:
        return "Remove the bounds."
    if imputed.given.when_outside == "clip":
        return f"Set `when_outside: draw` under `{imputed.key}`."
    wider = "fewer `classes`, " if method.classes.rule.classes else ""
    return (
        f"No donor gives those gaps a value within their bounds. Use {wider}wider bounds, or the "
        "method `normal`, which needs no donor."
    )
