"""`weights` and `impute`, which give the survey's completed rows."""

from dataclasses import dataclass

import polars as pl

from survboot.api.arguments import (
    Names,
    carried_name,
    check_data,
    design_of,
    list_of_names,
    runner_of,
)
from survboot.files.read import DataSource
from survboot.loading.design import DesignSource
from survboot.loading.survey import load_for_rows
from survboot.results.completed import imputed_table
from survboot.results.notebook import notebook_table
from survboot.results.weights import replicate_weights
from survboot.variance.carry import check_weights_request

_ROWS_IN_NOTEBOOK = 10


@dataclass
class Dataset:
    """The rows that `weights` or `impute` returns, with their warnings.

    Attributes:
        frame: The rows, as a polars frame.
        warnings: The `code` and `message` of each warning.
        coefficients: For weights, what multiplies each replicate's squared deviation in a variance.
        df: For weights, the design's degrees of freedom.

    Examples:
        >>> import survboot
        >>> made = survboot.weights("examples/schools.csv", "examples/schools.yaml", replicates=50)
        >>> made.frame.height, len(made.coefficients), int(made.df)
        (126, 50, 39)
    """

    frame: pl.DataFrame
    warnings: list[dict[str, str]]
    coefficients: list[float] | None = None
    df: float | None = None

    def _repr_html_(self) -> str:
        return notebook_table(self.frame, self.warnings, most_rows=_ROWS_IN_NOTEBOOK)


def weights(
    data: DataSource,
    design: DesignSource,
    *,
    keep: Names | None = None,
    carry: Names | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    variant: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Dataset:
    """Return the completed rows, with `final_weight` and `rep_1` … `rep_B`.

    Args:
        data: The survey, as for `estimate`.
        design: The design, as for `estimate`.
        keep: The column to pass on, or a list of them. By default all.
        carry: The imputed variable whose imputation variance the weights are to carry, alone or in
            a list. They can carry that of one.
        replicates: The number of replicates, in place of the design's.
        seed: The seed of all random draws, in place of the design's.
        variant: How the replicates repeat the imputation, in place of the design's.
        jobs: The number of threads, by default one for each core.
        scheduler: The address of a Dask cluster that is to do the work.

    Returns:
        A `Dataset`, with the `coefficients` and `df` that other software needs.

    Raises:
        SurvbootError: The arguments, the design or the data must change.

    Examples:
        >>> import survboot
        >>> data, design = "examples/schools.csv", "examples/schools.yaml"
        >>> survboot.weights(data, design, keep="school", replicates=2).frame.columns[-3:]
        ['final_weight', 'rep_1', 'rep_2']
    """
    check_data(data)
    kept = list_of_names("keep", keep)
    carried = carried_name(carry)
    runner = runner_of(jobs, scheduler)
    loaded = design_of(design, replicates=replicates, seed=seed, variant=variant)
    check_weights_request(loaded.design, carried)
    survey = load_for_rows(loaded, data, kept)
    with replicate_weights(survey, runner, survey.notes, kept, carried) as made:
        frame = made.table.collect()
    return Dataset(frame, survey.notes.as_records(), made.formula.coefficients.tolist(), made.df)


def impute(
    data: DataSource,
    design: DesignSource,
    *,
    keep: Names | None = None,
    seed: int | None = None,
) -> Dataset:
    """Return the completed rows, with a flag for each imputed variable.

    Args:
        data: The survey, as for `estimate`.
        design: The design, as for `estimate`.
        keep: The column to pass on, or a list of them. By default all.
        seed: The seed of all random draws, in place of the design's.

    Returns:
        A `Dataset`. Multiple imputations are stacked, and numbered in the column `imputation`.

    Raises:
        SurvbootError: The arguments, the design or the data must change.

    Examples:
        >>> import survboot
        >>> completed = survboot.impute("examples/schools.csv", "examples/schools.yaml").frame
        >>> completed["enrolment"].null_count(), completed["enrolment_imputed"].sum()
        (0, 6)
    """
    check_data(data)
    kept = list_of_names("keep", keep)
    survey = load_for_rows(design_of(design, seed=seed), data, kept)
    frame = imputed_table(survey, kept, "parquet", survey.notes).collect()
    return Dataset(frame, survey.notes.as_records())
