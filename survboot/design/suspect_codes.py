"""Warn of missing-value codes, such as −9 or 99999, that are about to be taken for amounts.

There are two signs of such a code: it has a value label where the amounts have none, or it is
spelled like a code and stands apart from the amounts.
"""

import re

import numpy as np

from survboot.arrays import Array
from survboot.design.columns import Columns
from survboot.errors import Notes, list_first
from survboot.spec.condition import columns_in
from survboot.spec.derive import Aggregate, Winsorise, expression_of
from survboot.spec.design import Design

# Such as −1 to −9, 97, 9998, 77, 888, 666 and 99.9.
_LIKE_A_CODE = re.compile(r"-[1-9]|-?(9+[0-9]|7{2,}|8{2,}|6{3,})|-?9{2,}\.9+")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
# An expression with any of these may be dealing with the codes itself.
_TESTS_VALUES = re.compile(r"(?i)[=<>]|\b(case|in|between|nullif)\b")
_STATISTICS_OF_LEVELS = ("proportion", "count", "independence")
_MOST_CODES = 10
_LARGE_CODE = 9990  # from this size on, a code need only lie outside the amounts
_WIDEST_SCALE = 10  # the range of a rating scale, from 0 upwards


def warn_of_suspect_codes(design: Design, columns: Columns, notes: Notes) -> None:
    """Warn of each column of amounts that seems to hold missing-value codes.

    A column under `input.missing` is left alone: even an empty list says that the user has looked.
    """
    table = columns.table
    for name in _amount_columns(design):
        if name in table.missing or name not in table.frame or not columns.is_numeric(name):
            continue
        labels = table.labels.values.get(name, {})
        _warn_of_column(name, columns.numbers(name, name), labels, notes)


def _amount_columns(design: Design) -> list[str]:
    """Return the variables that are imputed or estimated, and their inputs by plain arithmetic."""
    names = list(design.imputed)
    for request in design.estimates:
        if request.statistic not in _STATISTICS_OF_LEVELS:
            names += [*request.of, *request.companions]
    # The list grows while the loop runs, so that inputs of inputs are found too.
    for name in names:
        if name not in design.derive:
            continue
        given = design.derive[name]
        if not isinstance(given, str | Aggregate):
            amount = given.winsorise if isinstance(given, Winsorise) else given.of
            names += [amount] if amount and amount not in names else []
            continue
        expression = expression_of(given)
        if not _TESTS_VALUES.search(expression):
            names += [column for column in columns_in(expression) if column not in names]
    return list(dict.fromkeys(names))


def _warn_of_column(name: str, values: Array, labels: dict[str, str], notes: Notes) -> None:
    # The two extremes clear most columns, which spares sorting them.
    extremes = (np.fmin.reduce(values), np.fmax.reduce(values))
    if not labels and not any(_is_like_a_code(value) for value in extremes):
        return
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    suspect = _labelled_among_unlabelled(distinct, labels) | _standing_apart(distinct, counts)
    if not suspect.any():
        return
    codes = [_spelled(value) for value in distinct[suspect]]
    findings = []
    for code, count in zip(codes, counts[suspect]):
        label = f" “{labels[code]}”" if code in labels else ""
        findings.append(f"{code}{label} ({count:,}×)")
    notes.add(
        "suspect_codes",
        f"`{name}` holds {list_first(findings)}, which look like codes for a missing value, and "
        f"count as amounts. If they are, set `input.missing`: {{{name}: "
        f"[{', '.join(codes)}]}}. If they are real, say so with {{{name}: []}}.",
        name,
    )


def _spelled(value: float) -> str:
    return f"{value:.15g}"


def _is_like_a_code(value: float) -> bool:
    return _LIKE_A_CODE.fullmatch(_spelled(value)) is not None


def _labelled_among_unlabelled(distinct: Array, labels: dict[str, str]) -> Array:
    """Mark the few of the sorted values that have a label, unless they are a scale's two ends."""
    labelled = [float(code) for code in labels if _NUMBER.fullmatch(code)]
    suspect = np.isin(distinct, labelled)
    unlabelled = distinct[~suspect]
    if len(unlabelled) < 2 or suspect.sum() > _MOST_CODES:
        return np.zeros(len(distinct), bool)
    below = [value for value in labelled if value < unlabelled[0]]
    above = [value for value in labelled if value > unlabelled[-1]]
    if not (below and above):
        return suspect
    # On a scale from 0 "never" to 10 "always", the labelled ends adjoin the unlabelled values.
    low_end = max(below)
    high_end = min(above)
    if low_end >= unlabelled[0] - 1 and high_end <= unlabelled[-1] + 1:
        suspect &= (distinct < low_end) | (distinct > high_end)
    return suspect


def _standing_apart(distinct: Array, counts: Array) -> Array:
    """Mark those of the sorted values at either end that look like codes and stand apart.

    `counts` says how often each value occurs. Nothing is marked unless one of them repeats.
    """
    nothing = np.zeros(len(distinct), bool)
    low_codes = _count_leading_codes(distinct)
    high_codes = _count_leading_codes(distinct[::-1])
    amounts = distinct[low_codes : len(distinct) - high_codes]
    if len(amounts) < 2:
        return nothing

    span = amounts[-1] - amounts[0]
    distance = np.maximum(amounts[0] - distinct, distinct - amounts[-1])
    is_far = distance > 0.5 * span + 1
    is_large = (distance > 0) & (np.abs(distinct) >= _LARGE_CODE)
    suspect = is_far | is_large
    # A positive value below the amounts, such as 99, is just a small amount.
    suspect[:low_codes] &= distinct[:low_codes] < 0
    if amounts[0] >= 0:
        suspect[distinct < 0] = not _negatives_continue_scale(distinct[0], low_codes, amounts)
    return suspect if (counts[suspect] > 1).any() else nothing


def _count_leading_codes(values: Array) -> int:
    """Count how many of the values look like codes, before the first that does not."""
    count = 0
    for value in values[:_MOST_CODES]:
        if not _is_like_a_code(value):
            break
        count += 1
    return count


def _negatives_continue_scale(lowest: float, negatives: int, amounts: Array) -> bool:
    """Say whether the values below amounts from 0 up are real, as on a scale from −2 to 2.

    They must run without a break into 0 and 1. Since −1 and −2 are common codes, a run of only
    those counts on a short scale alone.
    """
    unbroken = lowest == -negatives and amounts[0] == 0 and amounts[1] == 1
    is_short_scale = amounts[-1] - amounts[0] <= _WIDEST_SCALE
    return bool(unbroken and (is_short_scale or negatives > 2))
