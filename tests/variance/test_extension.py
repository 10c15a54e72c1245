"""A variance estimator and a step of the chain, each added by one class and one table entry."""

from dataclasses import replace

import numpy as np
import pytest
from support import THREE_STAGES, column, refusal, synthetic, weight_matrix

import survboot
from survboot.chain import derivation
from survboot.chain.deriving_step import DerivingStep
from survboot.chain.step import StepOutput
from survboot.design.variable import read_variable
from survboot.engine.pipeline import AsObserved
from survboot.variance import choice
from survboot.variance.estimator import VarianceEstimator, replicate_variance
from survboot.variance.reimputed import pass_from_rows

DATA = synthetic()
RAKING = {"step": "calibrate", "method": "raking", "totals": {"sex": {"F": 7000, "M": 7400}}}
DESIGN = {"stages": THREE_STAGES, "weighting": RAKING, "variance": {"replicates": 12}}


class MedianOfSquares(VarianceEstimator):
    """A toy for totals: the median of the replicates' squared distances from the estimate."""

    name = "toy"

    @classmethod
    def applies(cls, estimand, task):
        return estimand.request.statistic == "total"

    def passes(self):
        return [pass_from_rows(AsObserved(), self.estimands)]

    def variance(self, results):
        replicates = results.passes[0][:, 0]
        usual = replicate_variance(self.task.scheme, replicates, results)
        return replace(usual, variance=np.median((replicates - results.estimate) ** 2, axis=0))


class OverWeightedMean(DerivingStep):
    """A toy that takes the expression `x + 0`, and gives x over its weighted mean."""

    uses_weights = True

    @staticmethod
    def applies(given):
        return isinstance(given, str) and given.endswith(" + 0")

    def __init__(self, entry):
        super().__init__(entry)
        self.source = read_variable(entry.columns, self.inputs[0], "", False, entry.completed)

    def apply(self, state):
        values = self.source.in_samples(state.values).values
        mean = (state.weights * values).sum(-1) / state.weights.sum(-1)
        return StepOutput({self.name: values / mean[..., None]})


@pytest.fixture
def toy_step(monkeypatch):
    steps = [OverWeightedMean, *derivation.DERIVING_STEPS]
    monkeypatch.setattr(derivation, "DERIVING_STEPS", steps)


def test_a_new_estimator_needs_one_class_and_one_entry(monkeypatch):
    monkeypatch.setattr(choice, "ESTIMATORS", [MedianOfSquares, *choice.ESTIMATORS])
    requests = [{"statistic": "mean", "of": "x"}, {"statistic": "total", "of": "x"}]
    mean, total = survboot.estimate(DATA, DESIGN | {"estimates": requests}).rows

    weights = weight_matrix(survboot.weights(DATA, DESIGN).frame)
    totals = weights @ DATA["x"].to_numpy()
    means = totals / weights.sum(1)
    assert (total["estimator"], mean["estimator"]) == ("toy", "plain")
    assert total["variance"] == pytest.approx(np.median((totals[1:] - totals[0]) ** 2), rel=1e-9)
    assert mean["variance"] == pytest.approx(means[1:].var(ddof=1), rel=1e-9)


@pytest.mark.parametrize("source", ["x", "y"])
def test_a_new_step_that_uses_the_weights_needs_one_class_and_one_entry(source, toy_step):
    design = DESIGN | {
        "impute": {"y": {"method": "mean"}},
        "derive": {"relative": f"{source} + 0", "square": "relative * relative"},
        "estimates": {"statistic": "mean", "of": "square"},
    }
    expected = []
    for weights in weight_matrix(survboot.weights(DATA, DESIGN).frame):
        values = DATA[source].to_numpy().copy()
        observed = ~np.isnan(values)
        values[~observed] = np.average(values[observed], weights=weights[observed])
        relative = values / np.average(values, weights=weights)
        expected.append(np.average(relative**2, weights=weights))

    results = survboot.estimate(DATA, design)
    assert results.rows[0]["estimator"] == "reimputed"
    assert column(results, "estimate") == pytest.approx(expected[0], rel=1e-9)
    assert results.replicates[:, 0] == pytest.approx(expected[1:], rel=1e-9)

    # With the imputed values taken as observed, the step still sees each replicate's weights.
    completed = survboot.impute(DATA, design).frame[source].to_numpy()
    weights = weight_matrix(survboot.weights(DATA, DESIGN).frame)[1:]
    as_observed = weights @ completed**2 * weights.sum(1) / (weights @ completed) ** 2
    naive = survboot.estimate(DATA, design, variant="naive")
    assert naive.replicates[:, 0] == pytest.approx(as_observed, rel=1e-9)
    assert results.rows[0]["se_naive"] == pytest.approx(as_observed.std(ddof=1), rel=1e-9)


def test_a_step_sees_the_weights_under_multiple_imputation(toy_step):
    design = DESIGN | {
        "impute": {"y": {"method": "normal", "predictors": "x"}},
        "derive": {"relative": "y + 0"},
        "estimates": {"statistic": "mean", "of": "relative"},
    }
    results = survboot.estimate(DATA, design)
    # Only its own replicate's weights give a variable the mean 1 in every replicate.
    assert results.rows[0]["estimate"] == pytest.approx(1, rel=1e-12)
    assert results.replicates == pytest.approx(np.ones((12, 1)), rel=1e-12)
    assert results.rows[0]["se_naive"] < 1e-12


def test_the_weighting_cannot_rest_on_a_step_that_uses_the_weights(toy_step):
    calibration = {"step": "calibrate", "method": "linear", "totals": {"relative": 14000}}
    design = DESIGN | {"derive": {"relative": "x + 0"}, "weighting": calibration}
    assert "`relative` needs the final weights" in refusal(DATA, design)
