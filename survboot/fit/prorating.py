"""Prorate the full sample, and refuse the entries under `prorate` that cannot be met."""

from collections.abc import Iterator

from survboot.chain.full_sample import FullSample
from survboot.errors import Notes
from survboot.fit.order import ChainOrder
from survboot.fit.prorating_order import PlaceOfProrating


def with_prorating(
    data: FullSample, place: PlaceOfProrating, notes: Notes, hold_fixed: bool
) -> FullSample:
    """Return the sample with one entry's parts prorated, and the step in its chain."""
    raise NotImplementedError


def refusals_of_prorating(order: ChainOrder) -> Iterator[str]:
    """Yield all that is wrong with a design's entries under `prorate`, whatever the data."""
    for key in order.proratings:
        yield f"{key}: this version cannot prorate. Remove the entry."
