"""Settle the singletons of a stage: groups with one sampled unit out of several.

One unit gives no variance. Where no sampling lies above the group, its whole variance is at stake,
and the design's `singletons` rule decides: fail, treat it as take-all, or merge it with a
neighbour. Below a sampled stage the group counts as take-all. The stages above then hold the share
1 − F of its variance, F being the product of their fractions, and the rest is lost.
"""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.design.coding import Coded
from survboot.design.grouping import Grouping, StageInput, number_units
from survboot.errors import Notes, SurvbootError, counted

_MOST_NAMED = 5  # groups in one message
_ROUNDING = 0.02  # relative, in a fraction that was typed with two digits
_EFFECT_OF_RULE = {
    "certainty": "count as take-all, which understates the variance if they were sampled",
    "collapse": "are merged with their neighbours, which tends to overstate the variance",
}


class SettledGroups(NamedTuple):
    """The groups of a stage, once its singletons are dealt with."""

    grouping: Grouping
    fraction: Array  # each group's true n/N
    take_all: Array  # whether each group counts as take-all, as the remaining singletons do
    uncollapsed: Array | None  # each unit's n/N in its original stratum, if strata were merged


def settle_singletons(
    source: StageInput, grouping: Grouping, fraction: Array, rule: str, notes: Notes
) -> SettledGroups:
    """Apply the design's `singletons` rule to the groups, whose n/N is `fraction` (groups,)."""
    uncollapsed = None
    singleton = _is_singleton(source, grouping, fraction)
    under_rule = singleton & (source.fraction_above(grouping) == 1)
    if under_rule.any():
        _refuse_or_warn(source, grouping, under_rule, rule, notes)
        if rule == "collapse":
            original = fraction[grouping.group_of_row]
            grouping, fraction = _collapse(source, grouping, fraction, under_rule)
            uncollapsed = original[grouping.first_row_of_unit()]
            singleton = _is_singleton(source, grouping, fraction)

    below_sampling = singleton & (source.fraction_above(grouping) < 1)
    if below_sampling.any():
        _warn_of_later_singletons(source, grouping, fraction, below_sampling, notes)
    take_all = singleton | (fraction == 1)
    return SettledGroups(grouping, fraction, take_all, uncollapsed)


def _is_singleton(source: StageInput, grouping: Grouping, fraction: Array) -> Array:
    if source.poisson:
        # Units that are drawn independently each have a variance of their own.
        return np.zeros(len(fraction), bool)
    return (grouping.sizes == 1) & (fraction < 1)


def _warn_of_later_singletons(
    source: StageInput, grouping: Grouping, fraction: Array, singleton: Array, notes: Notes
) -> None:
    message = (
        f"{source.key}: {counted(singleton.sum(), 'group')} with one sampled unit "
        f"({_name_groups(source, grouping, singleton)}) count as take-all."
    )
    largest_above = source.fraction_above(grouping)[singleton].max()
    if largest_above > 0:
        message += (
            " So the SEs lack part of this stage's variance, and the sample cannot show how much. "
            "The loss grows with the sampling fraction above them, which is up to "
            f"{100 * largest_above:.3g}%. For cautious SEs, give `weight`, and leave the counts "
            "out of `stages`."
        )
    else:
        message += " A stage above has no count, so its variance already holds theirs."
    if _looks_like_a_second_phase(source, grouping, fraction, singleton):
        message += (
            " If this stage is a second phase, drawn across the units of the stage above, keep the "
            "whole first phase in the file, and put the weighting step `subsample` in its place."
        )
    notes.add("later_singletons", message)


def _looks_like_a_second_phase(
    source: StageInput, grouping: Grouping, fraction: Array, singleton: Array
) -> bool:
    """Say whether the singletons seem to have been drawn across the units above, not within them.

    One unit out of N has a fraction of 1/N, so any other fraction is a sign of that. Another is a
    stage with strata, although no unit above has two units to tell apart.
    """
    if source.given.strata and grouping.units == len(source.parent_fraction):
        return True
    if source.given.fraction is None:
        return False
    population = 1 / fraction[singleton]
    return bool((np.abs(population - population.round()) > _ROUNDING * population).any())


def _refuse_or_warn(
    source: StageInput, grouping: Grouping, singleton: Array, rule: str, notes: Notes
) -> None:
    finding = (
        f"{source.key}: {counted(singleton.sum(), 'singleton stratum', 'singleton strata')} with "
        f"one sampled unit ({_name_groups(source, grouping, singleton)})"
    )
    if rule == "fail":
        raise SurvbootError(
            f"{finding}. One unit gives no variance: set `singletons: collapse` to merge "
            "neighbouring strata, or `singletons: certainty` if the unit was certain."
        )
    notes.add("singletons_adjusted", f"{finding} {_EFFECT_OF_RULE[rule]}.")


def _collapse(
    source: StageInput, grouping: Grouping, fraction: Array, singleton: Array
) -> tuple[Grouping, Array]:
    """Merge the singletons with their neighbours, and return the new groups and their n/N."""
    targets = _merge_targets(source, grouping, fraction, singleton)
    kept, merged_group = np.unique(targets, return_inverse=True)
    # The original unit numbers serve as IDs: two strata may use one ID for different units.
    original_units = Coded(grouping.unit_of_row, np.arange(grouping.units))
    merged = number_units(merged_group[grouping.group_of_row], len(kept), [original_units])
    if not fraction.all():  # the stage has no population count
        return merged, np.zeros(len(kept))
    population = np.bincount(merged_group, grouping.sizes / fraction)
    return merged, merged.sizes / population


def _merge_targets(
    source: StageInput, grouping: Grouping, fraction: Array, singleton: Array
) -> Array:
    """Return the group that each group becomes part of, which for most is itself.

    Strata merge only within one unit of the stage above, and never with a take-all stratum.
    """
    parents = source.parent_of_group(grouping)
    targets = np.arange(len(fraction))
    for parent in np.unique(parents[singleton]):
        start, stop = np.searchsorted(parents, [parent, parent + 1])
        sampled = [group for group in range(start, stop) if fraction[group] < 1]
        if len(sampled) == 1:
            place = source.name_group(grouping.first_row_of_group[sampled[0]])
            raise SurvbootError(
                f"{source.key}: the singleton in {place} has no sampled stratum to collapse with. "
                "Use `singletons: certainty`, or merge strata in the data."
            )
        _pair_with_neighbours(sampled, grouping.sizes, targets)
    return targets


def _pair_with_neighbours(strata: list[int], sizes: Array, targets: Array) -> None:
    """Write into `targets` that each singleton merges with the next of `strata`.

    A singleton at the end has no next stratum, and merges with the one before.
    """
    unpaired = None
    for stratum in strata:
        if unpaired is not None:
            targets[stratum] = unpaired
            unpaired = None
        elif sizes[stratum] == 1:
            unpaired = stratum
    if unpaired is not None:
        targets[unpaired] = targets[strata[-2]]


def _name_groups(source: StageInput, grouping: Grouping, chosen: Array) -> str:
    """Name the first few chosen groups, and count the rest."""
    rows = grouping.first_row_of_group[chosen]
    names = [source.name_group(row) for row in rows[:_MOST_NAMED]]
    if len(rows) > _MOST_NAMED:
        names.append(f"and {len(rows) - _MOST_NAMED:,} more")
    return "; ".join(names)
