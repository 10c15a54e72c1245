"""The second-order test of independence in a two-way table (Rao and Scott 1984).

The test needs the design effects of the table's k interaction contrasts. They are the eigenvalues
of the contrasts' covariance matrix Δ, once the contrasts are scaled to be uncorrelated, with
variance 1, under simple random sampling.

The rows of this estimand are those contrasts and the sum of each pair of them. The variances of
these rows give all of Δ, so the test works with any variance estimator.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, Quantity, Sparse, sparse_matrix
from survboot.arrays.solve import divide
from survboot.chain.full_sample import FullSample
from survboot.chain.step import LinearisationPoint
from survboot.errors import Notes, SurvbootError
from survboot.estimands.composite import Composite
from survboot.spec.estimate import Estimate

_MOST_CONTRASTS = 200
# A contrast is dropped if its variance is no more than this share of the largest.
_NEGLIGIBLE_EIGENVALUE = 1e-12
# A test is undefined if its design effects add up to no more than this.
_NEGLIGIBLE_TRACE = 1e-18


class Independence(Composite):
    """The test that the variables under `of` and `with` are independent, in each domain.

    `table` holds the estimated shares (domains, levels of `with`, levels of `of`) at which the
    contrasts are scaled and Pearson's statistic is computed.
    """

    is_test = True

    def __init__(
        self, request: Estimate, name: str, number: int, data: FullSample, notes: Notes
    ) -> None:
        # The table is the count of each level of `of`, with `with` as a further `by` column.
        count_request = request.model_copy(update={"statistic": "count", "with_": None})
        super().__init__(count_request, name, number, data, notes)
        other = str(request.with_)
        counts = self._in_finer_domains([other], data)
        self.request = request
        self.names = [name, other]
        self.is_share = False

        self._lay_out_tables(counts.domains.labels(), other, len(counts.statistic.terms))
        self._contrast_count = self._count_contrasts()
        self._pairs = np.triu_indices(self._contrast_count, 1)

        shares = self._shares(counts.evaluate(data.weights, {}))
        by_completed_sample = shares.reshape(-1, *self._shape)
        self.take_contrasts_at(by_completed_sample.mean(0), self.domains.sizes())
        rows_per_domain = self._contrast_count + len(self._pairs[0])
        self._set_parts([counts], terms=[None] * rows_per_domain)

    def _lay_out_tables(
        self, count_domains: Sequence[Mapping[str, str]], other: str, table_columns: int
    ) -> None:
        """Find the tables' shape, and which row of the stacked tables each domain of counts is."""
        levels = dict.fromkeys(labels[other] for labels in count_domains)
        row_of_level = {level: row for row, level in enumerate(levels)}
        row_in_table = np.array([row_of_level[labels[other]] for labels in count_domains])
        self._shape = (self.domains.count, len(levels), table_columns)
        self._stacked_rows = self._enclosing_domains(count_domains) * len(levels) + row_in_table

    def _count_contrasts(self) -> int:
        _, rows, columns = self._shape
        count = max((rows - 1) * (columns - 1), 1)
        if count > _MOST_CONTRASTS:
            name, other = self.names
            raise SurvbootError(
                f"{self.key}: the table of `{name}` and `{other}` has {count:,} degrees "
                f"of freedom, and the limit is {_MOST_CONTRASTS}. Group levels under `derive`."
            )
        return count

    def _shares(self, counts: Array) -> Array:
        """Turn the counts (…, their result rows) into each table's shares (…, domains, cells)."""
        tables = self._tables(counts)
        return divide(tables, tables.sum(-1, keepdims=True))

    def _tables(self, counts: Array) -> Array:
        """Arrange the counts (…, their result rows) as tables (…, domains, cells)."""
        leading_shape = counts.shape[:-1]
        domains, rows, columns = self._shape
        tables = np.zeros((*leading_shape, domains * rows, columns))
        tables[..., self._stacked_rows, :] = counts.reshape(*leading_shape, -1, columns)
        return tables.reshape(*leading_shape, domains, -1)

    def take_contrasts_at(self, table: Array, sizes: Array) -> None:
        """Set `table`, and compute each domain's contrasts and Pearson's statistic from it.

        `sizes` holds each domain's sample size. Implicates call this with their mean table, so
        that they all estimate the same contrasts.
        """
        pearson = []
        loadings = []
        for shares, size in zip(table, sizes):
            statistic, coefficients = _analyse_table(shares, size, self._contrast_count)
            pearson.append(statistic)
            loadings.append(coefficients)
        self.table = table
        self._pearson = np.array(pearson)
        self._loadings = np.array(loadings)  # (domains, cells, contrasts)

    def combine(self, results: Sequence[Array]) -> Array:
        """Return each domain's contrasts and their pairwise sums, given the counts."""
        shares = self._shares(results[0])
        contrasts = (shares[..., None, :] @ self._loadings)[..., 0, :]
        first, second = self._pairs
        sums = contrasts[..., first] + contrasts[..., second]
        return self.to_rows(np.concatenate([contrasts, sums], -1))

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """A contrast c = Σ l N / Σ N has the derivative (l − c) / Σ N by a cell's count N.

        The loadings l are the full sample's in every replicate, and so are constants.
        """
        (counts,) = self.parts
        tables = self._tables(counts.evaluate(point.block.weights[0], {}))
        totals = tables.sum(-1)[:, None, None]
        contrasts = divide(tables[:, None, :] @ self._loadings, totals)
        slopes = divide(self._loadings - contrasts, totals)  # (domains, cells, contrasts)

        domains, rows, columns = self._shape
        k = self._contrast_count
        cell_of_count = (self._stacked_rows[:, None] * columns + np.arange(columns)).ravel()
        domain_of_count = cell_of_count // (rows * columns)
        by_counts = sparse_matrix(
            slopes.reshape(-1, k)[cell_of_count],
            domain_of_count[:, None] * k + np.arange(k),
            np.arange(counts.size)[:, None],
            (domains * k, counts.size),
        )
        of_tables = Quantity(f"the contrasts of {self.key}")
        return [
            Derivative(of_tables, {counts: by_counts}),
            Derivative(self, {of_tables: self._rows_by_contrasts()}),
        ]

    def _rows_by_contrasts(self) -> Sparse:
        """Return the matrix that makes the rows from the contrasts: each alone, then each pair."""
        k = self._contrast_count
        first, second = self._pairs
        of_pairs = k + np.arange(len(first))
        row = np.concatenate([np.arange(k), of_pairs, of_pairs])
        contrast = np.concatenate([np.arange(k), first, second])
        domain = np.arange(self.domains.count)[:, None]
        rows = domain * len(self.statistic.terms) + row
        shape = (self.size, self.domains.count * k)
        return sparse_matrix(np.ones(1), rows, domain * k + contrast, shape)

    @property
    def shown_rows(self) -> Array:
        """The position of each domain's first row, in which its test is reported."""
        return np.arange(self.domains.count) * len(self.statistic.terms)

    def test(self, variances: Array) -> tuple[Array, Array]:
        """Return each domain's F and its numerator's degrees of freedom.

        `variances` holds the variance of each row. With X² for Pearson's statistic and Δ for the
        covariance matrix of the contrasts, F = X²/tr Δ on (tr Δ)²/tr Δ² degrees of freedom.
        """
        by_domain = variances.reshape(self.domains.count, -1)
        of_contrasts = by_domain[:, : self._contrast_count]
        of_sums = by_domain[:, self._contrast_count :]
        first, second = self._pairs
        covariances = (of_sums - of_contrasts[:, first] - of_contrasts[:, second]) / 2
        trace = of_contrasts.sum(1)
        trace = np.where(trace > _NEGLIGIBLE_TRACE, trace, np.nan)
        trace_of_square = (of_contrasts**2).sum(1) + 2 * (covariances**2).sum(1)
        return self._pearson / trace, divide(trace**2, trace_of_square)


