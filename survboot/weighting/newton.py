"""Newton's method for the calibration equations (Deville and Särndal 1992).

A cell has the weight w and the calibration columns x, and the known totals are t. The equations

    Σ w g(xᵀλ) x = t

say that the gradient of the objective Σ w G(xᵀλ) − tᵀλ is 0, where G is the integral of g. So each
iteration moves λ by the Newton step

    (Σ w g′(xᵀλ) x xᵀ)⁻¹ (t − Σ w g(xᵀλ) x)

and halves that step until it brings an improvement.

A *system* is the equations of one part in one replicate. All the systems of a batch of parts and a
block of replicates are solved at once, but each one iterates as it would alone.
"""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.solve import Factorised, divide
from survboot.weighting.distance import CalibrationLimits, Distance

TOLERANCE = 1e-10  # a system is solved once its misfit is at most this
# The errors of many parts add up in a total. So each part goes on to this misfit, if it can.
_AIM_OF_PARTS = 1e-13
_MOST_ITERATIONS = 100
_MOST_HALVINGS = 40
_SMALL_MISFIT = 1e-4  # below this, a step that halves the misfit counts as an improvement
_DIVERGED = 1e25  # a λ that could make u as large as this is on its way to infinity
_ROUNDING_IN_G = 1e-5  # added to |g| in the scale of the misfit, since g may be near 0


class BatchSolution(NamedTuple):
    """Where the iterations ended, for a batch of parts in some replicates."""

    g: Array  # replicates × parts × cells
    slope: Array  # g′, in the same shape. It is next to 0 where g is on a bound.
    failed: Array  # replicates × parts
    lagrange: Array  # λ, replicates × parts × columns


class _Systems(NamedTuple):
    """Some systems. Where all are of one part, they share their matrices of columns × cells."""

    x: Array  # systems × columns × cells
    absolute_x: Array
    largest_x: Array  # by system
    totals: Array  # systems × columns
    weights: Array  # systems × cells
    limits_on_u: CalibrationLimits

    def take(self, chosen: Array) -> "_Systems":
        """Return some of the systems, given their places in ascending order."""
        if len(chosen) == len(self.weights):
            return self
        is_shared = self.x.ndim == 2
        return _Systems(
            x=self.x if is_shared else self.x[chosen],
            absolute_x=self.absolute_x if is_shared else self.absolute_x[chosen],
            largest_x=self.largest_x[chosen],
            totals=self.totals[chosen],
            weights=self.weights[chosen],
            limits_on_u=self.limits_on_u.mapped(lambda limit: limit[chosen]),
        )

    def residuals(self, g: Array) -> Array:
        """Return Σ w g x − t (systems × columns)."""
        return _sum_over_cells(self.weights * g, self.x) - self.totals


class _Iterate(NamedTuple):
    """A value of λ for each of some systems, and what follows from it."""

    lagrange: Array  # λ, systems × columns
    g: Array  # systems × cells
    slope: Array  # g′, systems × cells
    objective: Array  # by system
    misfit: Array  # by system

    def accept(self, trial: "_Iterate", improved: Array, places: Array) -> None:
        """Take over the trial's values where it `improved`. `places` are the systems it covers."""
        replaces_all = len(places) == len(self.misfit) and improved.all()
        accepted = places[improved]
        for own, tried in zip(self, trial):
            if replaces_all:
                own[...] = tried
            else:
                own[accepted] = tried[improved]


