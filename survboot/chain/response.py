"""Who was asked a question, who answered it, and so which rows are gaps and which respondents."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from survboot.arrays import Array
from survboot.arrays.block import Block
from survboot.arrays.solve import divide
from survboot.arrays.unlocked import put_columns
from survboot.chain.full_sample import FullSample
from survboot.chain.observed import read_observed, value_of_otherwise
from survboot.design.columns import Columns
from survboot.design.conditions import Condition, flag_values
from survboot.design.units import Units
from survboot.design.variable import Variable
from survboot.imputation.classes import GapsAndRespondents
from survboot.imputation.method import Values
from survboot.spec.imputation import Imputation


@dataclass(frozen=True, eq=False)
class ResponseStatus:
    """Who is asked and who answers, in one completed sample. All arrays run over the rows.

    The dictionaries have an entry for the imputed variable, and one for each in its `together`.
    Under `per`, one row stands for each unit, and the unit's other rows take its value.
    """

    asked: Array
    not_asked: Array  # Known not to be asked, whatever the row's weight.
    gaps: dict[str, Array]
    to_fill: dict[str, Array]  # The gaps that need a rule: no row of their unit has the value.
    cases: GapsAndRespondents  # The rows that the rules work on.
    answering_row: dict[str, Array] | None = None  # Under `per`: whose answer each row takes.
    standing_row: Array | None = None  # Under `per`: the row that stands for each row's unit.

    def share_within_units(self, name: str, filled: Array) -> None:
        """Give each unit's other rows what a rule gave the row that stands for it.

        `filled` is (…, rows), and is changed in place.
        """
        if self.standing_row is not None:
            rows = np.flatnonzero(self.to_fill[name])
            put_columns(filled, rows, filled.take(self.standing_row[rows], axis=-1))


class ItemResponse:
    """The answers to one entry under `impute`, before any rule fills a gap.

    `status` is the full sample's. Where imputed values decide who is asked, another completed
    sample has another, which `status_in` finds.
    """

    def __init__(self, name: str, given: Imputation, data: FullSample) -> None:
        self.name = name
        self.names = [name, *given.together]
        self.given = given
        self.key = f"impute.{name}"
        self.observed = {n: read_observed(n, given, self.key, data) for n in self.names}
        self.otherwise: dict[str, float] = {}
        if given.otherwise is not None:
            for each, variable in self.observed.items():
                self.otherwise[each] = value_of_otherwise(variable, given, self.key)
        # Those of its variables that are first derived from imputed values, and then imputed.
        self.derived_from_imputed = [each for each in self.names if each in data.completed]

        self.where: Condition | None = None
        asked = data.has_weight
        if given.where:
            self.where = Condition(given.where, f"{self.key}.where", data.columns, data.completed)
            asked = self.where.holds(data.columns, data.has_weight)
        self.response_flag = self._read_response_flag(data.answers, asked)
        self._extra_copies = data.extra_copies

        self.units: Units | None = None
        self.has_weight = data.has_weight
        self._sample = data.sample
        self._row_weights = data.weights
        self._weights = data.weights
        if given.per:
            # A unit counts if any of its rows does, and weighs the mean of their weights.
            self.units = Units.shared(given.per, f"{self.key}.per", data.stages, data.columns)
            self.has_weight = self.units.reduce(np.logical_or, data.has_weight)
            self._sample = replace(data.sample, weights=self.units.mean(data.sample.weights))
            self._weights = self.units.mean(data.weights)
        self.status = self.status_in({})

    def _read_response_flag(self, columns: Columns, asked: Array) -> Array | None:
        flag = self.given.response
        if flag is None:
            return None
        key = f"{self.key}.response"
        missing = self.observed[self.name].missing
        responded = flag_values(flag, key, columns, asked)
        remedy = f"But `{flag}` marks them as responses. Correct the value or the flag."
        columns.refuse_missing(self.name, key, missing & responded & asked, remedy)
        if self.given.existing == "keep":
            remedy = "`existing: keep` needs an imputed value in each gap. Use `existing: replace`."
            columns.refuse_missing(self.name, self.key, missing & asked, remedy)
        return responded

    def status_in(self, values: Values) -> ResponseStatus:
        """Return the status in one completed sample, whose varying variables `values` holds.

        With no values, that sample is the full one.
        """
        asked, not_asked = self.who_is_asked(values)
        gaps = {}
        for name, variable in self.observed.items():
            gaps[name] = asked & variable.in_samples(values).missing
        if self.response_flag is not None:
            gaps[self.name] |= asked & ~self.response_flag
        observed = self.observed[self.name].in_samples(values)
        if self.units is None:
            return ResponseStatus(asked, not_asked, gaps, gaps, self._cases(observed, asked, gaps))

        rows = np.arange(len(asked))
        answering_row = {}
        to_fill = {}
        for name, is_gap in gaps.items():
            answering_row[name] = np.where(is_gap, self._first_in_unit(asked & ~is_gap), rows)
            to_fill[name] = is_gap & (answering_row[name] == rows)
        standing_row = self._first_in_unit(asked)
        observed = replace(observed, values=observed.values[answering_row[self.name]])
        cases = self._cases(observed, asked & (standing_row == rows), to_fill)
        return ResponseStatus(asked, not_asked, gaps, to_fill, cases, answering_row, standing_row)

    def _first_in_unit(self, chosen: Array) -> Array:
        """Return, for each row, its unit's first row in the mask `chosen`, or itself if none is.

        Other waves can change the order of the rows, so draws version 2 goes by their ranks.
        """
        assert self.units
        draws = self._sample.wave_draws
        if draws is None:
            return self.units.first(chosen)
        no_rank = len(chosen)
        least_rank = self.units.reduce(np.minimum, np.where(chosen, draws.ranks, no_rank))
        return draws.ranked_rows()[np.where(least_rank < no_rank, least_rank, draws.ranks)]

    def who_is_asked(self, values: Values) -> tuple[Array, Array]:
        """Return the rows (…, rows) that have a weight and are asked, and those known not to be."""
        if self.where is None:
            return self.has_weight, np.zeros(len(self.has_weight), bool)
        true, unknown = self.where.evaluate(values)
        return self.has_weight & true, ~true & ~unknown

    def _cases(
        self, observed: Variable, counted: Array, to_fill: dict[str, Array]
    ) -> GapsAndRespondents:
        """Split the counted rows. A respondent has all the variables that go together."""
        gaps = counted & reduce(np.logical_or, to_fill.values())
        respondents = counted & ~gaps
        if self._extra_copies is not None:
            respondents &= ~self._extra_copies
        return GapsAndRespondents(observed, gaps, respondents, self._sample, self._weights)

    def before_rules(
        self, name: str, status: ResponseStatus, values: Values, shape: tuple[int, ...] = ()
    ) -> Array:
        """Return a new array (*shape, rows) of a variable, NaN where a rule must fill it.

        An answer is shared within its unit, and the rows that were not asked have `otherwise`.
        """
        answers = self.observed[name].in_samples(values).values
        if status.answering_row is not None:
            answers = answers.take(status.answering_row[name], axis=-1)
        answers = np.where(status.to_fill[name], np.nan, answers)
        if name in self.otherwise:
            answers = np.where(status.not_asked & np.isnan(answers), self.otherwise[name], answers)
        return np.array(np.broadcast_to(answers, (*shape, len(status.asked))), order="C")

    def block_for_rules(self, block: Block) -> Block:
        """Return the block as the rules see it. Under `per`, a row has its unit's mean weight."""
        if self.units is None:
            return block
        # All variables that are imputed for the same units share it, in all passes.
        key = ("unit means", *self.units.per, id(self._row_weights))
        return block.once(key, partial(self._with_unit_means, block))

    def _with_unit_means(self, block: Block) -> Block:
        assert self.units
        design_weights = self._sample.weights
        averaged = Block(self.units.mean(block.factor), block.first_stage())
        averaged.design_weights = design_weights
        averaged.adjust(
            divide(self.units.mean(block.weights), design_weights, 0),
            divide(self._weights, design_weights, 0),
        )
        return averaged

    def require_agreement(self, columns: Columns, inputs: Iterable[tuple[str, Array]]) -> None:
        """Under `per`, refuse a unit whose rows differ in their answers or in the named inputs."""
        if self.units is None:
            return
        asked = self.status.asked
        key = f"{self.key}.per"
        for name, variable in self.observed.items():
            ignored = variable.missing if self.given.existing == "keep" else self.status.gaps[name]
            remedy = "Correct the values, or remove `per` to impute each row on its own."
            self.units.require_equal(
                variable.values, asked & ~ignored, f"{key}: `{name}`", columns, remedy
            )
        for name, values in inputs:
            example = f"{{max: {name}, per: {self.units.per[-1]}}}"
            remedy = f"Derive a value for the unit, as in {example}."
            self.units.require_equal(values, asked, f"{key}: `{name}`", columns, remedy)
