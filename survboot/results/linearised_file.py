"""The table of `--save-linearised`: the input's rows, the design's columns, and z_1, z_2, ….

The variance of the plain sum of a column z, under the design's stages and with weights of 1, is the
result's v₁. Where the design's columns do not tell the groups of that variance, the table ends with
columns that do.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from survboot import limits
from survboot.arrays import Array
from survboot.arrays.derivatives import Sparse
from survboot.arrays.slopes import Slopes
from survboot.design.needs import stage_columns
from survboot.design.sample import Sample
from survboot.errors import SurvbootError, quoted
from survboot.estimands.tabulation import Tabulation
from survboot.files.cells import for_output
from survboot.files.write import TEXT_FORMATS, Batches, batch_rows
from survboot.loading.survey import LoadedSurvey
from survboot.results.picked_results import is_picked
from survboot.results.rows import Row, name_row, row_identity
from survboot.variance.linearised.values_of_results import implicates_with_variances

_OUR_COLUMNS = r"z_[1-9][0-9]*|variance_(group|unit|fraction)_[1-9][0-9]*"
_IMPLICATE = "implicate"  # It numbers the copies of the rows, where implicates stand side by side.
_LONGEST_LABEL = 40  # All statistical formats hold a column's label of this length.


def check_can_be_saved(survey: LoadedSurvey, only: Sequence[str] | None) -> None:
    """Refuse a table that cannot be made, before any variance is estimated."""
    if not survey.design.stages:
        raise SurvbootError(
            "--save-linearised: supplied replicate weights have no stages, under which the values "
            "would give a variance. Give `stages` in their place, or drop the option."
        )
    names = _design_columns(survey)
    clashing = [name for name in names if re.fullmatch(_OUR_COLUMNS, name)]
    if _stands_side_by_side(survey) and _IMPLICATE in names:
        clashing.append(_IMPLICATE)
    if clashing:
        raise SurvbootError(
            f"--save-linearised: the design has a column {quoted(clashing)}, a name that the "
            "output needs for itself. Rename it, or copy it under `derive` and use the copy."
        )
    if not survey.design.publish.suppress:  # Else it is not yet known how many results remain.
        estimands = [each for tabulation in survey.tabulations for each in tabulation.estimands]
        picked = [estimand for estimand in estimands if is_picked(estimand, only)]
        results = {row_identity(keys) for each in picked for keys in each.row_keys()}
        limits.check_linearised_columns(len(results))


def _design_columns(survey: LoadedSurvey) -> list[str]:
    names = [name for _, name in stage_columns(survey.design)]
    implicates = survey.design.implicates
    if implicates and implicates.column:
        names.insert(0, implicates.column)
    return list(dict.fromkeys(names))


def _stands_side_by_side(survey: LoadedSurvey) -> bool:
    return bool(survey.design.implicates and survey.design.implicates.variables)


class _Spread(NamedTuple):
    """Whose z each row of a sample takes, and what share of it."""

    unit: Array
    share: Array


class _ColumnsOfZ(NamedTuple):
    """Some columns in one implicate, turned so that a stretch of rows is quickly taken."""

    columns: Array
    implicate: int
    spread: _Spread
    own: Sparse  # rows × results
    shared: Sparse  # rows × shared elements
    loadings: Sparse  # shared elements × results
    undefined: Array


class LinearisedColumns:
    """It gathers the z of some result rows, in their sparse form, and gives them as a table."""

    def __init__(self, survey: LoadedSurvey, results: Sequence[Row]) -> None:
        limits.check_linearised_columns(len(results))
        self._survey = survey
        self._results = results
        self._implicates = [
            each.survey for each in implicates_with_variances(survey.tabulations[0])
        ]
        self._gathered: list[_ColumnsOfZ] = []
        self._spreads: dict[tuple[int, int | None], _Spread] = {}

    def add(self, tabulation: Tabulation, columns: Array, z: Sequence[Slopes]) -> None:
        """Take the z of some results in each implicate. `columns` are their places, from 0."""
        undefined = np.any([each.undefined for each in z], axis=0)
        stage = tabulation.survey.stage
        for implicate, its_z in enumerate(z):
            if (implicate, stage) not in self._spreads:
                self._spreads[implicate, stage] = _spread(self._implicates[implicate].sample, stage)
            gathered = _ColumnsOfZ(
                columns=columns,
                implicate=implicate,
                spread=self._spreads[implicate, stage],
                own=its_z.own.T.tocsr(),
                shared=its_z.shared.T.tocsr(),
                loadings=its_z.loadings.T.tocsr(),
                undefined=undefined,
            )
            self._gathered.append(gathered)

    def table(self, kind: str) -> Batches:
        """Return the table, for a file of the format `kind`. A z that does not exist is null."""
        input_row, implicate, sample_row = self._rows_of_table()
        before = self._columns_of_design(kind, input_row, implicate, sample_row)
        after = self._columns_of_groups(implicate, sample_row)
        names = [f"z_{number}" for number in range(1, len(self._results) + 1)]

        def batches() -> Iterator[pl.DataFrame]:
            step = batch_rows(len(schema))
            for start in range(0, len(input_row), step):
                rows = slice(start, start + step)
                values = self._values(implicate[rows], sample_row[rows])
                z = [pl.Series(name, each, nan_to_null=True) for name, each in zip(names, values)]
                yield pl.DataFrame([*(c[rows] for c in before), *z, *(c[rows] for c in after)])

        schema = {column.name: column.dtype for column in before}
        schema |= dict.fromkeys(names, pl.Float64())
        schema |= {column.name: column.dtype for column in after}
        labels = self._survey.table.labels.of(_design_columns(self._survey))
        for name, row in zip(names, self._results):
            labels.variables[name] = name_row(row)[:_LONGEST_LABEL]
        return Batches(batches, pl.Schema(schema), len(input_row), labels)

    def _values(self, implicate: Array, sample_row: Array) -> Array:
        """Return z in some rows of the table (columns × rows), NaN where there is none."""
        z = np.full((len(self._results), len(sample_row)), np.nan)
        for each in self._gathered:
            inside = np.flatnonzero(implicate == each.implicate)
            units = each.spread.unit[sample_row[inside]]
            values = (each.own[units] + each.shared[units] @ each.loadings).toarray()
            values[:, each.undefined] = np.nan
            z[np.ix_(each.columns, inside)] = values.T * each.spread.share[sample_row[inside]]
        return z

    def _rows_of_table(self) -> tuple[Array, Array, Array]:
        """Return each row's place in the input, its implicate, and its place in that one's sample.

        Implicates that stand side by side get a copy of the rows each. In a stacked file, a row
        of no implicate that counts has −1 for both of the latter.
        """
        size = self._survey.table.frame.height
        copies = len(self._implicates) if _stands_side_by_side(self._survey) else 1
        implicate = np.full(copies * size, -1)
        sample_row = np.full(copies * size, -1)
        for number, survey in enumerate(self._implicates):
            in_sample = np.arange(survey.sample.size)
            source = survey.full_sample.answers.source
            rows = (number % copies) * size + (in_sample if source is None else source)
            implicate[rows] = number
            sample_row[rows] = in_sample
        return np.tile(np.arange(size), copies), implicate, sample_row

    def _columns_of_design(
        self, kind: str, input_row: Array, implicate: Array, sample_row: Array
    ) -> list[pl.Series]:
        table = self._survey.table
        columns = []
        if _stands_side_by_side(self._survey):
            columns.append(pl.Series(_IMPLICATE, implicate + 1))
        labelling = {
            name for stage in self._survey.design.stages for name in (*stage.strata, *stage.id)
        }
        for name in _design_columns(self._survey):
            if name not in table.frame:
                derived = [each.full_sample.answers.added(name) for each in self._implicates]
                columns.append(_gather(derived, implicate, sample_row).alias(name))
            elif name in labelling and name in table.original_text:
                # The IDs 7.5 and 7.50 are two.
                columns.append(table.as_written(name).gather(input_row))
            else:
                columns.append(for_output(table, name, kind not in TEXT_FORMATS).gather(input_row))
        return columns

    def _columns_of_groups(self, implicate: Array, sample_row: Array) -> list[pl.Series]:
        """Return each stage's groups, units and fractions in the variance, if those are needed."""
        depth = self._survey.design.depth
        samples = [each.sample for each in self._implicates]
        if not any(_has_groups_of_its_own(sample, depth) for sample in samples):
            return []
        columns = []
        for place in range(depth):
            stages = [sample.stages[place] for sample in samples]
            by_unit = {
                "group": [stage.group + 1 for stage in stages],
                "unit": [np.arange(stage.units) + 1 for stage in stages],
                "fraction": [stage.unit_fraction() for stage in stages],
            }
            for name, values in by_unit.items():
                by_row = [pl.Series(stage.to_rows(each)) for stage, each in zip(stages, values)]
                column = _gather(by_row, implicate, sample_row)
                columns.append(column.alias(f"variance_{name}_{place + 1}"))
        return columns


