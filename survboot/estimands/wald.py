"""The adjusted Wald test that all the coefficients of a predictor or an interaction are 0.

With β for the k coefficients, V for their covariance matrix and d for their degrees of freedom,

    F = (d − k + 1) / (d k) · βᵀV⁻¹β,    on k and d − k + 1 degrees of freedom.

V is itself an estimate on d degrees of freedom. The factor (d − k + 1)/d allows for that, as in
Hotelling's T². Without it, the test rejects too often.

The rows of this estimand are the tested coefficients and the sum of each pair of them. The
variances of these rows give all of V, so the test works with any variance estimator.

A test leaves out a coefficient that the full sample does not define. A replicate that lacks any of
the others fails for the whole test, so that every entry of V comes from the same replicates.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, sparse_matrix
from survboot.chain.full_sample import FullSample
from survboot.chain.step import LinearisationPoint
from survboot.errors import Notes, SurvbootError
from survboot.estimands.composite import Composite
from survboot.estimands.estimand import Estimand
from survboot.estimands.row_keys import TEST, keys_of_rows
from survboot.spec.estimate import Estimate

_MOST_COEFFICIENTS = 200
# V counts as singular if its correlation matrix has an eigenvalue no larger than this.
_NEGLIGIBLE_EIGENVALUE = 1e-10
# An SE that is no more than this share of its coefficient is only rounding.
_ROUNDING = 1e-11


class Hypothesis(NamedTuple):
    """One test, which has the same place among the rows of each domain."""

    label: str  # such as "region" or "age:sex"
    coefficients: Array  # Their places among the model's terms.
    # Its rows among a domain's: each coefficient's, and then each pair's.
    rows: Array

    @property
    def addends(self) -> tuple[Array, Array]:
        """The two of its coefficients that make each of its rows. One alone stands as both."""
        alone = np.arange(len(self.coefficients))
        first, second = np.triu_indices(len(alone), 1)
        return np.concatenate([alone, first]), np.concatenate([alone, second])


class RowsOfTest(NamedTuple):
    """The rows of `WaldTests` that one test reads in one domain."""

    shown_row: int
    coefficients: Array  # The rows of the k coefficients that it covers.
    pairs: Array  # The rows of their sums, in the order of `np.triu_indices`.
    is_complete: bool  # Whether it leaves out no coefficient.


class WaldTests(Composite):
    """The tests that a model's request lists under `tests`, in each of its domains.

    `is_defined` (domains, the model's terms) marks the coefficients that every completed full
    sample defines. Implicates replace it by the marks that they all share.
    """

    is_test = True

    def __init__(self, request: Estimate, name: str, number: int, data: FullSample) -> None:
        # Only the domains are tested, and not their comparisons. The model gives its own warnings.
        of_domains = {"baseline": None, "as_": None, "odds_ratios": False}
        super().__init__(request.model_copy(update=of_domains), name, number, data, Notes())
        model = self._in_finer_domains([], data)
        self.hypotheses = list(self._hypotheses(model))
        self._set_parts([model], terms=[None] * (self.hypotheses[-1].rows[-1] + 1))
        limits.check_result_rows(self.size, f"{self.key}.tests")

        estimates = model.evaluate(data.weights, {})
        by_completed_sample = estimates.reshape(-1, self.domains.count, len(model.statistic.terms))
        self.is_defined: Array = np.asarray(np.isfinite(by_completed_sample).all(axis=0))

    def _hypotheses(self, model: Estimand) -> Iterator[Hypothesis]:
        # The intercept comes first among the model's terms, and is made of no predictor.
        made_of = [set(), *(set(term.variables) for term in model.statistic.subject_terms)]
        start = 0
        for names in self.request.tested:
            label = ":".join(names)
            places = np.flatnonzero([each == set(names) for each in made_of])
            self._require_testable(label, len(places))
            count = len(places) * (len(places) + 1) // 2
            yield Hypothesis(label, places, start + np.arange(count))
            start += count

    def _require_testable(self, label: str, count: int) -> None:
        if count == 0:
            raise SurvbootError(
                f"{self.key}.tests: a test needs 1 or more coefficients, and `{label}` has none, "
                "since the rows hold only one level of a predictor. Remove it from `tests`, or "
                "widen the `where`."
            )
        if count > _MOST_COEFFICIENTS:
            raise SurvbootError(
                f"{self.key}.tests: `{label}` has {count:,} coefficients, and the limit is "
                f"{_MOST_COEFFICIENTS}. Group levels under `derive`."
            )

    def _covered_rows(self, hypothesis: Hypothesis) -> Array:
        """Mark (domains, a test's rows) the rows whose coefficients are all defined."""
        is_defined = self.is_defined[:, hypothesis.coefficients]
        first, second = hypothesis.addends
        return is_defined[:, first] & is_defined[:, second]

    def combine(self, results: Sequence[Array]) -> Array:
        """Return the tested coefficients and their pairwise sums, with 0 for any left out."""
        by_domain = results[0].reshape(*results[0].shape[:-1], *self.is_defined.shape)
        by_domain = np.where(self.is_defined, by_domain, 0)
        of_tests = []
        for hypothesis in self.hypotheses:
            beta = by_domain[..., hypothesis.coefficients]
            first, second = hypothesis.addends
            rows = beta[..., first] + np.where(first == second, 0, beta[..., second])
            rows = np.where(np.isfinite(beta).all(axis=-1, keepdims=True), rows, np.nan)
            of_tests.append(np.where(self._covered_rows(hypothesis), rows, 0))
        return self.to_rows(np.concatenate(of_tests, -1))

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """Each row has the derivative 1 by each coefficient that it adds up."""
        (model,) = self.parts
        rows = []
        rows_of_model = []
        for hypothesis in self.hypotheses:
            domain, place = np.nonzero(self._covered_rows(hypothesis))
            first, second = (addend[place] for addend in hypothesis.addends)
            row = domain * len(self.statistic.terms) + hypothesis.rows[place]
            intercept = domain * len(model.statistic.terms)
            is_pair = first != second
            rows += [row, row[is_pair]]
            rows_of_model.append(intercept + hypothesis.coefficients[first])
            rows_of_model.append((intercept + hypothesis.coefficients[second])[is_pair])
        shape = (self.size, model.size)
        matrix = sparse_matrix(
            np.ones(1), np.concatenate(rows), np.concatenate(rows_of_model), shape
        )
        return [Derivative(self, {model: matrix})]

    @property
    def shown_rows(self) -> Array:
        """The position of each test's first row in each domain, in which it is reported."""
        of_domains = np.arange(self.domains.count) * len(self.statistic.terms)
        return np.add.outer(of_domains, [each.rows[0] for each in self.hypotheses]).ravel()

    def tests_in_domains(self) -> Iterator[RowsOfTest]:
        """Yield the rows that each test reads in each domain."""
        for hypothesis in self.hypotheses:
            first, second = hypothesis.addends
            is_pair = first != second
            for domain, is_covered in enumerate(self._covered_rows(hypothesis)):
                rows = domain * len(self.statistic.terms) + hypothesis.rows
                yield RowsOfTest(
                    shown_row=rows[0],
                    coefficients=rows[is_covered & ~is_pair],
                    pairs=rows[is_covered & is_pair],
                    is_complete=is_covered.all(),
                )

    def row_keys(self) -> list[dict[str, Any]]:
        """Return the columns that identify each test. `as` tells it from a coefficient."""
        labels = [hypothesis.label for hypothesis in self.hypotheses]
        keys = keys_of_rows(self.request, self.name, self.domains, labels)
        return [key | {"as": TEST} for key in keys]


def covariance_matrix(variances: Array, variances_of_sums: Array) -> Array:
    """Return V from cov(a, b) = (var(a + b) − var a − var b) / 2."""
    first, second = np.triu_indices(len(variances), 1)
    covariances = (variances_of_sums - variances[first] - variances[second]) / 2
    matrix = np.diag(variances)
    matrix[first, second] = covariances
    matrix[second, first] = covariances
    return matrix


def adjusted_f(beta: Array, covariance: Array, df: float) -> float:
    """Return F, or NaN if k is 0 or exceeds `df`, or if V is not positive definite."""
    k = len(beta)
    if not 0 < k <= df or not np.isfinite(covariance).all():
        return np.nan
    se = np.sqrt(np.diag(covariance))
    if not (se > _ROUNDING * np.abs(beta)).all():
        return np.nan
    # βᵀV⁻¹β is the same on the scale of the SEs, where the units do not affect the eigenvalues.
    t = beta / se
    correlation = covariance / np.outer(se, se)
    if np.linalg.eigvalsh(correlation)[0] <= _NEGLIGIBLE_EIGENVALUE:
        return np.nan
    wald = t @ np.linalg.solve(correlation, t)
    return float((df - k + 1) / (df * k) * wald)
