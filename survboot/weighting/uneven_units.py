"""The warning that a response rate counts responding and nonresponding units unevenly.

It arises where whole units refuse and have one row each, since their members are unknown. A unit's
*size* is how many times the rate counts the unit's own weight. It is the number of its rows, or 1
under `per`, times the inverse of the fraction at which those rows were sampled within it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.design.sample import inclusion
from survboot.design.units import unit_codes
from survboot.errors import SurvbootError, counted, quoted
from survboot.weighting.responding_units import RespondingUnits, as_typed
from survboot.weighting.step import StepInput

# Among units with more rows than this on average, it is no chance that all who refuse have one.
_MANY_ROWS = 1.3
_SUBSAMPLED = 1.05  # a row that stands for more rows of its unit than this, on average
_ROUNDING = 0.01  # relative, in weights and counts


class UnitWords(NamedTuple):
    """What a step calls the units that it keeps, those that it drops, and its rate."""

    kept: str
    dropped: str
    rate: str
    class_: str
    best_groups: str  # the groups in which it keeps most


WORDS_OF_NONRESPONSE = UnitWords(
    "responding", "nonresponding", "response rate", "class", "that respond best"
)
WORDS_OF_SUBSAMPLE = UnitWords(
    "selected", "unselected", "phase's fraction", "stratum", "with the largest fractions"
)


class _Candidate(NamedTuple):
    """Units that may be what responds. Arrays run over the eligible rows."""

    names: tuple[str, ...]  # the columns that identify them
    unit: Array
    stands_for: Array  # how many rows of its unit each row stands for


def uneven_count_message(
    context: StepInput,
    eligible_rows: Array,
    responded: Array,
    units: RespondingUnits | None,
    words: UnitWords,
) -> str | None:
    """Return the message of `nonresponse_counts_rows`, or None if the rate counts all units alike.

    `responded` is by row, and `units` are those of the step's `per`, if it has one.
    """
    responded = responded[eligible_rows]
    if responded.all():
        return None
    share = units.shares()[eligible_rows] if units else np.ones(len(eligible_rows))
    for candidate in _candidates(context, eligible_rows):
        finding = _finding(candidate, responded, share, units is not None, words)
        if finding:
            return f"{context.key}: {finding}"
    return None


def _candidates(context: StepInput, rows: Array) -> Iterator[_Candidate]:
    """Yield the units of each stage from the outermost on, and then the design's other units."""
    sample = context.sample
    for depth, (given, stage) in enumerate(zip(context.stages, sample.stages), 1):
        if given.id and not (stage.last and stage.unit_rows is None):
            yield _Candidate(given.id, stage.unit_of_row[rows], _stands_for(context, depth, rows))

    stage_ids = {given.id[-1] for given in context.stages if given.id}
    for names in context.other_units:
        if stage_ids.isdisjoint(names) and all(name in context.columns for name in names):
            try:
                unit, _ = unit_codes(names, context.key, context.stages, context.columns, rows)
            except SurvbootError:
                continue  # The entry that names these units reports what is wrong with them.
            yield _Candidate(names, unit, np.ones(len(rows)))


def _stands_for(context: StepInput, depth: int, rows: Array) -> Array:
    """Return the part of each row's design weight that the stages after the first `depth` give.

    It is unknown, and taken as 1, unless the weights are those that the stages imply.
    """
    sample = context.sample
    later_stages = sample.stages[depth:]
    if not later_stages:
        return np.ones(len(rows))
    over_implied = (sample.weights * sample.inclusion())[rows]
    if (np.abs(over_implied - 1) > _ROUNDING).any():
        return np.ones(len(rows))
    return 1 / inclusion(later_stages, sample.size)[rows]


def _finding(
    candidate: _Candidate, responded: Array, share: Array, has_per: bool, words: UnitWords
) -> str | None:
    """Say how the rate miscounts these units, which way the results are wrong, and what to do.

    `responded` and `share`, a row's share in its unit under `per`, run over the eligible rows.
    """
    unit = candidate.unit
    rows_of_unit = np.bincount(unit)
    if (rows_of_unit[unit[~responded]] > 1).any():
        return None
    # Each nonrespondent is alone in its unit, so the flag is constant within the units.
    refusals = int((~responded).sum())
    responding_units = np.count_nonzero(rows_of_unit) - refusals
    mean_rows = responded.sum() / responding_units
    size = share * candidate.stands_for
    responding_size = size[responded].sum() / responding_units
    nonresponding_size = size[~responded].mean()

    names = quoted(candidate.names)
    one_row_each = f"each {words.dropped} unit of {names} has one row ({counted(refusals, 'unit')})"
    too_high = (
        f"So the {words.rate} is too high and totals are too small, and means lean towards the "
        f"kinds of unit {words.best_groups}."
    )
    if nonresponding_size > 1 + _ROUNDING:
        if has_per and mean_rows > _MANY_ROWS and nonresponding_size > _MANY_ROWS * responding_size:
            return (
                f"{one_row_each}, whose weight stands for all {nonresponding_size:.3g} rows of the "
                f"unit on average. Under `per` it is set against the mean weight of a {words.kept} "
                f"unit's rows, so the {words.rate} is too low and totals are too large. Remove "
                "`per`."
            )
        return None
    is_subsampled = candidate.stands_for[responded].mean() > _SUBSAMPLED
    if is_subsampled and (has_per or responding_size > _MANY_ROWS):
        return (
            f"{one_row_each} and a count of 1 at the later stages, while the weights of "
            f"{words.kept} units hold the sampling within them. {too_high} Give each "
            f"{words.dropped} unit its true count at the later stages, or else the mean count of "
            f"its {words.class_}'s {words.kept} units, with a weight to match, and use no `per`."
        )
    if responding_size > _MANY_ROWS:
        return (
            f"{one_row_each}, and the {words.kept} ones have {mean_rows:.3g} on average, but the "
            f"step counts {'smaller units' if has_per else 'rows'}. {too_high} Give it "
            f"`per: {as_typed(candidate.names)}`."
        )
    return None