def _analyse_table(table: Array, sample_size: float, contrast_count: int) -> tuple[float, Array]:
    """Return Pearson's statistic of a table of shares, and the loadings (cells, contrasts).

    Only the levels that occur take part, and contrasts that are left over have loadings of 0.
    The statistic is NaN if a share is negative, or if fewer than two rows or columns remain.
    """
    loadings = np.zeros((table.size, contrast_count))
    rows = np.flatnonzero(table.sum(1) > 0)
    columns = np.flatnonzero(table.sum(0) > 0)
    if len(rows) < 2 or len(columns) < 2 or table.min() < 0:
        return np.nan, loadings
    shares = table[np.ix_(rows, columns)]
    cells = (rows[:, None] * table.shape[1] + columns).ravel()
    contrasts = _scaled_contrasts(shares, sample_size)
    loadings[cells, : contrasts.shape[1]] = contrasts
    return _pearson_statistic(shares, sample_size), loadings


def _pearson_statistic(shares: Array, sample_size: float) -> float:
    expected = np.outer(shares.sum(1), shares.sum(0))
    return sample_size * ((shares - expected) ** 2 / expected).sum()


def _scaled_contrasts(shares: Array, sample_size: float) -> Array:
    """Return the loadings (cells, contrasts) of the interaction contrasts of a table of shares.

    Let C hold the interaction contrasts, and D be the diagonal matrix of the shares. Under simple
    random sampling of n, the contrasts D⁻¹C have the covariance matrix CᵀD⁻¹C/n. Its eigenvectors,
    each over the root of its eigenvalue, make them uncorrelated with variance 1.
    """
    rows, columns = shares.shape
    interactions = np.kron(_centred_indicators(rows), _centred_indicators(columns))
    # An empty cell takes no part.
    contrasts = interactions * divide(1, shares.reshape(-1, 1), 0)
    eigenvalues, eigenvectors = np.linalg.eigh(interactions.T @ contrasts / sample_size)
    kept = eigenvalues > _NEGLIGIBLE_EIGENVALUE * eigenvalues[-1]
    return contrasts @ eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])


def _centred_indicators(levels: int) -> Array:
    """Return the indicators (levels, levels − 1) of all levels but the first, less their means."""
    return (np.eye(levels) - 1 / levels)[:, 1:]
