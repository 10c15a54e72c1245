"""A method and a statistic added from outside."""

import numpy as np
import pytest
from support import THREE_STAGES, column, synthetic, weight_matrix

import survboot
from survboot.arrays.solve import divide
from survboot.imputation import MULTIPLE, SINGLE
from survboot.imputation.method import SingleMethod
from survboot.imputation.variants import VARIANTS
from survboot.replication import SCHEMES
from survboot.spec import design as spec
from survboot.spec.estimate import STATISTIC_NAMES
from survboot.spec.imputation import MULTIPLE_METHODS, SINGLE_METHODS
from survboot.statistics import STATISTICS
from survboot.statistics.statistic import Statistic
from survboot.variance.choice import POOLINGS

DATA = synthetic()
RAKING = {"step": "calibrate", "method": "raking", "totals": {"sex": {"F": 7000, "M": 7400}}}


class RootMeanSquare(SingleMethod):
    """A toy that is no linear fit: each gap takes the root of its class's mean square."""

    def expected(self, block, values):
        fit, weights = self.classes.respondents, self.classes.replicate_weights(block)
        roots = np.sqrt(fit.dot(weights, self.answers_in(values) ** 2) / fit.sums(weights))
        return roots[:, self.classes.gaps.cells], np.isnan(roots)


class GeometricMean(Statistic):
    def compute(self, cells, weights, values):
        return np.exp(divide(cells.dot(weights, np.log(values[0])), cells.sums(weights)))[..., None]


@pytest.fixture
def toys():
    SINGLE["toy"], STATISTICS["toy"] = RootMeanSquare, GeometricMean
    SINGLE_METHODS.append("toy")
    STATISTIC_NAMES.append("toy")
    yield
    del SINGLE["toy"], STATISTICS["toy"], SINGLE_METHODS[-1], STATISTIC_NAMES[-1]


def test_a_new_method_and_statistic_need_only_their_tables(toys):
    design = {
        "stages": THREE_STAGES,
        "weighting": RAKING,
        "impute": {"y": {"method": "toy", "classes": "sex"}},
        "variance": {"replicates": 8},
        "estimates": [{"statistic": "toy", "of": "y"}, {"statistic": "total", "of": "y"}],
    }
    y, sex, expected = DATA["y"].to_numpy(), DATA["sex"].to_numpy(), []
    for w in weight_matrix(survboot.weights(DATA, design).frame):
        filled = y.copy()
        for level in "FM":
            donors = (sex == level) & ~np.isnan(y)
            root = np.sqrt(np.average(y[donors] ** 2, weights=w[donors]))
            filled[(sex == level) & np.isnan(y)] = root
        expected.append([np.exp(np.average(np.log(filled), weights=w)), w @ filled])
    results = survboot.estimate(DATA, design)
    assert column(results, "estimate") == pytest.approx(expected[0], rel=1e-9)
    assert results.replicates == pytest.approx(np.array(expected[1:]), rel=1e-9)
    assert "deterministic_imputation" in results.rows[0]["flags"]
    with pytest.raises(survboot.SurvbootError, match="`mod2` cannot fit `toy` again"):
        survboot.estimate(DATA, design, variant="mod2")


def test_the_names_in_the_design_file_are_those_of_the_tables():
    assert [*SINGLE, *MULTIPLE] == SINGLE_METHODS + MULTIPLE_METHODS
    assert [*STATISTICS] == STATISTIC_NAMES
    assert [*SCHEMES] == spec.SCHEME_NAMES
    assert [*POOLINGS] == spec.POOLING_NAMES
    assert [name for name in VARIANTS if not VARIANTS[name].stage] == spec.VARIANT_NAMES
