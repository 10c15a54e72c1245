"""The table of the kinds of step that the entries under `derive` become."""

from collections.abc import Iterable

from survboot.chain.deriving_step import DerivingStep
from survboot.chain.estimate_variable import EstimateStep
from survboot.chain.expression_step import ExpressionStep
from survboot.chain.previous_wave import PreviousWaveStep
from survboot.chain.quantile_groups import QuantileGroupsStep
from survboot.chain.step import ChainStep, entry_steps_in_rounds
from survboot.chain.winsorising import WinsorisingStep
from survboot.spec.derive import Derivation

# An entry under `derive` takes the first kind that applies to it.
DERIVING_STEPS: list[type[DerivingStep]] = [
    ExpressionStep,
    PreviousWaveStep,
    EstimateStep,
    QuantileGroupsStep,
    WinsorisingStep,
]


def kind_of_derivation(given: Derivation) -> type[DerivingStep]:
    """Return the kind of step that an entry under `derive` becomes."""
    return next(kind for kind in DERIVING_STEPS if kind.applies(given))


def deriving_steps(steps: Iterable[ChainStep]) -> list[DerivingStep]:
    """Return those of some steps that derive a variable, and do not impute one."""
    return [step for step in entry_steps_in_rounds(steps) if isinstance(step, DerivingStep)]
