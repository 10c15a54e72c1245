"""The imputation classes of one rule: their gaps, their respondents, and the respondents' weights.

Throughout this package, d is the weight with which a respondent enters the full sample's fit, and
d* its weight in a replicate.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array, streams
from survboot.arrays.block import Block, Multiplier
from survboot.arrays.cached import cached
from survboot.arrays.donor_sampler import draw_exactly
from survboot.arrays.partition import Partition, SeparateCells
from survboot.design.coding import Coded
from survboot.design.sample import Sample
from survboot.design.variable import Variable
from survboot.errors import Notes, SurvbootError, counted
from survboot.imputation.membership import ClassMembership, crossed_classes, one_class
from survboot.imputation.respondent_draws import (
    DonorChances,
    GivenUniforms,
    RespondentDraws,
    StreamedUniforms,
)
from survboot.spec.imputation import Rule

# How many classes a message lists by name.
_MOST_NAMED_IN_NOTE = 10
_MOST_NAMED_IN_ERROR = 5


class GapsAndRespondents(NamedTuple):
    """The variable and the rows that a rule works on."""

    observed: Variable
    gaps: Array  # a mask of the rows to fill
    respondents: Array  # a mask of the rows that answered
    sample: Sample
    weights: Array  # the full sample's, after any weighting steps


class ClassNotFitted(SurvbootError):
    """A rule cannot serve some of its gaps. A later rule may take them."""

    rows: Array  # the rows of those gaps
    reason: str  # the message, without its key and its remedy


class ImputationClasses:
    """The classes within which one rule fits its model and draws its donors.

    The partitions `respondents` and `gaps` have one cell for each of the `count` classes. An array
    "by respondent" or "by gap" follows their entries. Respondents without weight are left out.

    Where small classes borrow from wider ones, the classes are `overlapping`: a respondent then has
    an entry in each class that it serves. A gap always has one class.

    With `waves_apart`, which is draws version 2 under waves, nothing that the full sample imputes
    in one class may depend on another wave. The respondents then stand in the order of their ranks.
    """

    def __init__(
        self,
        cases: GapsAndRespondents,
        rule: Rule,
        key: str,
        classes: Mapping[str, Coded],
        notes: Notes,
    ) -> None:
        """Form the classes from the variables in `classes`. `key` names the rule in messages."""
        self.observed = cases.observed
        self.name = cases.observed.name
        self.is_gap = cases.gaps
        self.responded = cases.respondents
        self.sample = cases.sample
        self.weights = cases.weights
        self.rule = rule
        self.key = key
        self._variables = classes

        membership = self._find_membership()
        self.respondents = membership.respondents
        draws = self.sample.wave_draws
        self.waves_apart = draws is not None
        if draws is not None:
            self.respondents = _in_order_of_ranks(self.respondents, draws.ranks)
        self.gaps = membership.gaps
        self._depths = membership.depths
        self.count = len(self._depths)
        self.overlapping = len(set(self._depths)) > 1
        if len(membership.borrowers):
            self._note_borrowing(membership.borrowers, notes)

        # By default a respondent's d is its final weight, and d* its final weight in the replicate.
        # d is `fit_weights`. d* is `base_weights`, the design weight, times a block's `multiplier`,
        # whose kind "ratio" means the replicate's final weight over the design weight.
        self.multiplier: Multiplier
        if rule.fit_weights == "survey":
            self.multiplier = "ratio"
            self.base_weights = self.respondents.pick(self.sample.weights)
            if self.weights is self.sample.weights:  # without weighting steps, one array is enough
                self.fit_weights = self.base_weights
            else:
                self.fit_weights = self.respondents.pick(self.weights)
        else:
            self.multiplier = "factor"
            self.base_weights = np.broadcast_to(1.0, len(self.respondents))
            self.fit_weights = self.base_weights

    # Who belongs to which class

    @property
    def rows(self) -> Array:
        """Return the rows that are gaps or respondents, in order."""
        return np.flatnonzero(self.is_gap | self.responded)

    def _find_membership(self) -> ClassMembership:
        is_respondent = self.responded & (self.weights != 0)
        if not self._variables:
            return one_class(self.is_gap, is_respondent)
        rows = self.rows
        return crossed_classes(
            rows,
            self.is_gap[rows],
            is_respondent[rows],
            list(self._variables.values()),
            min_respondents=self.rule.min_respondents or 0,
            # With waves, the wave is the first class variable, and no donor may cross waves.
            least_depth=0 if self.sample.waves is None else 1,
        )

    def class_of_row(self) -> Array:
        """Return each row's class. A respondent has its narrowest, and a row of none `count`."""
        class_of_row = np.full(len(self.is_gap), self.count)
        # Narrow classes come first and the last assignment stands, so go through them backwards.
        class_of_row[self.respondents.rows[::-1]] = self.respondents.cells[::-1]
        class_of_row[self.gaps.rows] = self.gaps.cells
        return class_of_row

    def stream_places(self) -> Array:
        """Return each class's place in the random streams of its model's parameters.

        With the waves apart it follows from the class's first respondent, and so from its wave. A
        narrow class and a wide one can share that respondent, but not their depth.
        """
        if not self.waves_apart:
            return np.arange(self.count)
        first_respondents = self.respondents.rows[self.respondents.starts]
        return streams.derive(self.sample.stream_places(first_respondents), np.array(self._depths))

    # Weights in a replicate

    def replicate_weights(self, block: Block | None) -> Array:
        """Return d* (replicates × respondents). Without a block, return d as one replicate.

        d* is the final replicate weight, or under an unweighted fit the replicate factor alone.
        """
        if block is None:
            return self.fit_weights[None]
        return self.respondents.pick(block.multiplier(self.multiplier)) * self.base_weights

    def failures_that_matter(self, failed: Array, block: Block | None) -> Array:
        """Keep those failed fits (replicates × classes) in which some gap has a weight."""
        if block is None or not failed.any():
            return failed
        gaps_with_weight = self.gaps.sums(self.gaps.pick(block.ratio) != 0)
        return failed & (gaps_with_weight > 0)

    # Drawing donors

    def draw_respondents(self, block: Block | None, uniforms: Array) -> tuple[Array, Array]:
        """Draw for each gap a respondent of its class, with chances in proportion to d*.

        A negative d* counts as 0. Return entries of `respondents` in the shape of `uniforms`
        (…, gaps), and a mask (replicates × classes) of the classes that have no weight in a
        replicate. Those draw in proportion to d.
        """
        if block is None and self.waves_apart:
            donors = draw_exactly(self.respondents, self.fit_weights, self.gaps.cells, uniforms)
            return donors, np.zeros((1, self.count), bool)
        multiplier = None
        if block is None:
            # Most runs draw only for the full sample, so nothing is worth keeping.
            draws = self._make_draws()
            tables = None
        elif block.is_full_sample:
            draws = self._draws
            tables = self._full_sample_tables
        else:
            draws = self._draws
            tables = block.once(self, dict)  # The passes of a block share its weights.
            multiplier = block.multiplier(self.multiplier)
        given = GivenUniforms(uniforms.reshape(1, -1, len(self.gaps)))
        (donors,), is_empty = draws.draw(multiplier, given, tables)
        return donors.reshape(uniforms.shape), is_empty

    def draw_for_passes(self, block: Block, keys: Sequence[Array]) -> tuple[list[Array], Array]:
        """Do what `draw_respondents` does for several passes at once, and keep no table.

        `keys` holds for each pass the roots (replicates × 1) of its random numbers.
        """
        steps = streams.steps_to(self.sample.stream_places(self.gaps.rows))
        uniforms = StreamedUniforms(np.stack(keys), steps)
        return self._draws.draw(block.multiplier(self.multiplier), uniforms)

    def _make_draws(self) -> RespondentDraws:
        return RespondentDraws(self.respondents, self.gaps, self.base_weights, self.fit_weights)

    @cached
    def _draws(self) -> RespondentDraws:
        return self._make_draws()

    @cached
    def _full_sample_tables(self) -> dict[int, DonorChances]:
        return {}

    # Messages

    def label(self, imputation_class: int) -> str:
        """Return what messages call a class, such as "region North, sex F"."""
        first_gap = self.gaps.rows[self.gaps.starts[imputation_class]]
        return self._label_at(first_gap, self._depths[imputation_class]) or "the whole sample"

    def _label_at(self, row: int, depth: int) -> str:
        """Name a row's values of the first `depth` class variables."""
        variables = list(self._variables.items())[:depth]
        return ", ".join(f"{name} {coded.label(coded.codes[row])}" for name, coded in variables)

    def _note_borrowing(self, borrowers: Array, notes: Notes) -> None:
        """Say which classes borrow. `borrowers` holds one row of each."""
        depth = len(self._variables)
        listing = "; ".join(self._label_at(row, depth) for row in borrowers[:_MOST_NAMED_IN_NOTE])
        unnamed = len(borrowers) - _MOST_NAMED_IN_NOTE
        if unnamed > 0:
            listing += f"; and {unnamed:,} more"
        notes.add(
            "classes_borrowed",
            f"{self.key}: {counted(len(borrowers), 'class', 'classes')} with under "
            f"{self.rule.min_respondents} respondents borrow from the class above: {listing}.",
        )

    def refuse(self, faulty: Array, reason: str, gaps: Array | None = None) -> None:
        """Raise `ClassNotFitted` if the mask `faulty` marks any class.

        `reason` ends the sentence "the class of …". If only some gaps of those classes cannot be
        served, the mask `gaps` marks them, and the error hands only them to the next rule.
        """
        if not faulty.any():
            return
        faulty_classes = np.flatnonzero(faulty)
        listing = "; ".join(self.label(number) for number in faulty_classes[:_MOST_NAMED_IN_ERROR])
        unnamed = len(faulty_classes) - _MOST_NAMED_IN_ERROR
        if unnamed > 0:
            listing += f" (and {unnamed:,} more)"
        reason = f"the class of {listing} {reason}"

        if self.rule.classes:
            remedy = (
                "Set or raise `min_respondents` to borrow from the class above, or use fewer "
                "`classes` or `predictors`."
            )
        elif self.rule.predictors:
            remedy = "Use fewer `predictors`, or merge their rare levels under `derive`."
        else:
            remedy = "Check the column, `where` and `response`."
        if self.rule.takes_fallback:
            remedy += " A `fallback` rule can also take its gaps."

        unserved = faulty[self.gaps.cells]
        if gaps is not None and (unserved & gaps).any():
            unserved &= gaps

        error = ClassNotFitted(f"{self.key}: {reason}. {remedy}")
        error.rows = self.gaps.rows[unserved]
        error.reason = reason
        raise error

    def refuse_negative(self, weights: Array, where: str) -> None:
        """Refuse to draw with negative weights. `where` says whose weights they are."""
        if (weights < 0).any():
            raise SurvbootError(
                f"{self.key}: `{self.rule.method}` cannot draw with the negative weights of "
                f"{where}. Use `fit_weights: none` or a deterministic method; or avoid them, with "
                "`bounds` or `raking` in a calibration, or `rao-wu` under unequal probabilities."
            )


def _in_order_of_ranks(respondents: Partition, ranks: Array) -> Partition:
    """Sort the respondents of each class by their `ranks`, which are by row."""
    order = np.argsort(respondents.cells * len(ranks) + respondents.pick(ranks))
    return SeparateCells(respondents.rows[order], respondents.cells, respondents.count)


def entries_of_class(members: Partition, imputation_class: int) -> slice:
    """Return where one class lies among the entries of the respondents, or of the gaps."""
    start = members.starts[imputation_class]
    return slice(start, start + members.sizes[imputation_class])
