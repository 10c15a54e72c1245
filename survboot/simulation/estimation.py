"""What a study asks of survboot's estimators, for its samples and for its whole population.

No other module of this package fits a survey or estimates anything. So a study tests the very code
that `survboot estimate` runs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from survboot.arrays import Array
from survboot.chain.derivation import kind_of_derivation
from survboot.chain.deriving_step import DerivationInput
from survboot.chain.full_sample import FullSample
from survboot.chain.response import ItemResponse
from survboot.chain.step import ChainState
from survboot.design.columns import Columns
from survboot.design.sample import Sample
from survboot.engine.evaluators import full_sample_estimates
from survboot.errors import Notes
from survboot.estimands.tabulation import Tabulation, tabulate
from survboot.fit.completion import with_derived
from survboot.fit.order import ChainOrder
from survboot.inference.infer import Inference, infer
from survboot.loading.design import checked_design
from survboot.loading.levels import tabulate_levels
from survboot.parallel.runner import Runner
from survboot.results.rows import Row
from survboot.spec.derive import Derivation, inputs_of
from survboot.spec.design import Analysis, Design, Variance
from survboot.spec.study import Method


@dataclass(frozen=True)
class PointEstimates:
    """The keys that identify each result row, and one estimate for each of those rows."""

    keys: list[Row]
    values: Array


@dataclass(frozen=True)
class IntervalEstimates:
    """One method's results for a sample.

    Each array has an entry for each of the `keys`, but `replicates` is replicates × keys.
    """

    keys: list[Row]
    estimate: Array
    standard_error: Array
    lower: Array
    upper: Array
    replicates: Array


def design_for_method(design: Design, method: Method) -> Design:
    """Return the design with the method's `variance` keys, and refuse what they do not allow."""
    variance_keys = method.model_dump(include=set(Variance.model_fields))
    return checked_design(design, **variance_keys)


def estimate_points(design: Design, sample: Columns) -> PointEstimates:
    """Estimate from a sample, without replicates. Multiple imputations are averaged."""
    tabulation = _fit(design, sample)
    estimates = full_sample_estimates(tabulation).mean(0)
    return PointEstimates(_row_keys(tabulation), tabulation.as_shown(estimates))


def estimate_intervals(
    design: Design, sample: Columns, settings: Sequence[Variance]
) -> list[IntervalEstimates]:
    """Fit the design to a sample once, and give the results under each of the variance settings."""
    tabulation = _fit(design, sample)
    keys = _row_keys(tabulation)
    # One job is enough, since a study fills the cores with its runs. Warnings are not reported.
    inferences = infer(tabulation, [(given, Notes()) for given in settings], Runner(jobs=1))
    return [_interval_estimates(keys, inference) for inference in inferences]


def _fit(design: Design, sample: Columns) -> Tabulation:
    return tabulate_levels(design, with_derived(design, sample), Notes())[0]


def _row_keys(tabulation: Tabulation) -> list[Row]:
    keys = []
    for estimand in tabulation.estimands:
        keys += estimand.row_keys()
    return keys


def _interval_estimates(keys: list[Row], inference: Inference) -> IntervalEstimates:
    return IntervalEstimates(
        keys=keys,
        estimate=inference.columns["estimate"],
        standard_error=inference.columns["se"],
        lower=inference.columns["ci_lower"],
        upper=inference.columns["ci_upper"],
        replicates=inference.replicates,
    )


def census_values(analysis: Analysis, population: Columns) -> PointEstimates:
    """Return the true values: each estimate from the whole population, with weights of 1."""
    design = Design.model_construct(estimates=analysis.estimates)
    requests = dict(enumerate(analysis.estimates, 1))
    tabulation = tabulate(design, _census(population), population, requests, Notes())
    estimates = full_sample_estimates(tabulation)[0]
    return PointEstimates(_row_keys(tabulation), tabulation.as_shown(estimates))


def _census(population: Columns) -> Sample:
    return Sample((), np.ones(population.size))


def complete_population(analysis: Analysis, population: Columns) -> Columns:
    """Return the population as the analysis would see it if everyone responded.

    It has the analysis's derived variables, and the value of `otherwise` in the rows that are not
    asked a question. Nothing is imputed.
    """
    complete = population.copy()
    census = _census(complete)
    has_weight = np.ones(complete.size, bool)
    full_sample = FullSample(complete, complete, census, (), has_weight, census.weights)
    design = Design.model_construct(impute=analysis.impute, derive=analysis.derive)
    for kind, name in ChainOrder(design).entries():
        if kind == "derive":
            _add_derived_variable(full_sample, name, analysis.derive[name])
        elif kind == "impute" and analysis.impute[name].otherwise is not None:
            _fill_rows_not_asked(full_sample, name, analysis)
    return complete


def _add_derived_variable(census: FullSample, name: str, derivation: Derivation) -> None:
    """Add a derived variable to the census's columns. One that uses weights has weights of 1."""
    population = census.columns
    # An input such as a response flag exists only in samples, and so does what is derived from it.
    if not all(source in population for source in inputs_of(derivation)):
        return
    entry = DerivationInput(name, derivation, (), population, {}, census)
    step = kind_of_derivation(derivation)(entry)
    column = step.fixed_column()
    if column is None:
        column = step.in_full_sample(ChainState(census.as_block())).series()
    population.add(name, column)


def _fill_rows_not_asked(full_sample: FullSample, name: str, analysis: Analysis) -> None:
    """Give the rows that are not asked the value of `otherwise`, for one entry under `impute`."""
    without_nonresponse = {"response": None, "existing": "replace", "classes": (), "per": ()}
    item = ItemResponse(
        name, analysis.impute[name].model_copy(update=without_nonresponse), full_sample
    )
    for variable_name, variable in item.observed.items():
        filled = replace(variable, values=item.before_rules(variable_name, item.status, {}))
        full_sample.columns.add(variable_name, filled.series(as_text=bool(filled.spelling)))


def derivation_faults(derivations: Mapping[str, Derivation]) -> list[str]:
    """Return a message for each reason why these derived variables cannot be put in order."""
    cycle = ChainOrder(Design.model_construct(derive=derivations)).cycle()
    return [cycle] if cycle else []


def with_derivations(derivations: Mapping[str, Derivation], population: Columns) -> Columns:
    """Return a view of the population that also has these derived variables."""
    return complete_population(Analysis.model_construct(derive=derivations), population)
