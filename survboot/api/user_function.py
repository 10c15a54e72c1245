"""`replicate`, which gives the variance of a statistic that the user writes in Python."""

from survboot.api.arguments import (
    Names,
    check_data,
    check_document,
    check_overrides,
    list_of_names,
    runner_of,
    wrong_type,
)
from survboot.estimands.user_function import UserFunction
from survboot.files.read import DataSource
from survboot.loading.design import DesignSource
from survboot.loading.user_function import load_for_function
from survboot.results.estimates import Estimates
from survboot.results.user_function import estimate_function


def replicate(
    data: DataSource,
    design: DesignSource,
    function: UserFunction,
    *,
    keep: Names | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    variant: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Estimates:
    """Estimate a statistic of your own, with the weighting and the imputation repeated around it.

    A replicate in which the function raises an exception or returns NaN has failed, and is left out
    with a warning. In the full sample the exception is passed on.

    Args:
        data: The survey, as for `estimate`.
        design: The design, as for `estimate`. Its own `estimates` are ignored.
        function: It is called as `function(frame, weights)`, in the full sample and in every
            replicate. `frame` is a polars frame of all rows in the input's order, with the gaps
            filled and the derived variables added. `weights` is an array of their final weights,
            some of which may be 0 or negative. Both are the function's own to change. It returns a
            number, or a mapping of names to numbers.
        keep: The columns of the frame, by default all. Naming those that the function reads saves
            imputing the others, and makes `n_imputed` and the warnings go by these alone.
        replicates: The number of replicates, in place of the design's.
        seed: The seed of all random draws, in place of the design's.
        variant: How the replicates repeat the imputation, in place of the design's.
        jobs: The number of threads that may call the function at once. By default only the calling
            thread does.
        scheduler: The address of a Dask cluster, whose workers then call the function.

    Returns:
        `Estimates` with a row for each number, whose `term` is its name.

    Raises:
        SurvbootError: The arguments, the design, the data or what the function returns must change.

    Examples:
        >>> import survboot
        >>> def mean_enrolment(frame, weights):
        ...     return weights @ frame["enrolment"].to_numpy() / weights.sum()
        >>> files = ("examples/schools.csv", "examples/schools.yaml")
        >>> (row,) = survboot.replicate(*files, mean_enrolment, replicates=50).rows
        >>> round(row["estimate"]), row["estimator"]
        (523, 'reimputed')
    """
    check_data(data)
    check_document("design", design)
    if not callable(function):
        remedy = "Write, say, `lambda frame, weights: weights.sum()`."
        raise wrong_type("function", "a function of a frame and its weights", function, remedy)
    overrides = {"replicates": replicates, "seed": seed, "variant": variant}
    check_overrides(overrides)
    # Few functions are written to be called by several threads at once.
    runner = runner_of(1 if jobs is None else jobs, scheduler)
    survey = load_for_function(design, data, function, list_of_names("keep", keep), **overrides)
    return estimate_function(survey, runner)
