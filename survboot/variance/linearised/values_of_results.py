"""The linearised values z of a tabulation's results, whatever method gives their variances."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from survboot.arrays import Array
from survboot.arrays.slopes import Slopes
from survboot.errors import Notes
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.imputation.variants import VARIANTS
from survboot.parallel.runner import Runner
from survboot.spec.design import Variance
from survboot.variance.choice import choose_estimators
from survboot.variance.estimator import VarianceTask
from survboot.variance.linearised.values import Linearisation
from survboot.variance.variances import scaled_to_woodruff, scales_of_heaped_lines


class ValuesOfRows(NamedTuple):
    """Some result rows, by their numbers in the tabulation, and their z in each implicate."""

    rows: Array
    z: list[Slopes]


class ValuesOfResults:
    """It finds z a batch at a time. `obstacles` then says why the other estimands have none.

    `implicates` are those whose sampling variances are averaged. A plain file counts as one.
    """

    def __init__(self, tabulation: Tabulation, runner: Runner) -> None:
        self._tabulation = tabulation
        self.implicates = implicates_with_variances(tabulation)
        self.obstacles: dict[Estimand, str] = {}
        self._runner = runner

    def batches(self) -> Iterator[ValuesOfRows]:
        """Yield the rows of each estimand that has a derivative. A test has none."""
        tabulation = self._tabulation
        each = [_OfImplicate(implicate, self._runner) for implicate in self.implicates]
        places = [place for place, one in enumerate(tabulation.estimands) if not one.is_test]
        # Implicates may cut their batches at different places, so they go estimand by estimand.
        together = [places] if len(each) == 1 else [[place] for place in places]
        for some_places in together:
            for batches in zip(*(implicate.batches(some_places) for implicate in each)):
                yield ValuesOfRows(batches[0].rows, [batch.z[0] for batch in batches])
        for implicate in each:
            for estimand, its_own in zip(tabulation.estimands, implicate.tabulation.estimands):
                if its_own in implicate.obstacles:
                    self.obstacles.setdefault(estimand, implicate.obstacles[its_own])


def implicates_with_variances(tabulation: Tabulation) -> list[Tabulation]:
    """Return a tabulation for each implicate whose sampling variance counts."""
    first = replace(tabulation, other_implicates=())
    given = tabulation.survey.design.implicates
    if given and given.sampling_variance == "first":
        return [first]
    return [first, *tabulation.other_implicates]


def _linearising(settings: Variance) -> Variance:
    """Return the nearest settings under `method: linearised`, which has only two variants."""
    variant = "reweighted" if VARIANTS[settings.variant].refits else "naive"
    return settings.model_copy(update={"method": "linearised", "variant": variant, "rho": None})


class _OfImplicate:
    """The z of one completed sample."""

    def __init__(self, tabulation: Tabulation, runner: Runner) -> None:
        survey = tabulation.survey
        settings = _linearising(survey.design.variance)
        self.tabulation = tabulation
        self.obstacles: dict[Estimand, str] = {}
        self._linearisation = Linearisation(survey)
        task = VarianceTask(tabulation, settings, survey.scheme(settings, Notes()))
        self._estimators = choose_estimators(task)
        # A quantile's z is that of its share, scaled so that its sum has Woodruff's variance.
        self._forms = dict(zip(tabulation.estimands, scaled_to_woodruff(task, runner).estimands))
        self._scales = scales_of_heaped_lines(task, runner)

    def batches(self, places: Sequence[int]) -> Iterator[ValuesOfRows]:
        """Yield the z of some estimands, which are given by their places."""
        wanted = {self.tabulation.estimands[place] for place in places}
        for estimator in self._estimators:
            estimands = [estimand for estimand in estimator.estimands if estimand in wanted]
            forms = {self._forms[estimand]: estimand for estimand in estimands}
            for batch in self._linearisation.batches(estimator, forms):
                rows = self.tabulation.rows_of([forms[form] for form in batch.estimands])
                yield ValuesOfRows(rows, [batch.z().with_results_scaled(self._scales[rows])])
            for form, estimand in forms.items():
                if form in self._linearisation.obstacles:
                    self.obstacles[estimand] = self._linearisation.obstacles[form]
