"""How near some weights come to a calibration's totals, for reports and messages.

Weights are given by cell, as the sums Σ w v of `constraints.py`.
"""

from typing import Any

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import divide
from survboot.weighting.constraints import Constraints

_TOLERATED_MISS = 1e-3  # the share of a total by which later steps may miss it without a warning


def describe_margins(constraints: Constraints, before: Array, after: Array) -> list[dict[str, Any]]:
    """Return each level's known total, and its estimates before and after the calibration."""
    totals_before = constraints.parts.sums(before)
    totals_after = constraints.parts.sums(after)
    return [
        {
            "margin": name,
            "level": level,
            "target": float(constraints.totals[column]),
            "before": float(totals_before[column]),
            "after": float(totals_after[column]),
            "rows": int(constraints.rows_by_column[column]),
        }
        for column, (name, level) in enumerate(constraints.names)
    ]


def total_missed_most(constraints: Constraints, cell_weights: Array) -> str | None:
    """Name the total that the weights miss most, if they miss it by over 0.1%."""
    # A miss is a share of its total. For a total near 0, it is a share of a tenth of Σ|w x|.
    least_sizes = 0.1 * constraints.parts.sums(np.abs(cell_weights), absolute=True)
    sizes = np.maximum(np.abs(constraints.totals), least_sizes)
    misses = divide(constraints.parts.sums(cell_weights) - constraints.totals, sizes, 0)

    worst = int(np.abs(misses).argmax())
    if abs(misses[worst]) > _TOLERATED_MISS:
        name, level = constraints.names[worst]
        return f"`{name}` {level}, by {misses[worst]:+.1%}"
    return None


def largest_misses(constraints: Constraints, calibrated: Array) -> list[str]:
    """Describe, for each margin, the level that the closest solution's weights miss most."""
    residuals = constraints.parts.sums(calibrated) - constraints.totals

    largest: dict[str, tuple[float, str]] = {}  # by margin: the size of the miss, and its text
    for (name, level), total, residual in zip(constraints.names, constraints.totals, residuals):
        text = f"`{name}` {level}: residual {residual:+,.6g} on {total:,.10g}"
        so_far = largest.get(name, (-1, ""))
        largest[name] = max(so_far, (abs(residual), text))
    return [text for _, text in largest.values()]
