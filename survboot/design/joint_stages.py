"""The stages by which several waves are resampled together.

A joint stage has cohorts for its groups and lines for its units; `cohorts.py` defines both. A
cohort's sampling fraction is that of the group it was split from, averaged over the waves.
"""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import first_positions
from survboot.design.coding import Coded, count_codes, refine, subdivide
from survboot.design.cohorts import Cohorts, find_cohorts, numbered_like, unit_histories
from survboot.design.columns import Columns
from survboot.design.sample import LinkedWaves, SamplingStage
from survboot.errors import SurvbootError, counted
from survboot.spec import design as spec
from survboot.spec.derive import inputs_of


class JointStages(NamedTuple):
    """The stages of the joint sample, and how its rows relate to those of the data."""

    stages: tuple[SamplingStage, ...]
    order: Array  # the data's rows, sorted so that each line is one stretch
    link: Array | None  # for each of the data's rows, its innermost unit that has an ID


class _RowPlaces(NamedTuple):
    """Where each row lies at one stage. A unit has the same number in all its waves."""

    stratum: Array
    unit: Array
    parent_line: Array
    first_row_of_unit: Array


class _RowTimes(NamedTuple):
    """When each row is in the sample."""

    wave: Array  # numbered in the order of time
    wave_of_draws: Array  # numbered in the order in which the waves take their random numbers
    panel: Array | None


class _JointGroups(NamedTuple):
    """The groups of one stage over all waves, before they are split into cohorts."""

    of_unit: Array
    fraction: Array  # each group's f as it enters the variance, averaged over the waves
    inclusion: Array  # each group's true n/N, averaged over the waves

    @property
    def take_all(self) -> Array:
        return self.fraction == 1


def codes_of_draws(columns: Columns, name: str, waves: LinkedWaves | None) -> Coded:
    """Return a column's codes in the order that fixes the draws. Only the wave's has two orders."""
    if waves and waves.drawn_by_label:
        return columns.codes_by_label(name)
    return columns.codes(name)


def join_stages(
    design: spec.Design, columns: Columns, waves: LinkedWaves, panel: Array | None
) -> JointStages:
    """Build the joint stages from the waves' own. `panel` is each row's panel, if there is one."""
    stages: list[SamplingStage] = []
    link = None
    times = _RowTimes(waves.of_row, codes_of_draws(columns, waves.column, waves).codes, panel)
    # Above the first stage, the whole sample is one unit that was drawn with certainty.
    unit = np.zeros(columns.size, np.intp)
    line = unit
    for depth, given in enumerate(design.stages):
        places = _place_rows(given, columns, waves, parent_line=line, parent_unit=unit)
        unit = places.unit
        parent_fraction = stages[-1].cumulative_fraction() if stages else np.ones(1)
        stage, line = _joint_stage(depth, waves, times, places, parent_fraction)
        stages.append(stage)
        if given.id:
            link = unit
        del places  # its arrays are as long as the file, and the next stage makes its own
    return JointStages(tuple(stages), _row_order(design, columns, waves, line), link)


def _row_order(design: spec.Design, columns: Columns, waves: LinkedWaves, line: Array) -> Array:
    """Sort the rows by their lines at the last stage, and a line's rows by wave.

    The order of the file then does not matter. Where the IDs do not identify the rows it matters
    anyway, and a line's rows keep it.
    """
    if design.stages and design.stages[-1].id:
        place = subdivide(line, waves.of_row)
        if count_codes(place) == columns.size:
            record = _column_of_records(design)
            if record:
                place = subdivide(line, columns.codes(record).codes + 1, waves.of_row)
            return first_positions(place, columns.size)
    return np.argsort(line, kind="stable")


def _column_of_records(design: spec.Design) -> str | None:
    """Return a column from which both the wave and the last stage's ID are derived, if any is.

    Such a column is the file's own ID of its rows, and under draws version 1 they go by it.
    """
    assert design.waves
    if design.variance.draws_version > 1 or design.waves.column not in design.derive:
        return None
    derived_ids = [name for name in design.stages[-1].id if name in design.derive]
    behind_ids = {source for name in derived_ids for source in inputs_of(design.derive[name])}
    behind_wave = inputs_of(design.derive[design.waves.column])
    return next((name for name in behind_wave if name in behind_ids), None)


def _place_rows(
    given: spec.Stage, columns: Columns, waves: LinkedWaves, parent_line: Array, parent_unit: Array
) -> _RowPlaces:
    """Number a stage's strata and units, in the order of the lines and units above them."""
    parent = subdivide(parent_line, parent_unit)
    strata = [codes_of_draws(columns, name, waves) for name in given.strata]
    stratum, count = refine(parent, count_codes(parent), strata)
    if given.id:
        ids = [codes_of_draws(columns, name, waves) for name in given.id]
        unit, _ = refine(stratum, count, ids)
    else:
        unit = subdivide(stratum, np.arange(columns.size))
    return _RowPlaces(stratum, unit, parent_line, first_positions(unit, count_codes(unit)))


