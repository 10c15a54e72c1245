"""CASE, `coalesce`, `greatest` and `least`: each gives one of its alternatives.

Plain SQL sends a row whose WHEN is undecided on to ELSE, and `greatest` skips a missing value.
Either would turn an unknown income into a known one, so here both give a missing value.
Only a later `WHEN NAME IS NULL` settles such a row, since it says what the missing value means.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.design.coding import Coded
from survboot.design.sql import dates, slopes
from survboot.design.sql.comparisons import places_in_order, shared_order, text_difference
from survboot.design.sql.inputs import one_text
from survboot.design.sql.program import Program, applied
from survboot.design.sql.terms import (
    FALSE,
    TRUE,
    UNDECIDED,
    MeaningError,
    SqlTerm,
    ValueKind,
    as_decisions,
    as_long,
    as_numbers,
    as_text,
    is_nan,
    on_shared_levels,
)
from survboot.spec.syntax import Node

# From the programs of the alternatives, and whether they give text, to the program of the choice.
_Choose = Callable[[Sequence[Program], bool], Program]


def case(node: Node, operands: Sequence[SqlTerm]) -> SqlTerm:
    """Return the term of a CASE. The operands are each test and its result, and then the ELSE."""
    tests = [as_decisions(test) for test in operands[:-1:2]]
    results = [*operands[1::2], operands[-1]]
    for earlier, later in _later_tests_for_missing(node.parts[:-1:2]):
        tests[earlier] = applied(_false_where_settled, tests[earlier], tests[later])

    def choose(programs: Sequence[Program], is_text: bool) -> Program:
        if is_text:
            return applied(partial(_case_of_texts, len(tests)), *tests, *programs)
        function = partial(_case_of_numbers, len(tests))
        return applied(function, *tests, *programs, slopes=_slopes_of_case)

    return _choice(node, results, choose)


def coalesce(node: Node, operands: Sequence[SqlTerm]) -> SqlTerm:
    """Return the term that gives the first of its operands that is not missing."""

    def choose(programs: Sequence[Program], is_text: bool) -> Program:
        if is_text:
            return applied(_first_text, *programs)
        return applied(_first_number, *programs, slopes=slopes.of_first_equal)

    return _choice(node, operands, choose)


def extreme(node: Node, operands: Sequence[SqlTerm]) -> SqlTerm:
    """Return the term of `greatest` or `least`."""
    is_greatest = node.operator == "greatest"

    def choose(programs: Sequence[Program], is_text: bool) -> Program:
        if is_text:
            order = shared_order(operands)
            return applied(partial(_extreme_text, is_greatest, order), *programs)
        return applied(
            partial(_extreme_number, is_greatest), *programs, slopes=slopes.of_first_equal
        )

    term = _choice(node, operands, choose)
    if term.mixture is not None:
        raise term.mixture
    for operand in operands:
        dates.require_comparable(term, operand)
    # Numbers are ranked by their size, so their spelling cannot be chosen as text is.
    return term._replace(spell=None)


def _later_tests_for_missing(tests: Sequence[Node]) -> Iterator[tuple[int, int]]:
    """Yield the places of each test, and of a later `NAME IS NULL` of a column that it reads."""
    for later, test in enumerate(tests):
        if test.operator == "is null" and test.parts[0].operator == "column":
            for earlier in range(later):
                if _reads(tests[earlier], test.parts[0].value):
                    yield earlier, later


def _reads(node: Node, column: str) -> bool:
    if node.operator == "column":
        return node.value == column
    return any(_reads(part, column) for part in node.parts)


def _false_where_settled(test: Array, is_missing: Array) -> Array:
    return np.where((test == UNDECIDED) & (is_missing == TRUE), FALSE, test)


def _choice(node: Node, alternatives: Sequence[SqlTerm], choose: _Choose) -> SqlTerm:
    """Settle the one kind that all the alternatives are read as, and return the choice's term."""
    present = [term for term in alternatives if term.kind is not ValueKind.NULL]
    if not present:
        return SqlTerm(node, ValueKind.NULL, alternatives[0].program)
    order = next((term.order for term in present if term.order), None)
    if any(term.is_text for term in present):
        time_type = next((term.time_type for term in present if term.time_type), None)
        programs = [_text_beside_times(term, time_type) for term in alternatives]
        text = SqlTerm(node, ValueKind.TEXT, choose(programs, True))
        if not all(term.time_type or _is_quoted_time(term) for term in present):
            time_type = None  # Other text, such as 'none', stands among the dates or times.
        return text._replace(order=order, time_type=time_type, mixture=_mixture(present))

    is_truth = all(term.is_truth for term in present)

    @cache
    def spell() -> Program:
        # Among other numbers, true is 1.
        spelled = [term if is_truth else _as_plain_number(term) for term in alternatives]
        return choose([as_text(term) for term in spelled], True)

    is_long = any(term.kind is ValueKind.LONG for term in present)
    read = as_long if is_long else as_numbers
    program = choose([read(term) for term in alternatives], False)
    kind = ValueKind.LONG if is_long else ValueKind.NUMBER
    return SqlTerm(node, kind, program, is_truth, spell=spell, order=order)


