"""`estimate`, `compare` and `explain`, which give a design's results and their variances."""

from survboot.api.arguments import (
    Names,
    check_data,
    check_flag,
    design_of,
    list_of_names,
    runner_of,
)
from survboot.files.read import DataSource
from survboot.loading.design import DesignSource
from survboot.loading.survey import load_for_estimates
from survboot.results import estimates, explanation
from survboot.results.estimates import Estimates
from survboot.results.explanation import Explanation
from survboot.results.methods_compared import compare_methods


def estimate(
    data: DataSource,
    design: DesignSource,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    variant: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Estimates:
    """Return estimates whose standard errors cover every stage, the weighting and the imputation.

    Args:
        data: The path of the survey file, a pandas frame, a polars frame (also a lazy one), or any
            table that offers an Arrow stream.
        design: The path of the YAML design file, or its keys as a mapping.
        replicates: The number of replicates, in place of the design's.
        seed: The seed of all random draws, in place of the design's.
        variant: How the replicates repeat the imputation, in place of the design's.
        jobs: The number of threads, by default one for each core. It changes no result.
        scheduler: The address of a Dask cluster that is to do the work. It changes no result.

    Returns:
        `Estimates`, with a row for each result. Its warnings are returned, and never printed.

    Raises:
        SurvbootError: The arguments, the design or the data must change.

    Examples:
        >>> import survboot
        >>> found = survboot.estimate("examples/schools.csv", "examples/schools.yaml")
        >>> row = found.rows[2]
        >>> row["statistic"], row["variable"], round(row["estimate"], 1)
        ('mean', 'score_2000', 670.8)
    """
    check_data(data)
    runner = runner_of(jobs, scheduler)
    loaded = design_of(design, replicates=replicates, seed=seed, variant=variant)
    return estimates.estimate(load_for_estimates(loaded, data), runner)


def compare(
    data: DataSource,
    design: DesignSource,
    *,
    methods: bool = False,
    replicates: int | None = None,
    seed: int | None = None,
    variant: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Estimates:
    """Return the estimates under each variant or pooling that the design allows.

    Args:
        data: The survey, as for `estimate`.
        design: The design, as for `estimate`.
        methods: Compare the design's scheme with linearisation instead. A linearised row then has
            `se_ratio`, its SE over the scheme's, and `agreement`.
        replicates: The number of replicates, in place of the design's.
        seed: The seed of all random draws, in place of the design's.
        variant: How the replicates repeat the imputation, in place of the design's.
        jobs: The number of threads, by default one for each core.
        scheduler: The address of a Dask cluster that is to do the work.

    Returns:
        `Estimates`, in which each row's `variant` names the setting that made it.

    Raises:
        SurvbootError: The arguments, the design or the data must change.

    Examples:
        >>> import survboot
        >>> both = survboot.compare("examples/schools.csv", "examples/schools.yaml", methods=True)
        >>> both.frame["variant"].unique(maintain_order=True).to_list()
        ['rescaled', 'linearised']
    """
    check_data(data)
    check_flag("methods", methods)
    runner = runner_of(jobs, scheduler)
    loaded = design_of(design, replicates=replicates, seed=seed, variant=variant)
    survey = load_for_estimates(loaded, data)
    if methods:
        return compare_methods(survey, runner)
    return estimates.compare(survey, runner)


def explain(
    data: DataSource,
    design: DesignSource,
    *,
    only: Names | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    variant: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Explanation:
    """Return each variance in parts: by source, stage, stratum and most influential unit.

    Args:
        data: The survey, as for `estimate`.
        design: The design, as for `estimate`.
        only: The `name` or variable of the requests to explain, or a list of them. By default all.
        replicates: The number of replicates, in place of the design's.
        seed: The seed of all random draws, in place of the design's.
        variant: How the replicates repeat the imputation, in place of the design's.
        jobs: The number of threads, by default one for each core.
        scheduler: The address of a Dask cluster that is to do the work.

    Returns:
        An `Explanation`, with a row for each part. It names first-stage units by their IDs, and so
        is as confidential as those are.

    Raises:
        SurvbootError: The arguments, the design or the data must change.

    Examples:
        >>> import survboot
        >>> why = survboot.explain("examples/schools.csv", "examples/schools.yaml", only="tested")
        >>> [part["label"] for part in why.parts if part["part"] == "stage"]
        ['1', '2']
    """
    check_data(data)
    picked = list_of_names("only", only)
    runner = runner_of(jobs, scheduler)
    loaded = design_of(design, replicates=replicates, seed=seed, variant=variant)
    return explanation.explain(load_for_estimates(loaded, data, names_units=True), runner, picked)
