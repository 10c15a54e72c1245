"""The table of `survboot weights`, made in bounded memory, however many replicates it has."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from survboot.arrays import Array
from survboot.arrays.partition import spans_of
from survboot.arrays.solve import divide
from survboot.chain.moved_by_weights import steps_as_observed, variables_of_weights_alone
from survboot.errors import Notes, quoted
from survboot.files.write import Batches, batch_rows, check_fits
from survboot.fit.survey import FittedSurvey
from survboot.loading.survey import LoadedSurvey
from survboot.parallel.runner import Runner
from survboot.replication.scheme import VarianceFormula
from survboot.results.completed import CompletedFile
from survboot.results.stored_replicates import ReplicateStore, StoredReplicates
from survboot.variance.damping import damped_as_needed
from survboot.variance.degrees_of_freedom import limit_df, whole_sample_df
from survboot.variance.second_component.phase_cautions import warn_of_weights_without_phases

# The part of its largest replicate weight that stands in for a row's final weight of 0.
_TOKEN_SHARE = 1e-12


@dataclass(frozen=True)
class Weights:
    """The table, and what other software must be told about it."""

    table: Batches
    formula: VarianceFormula
    df: float
    completed: pl.DataFrame  # the table without its weights, and before any gap is split


@contextmanager
def replicate_weights(
    survey: LoadedSurvey,
    runner: Runner,
    notes: Notes,
    keep: list[str] | None = None,
    carry: str | None = None,
    kind: str = "parquet",
    folder: Path | None = None,
) -> Iterator[Weights]:
    """Give the completed rows with `final_weight` and `rep_1` … `rep_B`, to be read in the block.

    `kind` is the format that will be written, and `folder` must have room for the whole table.
    Replicates whose weighting failed are left out.
    """
    fitted = survey.fitted
    settings = survey.design.variance
    if settings.linearises:
        notes.add(
            "not_linearised",
            "variance.method: `linearised` has no replicate weights, so these are those of the "
            "`rescaled` bootstrap. The SEs that they give will not equal the linearised ones.",
        )
    if keep and carry:
        keep = [*keep, carry]
    file = CompletedFile(survey, keep, kind, notes)
    file.refuse_clashes(["final_weight"], r"rep_\d+")
    frame = file.frame()
    _warn_of_variables_held_fixed(fitted, frame.columns, carry, notes)
    names = _weight_columns(fitted.scheme(settings, Notes()).count)
    check_fits([*frame.columns, *names], frame.height, kind)
    chunks = spans_of(frame.height, batch_rows(frame.width + len(names)))

    with closing(ReplicateStore(fitted, file, carry, runner, chunks, folder)) as store:
        stored, scheme = damped_as_needed(fitted, [(settings, notes)], store.fill)
        warn_of_weights_without_phases(fitted, scheme, notes)
        table = _WeightsTable(fitted, file, frame, stored, carry, chunks)
        coefficients = scheme.formula.coefficients_of_valid(stored.valid)[stored.valid]
        df = limit_df(fitted, np.array([whole_sample_df(fitted)]), int(stored.valid.sum()))[0]
        formula = replace(scheme.formula, coefficients=coefficients)
        yield Weights(table.batches(), formula, float(df), frame)


def _warn_of_variables_held_fixed(
    fitted: FittedSurvey, written: list[str], carry: str | None, notes: Notes
) -> None:
    """Warn of the file's variables that each replicate's weights would give other values."""
    moved = {
        name for step in steps_as_observed(fitted.full_sample, written) for name in step.outputs
    }
    held = [name for name in written if name in moved and name != carry]
    if held:
        notes.add(
            "derived_held_fixed",
            f"The file holds {quoted(held)} as derived in the full sample, though each replicate's "
            "weights would give other values. So the SEs that other software finds for whatever "
            "rests on them are wrong, and can be several times too small or too large. Use "
            "`survboot estimate` for those, and leave the columns out with `--keep`. For totals "
            "and means of one amount, `--carry` serves too.",
        )


def _weight_columns(replicates: int) -> list[str]:
    return ["final_weight", *(f"rep_{number}" for number in range(1, replicates + 1))]


class _WeightsTable:
    """It joins the completed rows to their stored weights, one chunk of rows at a time."""

    def __init__(
        self,
        fitted: FittedSurvey,
        file: CompletedFile,
        frame: pl.DataFrame,
        stored: StoredReplicates,
        carry: str | None,
        chunks: list[range],
    ) -> None:
        self._file = file
        self._frame = frame
        self._stored = stored
        self._chunks = chunks
        self._names = _weight_columns(int(stored.valid.sum()))
        self._final_weights = file.in_input_order(fitted.full_sample.weights)
        self._carried = carry if stored.carried_values else None
        if self._carried:
            self._values = file.in_input_order(fitted.full_sample.completed[self._carried].values)

    def batches(self) -> Batches:
        rows = self._frame.height
        types: dict[str, pl.DataType] = dict.fromkeys(self._names, pl.Float64())
        if self._carried:
            types = {self._carried: pl.Float64(), **types}
            for chunk in self._chunks:
                rows += int((np.ptp(self._carried_values(chunk), axis=0) > 0).sum())
        return self._file.batches(self._frames, types, rows)

    def _frames(self) -> Iterator[pl.DataFrame]:
        for chunk in self._chunks:
            rows = self._frame.slice(chunk.start, len(chunk))
            final = self._final_weights[chunk.start : chunk.stop]
            replicates = self._only_valid(self._stored.weights.read(chunk))
            if self._carried:
                weights = np.vstack([final, replicates])
                values = self._carried_values(chunk)
                rows, weights = _split_gaps(rows, self._carried, weights, values)
                final = weights[0]
                replicates = weights[1:]
            final_column = pl.Series(self._names[0], _with_token_weights(final, replicates))
            yield rows.hstack([final_column, *_as_columns(self._names[1:], replicates)])

    def _carried_values(self, chunk: range) -> Array:
        """Return the variable in the full sample and then in each replicate: (1 + B) × rows."""
        assert self._stored.carried_values
        in_replicates = self._only_valid(self._stored.carried_values.read(chunk))
        return np.vstack([self._values[chunk.start : chunk.stop], in_replicates])

    def _only_valid(self, by_replicate: Array) -> Array:
        valid = self._stored.valid
        return by_replicate if valid.all() else by_replicate[valid]


def _with_token_weights(final: Array, replicates: Array) -> Array:
    """Give a tiny final weight to each row that has a weight in the replicates alone.

    One half of a split gap may be such a row, and so may a row on a calibration's bound of 0. SAS
    omits a row whose final weight is 0, and so do users, which would spoil every replicate. The
    token changes no estimate in its first ten digits. `replicates` is B × rows.
    """
    is_zero = final == 0
    if not is_zero.any():
        return final
    final = final.copy()
    final[is_zero] = _TOKEN_SHARE * np.abs(replicates[:, is_zero]).max(axis=0)
    return final


def _as_columns(names: list[str], matrix: Array) -> list[pl.Series]:
    """Return slices of one series, which are several times quicker to make than a series each."""
    everything = pl.Series(matrix.ravel())
    length = matrix.shape[1]
    return [everything.slice(i * length, length).alias(name) for i, name in enumerate(names)]


def _split_gaps(
    rows: pl.DataFrame, name: str, weights: Array, values: Array
) -> tuple[pl.DataFrame, Array]:
    """Give each gap one row at its least value and one at its greatest, which share its weights.

    In each column of weights, the upper row's share is (value − least)/(greatest − least). So the
    two rows add up to the weight times that replicate's value. Arrays are (1 + B) × rows.
    """
    least = values.min(axis=0)
    greatest = values.max(axis=0)
    source = np.repeat(np.arange(len(least)), np.where(greatest > least, 2, 1))
    is_upper = np.append(False, source[1:] == source[:-1])
    upper_share = np.nan_to_num(divide(values - least, greatest - least, 0))[:, source]
    column = pl.Series(name, np.where(is_upper, greatest[source], least[source]), nan_to_null=True)
    shared = weights[:, source] * np.where(is_upper, upper_share, 1 - upper_share)
    return rows[source].with_columns(column), shared


def advice(survey: LoadedSurvey, carry: str | None) -> str | None:
    """Return what other software will and will not get from the file, if anything is imputed."""
    data = survey.fitted.full_sample
    sentences = []
    if carry and steps_as_observed(data, [carry]):
        sentences.append(
            f"Rows in which `{carry}` differs between replicates are split in two. The file gives "
            f"the sampling variance for totals, means and ratios of `{carry}`; it is not for "
            "quantiles, models, or domains by that variable."
        )
    elif carry:
        sentences.append(
            f"Gaps in `{carry}` are split in two rows. The file gives the sampling variance with "
            f"imputation for totals, means and ratios of `{carry}`; it is not for quantiles or "
            "models."
        )
    not_naive = {carry, *variables_of_weights_alone(data.chain)}
    naive = [name for name in data.completed if name not in not_naive]
    if naive:
        remedy = "Use `survboot estimate`" if carry else "Use `survboot estimate`, or `--carry`"
        sentences.append(
            f"These weights give the naive variance for {quoted(naive)}, as if the imputed values "
            f"were observed. {remedy}."
        )
    return " ".join(sentences) or None
