"""Changes and averages over waves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from survboot.arrays import Array
from survboot.arrays.derivatives import Derivative, sparse_matrix
from survboot.chain.step import LinearisationPoint
from survboot.design.sample import LinkedWaves
from survboot.errors import SurvbootError
from survboot.estimands.comparisons import compare, comparison_gradients, comparison_kind
from survboot.estimands.composite import Composite, MatchedDomains
from survboot.estimands.estimand import Estimand
from survboot.estimands.row_keys import shown_as


class AcrossWaves(Composite):
    """Each domain's change since an earlier wave, or its average over the latest few waves.

    Attributes:
        base: The estimand within each wave, which is the only part.
        kind: "change" or "average".
        span: The number of waves that a change looks back, or that an average covers.
        places: The domains of `base` (waves, domains) that enter each domain, the latest wave
            first. It holds −1 where the sample lacks one.
    """

    def __init__(self, base: Estimand, kind: str, waves: LinkedWaves | None) -> None:
        self.base = base
        self.kind = kind
        self.span = getattr(base.request, kind)
        self.name = base.name
        self.names = base.names
        self.number = base.number
        self.key = base.key
        self.is_change = kind == "change"
        # An average of shares is a share, and keeps the interval for one. A change is not.
        self.is_share = base.is_share and kind == "average"
        interval = base.request.interval if self.is_share else None
        self.request = base.request.model_copy(update={"interval": interval})

        lags = (0, self.span) if self.is_change else range(self.span)
        waves_needed = lags[-1] + 1
        if waves is None or len(waves.labels) < waves_needed:
            raise SurvbootError(
                f"{self.key}.{kind}: it needs `waves`, and {waves_needed} or more of them. Add "
                "the key, or lower the number."
            )
        labels = base.domains.labels()
        self.places = self._find_earlier_domains(labels, waves, lags)
        # A result bears the labels of its latest wave.
        self.domains = MatchedDomains(
            [labels[place] for place in self.places[0]], [base], self.places
        )
        self._set_parts([base], base.statistic.terms)
        self.statistic.shares = base.statistic.shares and self.is_share

    def _find_earlier_domains(
        self, labels: Sequence[dict[str, str]], waves: LinkedWaves, lags: Sequence[int]
    ) -> Array:
        """Return `places`, for the domains whose wave has enough waves before it."""
        wave_numbers = {label: number for number, label in enumerate(waves.labels)}
        positions = {}
        for position, domain in enumerate(labels):
            wave = wave_numbers[domain[waves.column]]
            levels = tuple(level for name, level in domain.items() if name != waves.column)
            positions[wave, levels] = position
        late_enough = [(wave, levels) for wave, levels in positions if wave >= lags[-1]]
        if not late_enough:
            raise SurvbootError(
                f"{self.key}.{self.kind}: no domain has waves enough before it. Widen the `where`."
            )
        places = []
        for lag in lags:
            places.append([positions.get((wave - lag, levels), -1) for wave, levels in late_enough])
        return np.array(places)

    def _by_wave(self, results: Array) -> Array:
        """Arrange the rows of `base` as (…, waves, domains, terms), NaN where one is lacking."""
        by_domain = results.reshape(*results.shape[:-1], -1, len(self.statistic.terms))
        return np.where(self.places[..., None] < 0, np.nan, by_domain[..., self.places, :])

    def combine(self, results: Sequence[Array]) -> Array:
        """Return the changes or the averages (…, result rows), given the estimates of `base`."""
        by_wave = np.moveaxis(self._by_wave(results[0]), -3, 0)
        if not self.is_change:
            return self.to_rows(by_wave.mean(0))
        later, earlier = by_wave
        return self.to_rows(compare(comparison_kind(self.request), later, earlier))

    def slopes(self, results: Array) -> Array:
        """Return the derivatives (waves, domains, terms) of each result by those of its waves.

        `results` holds the full sample's estimates of `base`.
        """
        by_wave = self._by_wave(results)
        if not self.is_change:
            return np.where(np.isfinite(by_wave), 1 / self.span, np.nan)
        later, earlier = by_wave
        return np.array(comparison_gradients(comparison_kind(self.request), later, earlier))

    def derivatives(self, point: LinearisationPoint) -> list[Derivative]:
        """Return the `slopes`, each in the place of its row and of the row of `base`."""
        slopes = self.slopes(self.base.evaluate(point.block.weights[0], {}))
        terms = len(self.statistic.terms)
        rows = np.arange(self.size).reshape(-1, terms)
        rows_of_base = self.places[..., None] * terms + np.arange(terms)
        # A row that lacks a wave is undefined. Its NaN is put on the latest wave, which it has.
        lacks_wave = self.places[..., None] < 0
        slopes = np.where(lacks_wave, np.nan, slopes)
        rows_of_base = np.where(lacks_wave, rows_of_base[0], rows_of_base)
        matrix = sparse_matrix(slopes, rows, rows_of_base, (self.size, self.base.size))
        return [Derivative(self, {self.base: matrix})]

    def sum_over_waves(self, values: Array) -> Array:
        """Add up a value of each row of `base`, over the waves that enter each row."""
        return np.nansum(self._by_wave(values), axis=0).ravel()

    def rows_resting_on(self, marks: Sequence[Array]) -> Array:
        """Mark the rows that rest on a marked row of `base`, whose marks are `marks[0]`."""
        return (self._by_wave(marks[0]) == 1).any(0).ravel()

    def row_keys(self) -> list[dict[str, Any]]:
        """Return the columns that identify each row, with `change` or `average` filled in."""
        changes = {
            self.kind: self.span,
            "as": shown_as(self.request, compares=self.is_change),
        }
        return [key | changes for key in super().row_keys()]
