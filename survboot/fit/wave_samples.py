"""The full sample of one wave, as the chained waves fit their steps on it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import first_positions
from survboot.chain.full_sample import FullSample
from survboot.design.sample import Sample, WaveDraws


def with_waves_apart(sample: Sample) -> Sample:
    """Return the sample with nothing in one wave's imputation resting on a later wave.

    Draws version 2 has that already. Version 1 pools the waves for the scale of `nearest` and the
    variances of `cluster-mean`, which cannot be done before the later waves are complete. Its rows
    keep their random numbers.
    """
    waves = sample.waves
    assert waves is not None
    if waves.draws is not None:
        return sample
    wave_by_wave = np.argsort(waves.of_row, kind="stable")
    draws = WaveDraws(places=np.arange(sample.size), ranks=_inverse(wave_by_wave))
    return replace(sample, waves=waves._replace(draws=draws))


def full_sample_of_wave(data: FullSample, wave: int, names: Iterable[str]) -> FullSample:
    """Return one wave's rows as a full sample with an empty chain.

    `names` are the variables that will be read from it. `data` must keep its waves apart.
    """
    assert data.sample.waves is not None
    rows = data.sample.waves.rows[wave]
    columns = data.columns.take(rows)
    completed = {}
    rests_on_imputed = {}
    for name in names:
        if name in data.completed:
            variable = data.completed[name]
            coded = variable.coded and variable.coded._replace(codes=np.zeros(0, int))
            completed[name] = replace(variable, values=variable.values[rows], coded=coded)
        elif name in data.columns and not data.columns.is_numeric(name):
            columns.keep_as_text(name)
        if name in data.rests_on_imputed:
            rests_on_imputed[name] = data.rests_on_imputed[name][rows]
    return FullSample(
        columns=columns,
        answers=data.answers.take(rows),
        sample=_sample_of_wave(data.sample, wave),
        stages=data.stages,
        has_weight=data.has_weight[rows],
        weights=data.weights[rows],
        completed=completed,
        rests_on_imputed=rests_on_imputed,
    )


def _sample_of_wave(joint: Sample, wave: int) -> Sample:
    """Return a wave's own sample, whose rows have the random numbers of the joint one."""
    waves = joint.waves
    assert waves is not None and waves.draws is not None
    rows = waves.rows[wave]
    own = waves.samples[wave]
    draws = waves.draws.take(rows)
    alone = waves._replace(
        labels=[waves.labels[wave]],
        of_row=np.zeros(len(rows), np.intp),
        rows=[np.arange(len(rows))],
        samples=[own],
        linked_unit=None if waves.linked_unit is None else waves.linked_unit[rows],
        draws=draws._replace(ranks=_inverse(np.argsort(draws.ranks))),
    )
    return replace(own, waves=alone)


def psus_of_wave(joint: Sample, wave: int) -> Array:
    """Return the number that each of a wave's own first-stage units has in the joint sample."""
    assert joint.waves is not None
    first_rows = joint.waves.samples[wave].stages[0].first_rows
    return joint.stages[0].unit_of_row[joint.waves.rows[wave][first_rows]]


def _inverse(order: Array) -> Array:
    """Return each entry's place in an order."""
    return first_positions(order, len(order))
