"""What every weighting step is given, and what it must provide.

The steps use two words throughout:

- A row's *factor* is the replicate factor that the resampling scheme gives it. In the full sample
  every factor is 1.
- A row's *ratio* is its current weight divided by its design weight. Before the first step it
  equals the factor, and each step returns a new one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, Sparse
from survboot.design.columns import Columns
from survboot.design.sample import Sample
from survboot.errors import Notes
from survboot.spec.design import Stage

MISSING_VALUE_REMEDY = (
    "The weighting needs it in every row: fill it in, or impute it by a single method."
)

# This gives the sampling covariances of some sums, from each row's part in them (sums × rows) and
# a number for each sum. Only sums with the same number get their covariance, and the others 0.
Covariances = Callable[[Sparse, Array], Sparse]


class StepInput(NamedTuple):
    """The full sample as a step finds it, after the steps before it. Arrays are by row."""

    key: str  # the step's name in messages, such as "weighting[2]"
    columns: Columns
    answers: Columns  # the columns before any imputation, from which flags are read
    sample: Sample
    has_weight: Array  # whether the earlier steps have left the row a weight
    ratio: Array
    stages: tuple[Stage, ...]
    other_units: tuple[tuple[str, ...], ...] = ()  # the units that any `per` of the design names


class StepOutcome(NamedTuple):
    """What a step gave in some replicates."""

    ratio: Array  # replicates × rows
    failed: Array  # by replicate
    # Replicates × parts, for a step that has parts which need not fail the whole replicate.
    unsolved: Array | None = None


class WeightingStep(ABC):
    """One adjustment of the weights, which is made in the full sample and in each replicate.

    The constructor reads and checks the columns that the step needs. Whatever depends on the
    weights is estimated in `apply`, so that each replicate estimates it again.
    """

    has_weight: Array  # by row: whether it still has a weight after the step
    coefficients = 0  # how many coefficients the step estimates
    bytes_per_replicate = 0  # the memory of `apply`, beyond a few arrays of the rows' size

    @abstractmethod
    def __init__(self, settings: Any, context: StepInput) -> None:
        """Prepare the step from its entry in the design file, or raise a `SurvbootError`."""

    @classmethod
    def build(cls, settings: Any, context: StepInput) -> "WeightingStep":
        """Make the step. A kind of step with several models chooses among them here."""
        return cls(settings, context)

    @abstractmethod
    def apply(self, ratio: Array, factor: Array) -> tuple[Array, Array]:
        """Return the ratios after the step, and for each replicate whether the step failed.

        `ratio`, `factor` and the new ratios are replicates × rows.
        """

    def outcome(self, ratio: Array, factor: Array) -> StepOutcome:
        """Do what `apply` does, and also tell which small parts of the step had no solution."""
        return StepOutcome(*self.apply(ratio, factor))

    @abstractmethod
    def derivatives(self, before: Array) -> list[Derivative]:
        """Return the derivatives of `apply`, at the full sample's ratios (by row) before the step.

        They end with that of the new `RATIO`, and are by the old `RATIO` and by `FACTOR`. Name
        any other quantity once for all steps of the kind, so that `ByWave` can join the waves'. A
        step that jumps as the weights move raises `NoDerivative`.
        """

    def adjustment_variances(self, before: Array, covariances: Covariances) -> Array:
        """Return, by row, the squared coefficient of variation of what the step multiplies it by.

        The full sample's ratios `before` the step count as fixed. Linearisation misses about this
        share of the row's variance, since the step fits the row's own error in part.
        """
        return np.zeros(len(before))

    def count_respondents(self) -> int:
        """Return how many rows keep a weight, or how many units if the step counts those."""
        return int(self.has_weight.sum())

    def residuals(self, values: Array, weights: Array) -> Array:
        """Return the part of a variable that the step does not fix at a known total.

        All arrays are by row. Only a calibration fixes any total.
        """
        return values

    @staticmethod
    @abstractmethod
    def phrase(settings: Mapping[str, Any]) -> str:
        """Return the words that describe the step in the methods paragraph, given its keys."""

    def describe(self, before: Array, after: Array) -> dict[str, Any]:
        """Return the figures that `check` and the report show for this kind of step.

        `before` and `after` are the full sample's ratios around the step, by row.
        """
        return {}

    def add_warnings(self, context: StepInput, notes: Notes) -> None:  # noqa: B027
        """Warn of what is doubtful in the input that the step was built from. Most find nothing."""

    def warn_of_unsolved(self, unsolved: Array, notes: Notes) -> None:  # noqa: B027
        """Warn of the parts that `outcome` found `unsolved`, given all valid replicates."""

    @abstractmethod
    def explain_failure(self, ratio: Array) -> str:
        """Say why the step fails on the full sample's ratios (1 × rows), and what to do."""

    def remedy(self, before: Array, after: Array) -> str:
        """Say what would keep the step from failing in replicates.

        `before` and `after` are the full sample's ratios around the step, by row.
        """
        return "Merge its classes or levels, or use fewer `predictors`."

    def missed_total(self, ratio: Array) -> str | None:
        """Name the step's total that the final ratios (by row) miss most, if by over 0.1%."""
        return None


class CellStep(WeightingStep):
    """A step that multiplies all the weights of a cell by the same number.

    It needs only each cell's sum of weights to do so, which the quick route in `fast.py` uses.
    """

    cell_of_row: Array
    cell_count: int
    summed_weights: Array  # by row: what its ratio is multiplied by in its cell's sum
    cells_suffice = True  # false where one of its settings needs each row's weight after all
    works_in_place = False  # true for a step with small cells that has `apply_in_place`

    @abstractmethod
    def multipliers(self, cell_weights: Array) -> tuple[Array, Array]:
        """Return each cell's multiplier, and for each replicate whether the step failed.

        `cell_weights` holds the sums of weights. It and the multipliers are replicates × cells.
        """

    def apply_in_place(self, ratios: Array) -> StepOutcome:
        """Do what `outcome` does, but to ratios that are (rows × replicates), and in place."""
        raise NotImplementedError("only a step that works in place has this")


@dataclass(frozen=True, eq=False)
class AppliedStep:
    """A step, and what it did to the full sample's ratios (by row)."""

    key: str  # its name in messages, such as "weighting[2]"
    kind: str  # its key in `STEPS`, such as "calibrate"
    step: WeightingStep
    ratio_before: Array
    ratio_after: Array
