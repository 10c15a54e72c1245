"""Keep each warning to the rows that it is about, where some are linearised and some are not."""

from dataclasses import replace

from survboot.errors import Notes, list_first
from survboot.results.describe import Description
from survboot.variance.not_linearised import reasons_in_brief

# What a run finds under these codes is about its replicates, and so about no linearised row.
_OF_REPLICATES = (
    "damped",
    "failed_replicates",
    "negative_weights",
    "singular_refit",
    "small_cells",
    "thin_model",
)
_OF_LINEARISATION = ("thin_linearisation",)
_ONLY_THE_BOOTSTRAP = "This concerns only the results that take the bootstrap."

# Under `linearised`, these take the place of the messages that speak of replicates.
MESSAGES_WITHOUT_REPLICATES = {
    "zero_variance": "The SE of 0 may be false: the values are tied or constant, or the domain "
    "lies in one unit",
}


def codes_of_other_method(is_linearised: bool, of_full_sample: Notes) -> set[str]:
    """Return the codes that must not flag a row. What the full sample has, every method has."""
    if not is_linearised:
        return set(_OF_LINEARISATION)
    flagging = (note for note in of_full_sample if note.all_rows or note.variable)
    return set(_OF_REPLICATES).difference(note.code for note in flagging)


def mark_notes_of_replicates(notes: Notes, of_full_sample: Notes) -> None:
    """Say of each warning about the replicates that the linearised rows are free of it."""
    for place, note in enumerate(notes):
        if note.code in _OF_REPLICATES and note not in of_full_sample:
            notes[place] = replace(note, message=f"{note.message} {_ONLY_THE_BOOTSTRAP}")


def without_notes_of_replicates(notes: Notes, of_full_sample: Notes) -> Notes:
    """Return the warnings that concern linearised rows."""
    return Notes(
        note for note in notes if note.code not in _OF_REPLICATES or note in of_full_sample
    )


def reasons_of(requests: list[Description]) -> str:
    """Return, in brief, why some entries of `design.not_linearised` have no derivative."""
    return reasons_in_brief([reason for request in requests for reason in request["reasons"]])


def keys_of(requests: list[Description]) -> str:
    """Name the first of some entries of `design.not_linearised` by their keys."""
    return list_first(f"estimates[{request['request']}]" for request in requests)
