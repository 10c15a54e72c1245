"""The quick draws of donors against the plain search, on the same random numbers."""

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, synthetic

import survboot
from survboot.arrays import streams
from survboot.arrays.donor_table import DonorTable
from survboot.arrays.partition import Partition
from survboot.chain.plain_donation import PlainDonation
from survboot.imputation import respondent_draws
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.respondent_draws import GivenUniforms, RespondentDraws, StreamedUniforms

REPLICATES = 5


def partition_of(cells, count):
    return Partition(np.arange(len(cells)), cells, count)


def searched(respondents, weights, cell, uniforms):
    """Return the donors of one replicate, by the definition."""
    running = np.cumsum(weights / respondents.spread(respondents.sums(weights)))
    first = respondents.starts[cell]
    last = first + respondents.sizes[cell] - 1
    return np.clip(np.searchsorted(running, cell + uniforms), first, last)


def classes_with_weights(seed, gap_count):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 2, 7, 400, 3000], 12)
    respondents = partition_of(np.repeat(np.arange(12), sizes), 12)
    gaps = partition_of(np.sort(rng.integers(12, size=gap_count)), 12)
    shape = (REPLICATES, len(respondents))
    weights = rng.lognormal(0, seed, shape) * (rng.random(shape) < 0.5)
    weights[:, respondents.starts + rng.integers(sizes)] = 1
    return rng, respondents, gaps, weights


def drawn(respondents, gaps, weights, uniforms, fit_weights=None):
    ones = np.ones(len(respondents))
    draws = RespondentDraws(respondents, gaps, ones, ones if fit_weights is None else fit_weights)
    (donors,), is_empty = draws.draw(weights, GivenUniforms(uniforms[None]))
    return donors, is_empty


@pytest.mark.parametrize("gap_count", [20, 3000], ids=["coarse guide", "fine guide"])
@pytest.mark.parametrize("seed", range(6))
def test_a_table_alone_draws_what_the_search_finds(seed, gap_count, monkeypatch):
    monkeypatch.delattr(respondent_draws, "search_donors")
    rng, respondents, gaps, weights = classes_with_weights(seed, gap_count)
    uniforms = rng.random((REPLICATES, gap_count))
    expected = [searched(respondents, w, gaps.cells, u) for w, u in zip(weights, uniforms)]
    assert (drawn(respondents, gaps, weights, uniforms)[0] == expected).all()


@pytest.mark.parametrize("at_once", [45, 7000, 10**6])
@pytest.mark.parametrize("gap_count", [20, 3000], ids=["coarse guide", "fine guide"])
@pytest.mark.parametrize("seed", range(4))
def test_draws_at_the_border_of_two_donors_are_those_of_the_search(
    seed, gap_count, at_once, monkeypatch
):
    monkeypatch.setattr(respondent_draws, "_GAPS_AT_ONCE", at_once)
    rng, respondents, gaps, weights = classes_with_weights(seed, gap_count)
    shape = (REPLICATES, gap_count)
    running = np.cumsum(weights / respondents.spread(respondents.sums(weights)), axis=1)
    some = respondents.starts[gaps.cells] + rng.integers(respondents.sizes[gaps.cells], size=shape)
    borders = np.take_along_axis(running, some, axis=1) - gaps.cells
    distances = rng.choice([-1, 0, 1], shape) * 10 ** rng.uniform(-17, -9, shape)
    uniforms = np.clip(borders + distances, 2.0**-53, 1 - 2.0**-53)
    uniforms[:, ::10] = 2.0**-53
    uniforms[:, 1::10] = 1 - 2.0**-53
    expected = [searched(respondents, w, gaps.cells, u) for w, u in zip(weights, uniforms)]
    assert (drawn(respondents, gaps, weights, uniforms)[0] == expected).all()

    expected = [searched(respondents, weights[0], gaps.cells, u) for u in uniforms]
    assert (drawn(respondents, gaps, None, uniforms, weights[0])[0] == expected).all()


def test_odd_weights_in_one_replicate_leave_the_others_alone():
    rng, respondents, gaps, weights = classes_with_weights(1, 500)
    uniforms = rng.random((REPLICATES, 500))
    largest = respondents.cells == respondents.sizes.argmax()
    given = weights.copy()
    given[0][weights[0] == 0] = -3
    given[1, largest] = -1
    weights[1, largest] = 1
    given[2, 0] = np.nan
    donors, is_empty = drawn(respondents, gaps, given, uniforms)
    for replicate in (0, 1, 3, 4):
        expected = searched(respondents, weights[replicate], gaps.cells, uniforms[replicate])
        assert (donors[replicate] == expected).all()
    assert (respondents.cells[donors[2]] == gaps.cells).all()
    assert np.argwhere(is_empty).tolist() == [[1, respondents.sizes.argmax()]]


