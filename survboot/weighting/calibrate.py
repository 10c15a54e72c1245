"""Calibration to known totals (Deville and Särndal 1992).

A row with the weight w, the calibration columns x and the `variance` v gets the new weight
w g(xᵀλ / v). Without that key, v is 1. The vector λ is chosen so that the new weights give the
known totals t:

    Σ w g(xᵀλ / v) x = t

The pieces of the method are in these files:

- `known_totals.py` reads t, and `constraints.py` forms x and v.
- `parts.py` finds the columns that share no rows, which are solved apart.
- `distance.py` has the function g of each method: linear, raking and logit.
- `newton.py` solves the equations for λ, and `solver.py` gives it each part in turn.
- `weight_bounds.py` turns limits on the new weights into limits on g.
- `small_parts.py` serves a small part that has no solution in a replicate.
- `calibration_slopes.py` has the derivatives, for linearisation.
- `margin_figures.py` tells the user how near some weights come to the totals.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative
from survboot.arrays.solve import Factorised, divide
from survboot.errors import Notes
from survboot.spec import weighting as spec
from survboot.weighting.calibration_slopes import (
    SolvedCalibration,
    calibration_derivatives,
    relative_variances_of_g,
)
from survboot.weighting.constraints import calibration_constraints
from survboot.weighting.distance import CalibrationLimits, distance_of
from survboot.weighting.fast import has_small_cells, outcome_of_copy
from survboot.weighting.margin_figures import describe_margins, largest_misses, total_missed_most
from survboot.weighting.small_cells import CalibrationInPlace
from survboot.weighting.small_parts import (
    FirstOrderWeights,
    exact_fit_message,
    name_parts,
    small_parts,
    unsolved_message,
)
from survboot.weighting.solver import CalibrationSolver
from survboot.weighting.step import CellStep, Covariances, StepInput, StepOutcome
from survboot.weighting.weight_bounds import read_weight_bounds

_NEAR_BOUND = 0.01  # as a share of the width of `bounds`, or of a bound on the weight
_MANY_NEAR_BOUNDS = 0.1  # from this share of the rows on, a remedy mentions them
_SMALLEST_PARTS_NAMED = 3
_FEW_ROWS_PER_COLUMN = 5
_BYTES_PER_ROW = 16  # for a replicate's ratios on the quick route, and a copy


class Calibration(CellStep):
    """Multiply each weight by the g that makes the weights meet the known totals.

    Rows with the same x / v get the same g. They form a cell, and the equations are solved on the
    cells' sums of w v. A replicate fails if the totals cannot be met, unless that is so only in
    parts that take first-order weights.
    """

    def __init__(self, settings: spec.Calibrate, context: StepInput) -> None:
        self.has_weight = context.has_weight
        self._key = context.key
        self._settings = settings
        self._design_weights = context.sample.weights

        self.constraints = constraints = calibration_constraints(settings, context)
        self._cells = constraints.cells
        self._parts = constraints.parts
        self.coefficients = len(constraints.totals)
        self.summed_weights = self._design_weights
        if constraints.variance is not None:
            self.summed_weights = self._design_weights * constraints.variance

        # The rows that `where` leaves out form a last cell, whose multiplier is 1. Any cell serves
        # for a row without weight, as its weight stays 0.
        leaves_rows_out = len(self._cells) < self.has_weight.sum()
        self.cell_count = self._cells.count + int(leaves_rows_out)
        self.cell_of_row = np.full(len(self._design_weights), self.cell_count - 1, np.intp)
        self.cell_of_row[self._cells.rows] = self._cells.cells

        self._distance = distance_of(settings.method, settings.bounds)
        self._weight_bounds = read_weight_bounds(settings, context, self._cells, self._distance)
        self._full_ratio = context.ratio
        self._solver = self._solver_for(context.ratio)
        self.bytes_per_replicate = self._solver.bytes_per_replicate

        self._is_small = small_parts(constraints)
        self._first_order = self._prepare_first_order_weights(context.ratio)
        self.cells_suffice = not settings.weight_bounds and self._first_order is None
        if self._solver.has_quick_route and has_small_cells(self):
            self.bytes_per_replicate += _BYTES_PER_ROW * len(self.cell_of_row)
            self.works_in_place = not settings.weight_bounds
        self._in_place = CalibrationInPlace(
            self._solver, self._cells, self.summed_weights, self._distance.limits_on_u()
        )
        self._kept: SolvedCalibration | None = None

    @property
    def _keeps_small_parts(self) -> bool:
        """Whether small parts take first-order weights, and do not fail the replicate.

        A plain calibration of up to 1,000 columns fails it, as the results of stored designs need.
        """
        return self._settings.has_where_variance_or_of or self.coefficients > limits.COLUMNS

    def _prepare_first_order_weights(self, full_ratio: Array) -> FirstOrderWeights | None:
        if not self._keeps_small_parts or not self._is_small.any():
            return None
        solution = self._solver.full_sample
        if solution.failed.any():
            return None  # `apply` then reports the failure, which in the full sample is an error.
        absolute_weights = self._cell_weights(np.abs(full_ratio))
        return FirstOrderWeights(self.constraints, full_ratio, absolute_weights, solution.g[0])

    def apply(self, ratio: Array, factor: Array) -> tuple[Array, Array]:
        outcome = self.outcome(ratio, factor)
        return outcome.ratio, outcome.failed

    def outcome(self, ratio: Array, factor: Array) -> StepOutcome:
        is_full_sample = len(ratio) == 1 and (factor == 1).all() and self._is_full_ratio(ratio)
        if self.works_in_place and not is_full_sample:
            return outcome_of_copy(self, ratio)
        cell_weights = self._cell_weights(ratio)
        if is_full_sample:
            solution = self._solver.full_sample
        else:
            solution = self._solver.solve(cell_weights, self._limits_on_u(ratio, factor))
        new_ratio = self._multipliers_from(solution.g).take(self.cell_of_row, axis=1)
        new_ratio *= ratio
        if self._first_order is None:
            return StepOutcome(new_ratio, solution.failed_replicates())

        unsolved = solution.failed & self._is_small
        self._first_order.fill_in(new_ratio, ratio, cell_weights, unsolved)
        return StepOutcome(new_ratio, solution.failed_replicates(~self._is_small), unsolved)

    def apply_in_place(self, ratios: Array) -> StepOutcome:
        failed = self._in_place(ratios)
        ratio = ratios.T
        if self._first_order is None:
            return StepOutcome(ratio, np.count_nonzero(failed, axis=1) > 0)

        # The unsolved parts still have the ratios from before the step.
        unsolved = failed & self._is_small
        for replicate in np.flatnonzero(unsolved.any(axis=1)):
            one = slice(replicate, replicate + 1)
            cell_weights = self._cell_weights(ratio[one])
            self._first_order.fill_in(ratio[one], ratio[one], cell_weights, unsolved[one])
        return StepOutcome(ratio, np.count_nonzero(failed & ~unsolved, axis=1) > 0, unsolved)

    def multipliers(self, cell_weights: Array) -> tuple[Array, Array]:
        calibrated_cells = cell_weights[:, : self._cells.count]
        solution = self._solver.solve(calibrated_cells, self._distance.limits_on_u())
        return self._multipliers_from(solution.g), solution.failed_replicates()

    def derivatives(self, before: Array) -> list[Derivative]:
        """Return d(r g) = g dr + r g′ xᵀdλ / v, with the dλ that keeps the totals as they are."""
        return calibration_derivatives(self._solved(before))

    def adjustment_variances(self, before: Array, covariances: Covariances) -> Array:
        return relative_variances_of_g(self._solved(before), covariances)

    def _solved(self, before: Array) -> SolvedCalibration:
        """Return the full sample's solution, which is kept, since linearisation asks it again."""
        if self._kept is None or not np.array_equal(self._kept.ratio, before):
            solver = self._solver if self._is_full_ratio(before) else self._solver_for(before)
            (g,) = solver.full_sample.g
            slope = solver.slope
            held = np.zeros(len(g), bool)
            if self._weight_bounds is not None:
                held = self._weight_bounds.cells_held(before, g, slope, self._distance)
            self._kept = SolvedCalibration(
                self.constraints, self.cell_of_row, self.summed_weights, before, g, slope, held
            )
        return self._kept

    def _is_full_ratio(self, ratio: Array) -> bool:
        """Say whether one replicate's ratios are those that the step was built from."""
        return np.array_equal(ratio.ravel(), self._full_ratio)

    def _solver_for(self, ratio: Array) -> CalibrationSolver:
        """Return the equations, solved for the full sample's ratios (by row)."""
        ratio = ratio.reshape(1, -1)
        limits_on_u = self._limits_on_u(ratio, np.ones(ratio.shape))
        weights = self._cell_weights(ratio)
        return CalibrationSolver(self.constraints, self._distance, weights, limits_on_u)

    def _multipliers_from(self, g: Array) -> Array:
        """Return g (replicates × cells), and after it the 1 of any rows that are left out."""
        if self.cell_count == self._cells.count:
            return g
        return np.hstack([g, np.ones((len(g), 1))])

    def residuals(self, values: Array, weights: Array) -> Array:
        """Return a variable's residuals from its regression on x, with the weights w / v.

        All arrays are by row. In a cell z = x / v is constant, so Σ w x xᵀ / v is Σ (w v) z zᵀ over
        the cells, and Σ w x y / v is Σ (w y) z. A row that is left out has no fitted value.
        """
        cells = self._cells
        variance = 1 if self.constraints.variance is None else self.constraints.variance
        cell_weights = cells.sums(cells.pick(weights * variance))
        cell_totals = cells.sums(cells.pick(weights * values))
        by_batch = []
        for batch in self._parts.batches:
            z = batch.matrix
            cross_products = (z * batch.pick(cell_weights)[:, None]) @ z.swapaxes(1, 2)
            right = np.einsum("sc,spc->sp", batch.pick(cell_totals), z)
            coefficients = Factorised(cross_products).solve(right)
            by_batch.append(np.einsum("sp,spc->sc", coefficients, z))
        fitted_over_variance = np.append(self._parts.join(by_batch), 0)
        return values - variance * fitted_over_variance[self.cell_of_row]

    @property
    def rows(self) -> Array:
        """Return the rows that it calibrates."""
        return self._cells.rows

    def count_respondents(self) -> int:
        """Return how many rows it calibrates."""
        return len(self._cells)

    def _cell_weights(self, ratio: Array) -> Array:
        """Return each cell's Σ w v: (…, rows) gives (…, cells)."""
        weights = self._cells.pick(ratio * self.summed_weights)
        return weights if self._cells.count == len(self._cells) else self._cells.sums(weights)

    def _limits_on_u(self, ratio: Array, factor: Array) -> CalibrationLimits:
        """Return the range of u = xᵀλ / v in which g keeps to `bounds` and `weight_bounds`."""
        if self._weight_bounds is None:
            return self._distance.limits_on_u()
        return self._distance.limits_on_u(self._weight_bounds.limits_on_g(ratio, factor))

    # What the user is told.

    @staticmethod
    def phrase(settings: Mapping[str, Any]) -> str:
        method = settings["method"]
        text = f"calibrated to known totals by the {method} method (Deville and Särndal 1992)"
        if settings["weight_bounds"]:
            text += " within limits on the weights"
        summed = dict.fromkeys(margin["of"] for margin in settings["margins"] if margin["of"])
        if summed:
            text += f", with totals of {', '.join(summed)}"
        if settings["variance"]:
            text += f", under a model variance proportional to {settings['variance']}"
        if settings["where"]:
            text += f", in the rows where {settings['where']}"
        return text

    def add_warnings(self, context: StepInput, notes: Notes) -> None:
        """Warn of parts with no more rows than columns, unless all their rows are take-all."""
        if not self._keeps_small_parts:
            return
        parts = self._parts
        fits_exactly = self.constraints.rows_by_part() <= parts.columns.sizes
        is_take_all = (context.sample.inclusion() == 1) | (self._design_weights == 1)
        varying_rows = self._cells.sums(self._cells.pick(~is_take_all))
        fixed = np.flatnonzero(fits_exactly & (np.bincount(parts.of_cell, varying_rows) > 0))
        if len(fixed):
            notes.add("small_cells", exact_fit_message(self._key, self.constraints, fixed))

    def name_thin_parts(self) -> str:
        """Name the parts whose several columns rest on so few rows that half-samples run wild."""
        columns = self._parts.columns.sizes
        is_thin = (columns > 1) & (self.constraints.rows_by_part() < _FEW_ROWS_PER_COLUMN * columns)
        if not self._keeps_small_parts or not is_thin.any():
            return ""
        return name_parts(self.constraints, np.flatnonzero(is_thin))

    def warn_of_unsolved(self, unsolved: Array, notes: Notes) -> None:
        advice = self._advice("merge each with another, or calibrate it to fewer totals")
        notes.add("small_cells", unsolved_message(self._key, self.constraints, unsolved, advice))

    def describe(self, before: Array, after: Array) -> dict[str, Any]:
        margins = describe_margins(
            self.constraints, self._cell_weights(before), self._cell_weights(after)
        )
        return {
            "method": self._settings.method,
            "margins": margins,
            "where": self._settings.where,
            "variance": self._settings.variance,
            "calibrated_rows": len(self._cells),
            "parts": int(np.count_nonzero(self._parts.columns.sizes)),
        }

    def missed_total(self, ratio: Array) -> str | None:
        return total_missed_most(self.constraints, self._cell_weights(ratio))

    def explain_failure(self, ratio: Array) -> str:
        within = ""
        if self._settings.bounds:
            within += f" within the bounds {list(self._settings.bounds)}"
        if self._settings.weight_bounds:
            within += " within its `weight_bounds`"
        solution = self._solver_for(ratio).full_sample
        failed = np.flatnonzero(solution.failed[0] & (self._parts.columns.sizes > 0))
        if self._parts.count > 1 and len(failed):
            within += f" in {name_parts(self.constraints, failed)}"
        (calibrated,) = self._cell_weights(ratio) * solution.g
        misses = "; ".join(largest_misses(self.constraints, calibrated))
        advice = self._advice("merge levels, or check that the totals agree with each other")
        return (
            f"{self._key}: {self._settings.method} calibration cannot meet the totals{within}. "
            f"The largest miss of each margin: {misses}. {advice}"
        )

    def remedy(self, before: Array, after: Array) -> str:
        advice = self._advice("merge its smallest levels, or use fewer margins")
        if self._is_small.any() and self._first_order is None:
            small = np.flatnonzero(self._is_small)
            by_size = small[np.argsort(self.constraints.rows_by_part()[small], kind="stable")]
            smallest = name_parts(self.constraints, by_size[:_SMALLEST_PARTS_NAMED])
            advice += f" The smallest are {smallest}."
        share = self._share_near_bounds(before, after)
        if share < _MANY_NEAR_BOUNDS:
            return advice
        return (
            f"The full sample itself has {share:.0%} of its rows on or next to the bounds. {advice}"
        )

    def _share_near_bounds(self, before: Array, after: Array) -> float:
        """Return the share of the calibrated rows that are on or next to a bound."""
        cells = self._cells
        near = np.zeros(len(cells), bool)
        if self._settings.bounds:
            low, high = self._settings.bounds
            g = cells.pick(divide(after, before, 1))
            near |= np.minimum(g - low, high - g) < _NEAR_BOUND * (high - low)
        if self._weight_bounds is not None:
            weights = cells.pick(after * self._design_weights)
            for limit in (self._weight_bounds.low, self._weight_bounds.high):
                near |= np.isclose(weights, cells.spread(limit), rtol=_NEAR_BOUND)
        return float(near.mean())

    def _advice(self, other_remedies: str) -> str:
        """Return a sentence that offers wider bounds, if the step has any, and other remedies."""
        bounds = []
        if self._settings.bounds:
            bounds.append("`bounds`")
        if self._settings.weight_bounds:
            bounds.append("`weight_bounds`")
        if not bounds:
            return f"{other_remedies.capitalize()}."
        return f"Widen {' or '.join(bounds)}, {other_remedies}."
