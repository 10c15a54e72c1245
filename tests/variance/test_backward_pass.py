"""The backward pass and the sparse closed form, beside plain dense arithmetic."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from survboot.arrays.backward import BackwardPass
from survboot.arrays.derivatives import Derivative


def random_matrix(random, height, width, density):
    return random.normal(size=(height, width)) * (random.random((height, width)) < density)


def through_fits(seed, results=30, rows=200):
    """Return the slopes through a chain of fits that each move x, and the plain product."""
    random = np.random.default_rng(seed)
    derivatives = []
    product = np.eye(rows)
    for fit in range(random.integers(1, 5)):
        width = random.integers(1, 40)
        influence = random_matrix(random, width, rows, random.choice([0.01, 0.1, 1]))
        effect = random_matrix(random, rows, width, random.choice([0.01, 0.3]))
        kept = random.integers(0, 2, rows) * 1.0
        derivatives.append(Derivative(fit, {"x": csr_array(influence)}))
        derivatives.append(Derivative("x", {"x": kept, fit: csr_array(effect)}))
        product = (np.diag(kept) + effect @ influence) @ product
    last = random_matrix(random, results, rows, 0.05)
    backward = BackwardPass("results", results)
    backward.go_through([*derivatives, Derivative("results", {"x": csr_array(last)})])
    return backward.slopes_by("x", rows), last @ product


@pytest.mark.parametrize("seed", range(20))
def test_the_pass_and_its_quadratic_forms_equal_plain_products(seed):
    slopes, z = through_fits(seed)
    assert slopes.dense() == pytest.approx(z, abs=1e-12 * np.abs(z).max())
    random = np.random.default_rng(seed)
    scale = random.random(z.shape[1])
    assert slopes.quadratic_form(scale).values == pytest.approx(z**2 @ scale, rel=1e-9)
    root = random_matrix(random, z.shape[1], 50, 0.05)
    form = slopes.quadratic_form(csr_array(root @ root.T))
    assert form.values == pytest.approx(((z @ root) ** 2).sum(axis=1), rel=1e-9)


def test_a_coefficient_that_moves_all_results_is_stored_once():
    results, rows = 100, 1000
    domains = np.arange(rows) % results == np.arange(results)[:, None]
    backward = BackwardPass("results", results)
    backward.go_through(
        [
            Derivative("mean", {"x": csr_array(np.ones((1, rows)))}),
            Derivative("x", {"x": np.ones(rows), "mean": csr_array(np.ones((rows, 1)))}),
            Derivative("results", {"x": csr_array(domains * 1.0)}),
        ]
    )
    slopes = backward.slopes_by("x", rows)
    assert (slopes.own.nnz, slopes.loadings.nnz, slopes.shared.nnz) == (rows, results, rows)


def test_rows_that_rest_on_several_coefficients_are_not_shared():
    results, rows, coefficients = 30, 1000, 8
    backward = BackwardPass("results", results)
    backward.go_through(
        [
            Derivative("fit", {"x": csr_array(np.ones((coefficients, rows)))}),
            Derivative("x", {"x": np.ones(rows), "fit": csr_array(np.ones((rows, coefficients)))}),
            Derivative("results", {"x": csr_array(np.ones((results, rows)))}),
        ]
    )
    assert backward.slopes_by("x", rows).shared.shape[0] == coefficients


def test_a_missing_derivative_reaches_only_the_results_that_rest_on_it():
    backward = BackwardPass("results", 3)
    last = csr_array(np.array([[1.0, 0], [0, 1], [1, 1]]))
    first = Derivative("y", {"x": np.array([np.nan, 2])})
    backward.go_through([first, Derivative("results", {"y": last})])
    assert backward.slopes_by("x", 2).undefined.tolist() == [True, False, True]
