"""Hold the linearised values z of any design to central differences through its pipeline.

The factors move along a few random directions, which between them try every row, and then for some
single rows. A result is *at a kink* along a direction if its two one-sided differences disagree.
No list says where kinks are, so none can hide a wrong derivative on a smooth stretch.
"""

from collections import Counter

import numpy as np
from linearised import STEP, Nudged
from random_designs.folder import write_survey
from support import opened

from survboot.chain.estimate_variable import EstimateStep
from survboot.chain.single_imputation import SingleImputation
from survboot.chain.step import entry_steps
from survboot.engine.evaluators import full_sample_estimates
from survboot.engine.pipeline import Pipeline
from survboot.errors import Notes, SurvbootError
from survboot.statistics import STATISTICS
from survboot.variance.choice import choose_estimators
from survboot.variance.estimator import VarianceTask
from survboot.variance.linearised.values import Linearisation
from survboot.variance.replicates import pass_as_observed

TOLERANCE = 1e-6  # As a share of a result's largest |z|.
_ROUNDING = 1e-14  # As a share of the estimates.
_RANDOM_DIRECTIONS = 3
_SINGLE_ROWS = 3


def hold_z_to_differences(survey, folder):
    """Compare every result of a survey that has a derivative, and rests on no quantile.

    Return a count of the results that were "compared" or "at a kink", and of those compared that
    rest on each kind of step, method and statistic. A survey that is refused has none.
    """
    try:
        loaded = opened(*write_survey(survey, folder))
        settings = loaded.design.variance
        tasks = [
            VarianceTask(each, settings, each.survey.scheme(settings, Notes()))
            for first in loaded.tabulations
            for each in (first, *first.other_implicates)
        ]
        estimators = [estimator for task in tasks for estimator in choose_estimators(task)]
    except SurvbootError:
        return Counter()
    counts = Counter()
    for estimator in estimators:
        for batch in Linearisation(estimator.task.survey).batches(estimator):
            counts += _compare_batch(batch, estimator)
    return counts


def _compare_batch(batch, estimator):
    task = estimator.task
    tabulation = task.tabulation.with_estimands(batch.estimands)
    as_observed = pass_as_observed(tabulation, None)
    own_passes = type(estimator)(batch.estimands, task).passes() or [as_observed]
    estimates = full_sample_estimates(tabulation)[0]
    sizes = [estimand.size for estimand in batch.estimands]
    is_smooth = np.repeat([_is_smooth(each, batch.steps) for each in batch.estimands], sizes)
    if not is_smooth.any():
        return Counter()
    # A difference of estimates has the rounding of those estimates, however small it is itself.
    magnitude = np.repeat([_magnitude(each, task.survey) for each in batch.estimands], sizes)
    rounding = _ROUNDING * magnitude / STEP
    is_wanted = is_smooth & np.isfinite(estimates)

    z = batch.z()
    is_compared, at_a_kink = _compare(z.dense(), task.survey, own_passes[0], is_wanted, rounding)
    naive_z = batch.z_as_observed()
    if naive_z is not None:
        _compare(naive_z.dense(), task.survey, as_observed, is_wanted, rounding)

    counts = Counter({"compared": int(is_compared.sum()), "at a kink": int(at_a_kink.sum())})
    for estimand, rows in tabulation.rows.items():
        if is_compared[rows].any():
            counts.update(_kinds_behind(estimand, batch, task.survey))
    return counts


def _compare(z, survey, one_pass, is_wanted, rounding):
    """Mark the results that move and were compared along a random direction, and those never so."""
    directions = _directions(survey.sample.size)
    left, central, right = _differences(survey, one_pass, directions)
    is_wanted = is_wanted & np.isfinite(z).all(axis=1)
    largest = np.abs(z).max(axis=1)
    allowed = (TOLERANCE * largest + rounding)[:, None]
    # One-sided differences have four times the rounding of central ones.
    is_smooth = is_wanted[:, None] & (np.abs(right - left) <= allowed + 8 * rounding[:, None])
    errors = np.abs(z @ directions.T - central)
    is_wrong = is_smooth & (errors > allowed)
    assert not is_wrong.any(), (
        f"results {np.flatnonzero(is_wrong.any(axis=1))} of a batch are off by up to "
        f"{(errors / allowed)[is_wrong].max():.3g} times the tolerance"
    )
    has_every_row = is_smooth[:, :_RANDOM_DIRECTIONS].any(axis=1)
    moves = is_wanted & (TOLERANCE * largest > rounding)
    return moves & has_every_row, moves & ~has_every_row


def _directions(rows):
    random = np.random.default_rng(0)
    single_rows = np.arange(rows) == random.integers(rows, size=(_SINGLE_ROWS, 1))
    return np.vstack([random.uniform(-1, 1, (_RANDOM_DIRECTIONS, rows)), single_rows])


def _differences(survey, one_pass, directions):
    """Return the left, central and right differences (results × directions).

    The one-sided ones are of the second order and the central one of the fourth, so that a
    strongly curved result, such as a ratio to a total near 0, is within the tolerance too.
    """
    steps = np.vstack([directions, 2 * directions, np.zeros(survey.sample.size)])
    scheme = Nudged(steps, STEP)
    outputs = Pipeline(scheme, survey.weighting, [one_pass])(range(scheme.count))
    estimates = np.where(outputs.failed_step[:, None] > 0, np.nan, outputs.estimates[0][:, 0])
    up, down = np.split(estimates, 2)
    one_up, two_up = np.split(up[:-1] - up[-1], 2)
    one_down, two_down = np.split(down[:-1] - down[-1], 2)
    left = (two_down - 4 * one_down) / (2 * STEP)
    central = (8 * (one_up - one_down) - (two_up - two_down)) / (12 * STEP)
    right = (4 * one_up - two_up) / (2 * STEP)
    return left.T, central.T, right.T


def _magnitude(estimand, survey):
    """Return the largest of an estimand's estimates, and of those of its parts."""
    weights = survey.full_sample.weights
    estimates = np.concatenate([each.evaluate(weights, {}) for each in _with_parts(estimand)])
    return np.abs(estimates[np.isfinite(estimates)]).max(initial=0)


def _is_smooth(estimand, steps):
    """Say that a result rests on no quantile, whose z comes from a density and not from a slope."""
    requests = [step.request for step in entry_steps(steps) if isinstance(step, EstimateStep)]
    requests += [leaf.request for leaf in estimand.leaves()]
    return not any(_rests_on_a_quantile(request) for request in requests)


def _rests_on_a_quantile(request):
    if request.statistic == "poverty-rate":
        return not (request.line and request.line.value)
    return not STATISTICS[request.statistic].smooth


def _with_parts(estimand):
    yield estimand
    for part in estimand.parts:
        yield from _with_parts(part)


def _kinds_behind(estimand, batch, survey):
    """Return the classes of all that a result rests on, and the names of the weighting steps."""
    kinds = {type(batch.estimator)}
    kinds.update(step.step for step in survey.design.weighting)
    kinds.update(type(each) for each in _with_parts(estimand))
    kinds.update(type(leaf.statistic) for leaf in estimand.leaves())
    for step in (*batch.steps, *entry_steps(batch.steps)):
        kinds.add(type(step))
        if isinstance(step, SingleImputation):
            kinds.update(type(method) for method in step.methods)
    return kinds
