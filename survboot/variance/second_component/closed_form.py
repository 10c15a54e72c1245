"""v₂ of each result row that is a function of totals, by linearising it in those totals.

The part of an imputed variable comes from `item_nonresponse.py`, and that of a nonresponse
adjustment from `weighting_shares.py`. Both are added. v₂ is NaN where it has no formula. What a
`subsample` step adds is kept apart, in `later_phases.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import sparse_matrix
from survboot.arrays.slopes import Slopes
from survboot.estimands.across_waves import AcrossWaves
from survboot.estimands.estimand import Estimand
from survboot.estimands.tabulation import Tabulation
from survboot.fit.survey import FittedSurvey
from survboot.imputation.draws import MultipleMethod
from survboot.imputation.linear import LinearFit, LinearImputation
from survboot.imputation.method import ImputationMethod
from survboot.statistics.totals import Count, Total
from survboot.variance.second_component.item_nonresponse import ItemNonresponseVariance
from survboot.variance.second_component.weighting_shares import ShareOfSteps, weighting_shares

# With more results × rows than this, it pays to load scipy and to take all results at once.
_MOST_DENSE_VALUES = 3_000_000


def has_formula(estimand: Estimand, survey: FittedSurvey) -> bool:
    """Say whether it is a function of totals in fixed domains, with at most one linear model."""
    if (
        not estimand.statistic.function_of_totals
        or estimand.domains.varies
        or len(estimand.imputed) > 1
    ):
        return False
    if not estimand.imputed:
        return True
    imputed = survey.full_sample.imputed.get(estimand.imputed[0])
    if imputed is None or not imputed.has_one_plain_rule or imputed.decided_by_imputation:
        return False
    (rule,) = imputed.rules
    return rule.method.linear and not rule.predictors.varying


@dataclass(frozen=True, eq=False)
class ItemModel:
    """How the errors of an imputed variable are counted in v₂."""

    inclusion: Array  # by row: Π, or the part of it that is to count
    clustered: bool = False
    # Whether each gap adds the variance that a deterministic method's values lack.
    restores_scatter: bool = False


class ClosedForm:
    """`values` holds v₂ of all result rows, under one model of the errors.

    Without `honours_fractions`, the scheme takes the sample as drawn with replacement, and v₂ is 0.
    The `inseparable` estimands have an estimator whose variance is not v₁ alone.
    """

    def __init__(
        self,
        tabulation: Tabulation,
        honours_fractions: bool,
        clustered: bool,
        inseparable: frozenset[Estimand],
    ) -> None:
        self.tabulation = tabulation
        self.survey = tabulation.survey
        self._inseparable = inseparable
        sample = self.survey.sample
        self.inclusion = sample.inclusion() * honours_fractions
        self.has_first_stage_fractions = honours_fractions and bool(
            sample.stages and sample.stages[0].inclusion.any()
        )
        self.clustered = clustered and self.has_first_stage_fractions
        self._is_zero = not self.clustered and not self.inclusion.any()
        self.shares = weighting_shares(self.survey.weighting, honours_fractions)
        self._units = self.shares.nonresponse
        self._model = ItemModel(self.inclusion, self.clustered)
        self._items: dict[tuple[str, tuple[float, ...], ItemModel], ItemNonresponseVariance] = {}
        self._totals_by_estimand: dict[Estimand, Array] = {}
        self.values = np.concatenate([self._of(estimand) for estimand in tabulation.estimands])

    def is_separate(self, estimand: Estimand) -> bool:
        """Say whether v₂ can be added to the variance that the estimand's estimator gives."""
        return estimand not in self._inseparable

    def lacks(self, estimand: Estimand) -> bool:
        """Say whether an estimand has a part of v₂, or of a later phase, that has no formula."""
        if not self.is_separate(estimand):
            return False
        if self.shares.phases and not self._has_linearised_variable(estimand):
            return True
        if self._is_zero and not self.shares.phases:
            return False
        return bool(np.isnan(self.values[self.tabulation.rows[estimand]]).all())

    def _has_linearised_variable(self, estimand: Estimand) -> bool:
        if not estimand.statistic.function_of_totals or estimand.domains.varies:
            return False
        # The linearised variable would lack the part that comes through a derived estimate.
        return not (estimand.moves_values and self.tabulation.derived_behind(estimand))

    def _of(self, estimand: Estimand) -> Array:
        if not self._units and not estimand.uses_imputation:
            return np.zeros(estimand.size)
        if isinstance(estimand, AcrossWaves):
            is_defined = has_formula(estimand.base, self.survey) and not self._units
        else:
            is_defined = has_formula(estimand, self.survey)
        if not is_defined or not self.is_separate(estimand):
            return np.full(estimand.size, np.nan)
        if self._is_zero:
            return np.zeros(estimand.size)
        if isinstance(estimand, AcrossWaves):
            return self._across_waves(estimand)
        if not estimand.imputed:
            return self.of_units(estimand)
        return self.of_item(estimand, self._model) + self.of_units(estimand)

    # The linearisation of a statistic in its totals.

    def _totals(self, estimand: Estimand) -> Array:
        """Return the statistic's totals (domains × columns), averaged over completed samples."""
        if estimand not in self._totals_by_estimand:
            weights = estimand.cells.pick(self.survey.full_sample.weights)
            totals = _statistic(estimand).totals(estimand.cells, weights, estimand.values)
            by_sample = totals.reshape(-1, *totals.shape[-2:])
            self._totals_by_estimand[estimand] = by_sample.mean(axis=0)
        return self._totals_by_estimand[estimand]

    def _estimates(self, estimand: Estimand) -> Array:
        return _statistic(estimand).combine(self._totals(estimand))

    def _slopes(self, estimand: Estimand) -> tuple[Array, Array]:
        """Return the derivatives (domains × terms) by a term's total, and by the denominator."""
        return _statistic(estimand).slopes(self._totals(estimand))

    def comparison_slopes(self, estimand: Estimand) -> tuple[Array, Array]:
        """Return the derivatives (pairs × terms) of each comparison by its domain and baseline."""
        return estimand.gradients(self._estimates(estimand))

    # Item nonresponse.

    def item(
        self, estimand: Estimand, model: ItemModel | None = None
    ) -> tuple[ItemNonresponseVariance, Array]:
        """Return its imputed variable's model of errors, and each domain's slope in its total."""
        model = model or self._model
        name = estimand.imputed[0]
        statistic = estimand.statistic
        slopes = self._slopes(estimand)[estimand.names.index(name)][:, 0]
        levels: tuple[float, ...] = ()
        if isinstance(statistic, Count) and statistic.fractional:
            slopes = slopes / np.ptp(statistic.levels)
        elif isinstance(statistic, Count):
            levels = tuple(statistic.levels)
        if (name, levels, model) not in self._items:
            (method,) = self.survey.full_sample.imputed[name].methods
            fit = _linear_fit(method)
            # The noise of multiple imputations is in v₁ already.
            is_single = not isinstance(method, MultipleMethod)
            gaps_add_variance = is_single and (method.random or model.restores_scatter)
            self._items[name, levels, model] = ItemNonresponseVariance(
                fit.of_levels(levels) if levels else fit, model.inclusion, gaps_add_variance
            )
        return self._items[name, levels, model], slopes

    def of_item(self, estimand: Estimand, model: ItemModel) -> Array:
        """Return the part of v₂ that its imputed variable adds to each of an estimand's rows."""
        item, slopes = self.item(estimand, model)
        domains = estimand.domains
        of_domains = item.by_domain(domains.cells, model.clustered) * slopes[:, None] ** 2
        variances = [for_each_term(of_domains, estimand).ravel()]
        for pair, *pair_slopes in zip(domains.pairs(), *self.comparison_slopes(estimand)):
            variances.append(
                self.of_combination(estimand, pair, pair_slopes, model.clustered, model)
            )
        return np.concatenate(variances)

    def _across_waves(self, estimand: AcrossWaves) -> Array:
        base = estimand.base
        slopes = estimand.slopes(self._estimates(base).ravel())  # (waves, domains, terms)
        variances = []
        for domain, in_waves in enumerate(estimand.places.T.tolist()):
            its_slopes = list(slopes[:, domain])
            variances.append(self.of_combination(base, in_waves, its_slopes, self.clustered))
        return np.concatenate(variances)

    def of_combination(
        self,
        estimand: Estimand,
        domains: Sequence[int],
        slopes: Sequence[Array],
        clustered: bool,
        model: ItemModel | None = None,
    ) -> Array:
        """Return the item's v₂, by term, of a result that combines the estimates of some domains.

        `slopes` holds, for each of those domains, the result's derivatives by its terms.
        """
        item, slope_in_total = self.item(estimand, model)
        slopes_by_term = np.transpose(slopes)
        variances = np.full(len(slopes_by_term), np.nan)
        # Each figure takes a pass over the rows, so terms with the same slopes share one.
        for distinct in set(zip(*slopes)):
            scales = {d: slope * slope_in_total[d] for d, slope in zip(domains, distinct)}
            by_term = item.of_combination(estimand.domains.cells, scales, clustered)
            variances = np.where((slopes_by_term == distinct).all(axis=1), by_term, variances)
        return variances

    # Unit nonresponse.

    def of_units(self, estimand: Estimand) -> Array:
        """Return the part of v₂ that unit nonresponse adds to each of an estimand's rows."""
        return self.of_steps(estimand, self._units)

    def of_steps(self, estimand: Estimand, share: ShareOfSteps) -> Array:
        """Return what some weighting steps add to v₂ of each of an estimand's rows."""
        if not share:
            return np.zeros(estimand.size)
        if not self._has_linearised_variable(estimand):
            return np.full(estimand.size, np.nan)
        linearised = self.linearised_variable(estimand)
        if estimand.size * self.survey.sample.size > _MOST_DENSE_VALUES:
            z = linearised.of_all_results(estimand, *self.comparison_slopes(estimand))
            return np.where(share.spans_waves(z), np.nan, share.of_many(z))
        terms = range(len(estimand.statistic.terms))
        variances = []
        for domain in range(estimand.domains.count):
            variances += [share.of(linearised(domain, term)) for term in terms]
        pairs = zip(estimand.domains.pairs(), *self.comparison_slopes(estimand))
        for (domain, baseline), by_domain, by_baseline in pairs:
            for term in terms:
                values = by_domain[term] * linearised(domain, term)
                values += by_baseline[term] * linearised(baseline, term)
                variances.append(share.of(values))
        return np.array(variances, float)

    def linearised_variable(self, estimand: Estimand) -> "_LinearisedVariable":
        """Return what gives the linearised variable of a function of totals, by domain and term."""
        return _LinearisedVariable(estimand, *self._slopes(estimand))

    def df(self, estimand: Estimand) -> float:
        """Return the degrees of freedom of v₂: the least of its models' respondents less terms."""
        methods: list[ImputationMethod] = []
        for step in self.survey.single_imputations_behind(estimand.varying):
            methods += [method for method in step.methods[:1] if method.needs_respondents]
        chained = self.survey.completion.chained_equations
        if chained is not None:
            equations = chained.equations
            methods += [equations[name].method for name in estimand.imputed if name in equations]
        counts = self._units.residual_df() + self.shares.phases.residual_df()
        for method in methods:
            respondents = int(np.count_nonzero(np.bincount(method.classes.respondents.rows)))
            counts.append(respondents - int(method.coefficients.sum()))
        return max(min(counts, default=0), 0)


