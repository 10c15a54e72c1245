"""The derived variable `previous`: a unit's value in an earlier wave."""

import polars as pl

from survboot.chain.deriving_step import DerivationInput, DerivingStep
from survboot.chain.step import ChainState, StepOutput
from survboot.design.previous import previous_column
from survboot.spec.derive import Aggregate, Derivation, looks_back


class PreviousWaveStep(DerivingStep):
    """A unit's observed value in the wave before."""

    @staticmethod
    def applies(given: Derivation) -> bool:
        return looks_back(given)

    def __init__(self, entry: DerivationInput) -> None:
        super().__init__(entry)
        assert isinstance(entry.given, Aggregate)
        self._column = previous_column(entry.name, entry.given, entry.stages, entry.columns)

    def apply(self, state: ChainState) -> StepOutput:
        """Change nothing: observed values are the same in every replicate."""
        return StepOutput({})

    def fixed_column(self) -> pl.Series:
        return self._column
