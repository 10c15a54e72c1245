"""Read the `frame` files of a design's margins, and put their sums into the design.

A frame needs each column that its margins name. One that the design derives is derived in the frame
too, by the same expression, so that both files have the same cells.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.chain.derivation import kind_of_derivation
from survboot.design.columns import Columns
from survboot.design.frame_sums import PopulationFrame, summed_margin
from survboot.design.margins import points_that_may_group
from survboot.design.matching import NO_MATCH, match_rows
from survboot.design.other_files import about_other_file, columns_without_spelling
from survboot.design.units import unit_codes
from survboot.errors import Problems, SurvbootError, quoted, suggestion
from survboot.files.read import read_table
from survboot.files.table import Table
from survboot.fit.completion import with_derived
from survboot.spec.condition import columns_in
from survboot.spec.derive import Derivation, inputs_of, looks_back, unit_of
from survboot.spec.design import Design
from survboot.spec.input import Input
from survboot.spec.weighting import Calibrate, Frame, Margin, Step

FrameHashes = Mapping[str, Callable[[], str]]  # by file: a function that gives its SHA-256


class _Use(NamedTuple):
    """A margin that has a frame."""

    key: str  # its place in the design
    margin: Margin
    step_where: str | None

    def columns(self) -> list[str]:
        """Return the variables that it reads."""
        in_step = columns_in(self.step_where) if self.step_where else []
        return [*(name for _, name in self.margin.columns()), *in_step]


def with_frames(
    design: Design, folder: Path, sample: Columns | None, unread: Collection[str] = ()
) -> tuple[tuple[Step, ...], FrameHashes]:
    """Return the weighting steps, with each margin's `frame` replaced by the `rows` of its sums.

    The files are relative to `folder`, and each is read once. `sample` holds the data and its
    derived variables, whose spelling the levels take. A study has none. The frames that
    `unread` names stay as they are.
    """
    uses_by_frame: dict[str, list[_Use]] = {}
    for number, step in enumerate(design.weighting, 1):
        if not isinstance(step, Calibrate):
            continue
        for place, margin in enumerate(step.margins, 1):
            if margin.frame_keys and margin.frame_keys.file not in unread:
                use = _Use(_key_of(number, place), margin, step.where)
                uses_by_frame.setdefault(margin.frame_keys.model_dump_json(), []).append(use)

    summed: dict[str, Margin] = {}
    hashes = {}
    problems = Problems()
    for uses in uses_by_frame.values():
        with problems.gathering():
            with _about_frame(uses[0], folder) as keys:
                frame = _read_frame(folder / keys.file, keys, uses, design, sample)
            hashes[keys.file] = frame.columns.table.sha256
            for use in uses:
                with _about_frame(use, folder):
                    summed[use.key] = summed_margin(use.margin, use.step_where, frame)
    problems.stop_if_any()

    steps: list[Step] = []
    for number, step in enumerate(design.weighting, 1):
        if isinstance(step, Calibrate):
            numbered = enumerate(step.margins, 1)
            margins = tuple(summed.get(_key_of(number, place), each) for place, each in numbered)
            step = step.model_copy(update={"margins": margins})
        steps.append(step)
    return tuple(steps), hashes


def _key_of(step_number: int, margin_number: int) -> str:
    return f"weighting[{step_number}].margins[{margin_number}]"


@contextmanager
def _about_frame(use: _Use, folder: Path) -> Iterator[Frame]:
    """Give a frame's keys, and make the refusals of the `with` block name the margin and file."""
    keys = use.margin.frame_keys
    assert keys is not None
    own_keys = f"{use.key}.frame"
    try:
        with about_other_file(f"{own_keys} ({keys.file})", folder / keys.file, own_keys):
            yield keys
    except SurvbootError as error:
        problems = []
        for problem in error.problems:
            if f"{own_keys}." in problem and isinstance(use.margin.frame, str):
                problem += f" To give it keys, write `frame: {{file: {keys.file}, …}}`."
            problems.append(problem)
        raise SurvbootError(*problems) from None


