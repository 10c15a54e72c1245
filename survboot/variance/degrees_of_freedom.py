"""The degrees of freedom that the design, or a file's replicate weights, give each result row."""

from functools import partial
from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.arrays.partition import Partition
from survboot.design.domains import Domains
from survboot.design.freedom import degrees_of_freedom
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.fit.survey import FittedSurvey


class DesignDf(NamedTuple):
    """Arrays over the result rows."""

    df: Array  # Infinite where only the number of replicates limits it.
    certain: Array  # Whether every row of the domain was sure to be sampled.


def design_df(tabulation: Tabulation, depth: int | None) -> DesignDf:
    """Return the degrees of freedom of each row's domain, if `depth` stages are resampled."""
    # The variables of one table have the same domains.
    of_cells: dict[Partition, DesignDf] = {}
    each = []
    for estimand in tabulation.estimands:
        members = estimand.domains.members()  # The rows of each domain, and of each compared pair.
        by_domain = of_cells.get(members) or _of_domains(
            estimand, members, tabulation.survey, depth
        )
        if not estimand.parts and members is estimand.domains.cells:
            of_cells[members] = by_domain
        each.append(DesignDf(estimand.per_term(by_domain.df), estimand.per_term(by_domain.certain)))
    return DesignDf(
        df=np.concatenate([part.df for part in each]),
        certain=np.concatenate([part.certain for part in each]),
    )


def _of_domains(
    estimand: Estimand, members: Partition, survey: FittedSurvey, depth: int | None
) -> DesignDf:
    stages = survey.sample.stages[:depth]
    df = np.full(members.count, np.inf)
    certain = np.zeros(members.count, bool)
    if stages:
        weights = survey.full_sample.weights
        count_df = partial(
            degrees_of_freedom, stages, weights, members.rows, members.cells, members.count
        )
        df, certain = count_df()
        pairs = _pairs_of_domains_without_df(estimand.domains, df)
        if len(pairs):
            # A mean inside one unit has a false SE of 0, and so has the difference of two such.
            df[pairs] = count_df(allow_for_lone_units=False)[0][pairs]
    elif survey.supplied and not _given_df(survey):
        for place, rows in enumerate(np.split(members.rows, members.starts[1:])):
            df[place] = survey.supplied.degrees_of_freedom(rows)
    return DesignDf(df, certain)


def _pairs_of_domains_without_df(domains: Domains, df: Array) -> Array:
    """Return the places in `df` of the comparisons in which neither domain has any."""
    neither_has_any = (df[domains.compared] == 0) & (df[domains.baseline_domains] == 0)
    return domains.count + np.flatnonzero(neither_has_any)


def whole_sample_df(survey: FittedSurvey) -> float:
    """Return the degrees of freedom of all rows, before the limit that the replicates set."""
    data = survey.full_sample
    rows = np.flatnonzero(data.has_weight)
    if survey.supplied:
        return survey.supplied.degrees_of_freedom(rows)
    stages = survey.sample.stages[: survey.design.variance.stages]
    one_domain = np.zeros(len(rows), np.intp)
    (df,), _ = degrees_of_freedom(stages, data.weights, rows, one_domain, 1)
    return int(df) if df % 1 == 0 else float(df)


def limit_df(survey: FittedSurvey, df: Array, replicates: int) -> Array:
    """Return at most one less than the number of replicates, or the `df` that the design gives."""
    given = _given_df(survey)
    if given:
        return np.full(df.shape, given)
    return np.minimum(df, replicates - 1).astype(float)


def _given_df(survey: FittedSurvey) -> float | None:
    supplied = survey.design.replicate_weights
    return supplied.df if supplied else None
