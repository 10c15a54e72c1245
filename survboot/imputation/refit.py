"""Fit a linear imputation again in a block of replicates, for the Rao–Shao adjustment.

A gap's expected value is μ = xᵀβ under the full sample's fit, and μ* = xᵀβ* under a replicate's.
The replicate adds μ* − μ to the gap's imputed value, and draws no new donor (Rao and Shao 1992).

For the default variant, `reweighted`, read `Refitter` down to `change_in_expectation`. Bruch's
categories come after that, and last what only a quick route needs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block, Multiplier, count_categories
from survboot.arrays.cached import cached
from survboot.arrays.cell_sums import CellSums, SharedSums
from survboot.imputation.linear import LinearFit
from survboot.imputation.moment_sums import MomentSums
from survboot.imputation.variants import Variant

# A category with fewer respondents than this for each coefficient is too thin to be fitted.
_RESPONDENTS_PER_COEFFICIENT = 10
# A bound is widened by this factor, so that rounding cannot carry a value past it.
_ROUNDING_MARGIN = 1 + 1e-9

# A variable's name, and the levels whose indicators are fitted in its place, if any.
FitKey = tuple[str, tuple[float, ...]]


class Refit(NamedTuple):
    """The fits of one block of replicates. A variant without categories counts as having one."""

    # These begin with the axes (replicates, categories, imputation classes).
    change: Array  # β* − β, with the further axes (responses, columns)
    unchanged: Array  # a mask of where μ* = μ
    total_weight: Array  # Σ d* over the respondents of the fit that was used

    # These are masks (replicates × imputation classes), for the warnings.
    thin: Array  # a thin category made the class take the `reweighted` fit
    singular: Array  # the `reweighted` fit was needed, and failed


class Refitter:
    """Makes the `Refit` of each block, for one linear fit under one variant."""

    def __init__(
        self, fit: LinearFit, variant: Variant, depth: int, shared: SharedSums | None
    ) -> None:
        """`depth` is the number of stages that are resampled. `shared` allows the quick route."""
        self.fit = fit
        self.classes = fit.classes
        self.variant = variant
        self.table = variant.table(depth)  # None where the variant has no categories
        self.categories = count_categories(self.table)
        self.multiplier_in_category = self._choose_multiplier_in_category()

        self.layout = None if shared is None else shared.layout
        self._moment_sums: MomentSums | None = None
        if shared is not None and MomentSums.applies(fit):
            self._moment_sums = MomentSums(fit, shared)
        self.bytes_per_replicate = self._estimate_bytes()

    def _estimate_bytes(self) -> int:
        """Return about how much memory one replicate needs, which sets the size of a block."""
        width = self.fit.moments.shape[-1]
        for_solving = 24 * self.categories * self.classes.count * width**2
        if self._moment_sums is not None:
            return for_solving + self._moment_sums.bytes_per_replicate
        return for_solving + 32 * width * len(self.classes.rows)

    def refit(self, block: Block, current: Mapping[str, Array]) -> Refit:
        """Fit again in each replicate of the block.

        `current` holds the replicates' values (replicates × rows) of variables imputed earlier.
        """
        at_respondents = self.fit.regressors.matrices(current)[0]
        if self.table is None:
            return self._refit_reweighted(block, at_respondents)
        return self._refit_within_categories(block, at_respondents, self.table)

    # The `reweighted` variant

    def _refit_reweighted(self, block: Block, at_respondents: Array) -> Refit:
        """Find β* from all of a class's respondents, with the replicate's weights d*.

        β* solves (Σ d* x xᵀ) β* = Σ d* x y, or is Σ d* y / Σ d* x for a ratio. A class in which
        that is singular keeps β.
        """
        moments = self._moments_of_classes(block, at_respondents)
        coefficients, singular = self.fit.solve(moments)
        return Refit(
            change=self._change(coefficients, unchanged=singular),
            unchanged=singular,
            total_weight=moments[..., 0, 0],
            thin=np.zeros_like(singular[:, 0]),
            singular=self.classes.failures_that_matter(singular[:, 0], block),
        )

    def _moments_of_classes(self, block: Block, at_respondents: Array) -> Array:
        """Return Σ d* x xᵀ and Σ d* x y: (replicates, 1, classes, columns, columns + responses)."""
        if self._moment_sums is not None:
            return self._moment_sums.of_classes(block, self.classes.multiplier)
        replicate_weights = self.classes.replicate_weights(block)
        return self.fit.cross_products(replicate_weights, at_respondents)[:, None]

    def _change(self, coefficients: Array, unchanged: Array) -> Array:
        """Return β* − β, and 0 for the fits that the mask `unchanged` marks."""
        return (coefficients - self.fit.coefficients) * ~unchanged[..., None, None]

    def change_in_expectation(
        self, block: Block, refit: Refit, current: Mapping[str, Array]
    ) -> Array:
        """Return μ* − μ of the first response (replicates × gaps).

        A gap's predictors are x in the full sample, and x* in the replicate. They differ only if a
        predictor is itself imputed, and so is in `current`.

            μ* − μ = x*ᵀ(β* − β) + (x* − x)ᵀβ
        """
        regressors = self.fit.regressors
        x = regressors.at_gaps
        x_star = regressors.matrix_of_gaps(current)
        fit_of_gap = self._fit_of_gap(block)

        # One column at a time, so that no array is larger than replicates × gaps.
        difference = _change_in_coefficient(refit, 0, fit_of_gap)  # the intercept, 0 for a ratio
        for column in range(1, len(x)):
            difference += _change_in_coefficient(refit, column, fit_of_gap) * x_star[..., column, :]

        if x_star is not x:
            beta = self.fit.coefficients[:, 0]
            from_predictors = self.classes.gaps.predict(beta, x_star - x)
            difference += from_predictors * ~refit.unchanged.ravel().take(fit_of_gap)
        return difference

    def _fit_of_gap(self, block: Block) -> Array:
        """Return the number of the fit that serves each gap (replicates × gaps).

        The fits are numbered in the order of a `Refit`'s axes: replicates, categories, classes.
        """
        gaps = self.classes.gaps
        fit_of_gap = self._first_fits(block)[:, None] + gaps.cells
        if self.table is not None:
            fit_of_gap += gaps.pick(block.categories(self.table)).astype(np.intp) * gaps.count
        return fit_of_gap

    def _first_fits(self, block: Block) -> Array:
        """Return the number of each replicate's first fit."""
        return np.arange(block.size) * self.categories * self.classes.count

    # The variants with categories (Bruch 2022, section 2.2)

    def _choose_multiplier_in_category(self) -> Multiplier:
        """Return what multiplies a respondent's base weight in the fit of a category."""
        if self.classes.rule.fit_weights != "survey":
            return "one"  # an unweighted fit stays unweighted, as in the paper
        if self.variant.stage:
            return "full"  # the replicate's weights would bring the other stages back in
        return "ratio"

    def _refit_within_categories(self, block: Block, at_respondents: Array, table: Array) -> Refit:
        """Find β* from the respondents of each category of each class."""
        moments, respondents = self._moments_of_categories(block, at_respondents, table)
        coefficients, singular = self.fit.solve(moments)
        needed = _RESPONDENTS_PER_COEFFICIENT * self.fit.regressors.coefficients
        unchanged = singular | (respondents < needed - 0.5)  # the counts are sums of floats

        thin = self._classes_with_thin_category(block, unchanged)
        if self.variant.skips_undrawn:
            unchanged[:, 0] = True
        refit = Refit(
            change=self._change(coefficients, unchanged),
            unchanged=unchanged,
            total_weight=moments[..., 0, 0],
            thin=thin,
            singular=np.zeros_like(thin),
        )
        if not thin.any():
            return refit

        if self.multiplier_in_category == self.classes.multiplier:
            moments_of_classes = moments.sum(1, keepdims=True)
        else:
            moments_of_classes = self._moments_of_classes(block, at_respondents)
        return self._fall_back_where_thin(refit, moments_of_classes)

    def _moments_of_categories(
        self, block: Block, at_respondents: Array, table: Array
    ) -> tuple[Array, Array]:
        """Return the moments and the numbers of respondents, by replicate, category and class."""
        kind = self.multiplier_in_category
        if self._moment_sums is not None:
            return self._moment_sums.of_categories(block, kind, table)
        respondents = self.classes.respondents
        weights = respondents.pick(block.multiplier(kind)) * self.classes.base_weights
        category_of_respondent = respondents.pick(block.categories(table))
        moments = []
        counts = []
        for category in range(self.categories):
            is_member = category_of_respondent == category
            moments.append(self.fit.cross_products(weights * is_member, at_respondents))
            counts.append(respondents.sums(is_member))
        return np.stack(moments, 1), np.stack(counts, 1)

    # The fallback for thin categories, which the paper does not have

    def _classes_with_thin_category(self, block: Block, unfitted: Array) -> Array:
        """Mark the classes (replicates × classes) with a gap of weight in an unfitted category."""
        wanted = slice(1, None) if self.variant.skips_undrawn else slice(None)
        if not unfitted[:, wanted].any():
            return np.zeros_like(unfitted[:, 0])
        gaps_with_weight = block.sums(self._gap_counts, ["nonzero"], self.table)[0][..., 0]
        is_thin = unfitted & (gaps_with_weight > 0.5)
        return np.any(is_thin[:, wanted], axis=1)

    @cached
    def _gap_counts(self) -> CellSums:
        """Return sums that count each class's gaps. Most runs never need them."""
        gaps = self.classes.gaps
        return CellSums(gaps.rows, gaps.cells, gaps.count, lambda _: [np.ones(1)], self.layout)

    def _fall_back_where_thin(self, refit: Refit, moments_of_classes: Array) -> Refit:
        """Give the `reweighted` fit to every category of a class that has a thin one."""
        coefficients, singular = self.fit.solve(moments_of_classes)
        change = self._change(coefficients, unchanged=singular)
        falls_back = refit.thin[:, None, :]  # with an axis for the categories
        return Refit(
            change=np.where(falls_back[..., None, None], change, refit.change),
            unchanged=np.where(falls_back, singular, refit.unchanged),
            total_weight=np.where(falls_back, moments_of_classes[..., 0, 0], refit.total_weight),
            thin=refit.thin,
            singular=refit.thin & singular[:, 0],
        )

    # Only for the quick route to quantiles, which has no imputed predictors

    def change_in_expectation_at(self, block: Block, refit: Refit, entries: Array) -> Array:
        """Return `change_in_expectation` at some `entries` of the gaps (entries × replicates)."""
        gaps = self.classes.gaps
        x = self.fit.regressors.at_gaps[:, entries, None]
        fit_of_gap = gaps.cells[entries, None] + self._first_fits(block)
        if self.table is not None:
            category = block.fetch_categories(self.table)(gaps.rows[entries])
            fit_of_gap += category.astype(np.intp) * gaps.count

        difference = _change_in_coefficient(refit, 0, fit_of_gap)
        for column in range(1, len(x)):
            difference += _change_in_coefficient(refit, column, fit_of_gap) * x[column]
        return difference

    def largest_adjustment(self, refit: Refit) -> Array:
        """Return for each gap a bound on |μ* − μ| that holds in all the block's replicates."""
        largest_change = np.abs(refit.change[..., 0, :]).max(axis=(0, 1)) * _ROUNDING_MARGIN
        return self.classes.gaps.predict(largest_change, np.abs(self.fit.regressors.at_gaps))


def _change_in_coefficient(refit: Refit, column: int, fit_of_gap: Array) -> Array:
    """Return one column's β* − β for the first response, in the fit that serves each gap."""
    return refit.change[..., 0, column].ravel().take(fit_of_gap)
