"""How many values winsorising cut in the full sample, and what weighted amount."""

from typing import Any

import numpy as np

from survboot.arrays import Array
from survboot.chain.step import entry_steps
from survboot.chain.winsorising import WinsorisingStep
from survboot.fit.survey import FittedSurvey

_ON_BIAS = (
    "Winsorising biases totals and means downward on purpose, in return for a smaller variance. "
    "The standard errors and the intervals do not include that bias."
)


def describe_winsorising(fitted: FittedSurvey) -> list[dict[str, Any]]:
    """Return an entry for each winsorised variable and wave.

    Under multiple imputation, the counts and amounts are means over the completed samples.
    """
    data = fitted.full_sample
    waves = fitted.sample.waves
    rows_of_wave: dict[str | None, Array] = {None: np.arange(fitted.sample.size)}
    if waves:
        rows_of_wave = dict(zip(waves.labels, waves.rows))

    note = _ON_BIAS
    if fitted.completed_samples > 1:
        note += f" What was cut is a mean over the {fitted.completed_samples:,} imputations."

    # A prorating may have a variable derived twice, and the later step then counts.
    steps = {s.name: s for s in entry_steps(data.chain) if isinstance(s, WinsorisingStep)}
    entries = []
    for step in steps.values():
        before, after = step.before_and_after(data.completed)
        for wave, its_rows in rows_of_wave.items():
            rows = its_rows[data.has_weight[its_rows]]
            entries.append(
                {
                    "variable": step.name,
                    "of": step.given.winsorise,
                    "predictor": step.given.predictor,
                    "classes": list(step.given.classes),
                    "l_value": step.given.l_value,
                    "wave": wave,
                    **_cuts(before[..., rows], after[..., rows], data.weights[rows]),
                    "message": note,
                }
            )
    return entries


def _cuts(before: Array, after: Array, weights: Array) -> dict[str, Any]:
    """Compare the values (…, rows) before and after winsorising. Missing ones do not count."""
    amount_cut = float(np.nansum(weights * (before - after), axis=-1).mean())
    total_before = float(np.nansum(weights * before, axis=-1).mean())
    return {
        "values": _mean_count(~np.isnan(before)),
        "values_cut": _mean_count(after < before),
        "amount_cut": amount_cut,
        "total_before": total_before,
        "share_cut": amount_cut / total_before if total_before > 0 else None,
    }


def _mean_count(marked: Array) -> float:
    """Count the marked rows (…, rows) of each sample. Their mean is an int if it is whole."""
    mean = float(marked.sum(axis=-1).mean())
    return int(mean) if mean.is_integer() else mean
