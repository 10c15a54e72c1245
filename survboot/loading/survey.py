"""Read the data that a design needs, and fit the design to it, finding all faults in one run."""

from collections.abc import Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

from survboot.design.columns import Columns
from survboot.design.implicates import implicates_of, warn_of_undeclared
from survboot.design.margins import with_margins
from survboot.design.needs import needed_columns, require_columns, stage_columns
from survboot.design.suspect_codes import warn_of_suspect_codes
from survboot.errors import Notes, Problems, SurvbootError
from survboot.estimands.tabulation import Tabulation
from survboot.files.read import DataSource
from survboot.files.table import Table
from survboot.fit.completion import with_derived
from survboot.fit.survey import FittedSurvey
from survboot.loading.design import LoadedDesign, checked_design
from survboot.loading.frames import FrameHashes, with_frames
from survboot.loading.joins import JoinRecord, read_with_joins, warn_of_unused_rows
from survboot.loading.levels import tabulate_levels_of_implicates
from survboot.parallel.runner import Progress, no_progress
from survboot.spec.design import Design
from survboot.spec.estimate import Estimate
from survboot.variance.settings import covers_domain_totals, reads_columns_again


class LoadedSurvey(NamedTuple):
    """A design, fitted to its data, with the warnings that arose on the way.

    The first tabulation is that of the rows. Estimates with a `stage` have one of their own.
    """

    design: Design
    table: Table
    tabulations: Sequence[Tabulation]
    notes: Notes
    joins: Sequence[JoinRecord] = ()
    frames: FrameHashes = MappingProxyType({})

    @property
    def fitted(self) -> FittedSurvey:
        """Return the fitted survey of the rows."""
        return self.tabulations[0].survey


def load_for_estimates(
    loaded: LoadedDesign,
    data: DataSource,
    all_columns: bool = False,
    names_units: bool = False,
    progress: Progress = no_progress,
) -> LoadedSurvey:
    """Return the survey with its estimands. Without `all_columns`, it keeps only what it needs.

    With `names_units`, it also needs the columns of the stages.
    """
    keep: list[str] | None = None if all_columns else []
    survey = _load(loaded, loaded.design, data, keep, progress, estimating=True)
    if not all_columns and not reads_columns_again(survey.design):
        _free_columns(survey, names_units)
    return survey


def load_for_rows(
    loaded: LoadedDesign, data: DataSource, keep: list[str] | None, progress: Progress = no_progress
) -> LoadedSurvey:
    """Return the survey for writing its rows, with the columns to `keep` (None: all of them)."""
    if loaded.design.implicates:
        raise SurvbootError(
            "implicates: only estimates can be pooled over them. To write a file, give the "
            "rows of one implicate, and a design without this key."
        )
    design = loaded.design.model_copy(update={"estimates": ()})
    return _load(loaded, design, data, keep, progress, estimating=False)


def _load(
    loaded: LoadedDesign,
    design: Design,
    data: DataSource,
    keep: list[str] | None,
    progress: Progress,
    estimating: bool,
) -> LoadedSurvey:
    problems = Problems()
    notes = Notes()
    with problems.gathering():
        choose = partial(_columns_to_read, design, keep, problems)
        # Columns that are written out again must keep their spelling, so they stay text.
        typed = estimating and keep is not None
        with progress("Reading the data", 0):
            table, joins = read_with_joins(data, design.input, loaded.folder, choose, typed)
        design = design.model_copy(
            update={"weighting": with_margins(design, loaded.folder, design.input)}
        )
        wave = design.waves.column if design.waves else None
        implicates = {
            label: with_derived(design, columns)
            for label, columns in implicates_of(design, Columns(table, wave), notes).items()
        }
        columns = next(iter(implicates.values()))
        weighting, frames = with_frames(design, loaded.folder, columns)
        design = design.model_copy(update={"weighting": weighting})
        if estimating and not design.estimates:
            design = _with_default_estimates(design, columns)
        notes.extend(table.notes)
        tabulations = tabulate_levels_of_implicates(design, implicates, notes)
    problems.stop_if_any()
    warn_of_undeclared(design, columns, notes)
    warn_of_suspect_codes(design, columns, notes)
    warn_of_unused_rows(design, columns, joins, notes)
    return LoadedSurvey(design, columns.table, tabulations, notes, joins, frames)


def _columns_to_read(
    design: Design, keep: list[str] | None, problems: Problems, in_file: list[str]
) -> list[str]:
    needed = needed_columns(design, in_file, problems)
    if keep is None:
        return in_file
    if not keep:
        return needed
    require_columns([("--keep", name) for name in keep], [*in_file, *design.derive])
    wanted = {*needed, *keep}
    return [name for name in in_file if name in wanted]


def _with_default_estimates(design: Design, columns: Columns) -> Design:
    """Ask for the total and mean of each imputed variable, or the proportions of one of text."""
    requests = []
    for name, entry in design.imputed.items():
        where = design.impute[entry].where
        statistics: list[Any] = ["total", "mean"]
        if name in columns and not columns.is_numeric(name):
            statistics = ["proportion"]
        elif where and not covers_domain_totals(design):
            statistics = ["mean"]
        requests += [Estimate(statistic=each, of=(name,), where=where) for each in statistics]
    return checked_design(design.model_copy(update={"estimates": tuple(requests)}))


def _free_columns(survey: LoadedSurvey, names_units: bool) -> None:
    """Free the table's columns, but for those that the variances and the flags still read."""
    design = survey.design
    still_needed = {design.waves.column} if design.waves else set()
    if names_units:
        still_needed.update(name for _, name in stage_columns(design))
    for request in design.estimates:
        still_needed.update(request.of, request.companions)
        still_needed.update(request.domain_columns(), request.line_by)
    data = survey.fitted.full_sample
    if data.rests_on_imputed.keys() - data.completed.keys():
        # Some imputed variable is held fixed, so `imputed_share` derives from the columns again.
        return
    survey.table.keep(still_needed - data.completed.keys())
