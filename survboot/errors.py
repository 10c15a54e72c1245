"""Problems, which stop a run, and warnings, which travel with its results."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

WARNING_CODES = (
    "boundary_proportion",
    "change_at_large_fractions",
    "classes_borrowed",
    "comparison_only",
    "damped",
    "damped_ranks",
    "derived_held_fixed",
    "deterministic_imputation",
    "draws_follow_waves",
    "error_cells",
    "failed_replicates",
    "failed_runs",
    "few_first_stage_units",
    "flat_replicates",
    "fractions_ignored",
    "grouped_jackknife",
    "heaped_quantile",
    "high_cv",
    "imputation_noise",
    "imputed_in_weighting",
    "jackknife_quantile",
    "joined_rows_unused",
    "labels_dropped",
    "later_singletons",
    "later_stages_ignored",
    "margins_missed",
    "missing_codes_merged",
    "model_omits",
    "negative_imputed",
    "negative_parts",
    "negative_weights",
    "no_degrees_of_freedom",
    "nonresponse_counts_rows",
    "not_linearised",
    "original_left_out",
    "partial_threshold",
    "parts_exceed_total",
    "per_subsampled",
    "piled_on_bounds",
    "prorated_past_bounds",
    "random_regression_ranks",
    "response_variance_omitted",
    "response_variance_undefined",
    "singletons_adjusted",
    "singular_refit",
    "skewed",
    "small_cells",
    "small_sample",
    "split_by_source_alone",
    "supplied_type",
    "suspect_codes",
    "term_undefined",
    "thin_categories",
    "thin_linearisation",
    "thin_model",
    "undeclared_implicates",
    "undefined_estimate",
    "unequal_fractions",
    "unused_setting",
    "wave_order",
    "weight_mismatch",
    "weights_not_population",
    "yu_zhao_predictors",
    "zero_variance",
)
# These tell of no wrong number, and so do not trip `--strict`.
NOTE_CODES = (
    "draws_follow_waves",
    "grouped_jackknife",
    "negative_parts",
    "not_linearised",
    "original_left_out",
    "skewed",
    "split_by_source_alone",
    "weights_not_population",
)

# An error with this message stops a check that depends on a fault already reported. Users see it
# only if that fault's own message has been lost, so that no error is ever empty.
REPORTED = (
    "A column or a step that this run needs could not be read, and the cause was lost. That is a "
    "fault of survboot, and not of your files: please report it, with the design."
)

_LONGEST_LISTED_ITEM = 120  # characters
_LONGEST_COMPARED_NAME = 200  # characters, since comparing long names is slow
_MOST_OFFERED_NAMES = 15


class SurvbootError(Exception):
    """The call, the design or the data is at fault.

    Attributes:
        problems: One message for each fault.

    Examples:
        >>> import survboot
        >>> try:
        ...     survboot.estimate("no-such-file.csv", "examples/schools.yaml")
        ... except survboot.SurvbootError as error:
        ...     print(error.problems[0].split(" (")[0])
        no-such-file.csv: cannot be read
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class Problems:
    """Gathers the faults of independent checks, so that users see them all at once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        """Record a fault, and let the run go on to its other checks."""
        self.messages.append(message)

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Record the faults of a `SurvbootError` in the `with` block, and go on after the block."""
        try:
            yield
        except SurvbootError as error:
            self.messages.extend(error.problems)

    def stop_if_any(self) -> None:
        """Raise one error that names each recorded fault once, if there are any."""
        if not self.messages:
            return
        unreported = [message for message in self.messages if message != REPORTED]
        if not unreported:
            raise SurvbootError(REPORTED)
        without_repeats = dict.fromkeys(unreported)
        raise SurvbootError(*without_repeats)


@dataclass(frozen=True)
class Note:
    """A warning. It flags the rows that use `variable`, or every row if `all_rows` is set.

    With `across_waves` it flags the changes and averages. With a `level` it flags only the results
    of that level of the survey: 0 for the rows, and else the number of a stage.
    """

    code: str
    message: str
    variable: str | None = None
    all_rows: bool = False
    across_waves: bool = False
    level: int | None = None


class Notes(list[Note]):
    """The warnings of one run, in order and without repeats."""

    def add(
        self, code: str, message: str, variable: str | None = None, all_rows: bool = False
    ) -> None:
        """Add a warning, unless the same one is here already. Its code is in `WARNING_CODES`."""
        assert code in WARNING_CODES, code
        note = Note(code, message, variable, all_rows)
        if note not in self:
            self.append(note)

    def add_new_codes(self, others: Iterable[Note]) -> None:
        """Add the warnings of another wave or implicate, except those whose code is here."""
        known_codes = {note.code for note in self}
        self.extend(note for note in others if note.code not in known_codes)

    @contextmanager
    def of_level(self, stage: int | None) -> Iterator[None]:
        """Tie the warnings of the `with` block to a stage's units, or with None to the rows."""
        start = len(self)
        yield
        self[start:] = [replace(note, level=stage or 0) for note in self[start:]]

    def as_records(self) -> list[dict[str, str]]:
        """Return each warning's code and message, as the results hold them."""
        once_for_all_levels = dict.fromkeys(replace(note, level=None) for note in self)
        return [{"code": note.code, "message": note.message} for note in once_for_all_levels]


def list_first(items: Iterable[object], total: int | None = None, most: int = 5) -> str:
    """List the first `most` items for a message, and count the rest: "3, 8 and 12 more".

    `total` is the number of all items, where `items` holds only the first of them.
    """
    listed = list(items)
    if total is None:
        total = len(listed)
    shown = [shorten(str(item), _LONGEST_LISTED_ITEM) for item in listed[:most]]
    text = ", ".join(shown)
    if total > len(shown):
        text += f" and {total - len(shown):,} more"
    return text


def quoted(names: Iterable[object], most: int = 5) -> str:
    """List the first `most` names for a message, each in backquotes, and count the rest."""
    return list_first((f"`{name}`" for name in names), most=most)


def shorten(text: str, length: int = 60) -> str:
    """Cut text to at most `length` characters, and end it with "…" if it was cut."""
    if len(text) <= length:
        return text
    return text[: length - 1] + "…"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Write a number with its noun: "1 row", "1,200 rows". `plural` is for an irregular noun."""
    if number != 1:
        noun = plural or noun + "s"
    return f"{number:,} {noun}"


def suggestion(name: str, known: Sequence[str]) -> str:
    """Return a sentence that offers the known name nearest to `name`, or else lists them."""
    by_lowercase = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(name.lower()[:_LONGEST_COMPARED_NAME], by_lowercase, n=1)
    if nearest:
        return f"Did you mean `{by_lowercase[nearest[0]]}`?"
    return f"Use one of {quoted(known, _MOST_OFFERED_NAMES)}."


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or tell the user which extra of survboot installs it.

    `purpose` is the subject of the message, such as "Reading xlsx".
    """
    try:
        return import_module(module)
    except ImportError:
        raise SurvbootError(
            f"{purpose} needs the `{extra}` extra. In survboot's source folder, run: "
            f'pip install ".[{extra}]" (it installs survboot[{extra}]).'
        ) from None