def _read_frame(
    path: Path, keys: Frame, uses: Sequence[_Use], design: Design, sample: Columns | None
) -> PopulationFrame:
    """Read the columns that some margins need, and derive their other variables."""
    needed = list(dict.fromkeys(name for use in uses for name in use.columns()))
    wave = design.waves.column if design.waves else None
    derivations: dict[str, Derivation] = {}

    def choose(in_file: list[str]) -> list[str]:
        _require_variables([*needed, *keys.missing], in_file, design)
        wanted = _with_inputs([*needed, *filter(None, [wave])], in_file, design, derivations)
        if _units_of(uses, derivations):
            of_stages = [name for stage in design.stages for name in (*stage.strata, *stage.id)]
            wanted |= _with_inputs(of_stages, in_file, design, derivations)
        return [name for name in in_file if name in wanted]

    table = read_table(path, _reading_keys(keys, design), choose)
    if sample is not None:
        _take_orders_of_levels(table, sample.table)
    if design.input.decimal == ",":
        _refuse_points_that_may_group(table)
    if wave not in (*table.frame.columns, *derivations):
        wave = None  # The one population serves in every wave.
    columns = _with_derivations(table, wave, derivations, design)

    in_use = np.ones(columns.size, bool)
    spellings = {}
    if sample is not None:
        for per in _units_of(uses, derivations):
            _require_columns_of_unit(per, columns, sample, design)
        crossed = {wave, *(name for use in uses for name in use.margin.by)}
        spellings = {name: _spellings(name, columns, sample) for name in crossed if name}
        if wave:
            in_use = _in_sampled_waves(wave, columns, sample, spellings[wave])
    return PopulationFrame(keys.file, columns, design.stages, in_use, spellings)


def _reading_keys(keys: Frame, design: Design) -> Input:
    """Return how to read a frame. A column keeps the missing-value codes that it has in the data.

    A file that is also joined to the data is read as it is there, but for the frame's own keys.
    """
    reading: dict[str, object] = {}
    missing = dict(design.input.missing)
    for join in design.input.join:
        missing |= join.missing
        if Path(join.file) == Path(keys.file):
            reading = {name: getattr(join, name) for name in Input.model_fields}
    reading |= keys.model_dump(exclude={"file"}, exclude_none=True)
    return Input.model_validate(reading | {"missing": missing | keys.missing})


# The variables that the design derives.


def _derivable(design: Design, in_file: Collection[str]) -> set[str]:
    """Return the design's derived variables that can be made from a frame's columns."""
    derivable: set[str] = set()
    while True:
        available = {*in_file, *derivable}
        further = {
            name
            for name, given in design.derive.items()
            if name not in derivable
            and not (kind_of_derivation(given).uses_weights or looks_back(given))
            and available.issuperset(inputs_of(given))
        }
        if not further:
            return derivable
        derivable |= further


def _require_variables(names: Sequence[str], in_file: list[str], design: Design) -> None:
    """Refuse the variables that a frame neither holds nor can derive."""
    available = {*in_file, *_derivable(design, in_file)}
    problems = Problems()
    for name in names:
        if name in available:
            continue
        if name not in design.derive:
            problems.add(
                f"the file has no column `{name}`. Add it, under the name that it has in the data. "
                f"{suggestion(name, in_file)}"
            )
            continue
        absent = [each for each in inputs_of(design.derive[name]) if each not in available]
        reason = f"it lacks {quoted(absent)}" if absent else "that needs the sample"
        problems.add(
            f"the file has no column `{name}`, and cannot derive it as the data does, since "
            f"{reason}. Add `{name}` to the file{', or what it lacks' if absent else ''}."
        )
    problems.stop_if_any()


def _with_inputs(
    names: Sequence[str], in_file: list[str], design: Design, derivations: dict[str, Derivation]
) -> set[str]:
    """Return some variables and all their inputs, and enter in `derivations` those to derive."""
    derivable = _derivable(design, in_file)
    behind = list(names)
    for name in behind:  # The list grows by each derived variable's inputs.
        if name in derivable:
            derivations[name] = design.derive[name]
            behind += [each for each in inputs_of(design.derive[name]) if each not in behind]
    return set(behind)


def _with_derivations(
    table: Table, wave: str | None, derivations: dict[str, Derivation], design: Design
) -> Columns:
    """Derive some variables in a frame. Where it has such a column too, the two must agree."""
    as_read = Columns(table)
    in_both = [name for name in derivations if name in as_read]
    own = {name: as_read.codes(name).text() for name in in_both}
    own_numbers = {name: as_read.numbers(name, name) for name in own if as_read.is_numeric(name)}
    table.keep([name for name in table.frame.columns if name not in in_both])
    only_derives = Design.model_construct(derive=derivations, stages=design.stages)
    columns = with_derived(only_derives, Columns(table, wave))

    for name in in_both:
        if name in own_numbers and columns.is_numeric(name):
            differs = ~np.isclose(own_numbers[name], columns.numbers(name, name), equal_nan=True)
        else:
            differs = own[name].ne_missing(columns.codes(name).text()).to_numpy()
        if differs.any():
            raise SurvbootError(
                f"its column `{name}` differs from what `derive.{name}` gives, in "
                f"{columns.describe(differs)}. Give the derived variable another name, and it is "
                "derived in both files."
            )
    return columns


