"""Shares and ranks of a hot-decked variable from its domains' mixtures, and when that applies."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from survboot.arrays import Array
from survboot.arrays.cell_sums import SharedSums
from survboot.arrays.solve import divide
from survboot.engine.fast.donors.crossings import CrossingSearch, time_of_search
from survboot.engine.fast.donors.gini import BinnedGini, time_of_gini
from survboot.engine.fast.donors.mixtures import MixedDomains, Mixtures
from survboot.engine.fast.donors.own_rows import GiniOfOwnRows
from survboot.engine.fast.donors.short_lists import ShortLists, time_of_lists
from survboot.engine.fast.donors.tables import DonorTables, UnitGains
from survboot.engine.fast.refitting import Refitting
from survboot.engine.fast.shared_sort import FromSharedSort
from survboot.engine.fast.window import FromWindow
from survboot.engine.pipeline import CompletedBlock, Evaluator, Pass
from survboot.estimands.estimand import Estimand
from survboot.imputation.gap_sums import GapPairs
from survboot.imputation.refit import FitKey
from survboot.statistics.bands import just_below
from survboot.statistics.inequality import Gini, QuintileShare
from survboot.statistics.moments import PopulationVariance
from survboot.statistics.poverty import MedianOfPoor, PovertyGap, PovertyLine, PovertyRate
from survboot.statistics.quantiles import QUANTILE_MARGIN, DistributionFunction, Quantile

# Up to so many listed donors for each row, times the probabilities, a window is quicker.
_MOST_FOR_WINDOW = 6
_ROUNDING = 1e-13
_BYTES_PER_ENTRY = 24.0


class FromMixtures:
    """What the routes of all statistics share. Each of them gives `_by_domain`."""

    needs_row_weights = True

    def __init__(
        self, estimand: Estimand, fit: FitKey, domains: MixedDomains, threshold: Evaluator | None
    ) -> None:
        """`threshold` computes the medians behind any poverty lines."""
        self.estimand = estimand
        self.fit = fit
        self.domains = domains
        self.threshold = threshold
        entries = len(domains.cells) + len(domains.tables.donors.cells) + len(domains.pairs)
        self.bytes_per_replicate = _BYTES_PER_ENTRY * entries + 32 * estimand.size
        self._prepare()

    def _prepare(self) -> None:
        """Lay out what is the same in all replicates."""

    def _by_domain(self, mixtures: Mixtures, completed: CompletedBlock) -> Array:
        """Return the statistic, as (replicates, domains, terms)."""
        raise NotImplementedError

    def __call__(self, completed: CompletedBlock) -> Array:
        block = completed.block
        refit = completed.refits[self.fit]
        tables = self.domains.tables
        gains = completed.once(tables, partial(UnitGains, tables, block, refit))
        mixtures = Mixtures(self.domains, gains, block, refit)
        return self.estimand.to_rows(self._by_domain(mixtures, completed))


class _MixedQuantiles(FromMixtures):
    """Quantiles, by whichever search is quicker."""

    def _prepare(self) -> None:
        self._shares = np.array(_probabilities(self.estimand)) - QUANTILE_MARGIN
        targets = len(self._shares)
        self._search: CrossingSearch | ShortLists
        if time_of_search(self.domains, targets) < time_of_lists(self.domains, targets):
            self._search = CrossingSearch(self.domains, targets)
        else:
            self._search = ShortLists(self.domains)
        self.bytes_per_replicate += self._search.bytes_per_replicate

    def _by_domain(self, mixtures: Mixtures, completed: CompletedBlock) -> Array:
        return self._quantiles(mixtures, mixtures.total_weight())

    def _quantiles(self, mixtures: Mixtures, total_weight: Array) -> Array:
        positive_weight = np.where(total_weight > 0, total_weight, np.nan)
        return self._search.first_to_reach(mixtures, positive_weight[..., None] * self._shares)


class _MixedQuintileShare(_MixedQuantiles):
    def _prepare(self) -> None:
        super()._prepare()
        self._cuts = self.domains.cuts(np.arange(self.domains.cells.count))

    def _by_domain(self, mixtures: Mixtures, completed: CompletedBlock) -> Array:
        quintiles = self._quantiles(mixtures, mixtures.total_weight())
        bottom = mixtures.amount_up_to(self._cuts, quintiles[..., 0])
        top = mixtures.total_amount() - mixtures.amount_up_to(self._cuts, quintiles[..., 1])
        return divide(top, bottom)[..., None]


class _MixedMedianOfPoor(_MixedQuantiles):
    """The median of the poor is where the weight first reaches half of that below the line."""

    def _prepare(self) -> None:
        super()._prepare()
        self._cuts = self.domains.cuts(_line_of_domain(self.estimand))

    def _by_domain(self, mixtures: Mixtures, completed: CompletedBlock) -> Array:
        statistic = self.estimand.statistic
        assert isinstance(statistic, MedianOfPoor)
        medians = [self.threshold(completed)] if self.threshold else []
        lines = np.atleast_2d(statistic.lines(*medians))
        of_poor = mixtures.weight_up_to(self._cuts, just_below(lines))
        # Gains that cancel leave a trace of rounding, and a domain with no more has no poor.
        of_poor[of_poor < _ROUNDING * np.abs(mixtures.total_weight())] = 0
        median = self._quantiles(mixtures, of_poor)
        if isinstance(statistic, PovertyGap):
            return 1 - divide(median, lines[:, self._cuts.of_domain, None])
        return median


class _MixedPovertyRate(FromMixtures):
    """It adds the poor donors' gain to the rate of the domain's own rows. No gain moves a line."""

    def _prepare(self) -> None:
        self._cuts = self.domains.cuts(_line_of_domain(self.estimand))

    def _by_domain(self, mixtures: Mixtures, completed: CompletedBlock) -> Array:
        estimand = self.estimand
        statistic = estimand.statistic
        assert isinstance(statistic, PovertyRate | PovertyLine)
        medians = [self.threshold(completed)] if self.threshold else []
        of_entries = [each.take(estimand.line_of_entry, axis=-1) for each in medians]
        weights = estimand.cells.pick(completed.block.weights)
        of_rows = statistic.compute(estimand.cells, weights, [*estimand.values, *of_entries])
        if isinstance(statistic, PovertyLine):
            return of_rows
        lines = np.atleast_2d(statistic.lines(*medians))
        gains = mixtures.gains_up_to(self._cuts, just_below(lines))
        return of_rows + divide(gains, estimand.cells.sums(weights))[..., None]


class _MixedDistributionFunction(FromMixtures):
    """Its cuts are the same in all replicates, so their places are found once."""

    def _prepare(self) -> None:
        statistic = self.estimand.statistic
        assert isinstance(statistic, DistributionFunction)
        domains = self.domains
        cuts = statistic.cuts.T
        self._own_places = domains.own.places_up_to(np.arange(domains.cells.count), cuts)
        donors = domains.tables.donors
        ranks = donors.count_up_to(cuts).take(domains.pairs.cells, axis=1)
        self._donors_places = donors.places_below(domains.source_of_pair, ranks)

    def _by_domain(self, mixtures: Mixtures, completed: CompletedBlock) -> Array:
        weight_up_to = []
        for of_own, of_donors in zip(self._own_places, self._donors_places):
            gains = mixtures.mixed(mixtures.tables.running_weight.take(of_donors, axis=1))
            weight_up_to.append(mixtures.running_weight.take(of_own, axis=1) + gains)
        return divide(np.stack(weight_up_to, axis=-1), mixtures.total_weight()[..., None])


class _MixedVariance(FromMixtures):
    """Values are centred in each domain and in each source, so that squares lose no digits."""

    def _prepare(self) -> None:
        domains = self.domains
        cells = domains.cells
        centre_of_domain = cells.sums(self.estimand.values[0]) / cells.sizes
        self._of_rows = self.estimand.values[0] - cells.spread(centre_of_domain)
        donors = domains.tables.donors
        centre_of_source = divide(donors.cells.sums(donors.values), donors.cells.sizes - 1, 0)
        self._of_donors = donors.values - donors.cells.spread(centre_of_source)
        self._shift = (
            centre_of_source[domains.source_of_pair] - centre_of_domain[domains.pairs.cells]
        )

    def _by_domain(self, mixtures: Mixtures, completed: CompletedBlock) -> Array:
        statistic = self.estimand.statistic
        assert isinstance(statistic, PopulationVariance)
        domains = self.domains
        sources = domains.tables.donors.cells
        gains = mixtures.tables.gains
        amounts = sources.dot(gains, self._of_donors).take(domains.source_of_pair, axis=1)
        squares = sources.dot(gains, self._of_donors**2).take(domains.source_of_pair, axis=1)
        squares += 2 * self._shift * amounts

        cells = domains.cells
        weights = cells.pick(completed.block.weights)
        return statistic.from_sums(
            total_weight=cells.sums(weights),
            amount=cells.dot(weights, self._of_rows) + mixtures.mixed(amounts),
            squares=cells.dot(weights, self._of_rows**2) + mixtures.mixed(squares),
        )


class _MixedGini(FromMixtures):
    """The Gini coefficient, by whichever way is quicker."""

    def _prepare(self) -> None:
        self.way: BinnedGini | ShortLists
        if time_of_gini(self.domains) < time_of_lists(self.domains):
            self.way = BinnedGini(self.domains)
        else:
            self.way = ShortLists(self.domains)

    def _by_domain(self, mixtures: Mixtures, completed: CompletedBlock) -> Array:
        return self.way.gini(mixtures)[..., None]


_ROUTES: dict[type, type[FromMixtures]] = {
    Quantile: _MixedQuantiles,
    QuintileShare: _MixedQuintileShare,
    MedianOfPoor: _MixedMedianOfPoor,
    PovertyRate: _MixedPovertyRate,
    PovertyLine: _MixedPovertyRate,
    DistributionFunction: _MixedDistributionFunction,
    PopulationVariance: _MixedVariance,
    Gini: _MixedGini,
}


def from_mixtures(
    estimand: Estimand,
    refitting: Refitting,
    shared: SharedSums,
    evaluator_of: Callable[[Estimand], Evaluator],
) -> Evaluator | None:
    """Return the route of an estimand whose donors are reweighted, or None if it has another.

    It leaves the counts of levels to `FromTotals`, and a few quantiles in a few large domains to
    `FromWindow`. `evaluator_of` gives what computes a threshold.
    """
    routes = [route for kind, route in _ROUTES.items() if isinstance(estimand.statistic, kind)]
    # Any value at all would reach a probability within the margin.
    if not routes or min(_probabilities(estimand)) <= QUANTILE_MARGIN:
        return None
    fit, refitter = refitting.ask_for_fit(estimand.name)
    pairs = GapPairs(refitter.classes, estimand.cells)
    listed = int(refitter.classes.respondents.sizes[pairs.class_of_pair].sum())
    for_window = listed * len(estimand.statistic.probabilities) / len(estimand.design_weights)
    if FromWindow.applies(estimand, refitting) and for_window <= _MOST_FOR_WINDOW:
        return None

    make_tables = partial(DonorTables, refitter, estimand.completed[0])
    tables = shared.once((refitter, DonorTables), make_tables)
    domains = MixedDomains(tables, estimand.cells, pairs)
    threshold = evaluator_of(estimand.threshold) if estimand.threshold else None
    return routes[0](estimand, fit, domains, threshold)


def sharing_own_rows(as_observed: Pass, others: Sequence[Pass]) -> Pass:
    """Return the pass as observed, without the sorts that the other passes make needless.

    Those are the sorts that serve only Gini coefficients whose mixtures sum their own rows anyway.
    """
    own_rows = {
        each.estimand: each.domains.own
        for one in others
        for each in one.evaluators
        if isinstance(each, _MixedGini) and isinstance(each.way, BinnedGini)
    }

    def quickest(evaluator: Evaluator) -> Evaluator:
        if isinstance(evaluator, FromSharedSort) and own_rows.keys() >= set(evaluator.sort.members):
            return GiniOfOwnRows(evaluator.estimand, own_rows[evaluator.estimand])
        return evaluator

    return Pass(as_observed.imputer, [quickest(each) for each in as_observed.evaluators])


def _probabilities(estimand: Estimand) -> tuple[float, ...]:
    """Return the probabilities of the quantiles that it is or rests on. The poor have a median."""
    statistic = estimand.statistic.inner_quantiles() or estimand.statistic
    return tuple(statistic.probabilities) or (0.5,)


def _line_of_domain(estimand: Estimand) -> Array:
    return estimand.line_of_cell if estimand.threshold else np.zeros(1, np.intp)