def _has_groups_of_its_own(sample: Sample, depth: int) -> bool:
    """Say whether the variance takes other groups or fractions than the design's columns give."""
    if sample.waves and len(sample.waves.labels) > 1:
        return True
    for stage in sample.stages[:depth]:
        has_singletons = (stage.take_all & (stage.inclusion < 1)).any()
        sets_certain_aside = stage.probability is not None and stage.take_all.any()
        if (
            has_singletons
            or stage.uncollapsed is not None
            or (sets_certain_aside and not stage.poisson)
        ):
            return True
    return False


def _gather(by_implicate: list[pl.Series], implicate: Array, sample_row: Array) -> pl.Series:
    """Return a column of the table, from each implicate's values in the order of its sample."""
    stacked = pl.concat([each.to_frame("value") for each in by_implicate], how="vertical_relaxed")
    places = pl.Series(implicate * len(by_implicate[0]) + sample_row)
    return stacked.to_series().gather(places.set(pl.Series(implicate < 0), None))


def _spread(sample: Sample, stage: int | None) -> _Spread:
    """Return how the z of a result over the rows, or over a stage's units, goes to the rows.

    A unit's z is shared equally at each later stage, so that those stages add no variance.
    """
    if stage is None:
        return _Spread(np.arange(sample.size), np.ones(sample.size))
    share = np.ones(sample.stages[stage - 1].units)
    for later in sample.stages[stage:]:
        parent = later.to_units(later.parent)
        share = (share / np.bincount(parent))[parent]
    last = sample.stages[-1]
    if last.unit_rows is not None:
        share = share / last.unit_rows
    return _Spread(sample.stages[stage - 1].unit_of_row, last.to_rows(share))
