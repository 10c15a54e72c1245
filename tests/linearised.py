"""Hold the linearised values z to central differences through the pipeline."""

import numpy as np
from support import opened

from survboot.arrays.block import Block
from survboot.engine.evaluators import full_sample_estimates
from survboot.engine.pipeline import Pipeline
from survboot.errors import Notes
from survboot.replication.scheme import Scheme, VarianceFormula
from survboot.variance.choice import choose_estimators
from survboot.variance.estimator import VarianceTask
from survboot.variance.linearised.values import Linearisation
from survboot.variance.replicates import pass_as_observed

STEP = 1e-4


class Nudged(Scheme):
    """The full sample, with the factors moved up along each direction, and then down."""

    def __init__(self, directions, step):
        self.factors = 1 + step * np.vstack([directions, -directions])
        self.formula = VarianceFormula.for_bootstrap(len(self.factors))

    def block(self, span):
        return Block(self.factors[span.start : span.stop].copy())


def central_differences(survey, one_pass, directions, step=STEP):
    """Return the slope of each of a pass's results along each direction (results × directions)."""
    scheme = Nudged(directions, step)
    outputs = Pipeline(scheme, survey.weighting, [one_pass])(range(scheme.count))
    assert not outputs.failed_step.any()
    up, down = np.split(outputs.estimates[0][:, 0], 2)
    return (up - down).T / (2 * step)


def task_of(data, design):
    design = design | {"variance": design.get("variance", {}) | {"method": "linearised"}}
    survey = opened(data, design)
    tabulation = survey.tabulations[0]
    settings = survey.design.variance
    return VarianceTask(tabulation, settings, tabulation.survey.scheme(settings, Notes()))


def obstacles(data, design):
    """Return why the estimands that have no derivative have none."""
    task = task_of(data, design)
    linearisation = Linearisation(task.survey)
    for estimator in choose_estimators(task):
        list(linearisation.batches(estimator))
    return list(linearisation.obstacles.values())


def assert_z_equals_differences(data, design, step=STEP):
    """Every result has a derivative, also with imputed values as observed, to 1e-6 of its largest.

    Each row is moved on its own, so keep the sample to some hundreds of rows.
    """
    task = task_of(data, design)
    survey = task.survey
    linearisation = Linearisation(survey)
    each_row = np.eye(survey.sample.size)
    compared = 0
    for estimator in choose_estimators(task):
        for batch in linearisation.batches(estimator):
            tabulation = task.tabulation.with_estimands(batch.estimands)
            as_observed = pass_as_observed(tabulation, None)
            passes = type(estimator)(batch.estimands, task).passes() or [as_observed]
            estimates = full_sample_estimates(tabulation)[0]
            z = batch.z()
            for slopes, one_pass in ((z, passes[0]), (batch.z_as_observed() or z, as_observed)):
                differences = central_differences(survey, one_pass, each_row, step)
                compared += _assert_equal(slopes.dense(), differences, estimates, step)
    assert linearisation.obstacles == {}
    assert compared


def _assert_equal(z, differences, estimates, step):
    """Compare the results that are defined, and return how many those are."""
    is_defined = np.isfinite(estimates)
    errors = np.abs(z - differences).max(axis=1)[is_defined]
    largest = np.abs(differences).max(axis=1)[is_defined]
    # A result that does not move at all still has the rounding of its two estimates.
    rounding = 1e-14 * np.abs(estimates[is_defined]) / step
    assert (errors <= 1e-6 * largest + rounding).all(), errors / largest
    return is_defined.sum()
