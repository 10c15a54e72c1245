"""The full sample, as far as it has been weighted, imputed and derived."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.solve import divide
from survboot.chain.step import ChainStep
from survboot.design.columns import Columns
from survboot.design.sample import Sample
from survboot.design.variable import Variable
from survboot.spec import design as spec

if TYPE_CHECKING:
    from survboot.chain.imputed_variable import ImputedVariable
    from survboot.chain.prorating import Prorating


@dataclass(frozen=True, eq=False)
class FullSample:
    """The sample's weights and variables. Each stage of fitting returns a new one.

    A variable that is the same in every replicate is among the `columns`. One that is not is among
    the `completed`, and a step of the `chain` makes it. Arrays run over the rows. Under multiple
    imputation the completed variables are (imputations × rows).
    """

    columns: Columns
    answers: Columns  # The columns before any imputation. Response flags read these.
    sample: Sample
    stages: tuple[spec.Stage, ...]  # As the design file gives them.
    has_weight: Array
    weights: Array
    # For each imputed variable, the entry under `impute` that fills it.
    imputed: Mapping[str, "ImputedVariable"] = field(default_factory=dict)
    completed: Mapping[str, Variable] = field(default_factory=dict)
    chain: tuple[ChainStep, ...] = ()
    # For each imputed or derived variable, the rows whose value rests on an imputed one.
    rests_on_imputed: Mapping[str, Array] = field(default_factory=dict)
    # Rows that repeat another row. They are imputed, but are never respondents.
    extra_copies: Array | None = None
    # Once all is fitted: each entry under `prorate`, over the final values of its parts and total.
    proratings: tuple["Prorating", ...] = ()

    @property
    def stacked(self) -> bool:
        """Say whether its completed variables have an axis for several completed samples."""
        return any(variable.values.ndim > 1 for variable in self.completed.values())

    def with_column(self, name: str, column: pl.Series) -> "FullSample":
        """Return the sample with a variable that is the same in every replicate."""
        columns = self.columns.copy()
        columns.add(name, column)
        return replace(self, columns=columns)

    def with_completed(self, variables: Mapping[str, Variable]) -> "FullSample":
        """Return the sample with some variables that differ between replicates."""
        return replace(self, completed={**self.completed, **variables})

    def with_step(self, step: ChainStep, variables: Mapping[str, Variable]) -> "FullSample":
        """Return the sample with one more step in its chain, and the variables that it made."""
        return replace(self.with_completed(variables), chain=(*self.chain, step))

    def with_imputed(self, imputed: "ImputedVariable") -> "FullSample":
        """Return the sample with the record of an entry under `impute`, in place of an older."""
        return replace(self, imputed={**self.imputed, **dict.fromkeys(imputed.names, imputed)})

    def with_rows_resting_on_imputed(self, name: str, rows: Array) -> "FullSample":
        """Return the sample with the rows in which a variable rests on an imputed value."""
        return replace(self, rests_on_imputed={**self.rests_on_imputed, name: rows})

    def rows_resting_on_imputed(self, names: Iterable[str]) -> Array | None:
        """Return the rows where any of some variables rests on an imputed value.

        The result is None if no imputation lies behind any of them.
        """
        masks = [self.rests_on_imputed[name] for name in names if name in self.rests_on_imputed]
        if not masks:
            return None
        return reduce(np.logical_or, masks)

    def as_block(self) -> Block:
        """Return the full sample as a weighted block of one replicate, whose factors are all 1."""
        block = Block(np.broadcast_to(1.0, (1, self.sample.size)))
        block.design_weights = self.sample.weights
        ratio = divide(self.weights, self.sample.weights, 0)
        block.adjust(ratio[None], ratio)
        return block