def _as_plain_number(term: SqlTerm) -> SqlTerm:
    return term._replace(is_truth=False, spell=None) if term.is_truth else term


def _is_quoted_time(term: SqlTerm) -> bool:
    return term.is_quoted and dates.looks_like_a_time(term.node.value)


def _text_beside_times(term: SqlTerm, time_type: pl.DataType | None) -> Program:
    if time_type is not None and term.is_quoted:
        return one_text(dates.spelled_as_in_column(term.node.value, time_type))
    return as_text(term)


def _mixture(alternatives: Sequence[SqlTerm]) -> MeaningError | None:
    """Return the fault of text that may be a number, which is raised unless it is used as text."""
    text = next(term for term in alternatives if term.is_text)
    for term in alternatives:
        if not term.is_text:
            return MeaningError(
                f"{text.shown} is text, but its alternative {term.shown} is a number",
                "Give only numbers, or only text. NAME || '' makes text of a code.",
                text.node,
            )
    return next((term.mixture for term in alternatives if term.mixture), None)


# The choices themselves. Texts are chosen by their codes, once those refer to the same levels.


def _case(tests: Sequence[Array], results: Sequence[Array], missing: float) -> Array:
    chosen = results[-1]
    # Going backwards lets each WHEN overrule those after it.
    for test, result in zip(reversed(tests), reversed(results[:-1])):
        chosen = np.where(test == TRUE, result, chosen)
        if not test.all():
            chosen = np.where(test == UNDECIDED, missing, chosen)
    return chosen


def _case_of_numbers(count: int, *operands: Array) -> Array:
    return _case(operands[:count], operands[count:], np.nan)


def _slopes_of_case(
    result: Array, operands: Sequence[Array], moves: Sequence[bool]
) -> list[Array | None]:
    """A CASE moves with the branch that each row takes. Its tests are decisions, and never move."""
    count = len(operands) // 2
    branches = range(count + 1)
    taken = _case(operands[:count], [np.array(branch) for branch in branches], -1)
    by_tests: list[Array | None] = [None] * count
    return by_tests + [taken == branch if moves[count + branch] else None for branch in branches]


def _case_of_texts(count: int, *operands: Any) -> Coded:
    codes, levels = on_shared_levels(*operands[count:])
    return Coded(_case(operands[:count], codes, -1), levels)


def _first_number(*alternatives: Array) -> Array:
    return reduce(lambda first, later: np.where(is_nan(first), later, first), alternatives)


def _first_text(*alternatives: Coded) -> Coded:
    codes, levels = on_shared_levels(*alternatives)
    return Coded(reduce(lambda first, later: np.where(first < 0, later, first), codes), levels)


def _extreme_number(is_greatest: bool, best: Array, *others: Array) -> Array:
    for other in others:
        if other.dtype == object:  # Among Python's own numbers, `maximum` can pass over a NaN.
            is_better = other > best if is_greatest else other < best
            best = np.where(is_better | is_nan(other), other, best)
        else:
            best = np.maximum(best, other) if is_greatest else np.minimum(best, other)
    return best


def _extreme_text(
    is_greatest: bool, order: Sequence[str] | None, best: Coded, *others: Coded
) -> Coded:
    for other in others:
        if order is None:
            lead = text_difference(best, other)
        else:
            lead = places_in_order(order, best) - places_in_order(order, other)
        stays = lead >= 0 if is_greatest else lead <= 0
        codes, levels = on_shared_levels(best, other)
        best = Coded(np.where(np.isnan(lead), -1, np.where(stays, *codes)), levels)
    return best
