"""From the requests of a design to their estimands."""

from collections.abc import Callable, Mapping

from survboot.chain.full_sample import FullSample
from survboot.errors import REPORTED, Notes, Problems, SurvbootError
from survboot.estimands.across_waves import AcrossWaves
from survboot.estimands.estimand import Estimand
from survboot.estimands.formula import FormulaEstimand
from survboot.estimands.independence import Independence
from survboot.estimands.standardised import Standardised
from survboot.estimands.wald import WaldTests
from survboot.spec.estimate import Estimate
from survboot.spec.formula import names_in
from survboot.statistics.within_waves import estimating_within


def estimands_of(
    requests: Mapping[int, Estimate],
    data: FullSample,
    require: Callable[[list[str]], None],
    notes: Notes,
    problems: Problems,
) -> list[Estimand]:
    """Make the estimands of some requests, in the order of the results.

    `requests` is keyed by the position under `estimates`. A request gives an estimand for each
    of its variables and margins, and then one for the change or the average of each over waves.
    A model's tests come last.

    `require` raises an error for variables that could not be imputed or derived. Errors are
    gathered in `problems`, so that one faulty request does not hide the next.
    """
    estimands: list[Estimand] = []
    named: dict[str, list[Estimand]] = {}
    for number, request in requests.items():
        if data.sample.waves:
            request = estimating_within(request, data.sample.waves.column)
        if request.formula:
            of_request = _of_formula(request, number, named, problems)
        else:
            of_request = _of_statistic(request, number, data, require, notes, problems)
        estimands += of_request
        estimands += _across_waves(request, of_request, data, problems)
        if request.tests:
            with problems.gathering():
                for model in of_request:
                    estimands.append(WaldTests(model.request, model.name, number, data))
        if request.name:
            named[request.name] = of_request
    return estimands


def _of_statistic(
    request: Estimate,
    number: int,
    data: FullSample,
    require: Callable[[list[str]], None],
    notes: Notes,
    problems: Problems,
) -> list[Estimand]:
    wave = data.sample.waves.column if data.sample.waves else None
    estimand_class = _estimand_class(request)
    names = request.of or ("",)  # a count of rows has no variable
    estimands: list[Estimand] = []
    for name in names:
        with problems.gathering():
            require([name, *request.companions, *request.domain_columns()])
            tables = request.with_margins(wave)
            estimands += [estimand_class(table, name, number, data, notes) for table in tables]
    return estimands


def _estimand_class(request: Estimate) -> type[Estimand]:
    if request.statistic == "independence":
        return Independence
    if request.standardise:
        return Standardised
    return Estimand


def _of_formula(
    request: Estimate, number: int, named: Mapping[str, list[Estimand]], problems: Problems
) -> list[Estimand]:
    estimands: list[Estimand] = []
    with problems.gathering():
        if not all(named[name] for name in names_in(str(request.formula))):
            # An estimate that the formula needs has failed, and has given its own message.
            raise SurvbootError(REPORTED)
        estimands.append(FormulaEstimand(request, number, named))
    return estimands


def _across_waves(
    request: Estimate, within_waves: list[Estimand], data: FullSample, problems: Problems
) -> list[Estimand]:
    estimands: list[Estimand] = []
    for kind in ("change", "average"):
        if getattr(request, kind):
            with problems.gathering():
                estimands += [AcrossWaves(base, kind, data.sample.waves) for base in within_waves]
    return estimands
