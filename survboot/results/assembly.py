"""From the arrays of inference to result rows, in the order of the requests."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.errors import Notes, counted
from survboot.estimands.across_waves import AcrossWaves
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.inference.infer import Inference
from survboot.inference.messages import MESSAGES
from survboot.inference.significance import SENTENCES_ON_TESTS
from survboot.loading.survey import LoadedSurvey
from survboot.results.linearised_notes import (
    MESSAGES_WITHOUT_REPLICATES,
    codes_of_other_method,
    mark_notes_of_replicates,
)
from survboot.results.rows import LAST_KEYS, Row, finite, in_order, name_row, row_identity
from survboot.spec.design import Variance
from survboot.variance.not_linearised import reasons_in_brief
from survboot.variance.second_component.phase_cautions import messages_that_suit

# What `publish.suppress` blanks. The counts and the degrees of freedom stay, since they say why.
_SUPPRESSED_FIGURES = (
    "estimate",
    "se",
    "variance",
    "cv",
    "ci_lower",
    "ci_upper",
    "se_naive",
    "response_variance",
    "deff",
    "se_error",
    "imputation_noise",
    "p_value",
    "df_numerator",
)
_ROWS_NAMED = 3


class SavedReplicates(NamedTuple):
    """The replicates' estimates (replicates × rows), and those of any second pass."""

    first: Array
    second: Array | None

    @classmethod
    def side_by_side(cls, parts: Sequence["SavedReplicates"]) -> "SavedReplicates":
        """Join the rows of some parts. A part gets NaN for the replicates or pass that it lacks."""
        count = max(len(part.first) for part in parts)

        def filled_up(values: Array | None, part: SavedReplicates) -> Array:
            if values is not None and len(values) == count:
                return values
            return np.full((count, part.first.shape[1]), np.nan)

        first = np.hstack([filled_up(part.first, part) for part in parts])
        if all(part.second is None for part in parts):
            return cls(first, None)
        return cls(first, np.hstack([filled_up(part.second, part) for part in parts]))

    def of_rows(self, places: Array | list[int]) -> "SavedReplicates":
        """Return a copy that has only some rows."""
        second = None if self.second is None else self.second[:, places]
        return SavedReplicates(self.first[:, places], second)


class AssembledRows(NamedTuple):
    """The rows of a run, with their replicates, and the places of each request's by its number."""

    rows: list[Row]
    replicates: SavedReplicates
    requests: dict[int, list[int]]


class _RowsOfEstimand(NamedTuple):
    request_number: int
    rows: list[Row]
    replicates: SavedReplicates
    takes_t_instead: Array


def assemble_rows(
    survey: LoadedSurvey,
    inferences: Mapping[Tabulation, Inference],
    settings: Variance,
    notes: Notes,
) -> AssembledRows:
    """Return the rows of all tabulations, and add to `notes` a warning for each of their flags."""
    all_notes = Notes([*survey.notes, *notes])
    parts = []
    for tabulation, inference in inferences.items():
        for estimand in tabulation.estimands:
            parts.append(_rows_of(estimand, tabulation, inference, all_notes))
    parts.sort(key=lambda part: part.request_number)
    assembled = _without_repeats(parts)
    # This comes late, since the interval that a row asks for may change its SE, and tells it apart.
    for part in parts:
        for place in np.flatnonzero(part.takes_t_instead):
            part.rows[place]["interval"] = "t"
    if settings.linearises:
        _keep_flags_to_their_method(assembled.rows, survey.notes)
        mark_notes_of_replicates(notes, survey.notes)
    messages = _messages(survey, settings)
    _warn_of_flags(assembled.rows, _details(list(inferences.values())), messages, notes)
    if survey.design.publish.suppress:
        _suppress(assembled)
    return assembled


def _rows_of(
    estimand: Estimand, tabulation: Tabulation, inference: Inference, notes: Notes
) -> _RowsOfEstimand:
    places = tabulation.rows[estimand].start + estimand.shown_rows
    columns = {key: _as_plain(key, values[places]) for key, values in inference.columns.items()}
    columns["flags"] = _flags_of_rows(
        inference, places, _codes_that_concern(estimand, tabulation, notes)
    )
    identifying = estimand.row_keys()
    # All rows have the same keys, so their order is found once.
    first_keys = identifying[0] if identifying else {}
    empty_row = in_order(dict.fromkeys([*first_keys, *columns]), last=LAST_KEYS)
    rows = []
    for keys, figures in zip(identifying, zip(*columns.values())):
        row = empty_row | keys
        row.update(zip(columns, figures))
        rows.append(row)

    replicates = SavedReplicates(inference.replicates, inference.second_pass).of_rows(places)
    return _RowsOfEstimand(estimand.number, rows, replicates, inference.takes_t_instead[places])


