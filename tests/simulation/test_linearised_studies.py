"""A study's `methods` may linearise."""

import pytest
from support import simulate

from survboot import SurvbootError

STUDY = {
    "population": {
        "levels": [{"name": "h", "units": 2}, {"name": "row", "units": 40}],
        "variables": [{"names": "y"}],
    },
    "sample": {"stages": [{"strata": "h", "size": 20}]},
    "design": {"estimates": {"statistic": "total", "of": "y"}},
    "runs": 5,
}


def test_for_a_total_it_is_the_jackknife_in_every_run():
    methods = {"exact": {"method": "jackknife"}, "taylor": {"method": "linearised"}}
    found = simulate(STUDY | {"methods": methods})
    for key in ("relative_bias", "rrmse", "coverage", "interval_width"):
        assert found["taylor"][0][key] == pytest.approx(found["exact"][0][key], rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"point": "replicate-mean"}, "Remove `point`"), ({"variant": "mod1"}, "variant: reweighted")],
)
def test_what_needs_replicates_is_refused(keys, words):
    with pytest.raises(SurvbootError, match=f"methods.taylor.*{words}"):
        simulate(STUDY | {"methods": {"taylor": {"method": "linearised", **keys}}})
