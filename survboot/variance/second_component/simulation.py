"""v₂ of a result that neither a formula nor its derivatives serve, by simulation from the chain.

There are as many rounds as replicates. In each:

1. Each row is chosen with its inclusion probability.
2. Two complete samples, A and B, are made. The chosen rows get new values (`new_values.py`), and
   the others keep theirs.
3. In each, the real gaps are blanked and imputed again. D is the statistic of the imputed sample,
   less that of the complete one.

v₂ is the mean of (D_A − D_B)² / 2. A random chain is imputed with two sets of draws, and the
product of their two differences takes the square's place, since v₁ holds the donors' noise already.
"""

from collections.abc import Sequence

import numpy as np

from survboot.arrays import Array, streams
from survboot.arrays.block import Block
from survboot.arrays.streams import Purpose
from survboot.chain.prorating import Prorating
from survboot.chain.single_imputation import single_imputations
from survboot.chain.step import ChainState, ChainStep, run_chain
from survboot.engine.blocks import repeat_in_full_sample
from survboot.engine.pipeline import CompletedBlock
from survboot.estimands.across_waves import AcrossWaves
from survboot.estimands.estimand import Estimand
from survboot.fit.survey import FittedSurvey
from survboot.parallel.runner import Runner
from survboot.variance.estimator import VarianceTask
from survboot.variance.monte_carlo import Simulated, mean_of_defined
from survboot.variance.reimputed import bytes_to_run, pass_from_rows, random_keys, steps_for
from survboot.variance.second_component.closed_form import has_formula
from survboot.variance.second_component.new_parts import can_simulate_parts
from survboot.variance.second_component.new_values import NewValues


def needs_simulation(estimand: Estimand, task: VarianceTask) -> bool:
    """Say whether an estimand's v₂ is asked for, has no formula, and can be simulated.

    It then takes re-imputation, which leaves the simulation open for any row without a derivative.
    """
    if task.settings.response_variance != "independent" or not task.has_sampling_fractions:
        return False
    return not has_formula(estimand, task.survey) and can_simulate(estimand, task.survey)


def can_simulate(estimand: Estimand, survey: FittedSurvey) -> bool:
    """Say whether the simulation can serve an estimand.

    It cannot across waves, nor where imputed values decide a class or who is asked. Nor can it for
    prorated parts that anything but their total predicts.
    """
    waves = survey.sample.waves
    if waves and (isinstance(estimand, AcrossWaves) or waves.column in estimand.domains.baseline):
        return False
    for step in steps_for([estimand], survey):
        if isinstance(step, Prorating) and not can_simulate_parts(step, survey.sample):
            return False
    if survey.reads_other_waves(estimand.varying):
        return False
    steps = survey.single_imputations_behind(estimand.varying)
    return bool(steps) and not any(step.imputed.decided_by_imputation for step in steps)


def simulate(estimands: Sequence[Estimand], task: VarianceTask, runner: Runner) -> Simulated:
    """Return the part of v₂ that the imputed variables add to each of some estimands' rows."""
    survey = task.survey
    rounds = task.scheme.count
    imputer = _TwoPopulations(survey, steps_for(estimands, survey), task.settings.seed)
    one_pass = pass_from_rows(imputer, estimands)
    estimates = repeat_in_full_sample(survey, one_pass, rounds, runner, "Second component")

    # (rounds, A and B, complete and then under each set of draws, rows)
    estimates = estimates.reshape(rounds, 2, 1 + imputer.sets_of_draws, -1)
    imputation_errors = estimates[:, :, 1:] - estimates[:, :, :1]
    differences = imputation_errors[:, 0] - imputation_errors[:, 1]
    # With one set of draws, the first is also the last, and this is the square.
    mean = mean_of_defined(differences[:, 0] * differences[:, -1] / 2)
    return Simulated(np.maximum(mean.value, 0), mean.error_variance)


class _TwoPopulations:
    """The imputer of a round. It stacks A complete, A under each set of draws, and then B alike."""

    def __init__(self, survey: FittedSurvey, steps: Sequence[ChainStep], seed: int) -> None:
        self._steps = steps
        self._seed = seed
        self._new_values = NewValues(steps, survey.full_sample)
        self._deciding_row = _deciding_rows(survey)
        self._inclusion = survey.sample.inclusion()[self._deciding_row]
        self.sets_of_draws = 2 if any(step.random for step in steps) else 1
        self.bytes_per_replicate = bytes_to_run(steps, survey) * 4 * (1 + self.sets_of_draws)

    def complete(self, block: Block, span: range) -> CompletedBlock:
        keys = random_keys(self._seed, Purpose.CHOSEN, 0, span)("")
        chosen = streams.uniform(streams.derive(keys, self._deciding_row)) < self._inclusion
        keys_of_values = random_keys(self._seed, Purpose.NEW_VALUES, 0, span)
        samples = []
        for side in range(2):
            complete = self._new_values.sample(block, chosen, keys_of_values, side)
            samples.append(complete)
            for number in range(self.sets_of_draws):
                keys_of_donors = random_keys(self._seed, Purpose.NEW_DONORS, number, span)
                imputed = run_chain(self._steps, ChainState(block, complete, keys_of_donors))
                samples.append(imputed.values)
        values = {name: np.stack([each[name] for each in samples], axis=1) for name in samples[0]}
        return CompletedBlock(block, values, stacked=True)


def _deciding_rows(survey: FittedSurvey) -> Array:
    """Return the row whose lot each row shares. Under `per`, the largest units go together."""
    all_units = [s.imputed.response.units for s in single_imputations(survey.full_sample.chain)]
    units = [each for each in all_units if each is not None]
    if not units:
        return np.arange(survey.sample.size)
    largest = min(units, key=lambda each: each.count)
    return largest.first(np.ones(survey.sample.size, bool))
