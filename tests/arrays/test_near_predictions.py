"""The first look at the donors around a prediction, against the search of all pools."""

import numpy as np
import pytest

from survboot.arrays import eligible_neighbours
from survboot.arrays.eligible_donors import EligibleDonors
from survboot.arrays.eligible_neighbours import NearPredictions
from survboot.arrays.partition import Partition


@pytest.mark.parametrize("decimals", [2, 12], ids=["some ties", "no ties"])
@pytest.mark.parametrize("seed", range(4))
def test_a_first_look_changes_no_donor(seed, decimals, monkeypatch):
    rng = np.random.default_rng(seed)
    sizes = rng.permutation([2, 9, 30, 300, 400])
    donors = Partition(np.arange(sizes.sum()), np.repeat(np.arange(5), sizes), 5)
    predictions = rng.normal(size=len(donors)).round(decimals)
    keys = predictions + rng.normal(size=len(donors))
    lower = rng.normal(-1, 1, 1500)
    eligible = EligibleDonors(
        donors, keys, rng.integers(5, size=1500), lower, lower + rng.exponential(3, 1500)
    )
    weights = rng.random(len(donors)) * (rng.random(len(donors)) < 0.7)
    recipients, _ = next(eligible.weights_for(weights, np.ones(len(donors))))
    shape = (3, len(recipients))
    wanted = rng.normal(0, 1.5, shape).round(decimals)
    arguments = (5, recipients, wanted, rng.random(shape), rng.random(shape))

    look = NearPredictions._look
    looks = []
    monkeypatch.setattr(NearPredictions, "_look", lambda *a: looks.append(look(*a)) or looks[-1])
    quick = NearPredictions(eligible, predictions, weights).draw(*arguments)
    is_sure = np.concatenate([sure for sure, _ in looks])
    assert is_sure.any() and not is_sure.all()

    monkeypatch.setattr(eligible_neighbours, "_LEAST_ELIGIBLE_SHARE", 2)
    assert (NearPredictions(eligible, predictions, weights).draw(*arguments) == quick).all()
