"""New values of the parts of a total, for the simulation of v₂.

The parts of one row err together: where one is above its fitted value, another is below. So all of
a row's parts take the residuals of one respondent, who is among the 10 nearest in the total and has
all those parts observed. They are then prorated, so that the complete sample adds up.

That keeps the parts' models true only if the total is all that predicts them. With other
predictors, v₂ came out too small by up to a half, so it is then left undefined.
"""

import numpy as np

from survboot.arrays import Array, streams
from survboot.chain.prorating import Part, Prorating
from survboot.chain.step import ChainState
from survboot.design.coding import subdivide
from survboot.design.sample import Sample
from survboot.imputation.method import Values
from survboot.imputation.pmm import draw_near_donors

NEAREST = 10


def can_simulate_parts(step: Prorating, sample: Sample) -> bool:
    """Say whether the total alone predicts each part, and each wave has respondents of them all."""
    for part in _varying_parts(step):
        assert part.imputed
        for rule in part.imputed.given.rules:
            if {*rule.predictors, rule.scale_by} - {None} != {step.given.total}:
                return False
        if part.imputed.given.when_outside == "draw":  # One respondent may not fit all the bounds.
            return False
    is_donor = has_all_parts(step)
    is_prorated = np.any([part.is_imputed for part in step.parts], axis=0)
    wave = _wave_of_row(sample)
    return bool(np.isin(wave[is_prorated], wave[is_donor]).all())


def other_neighbour(which_neighbour: Array, uniforms: Array) -> Array:
    """Move sample A's uniform numbers to any other tenth of their range, for sample B."""
    step = 1 + (NEAREST - 1) * uniforms
    return (np.floor(which_neighbour * NEAREST) + step) / NEAREST % 1


class NewParts:
    """It finds each row's one respondent, and prorates the new parts that the residuals give."""

    def __init__(self, step: Prorating, sample: Sample) -> None:
        self.step = step
        self._is_asked = {part.name: np.zeros(sample.size, bool) for part in step.parts}
        class_codes = []
        for part in _varying_parts(step):
            assert part.imputed
            self._is_asked[part.name] = part.imputed.status.asked
            class_codes.append(part.imputed.status.asked)
            class_codes += [coded.codes + 1 for coded in part.imputed.rules[0].classes.values()]

        # A row looks among those of its own classes, and if they have no respondent, in its wave.
        wave = _wave_of_row(sample)
        is_donor = has_all_parts(step)
        waiting = np.any(list(self._is_asked.values()), axis=0) & ~step.total.missing
        self._pools: list[tuple[Array, Array]] = []
        for cell in (subdivide(wave, *class_codes), wave):
            is_served = waiting & np.isin(cell, cell[is_donor])
            is_needed = is_donor & np.isin(cell, cell[is_served])
            self._pools += zip(_rows_by_cell(is_needed, cell), _rows_by_cell(is_served, cell))
            waiting = waiting & ~is_served

    def respondents(self, values: Values, keys: Array, side: int) -> Array:
        """Return the row (rounds × rows) whose residuals each row takes, in sample A or B."""
        rows = np.arange(len(self.step.has_weight))
        lots = [streams.uniform(streams.derive(streams.derive(keys, n), rows)) for n in range(4)]
        which_neighbour = other_neighbour(lots[0], lots[1]) if side else lots[0]
        which_of_tied = lots[2 + side]

        old_total = self.step.total.values
        new_total = self.step.total.in_samples(values).values
        total = np.broadcast_to(np.where(np.isnan(new_total), old_total, new_total), lots[0].shape)
        respondents = np.tile(rows, (len(keys), 1))
        for donors, recipients in self._pools:
            drawn = draw_near_donors(
                old_total[donors],
                np.ones(len(donors)),
                total[:, recipients],
                which_neighbour[:, recipients],
                which_of_tied[:, recipients],
                NEAREST,
            )
            respondents[:, recipients] = donors[drawn]
        return respondents

    def prorated(self, state: ChainState, chosen: Array) -> dict[str, Array]:
        """Scale all the new parts of the chosen rows (rounds × rows), and the others' imputed."""
        is_scaled = {
            part.name: part.is_imputed | (chosen & self._is_asked[part.name])
            for part in self.step.parts
        }
        # A row that lacks its total or a part has no gap, and nothing to add up to.
        has_all = ~self.step.total.missing & ~self.step.lacks_a_part
        return self.step.prorate(state, {name: rows & has_all for name, rows in is_scaled.items()})


def _varying_parts(step: Prorating) -> list[Part]:
    return [part for part in step.parts if part.name in step.outputs]


def _rows_by_cell(marked: Array, cell: Array) -> list[Array]:
    """Return the marked rows of each cell that has some, in the order of the cells."""
    rows = np.flatnonzero(marked)
    rows = rows[np.argsort(cell[rows], kind="stable")]
    _, starts = np.unique(cell[rows], return_index=True)
    return np.split(rows, starts)[1:]


def _wave_of_row(sample: Sample) -> Array:
    return sample.waves.of_row if sample.waves else np.zeros(sample.size, np.intp)


def has_all_parts(step: Prorating) -> Array:
    """Return the rows that have a total and no imputed part. Under `per`, one stands for a unit."""
    has_all = step.has_weight & ~step.lacks_a_part & ~step.total.missing
    is_asked = np.zeros(len(has_all), bool)
    for part in _varying_parts(step):
        assert part.imputed
        has_all &= ~part.is_imputed
        is_asked |= part.imputed.status.cases.respondents
    return has_all & is_asked