@pytest.mark.parametrize("rows_per_respondent", [1, 10])
@pytest.mark.parametrize("negative", ["multiplier", "base"])
def test_a_negative_weight_counts_as_zero_whatever_makes_it_negative(negative, rows_per_respondent):
    rng, respondents, gaps, weights = classes_with_weights(2, 500)
    uniforms = rng.random((REPLICATES, 500))
    signs = rng.choice([-1.0, 1.0], len(respondents))
    signs[respondents.starts] = weights[:, respondents.starts] = 1
    ones = np.ones(len(respondents))
    multiplier = np.tile(weights * (ones if negative == "base" else signs), rows_per_respondent)
    draws = RespondentDraws(respondents, gaps, signs if negative == "base" else ones, ones)
    (donors,), _ = draws.draw(multiplier, GivenUniforms(uniforms[None]))
    weights[:, signs < 0] = 0
    expected = [searched(respondents, w, gaps.cells, u) for w, u in zip(weights, uniforms)]
    assert (donors == expected).all()


def test_uniforms_made_in_place_are_those_of_the_words():
    keys = streams.replicate_keys(1, "y", streams.Purpose.REIMPUTATION, 0, range(40))
    places = np.arange(0, 9000, 3)
    expected = streams.uniform(streams.derive(keys, places))
    assert (streams.uniforms_at(keys, places) == expected).all()


@pytest.mark.parametrize("bits", [1, 31, 45, 52])
def test_leading_bits_from_the_words_are_those_of_the_uniforms(bits):
    keys = streams.replicate_keys(1, "y", streams.Purpose.REIMPUTATION, 0, range(40))
    places = np.arange(0, 9000, 3)
    expected = np.floor(streams.uniform(streams.derive(keys, places)) * 2.0**bits)
    uniforms = StreamedUniforms(keys[None], streams.steps_to(places))
    assert (uniforms.leading_bits(slice(3, 9), slice(5, 2000), bits) == expected[3:9, 5:2000]).all()


@pytest.mark.parametrize("method", ["rescaled", "rao-wu"])
def test_the_quick_hot_deck_gives_what_each_pass_finds_by_search(method, monkeypatch):
    data = synthetic().with_columns(
        home=pl.int_range(pl.len()) // 3, size=pl.col("x").abs() + 1, copy=pl.col("y")
    )
    rent = pl.when(pl.col("home") % 4 > 0).then(pl.col("home") % 17)
    data = data.with_columns(rent=rent, tax=rent * 2 + 1, kind=pl.col("home") % 3)
    design = {
        "stages": THREE_STAGES,
        "weighting": {"step": "calibrate", "totals": {"sex": {"F": 7000, "M": 7400}}},
        "impute": {
            "y": {"method": "hot-deck", "classes": ["area", "sex"]},
            "copy": {"method": "hot-deck", "scale_by": "size"},
            "rent": {"method": "hot-deck", "classes": "kind", "per": "home"},
            "tax": {"method": "hot-deck", "per": "home", "fit_weights": "none"},
        },
        "derive": {"earned": {"sum": "y + copy", "per": "home"}, "left": "earned - rent - tax"},
        "variance": {"method": method, "replicates": 20},
        "estimates": [{"statistic": "mean", "of": ["left", "rent"], "by": "sex"}],
    }
    draw = ImputationClasses.draw_for_passes
    ahead = set()
    monkeypatch.setattr(
        ImputationClasses, "draw_for_passes", lambda *a: ahead.add(a[0].name) or draw(*a)
    )
    applies = PlainDonation.applies
    plain = {}
    monkeypatch.setattr(PlainDonation, "applies", lambda v: plain.setdefault(v.name, applies(v)))
    quick = survboot.estimate(data, design)
    assert plain == {"y": True, "copy": False, "rent": True, "tax": True}
    assert ahead == set(design["impute"])

    monkeypatch.setattr(PlainDonation, "applies", lambda _: False)
    monkeypatch.setattr("survboot.chain.single_imputation.donors_drawn_ahead", lambda *_: None)
    everything = {*design["impute"], *design["derive"]}
    monkeypatch.setattr("survboot.variance.reimputed.variables_read_by", lambda _: everything)
    monkeypatch.setattr(
        DonorTable, "draw", lambda _, gaps, u: (np.zeros(u.shape, np.intp), np.arange(u.size))
    )
    general = survboot.estimate(data, design)
    assert general.rows == quick.rows
    assert general.warnings == quick.warnings