def _joint_stage(
    depth: int, waves: LinkedWaves, times: _RowTimes, places: _RowPlaces, parent_fraction: Array
) -> tuple[SamplingStage, Array]:
    """Return the joint stage at `depth`, counted from 0, and each row's line in it.

    `parent_fraction` is the product of the sampling fractions so far, for each line above.
    """
    wave_stages = [sample.stages[depth] for sample in waves.samples]
    poisson = wave_stages[0].poisson
    row_fraction = waves.by_row([stage.to_rows(stage.unit_fraction()) for stage in wave_stages])
    groups = _joint_groups(wave_stages, waves, places, row_fraction)
    if poisson:
        # The sample size is not fixed, so there is none for cohorts to preserve.
        # Each unit is a line. Lines go group by group, so the certain units move to the end.
        lines = subdivide(groups.of_unit, np.arange(len(groups.of_unit)))
        cohorts = Cohorts(groups.of_unit, lines)
    else:
        cohorts = _cohorts(groups, places, times)

    sizes = cohorts.sizes()
    first_unit_of_cohort = first_positions(cohorts.cohort_of_unit, len(sizes))
    group_of_cohort = groups.of_unit[first_unit_of_cohort]
    take_all = groups.take_all[group_of_cohort]
    if not poisson:
        _refuse_single_lines(depth, sizes, take_all)

    parent = places.parent_line[places.first_row_of_unit[first_unit_of_cohort]]
    line_of_row = cohorts.line_of_unit[places.unit]
    rows_are_lines = sizes.sum() == len(line_of_row)
    probability = None
    if wave_stages[0].probability is not None:
        probability = _mean_over_waves(row_fraction, line_of_row, waves)
    stage = SamplingStage(
        sizes=sizes,
        parent=parent,
        fraction=groups.fraction[group_of_cohort],
        fraction_above=parent_fraction[parent],
        take_all=take_all,
        inclusion=groups.inclusion[group_of_cohort],
        probability=probability,
        unit_rows=None if rows_are_lines else np.bincount(line_of_row),
        last=wave_stages[0].last,
        poisson=poisson,
    )
    return stage, line_of_row


def _cohorts(groups: _JointGroups, places: _RowPlaces, times: _RowTimes) -> Cohorts:
    """Form the cohorts by the order of time, and number them by the order of the draws."""

    def cohorts_by(wave: Array) -> Cohorts:
        histories = unit_histories(places.unit, places.first_row_of_unit, wave, times.panel)
        return find_cohorts(groups.of_unit, groups.take_all, histories)

    if np.array_equal(times.wave, times.wave_of_draws):
        return cohorts_by(times.wave)
    return numbered_like(cohorts_by(times.wave), cohorts_by(times.wave_of_draws))


def _joint_groups(
    wave_stages: list[SamplingStage], waves: LinkedWaves, places: _RowPlaces, row_fraction: Array
) -> _JointGroups:
    """Take the strata as groups, with the certain units of each set aside as a further group."""
    group_of_unit = places.stratum[places.first_row_of_unit]
    if wave_stages[0].probability is not None:
        probability = _mean_over_waves(row_fraction, places.unit, waves)
        group_of_unit = subdivide(group_of_unit, probability == 1)
        # A unit may be certain in some waves only, so no one row can speak for its group.
        mean = np.bincount(group_of_unit, probability) / np.bincount(group_of_unit)
        return _JointGroups(group_of_unit, fraction=mean, inclusion=mean)
    group_of_row = group_of_unit[places.unit]
    row_inclusion = waves.by_row([stage.row_inclusion() for stage in wave_stages])
    return _JointGroups(
        of_unit=group_of_unit,
        fraction=_mean_over_waves(row_fraction, group_of_row, waves),
        inclusion=_mean_over_waves(row_inclusion, group_of_row, waves),
    )


def _mean_over_waves(by_row: Array, set_of_row: Array, waves: LinkedWaves) -> Array:
    """Average a value over the waves in which each set of rows, such as a group, occurs.

    A wave counts once, with the value in the set's first row of that wave.
    """
    set_and_wave = subdivide(set_of_row, waves.of_row)
    rows = first_positions(set_and_wave, count_codes(set_and_wave))
    return np.bincount(set_of_row[rows], by_row[rows]) / np.bincount(set_of_row[rows])


def _refuse_single_lines(depth: int, sizes: Array, take_all: Array) -> None:
    singleton = (sizes == 1) & ~take_all
    if singleton.any():
        raise SurvbootError(
            f"stages[{depth + 1}]: {counted(singleton.sum(), 'sampling group')} with only one "
            "unit at a time can give no variance. Merge strata in the data: under `waves`, "
            "`singletons: collapse` does not serve."
        )