# Making the frame mean what the sample does.


def _take_orders_of_levels(table: Table, data: Table) -> None:
    """Give a column of text the order that the data's has, so that a `<` means the same in both."""
    for name, kind in data.frame.schema.items():
        if isinstance(kind, pl.Enum) and table.frame.schema.get(name) == pl.String:
            column = table.frame.get_column(name)
            ordered = column.cast(kind, strict=False)
            if ordered.null_count() == column.null_count():
                table.frame = table.frame.with_columns(ordered)


def _refuse_points_that_may_group(table: Table) -> None:
    """Refuse a number such as 4.421, which under the data's decimal comma is 1,000 times that."""
    for name in table.frame.columns:
        cells = points_that_may_group(table, name)
        if cells:
            raise SurvbootError(
                f"`{name}` has {quoted(cells)}, whose point would be a thousands separator in the "
                "data. Name this file's decimal mark in `input.decimal`."
            )


def _units_of(uses: Sequence[_Use], derivations: dict[str, Derivation]) -> list[tuple[str, ...]]:
    """Return the columns of each unit that the margins count, or that a derived variable sums."""
    units = [(use.margin.per,) for use in uses if use.margin.per]
    return [*units, *filter(None, map(unit_of, derivations.values()))]


def _require_columns_of_unit(
    per: tuple[str, ...], frame: Columns, sample: Columns, design: Design
) -> None:
    """Refuse a stage's `id` that is unique only together with columns which the frame lacks."""
    if not any(stage.id and stage.id[-1] in per for stage in design.stages):
        return
    absent = []
    in_frame = []
    for stage in design.stages:
        absent += [name for name in (*stage.strata, *stage.id) if name not in frame]
        strata = tuple(name for name in stage.strata if name in frame)
        ids = tuple(name for name in stage.id if name in frame)
        in_frame.append(stage.model_copy(update={"strata": strata, "id": ids}))
        if stage.id and stage.id[-1] in per:
            break
    rows = np.arange(sample.size)
    try:
        _, units = unit_codes(per, "per", design.stages, sample, rows)
        _, told_apart = unit_codes(per, "per", in_frame, sample, rows)
    except SurvbootError:
        return  # The fault is the data's, and the check of its stages reports it.
    if told_apart < units:
        raise SurvbootError(
            f"in the data, {quoted(per)} tells units apart only together with {quoted(absent)}, "
            "which this file lacks. Add that to the file."
        )


def _spellings(name: str, frame: Columns, sample: Columns) -> dict[str, str]:
    """Return the sample's label for each of the frame's levels that matches one, as IDs match."""
    if name not in sample:
        return {}  # It waits for an imputation.
    is_typed = _lacks_spelling(name, frame) or _lacks_spelling(name, sample)
    theirs = frame.codes_by_label(name).labels()
    ours = sample.codes_by_label(name).labels()
    matches = match_rows(
        [pl.Series(name, theirs, pl.String)],
        [pl.Series(name, ours, pl.String)],
        without_spelling=[name] if is_typed else [],
    )
    pairs = zip(theirs, matches.row_in_other.tolist())
    return {label: ours[match] for label, match in pairs if match != NO_MATCH}


def _lacks_spelling(name: str, columns: Columns) -> bool:
    """Say whether a column is stored as numbers or dates, or is derived, so that 007 may be 7."""
    table = columns.table
    if name not in table.frame:
        return True
    if name in table.joined_spellings:
        return table.joined_spellings[name] is None
    return name in columns_without_spelling(table)


def _in_sampled_waves(
    wave: str, frame: Columns, sample: Columns, spellings: Mapping[str, str]
) -> Array:
    """Return a mask of the frame's rows in the waves that the sample has."""
    coded = frame.complete_codes(wave, "waves.column", None, "Fill it in.")
    is_sampled = np.array([label in spellings for label in coded.labels()])
    if not is_sampled.any():
        raise SurvbootError(
            f"its `{wave}` has {quoted(coded.labels())}, and the data's has "
            f"{quoted(sample.codes_by_label(wave).labels())}. Give both files the same waves. A "
            "frame without that column serves in every wave."
        )
    return is_sampled[coded.codes]
