"""Draws among eligible donors, held to searches through all pairs of recipient and donor."""

import numpy as np
import pytest
from scipy import stats

from survboot.arrays.eligible_donors import NO_POOL, EligibleDonors
from survboot.arrays.eligible_neighbours import EligibleNeighbours
from survboot.arrays.partition import Partition
from survboot.imputation.normal import truncated_normal
from survboot.imputation.pmm import draw_near_donors, draw_near_eligible_donors

DONORS, RECIPIENTS = 90, 40
STEPS = 400
GRID = (np.arange(STEPS) + 0.5) / STEPS


class Case:
    """Three cells, with heaped keys. Some bounds are open, some hold no donor or no weight."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.cells = np.sort(np.append([0, 1, 2], rng.choice(3, DONORS - 3, p=[0.7, 0.25, 0.05])))
        self.cell = rng.integers(0, 3, RECIPIENTS)
        self.keys = rng.integers(0, 30, DONORS).astype(float)
        self.lower = rng.integers(-3, 30, RECIPIENTS).astype(float)
        self.upper = self.lower + rng.choice([0, 1, 4, 15, np.inf], RECIPIENTS)
        self.lower[::7] = -np.inf
        self.weights = rng.uniform(1, 3, DONORS) * rng.choice([-1, 0, 1, 1], DONORS)
        self.spare = rng.uniform(1, 3, DONORS)
        donors = Partition(np.arange(DONORS), self.cells, 3)
        self.eligible = EligibleDonors(donors, self.keys, self.cell, self.lower, self.upper)

    def allowed(self, recipient):
        in_cell = self.cells == self.cell[recipient]
        within = (self.keys >= self.lower[recipient]) & (self.keys <= self.upper[recipient])
        return in_cell & within if (in_cell & within).any() else in_cell

    def weights_of(self, recipient):
        weights = np.maximum(self.weights, 0) * self.allowed(recipient)
        return weights if weights.any() else self.spare * self.allowed(recipient)


def assert_chances(drawn, weights, error=1 / STEPS):
    """A grid of uniforms gives each donor its chance, to within one step."""
    shares = np.bincount(drawn.ravel(), minlength=DONORS) / drawn.size
    assert not shares[weights == 0].any()
    assert shares == pytest.approx(weights / weights.sum(), abs=error)


@pytest.mark.parametrize("seed", range(3))
def test_eligible_donors_are_drawn_in_proportion_to_their_weights(seed):
    case = Case(seed)
    drawn = np.array(
        [case.eligible.draw(case.weights, case.spare, np.full(RECIPIENTS, u)) for u in GRID]
    )
    for recipient in range(RECIPIENTS):
        assert_chances(drawn[:, recipient], case.weights_of(recipient))


@pytest.mark.parametrize("seed", range(3))
def test_a_recipients_pools_hold_each_of_its_donors_once(seed):
    case = Case(seed)
    members, of_recipients = case.eligible.pools
    for recipient, pools in enumerate(of_recipients.T):
        found = members.rows[np.isin(members.cells, pools[pools != NO_POOL])]
        assert sorted(found) == np.flatnonzero(case.allowed(recipient)).tolist()


def test_the_pools_stay_small_where_all_bounds_differ():
    rng, size = np.random.default_rng(0), 4096
    cells = np.zeros(size, int)
    lower = rng.random(size)
    donors = Partition.whole(np.arange(size))
    eligible = EligibleDonors(donors, rng.random(size), cells, lower, lower + rng.random(size))
    members, of_recipients = eligible.pools
    assert len(members) <= 13 * size and len(of_recipients) <= 24


@pytest.mark.parametrize("heaped", [False, True])
@pytest.mark.parametrize("count", [1, 3])
def test_the_nearest_eligible_donors_and_those_tied_with_them(count, heaped):
    case = Case(count)
    places = case.rng.normal(size=(2, DONORS + RECIPIENTS))
    donors, recipients = np.split(np.round(places) if heaped else places, [DONORS], axis=1)
    search = EligibleNeighbours(donors, recipients, case.eligible)
    drawn = np.array(
        [
            search.draw_eligible(count, case.weights, case.spare, np.full(RECIPIENTS, u))
            for u in GRID
        ]
    )
    for recipient in range(RECIPIENTS):
        weights = case.weights_of(recipient)
        distances = np.linalg.norm(donors - recipients[:, [recipient]], axis=0)
        reach = np.sort(distances[weights > 0])[:count][-1]
        assert_chances(drawn[:, recipient], weights * (distances <= reach + 1e-12))


@pytest.mark.parametrize("heaped", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_matching_within_bounds_is_matching_among_the_eligible_alone(seed, heaped):
    case = Case(seed)
    of_donors = case.rng.normal(size=DONORS) * 3
    if heaped:
        of_donors = np.round(of_donors)
    shape = (50, RECIPIENTS)
    predictions = case.rng.normal(size=shape) * 4
    uniforms, in_tie = case.rng.random((2, *shape))
    drawn = draw_near_eligible_donors(
        case.eligible, of_donors, (case.weights, case.spare), predictions, uniforms, in_tie
    )
    by_key = np.argsort(case.keys, kind="stable")
    for recipient in range(RECIPIENTS):
        own = (each[:, recipient] for each in (predictions, uniforms, in_tie))
        alone = draw_near_donors(of_donors[by_key], case.weights_of(recipient)[by_key], *own)
        assert drawn[:, recipient].tolist() == by_key[alone].tolist()


@pytest.mark.parametrize(
    "ends",
    [(-np.inf, np.inf), (-1, 2), (0.5, 0.6), (3, np.inf), (-np.inf, -9), (40, 41), (-300, -299)],
)
def test_the_truncated_normal_has_its_quantiles_far_into_the_tails(ends):
    lowest, highest = (np.array([end], float) for end in ends)
    found = truncated_normal(lowest, highest, GRID)
    assert found == pytest.approx(stats.truncnorm.ppf(GRID, *ends), rel=1e-9, abs=1e-12)


def test_an_interval_without_width_gives_its_one_value():
    ends = np.array([-1e200, -50, 0, 2, 1e200])
    assert truncated_normal(ends, ends, np.full(5, 0.3)).tolist() == ends.tolist()