def _as_plain(key: str, column: Array) -> list[Any]:
    """Return a column as a row holds it: None for what is not finite, and a whole df as an int."""
    values = column.tolist()
    if key == "df":
        return [int(value) if value % 1 == 0 else finite(value) for value in values]
    if column.dtype == object:
        return [finite(value) for value in values]
    if column.dtype == float:
        for place in np.flatnonzero(~np.isfinite(column)).tolist():
            values[place] = None
    return values


def _flags_of_rows(inference: Inference, places: Array, of_all_rows: list[str]) -> list[list[str]]:
    """Return the codes that flag each of some rows."""
    flags = [list(of_all_rows) for _ in range(len(places))]
    for code, marks in inference.flags.items():
        if code not in of_all_rows:
            for place in marks[places].nonzero()[0].tolist():
                flags[place].append(code)
    return flags


def _codes_that_concern(estimand: Estimand, tabulation: Tabulation, notes: Notes) -> list[str]:
    """Return the codes of the warnings that flag every row of an estimand."""
    names = estimand.variables()
    used = {*names, *tabulation.survey.order.imputations_behind(names)}
    is_across_waves = isinstance(estimand, AcrossWaves)
    codes = []
    for note in notes:
        if note.level not in (None, tabulation.survey.stage or 0):
            continue
        if note.all_rows or note.variable in used or (note.across_waves and is_across_waves):
            codes.append(note.code)
    return list(dict.fromkeys(codes))


def _without_repeats(parts: list[_RowsOfEstimand]) -> AssembledRows:
    """Let a row that two requests share, such as a level beside its differences, stand once."""
    replicates = SavedReplicates.side_by_side([part.replicates for part in parts])
    if len(parts) == 1:
        (part,) = parts
        places = list(range(len(part.rows)))
        return AssembledRows(part.rows, replicates, {part.request_number: places})

    rows: list[Row] = []
    kept = []  # The places of those rows among all.
    place_of_identity: dict[tuple[Any, ...], int] = {}
    requests: dict[int, list[int]] = {}
    numbered = ((part.request_number, row) for part in parts for row in part.rows)
    for place, (number, row) in enumerate(numbered):
        identity = row_identity(row)
        if identity not in place_of_identity:
            place_of_identity[identity] = len(rows)
            rows.append(row)
            kept.append(place)
        requests.setdefault(number, []).append(place_of_identity[identity])
    return AssembledRows(rows, replicates.of_rows(kept), requests)


def _suppress(assembled: AssembledRows) -> None:
    for place, row in enumerate(assembled.rows):
        if row["quality"] != "suppress":
            continue
        row.update(dict.fromkeys(_SUPPRESSED_FIGURES))
        assembled.replicates.first[:, place] = np.nan
        if assembled.replicates.second is not None:
            assembled.replicates.second[:, place] = np.nan


def _keep_flags_to_their_method(rows: list[Row], of_full_sample: Notes) -> None:
    dropped = {kind: codes_of_other_method(kind, of_full_sample) for kind in (False, True)}
    for row in rows:
        of_other_method = dropped[row["method"] == "linearised"]
        row["flags"] = [code for code in row["flags"] if code not in of_other_method]


def _messages(survey: LoadedSurvey, settings: Variance) -> Mapping[str, str]:
    """Return each flag's message, in the words that suit the design."""
    messages = MESSAGES | messages_that_suit(survey.design, settings)
    if settings.linearises:
        messages |= MESSAGES_WITHOUT_REPLICATES
    if any(request.tests for request in survey.design.estimates):
        for code, sentence in SENTENCES_ON_TESTS.items():
            messages[code] = f"{messages[code]}. {sentence}"
    return messages


def _details(inferences: list[Inference]) -> dict[str, str]:
    """Return what the messages of some codes must name."""
    details: dict[str, list[str]] = {}
    for inference in inferences:
        for code, texts in inference.details.items():
            details.setdefault(code, []).extend(texts)
    joined = {code: "; ".join(texts) for code, texts in details.items()}
    reasons = [reason for each in inferences for _, reason in each.linearised.obstacles]
    return joined | {"not_linearised": reasons_in_brief(reasons)}


def _warn_of_flags(
    rows: list[Row], details: Mapping[str, str], messages: Mapping[str, str], notes: Notes
) -> None:
    # One variable's thin imputation classes tell nothing of the small domains of another.
    already_told = {
        note.code for note in notes if note.all_rows or note.code != "thin_linearisation"
    }
    rows_with_code: dict[str, list[Row]] = {}
    for row in rows:
        for code in row["flags"]:
            rows_with_code.setdefault(code, []).append(row)
    for code, message in messages.items():
        flagged = rows_with_code.get(code)
        if code in already_told or not flagged:
            continue
        names = [name_row(row) for row in flagged[:_ROWS_NAMED]]
        if len(flagged) > _ROWS_NAMED:
            names.append("…")
        text = message.format(details.get(code, ""))
        notes.add(code, f"{text}. {counted(len(flagged), 'row')}: {'; '.join(names)}.")