class CalibrationEquations:
    """The equations of a batch of parts, which can be solved for any weights.

    `matrix` holds x (parts × columns × cells), and `totals` holds t (parts × columns). `is_whole`
    says that the calibration has no other part than this batch's one.
    """

    def __init__(self, matrix: Array, totals: Array, distance: Distance, is_whole: bool) -> None:
        self._aim = TOLERANCE if is_whole else _AIM_OF_PARTS
        self._matrix = matrix
        self._absolute_matrix = np.abs(matrix)
        self._largest_entries = self._absolute_matrix.max(axis=(1, 2), initial=0)  # by part
        self.totals = totals
        self._distance = distance

    def solve(self, weights: Array, limits_on_u: CalibrationLimits) -> BatchSolution:
        """Solve the equations for `weights` (replicates × parts × cells).

        A system that failed has the last g that the iterations reached.
        """
        replicates, parts, cells = weights.shape
        solution = self.solve_systems(
            np.tile(np.arange(parts), replicates),
            weights.reshape(-1, cells),
            limits_on_u.mapped(lambda limit: limit.reshape(-1, cells)),
        )
        return BatchSolution(
            *(values.reshape(replicates, parts, *values.shape[1:]) for values in solution)
        )

    # A step that overshoots may overflow. It is then no improvement, and is halved.
    @np.errstate(over="ignore", invalid="ignore")
    def solve_systems(
        self, parts: Array, weights: Array, limits_on_u: CalibrationLimits
    ) -> BatchSolution:
        """Solve some systems, given each one's part and `weights` (systems × cells).

        The solution has one axis of systems, in place of those of replicates and parts.
        """
        chosen = 0 if len(self._matrix) == 1 else parts
        systems = _Systems(
            x=self._matrix[chosen],
            absolute_x=self._absolute_matrix[chosen],
            largest_x=self._largest_entries[parts],
            totals=self.totals[parts],
            weights=weights,
            limits_on_u=limits_on_u,
        )
        start = np.zeros(systems.totals.shape)
        current = self._evaluate(start, np.zeros(systems.weights.shape), systems)

        # The misfit is infinite where a total has no weight behind it.
        unsolved = np.flatnonzero((current.misfit > self._aim) & ~np.isinf(current.misfit))
        for _ in range(_MOST_ITERATIONS):
            if len(unsolved) == 0:
                break
            unsolved = self._iterate(current, unsolved, systems.take(unsolved))

        solved = current.misfit <= TOLERANCE
        limits = systems.limits_on_u
        limits_cross = np.greater(limits.low, limits.high) & (systems.weights != 0)
        failed = ~solved | limits_cross.any(axis=1)
        return BatchSolution(current.g, current.slope, failed, current.lagrange)

    def _iterate(self, current: _Iterate, places: Array, systems: _Systems) -> Array:
        """Take one Newton step in the systems at some places. Return those that need another."""
        x = systems.x
        hessian = (x * (systems.weights * current.slope[places])[:, None, :]) @ x.swapaxes(-1, -2)
        shortfall = -systems.residuals(current.g[places])
        # `Factorised` drops each column that the others explain, which allows redundant margins.
        step = Factorised(hessian).solve(shortfall)

        was_solved = current.misfit[places] <= TOLERANCE  # One further step is enough for those.
        stuck = self._advance(current, places, step, systems)
        goes_on = current.misfit > self._aim
        goes_on[stuck] = False

        largest_lagrange = np.abs(current.lagrange[places]).max(axis=1)
        diverges = largest_lagrange * systems.largest_x > _DIVERGED
        return places[goes_on[places] & ~was_solved & ~diverges]

    def _advance(self, current: _Iterate, places: Array, step: Array, systems: _Systems) -> Array:
        """Move the systems at some places by their step, halved until it is an improvement.

        Return the places that no halving improved.
        """
        for _ in range(_MOST_HALVINGS):
            lagrange = current.lagrange[places] + step
            trial = self._evaluate(lagrange, _sum_over_columns(lagrange, systems.x), systems)

            objective_fell = trial.objective < current.objective[places]
            # Near the solution, rounding hides the fall of the objective but not of the misfit.
            misfit_fell = trial.misfit < np.minimum(current.misfit[places] / 2, _SMALL_MISFIT)
            # A system that is solved must stay so, whatever rounding does to the objective.
            is_solved = current.misfit[places] <= TOLERANCE
            improved = (objective_fell & ~is_solved) | misfit_fell
            current.accept(trial, improved, places)

            remaining = np.flatnonzero(~improved & ~is_solved)
            places = places[remaining]
            if len(places) == 0:
                break
            step = step[remaining] / 2
            systems = systems.take(remaining)
        return places

    def _evaluate(self, lagrange: Array, u: Array, systems: _Systems) -> _Iterate:
        """Return what follows from λ, given u = xᵀλ (systems × cells)."""
        values = self._distance.at(u, systems.limits_on_u)
        weighted_integral = np.einsum("sc,sc->s", systems.weights, values.integral)
        return _Iterate(
            lagrange=lagrange,
            g=values.g,
            slope=np.asarray(values.slope),
            objective=weighted_integral - np.einsum("sp,sp->s", lagrange, systems.totals),
            misfit=_misfit(systems, values.g),
        )


def _misfit(systems: _Systems, g: Array) -> Array:
    """Return each system's largest residual, as a share of its column's Σ|w g x|.

    A share of the total itself would not do, since a total may be 0.
    """
    sizes = np.abs(systems.weights) * (np.abs(g) + _ROUNDING_IN_G)
    scale = _sum_over_cells(sizes, systems.absolute_x)
    residuals = np.abs(systems.residuals(g))
    shares = np.where(residuals > 0, divide(residuals, scale, np.inf), 0)
    return shares.max(axis=1, initial=0)


def _sum_over_cells(by_cell: Array, x: Array) -> Array:
    """Return each system's Σ value × x: systems × cells gives systems × columns."""
    if x.ndim == 2:
        return by_cell @ x.T
    return np.einsum("sc,spc->sp", by_cell, x)


def _sum_over_columns(lagrange: Array, x: Array) -> Array:
    """Return each system's xᵀλ: systems × columns gives systems × cells."""
    if x.ndim == 2:
        return lagrange @ x
    return np.einsum("sp,spc->sc", lagrange, x)