class _LinearisedVariable:
    """It gives, for one term in one domain, the variable whose total moves as the estimate does."""

    def __init__(self, estimand: Estimand, by_numerator: Array, by_denominator: Array) -> None:
        self._cells = estimand.cells
        self._size = len(estimand.design_weights)
        first_sample = [values.reshape(-1, len(self._cells))[0] for values in estimand.values]
        self._columns = _statistic(estimand).columns(first_sample)
        self._by_numerator = by_numerator
        self._by_denominator = by_denominator

    def __call__(self, domain: int, term: int) -> Array:
        start = self._cells.starts[domain]
        entries = slice(start, start + self._cells.sizes[domain])
        values = np.zeros(self._size)
        values[self._cells.rows[entries]] = (
            self._by_numerator[domain, term] * self._columns[term][entries]
            + self._by_denominator[domain, term] * self._columns[-1][entries]
        )
        return values

    def of_all_results(self, estimand: Estimand, by_domain: Array, by_baseline: Array) -> Slopes:
        """Return the variables of all the estimand's rows, given its comparisons' slopes."""
        cells = self._cells
        terms = self._by_numerator.shape[1]
        results = np.arange(estimand.size).reshape(-1, terms)
        of_domains, of_pairs = np.split(results, [cells.count])
        values = cells.spread(self._by_denominator.T) * self._columns[-1]
        values += cells.spread(self._by_numerator.T) * np.array(self._columns[:terms])
        shape = (estimand.size, self._size)
        own = sparse_matrix(values, cells.spread(of_domains.T), cells.rows, shape)

        domains = estimand.domains
        square = (estimand.size, estimand.size)
        compared = sparse_matrix(by_domain, of_pairs, of_domains[domains.compared], square)
        compared += sparse_matrix(
            by_baseline, of_pairs, of_domains[domains.baseline_domains], square
        )
        nothing_shared = own[:0]
        return Slopes.of_parts(own + compared @ own, own[:, :0], nothing_shared)


def for_each_term(by_response: Array, estimand: Estimand) -> Array:
    """Return (… × responses) as (… × terms). One response serves both of two levels."""
    return np.broadcast_to(by_response, (len(by_response), len(estimand.statistic.terms)))


def _statistic(estimand: Estimand) -> Total:
    assert isinstance(estimand.statistic, Total)
    return estimand.statistic


def _linear_fit(method: ImputationMethod) -> LinearFit:
    """Return a method's linear model. For `normal` and `pmm` it is that of `regression`."""
    if isinstance(method, LinearImputation):
        return method.fit
    assert isinstance(method, MultipleMethod)
    return LinearFit(method.classes, method.regressors, method.answers[None])
