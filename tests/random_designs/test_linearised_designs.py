"""In random designs that reach every step, z equals central differences through the pipeline.

For a longer run:

    SURVBOOT_DESIGNS=1000 SURVBOOT_FIRST_DESIGN=101 pytest tests/random_designs -k differences

`python -m random_designs NUMBER FOLDER --linearised`, in `tests`, writes a design that fails.
"""

import os
import traceback
import warnings
from collections import Counter

import pytest
from random_designs.differences import hold_z_to_differences
from random_designs.surveys import Survey, linearised_survey_numbered
from support import synthetic

from survboot.chain.chained_waves import ChainedWaves
from survboot.chain.derivation import DERIVING_STEPS
from survboot.chain.prorating import Prorating
from survboot.chain.quantile_groups import QuantileGroupsStep
from survboot.design.sql.slopes import OF_ARITHMETIC
from survboot.estimands.composite import Composite
from survboot.imputation import SINGLE
from survboot.statistics import STATISTICS
from survboot.statistics.combined import Combined
from survboot.variance.adjusted import Adjusted
from survboot.variance.donor_weights import ReweightedDonors
from survboot.variance.implicates import PooledImplicates
from survboot.variance.plain import Plain
from survboot.variance.rederived import Rederived
from survboot.variance.reimputed import Reimputed
from survboot.weighting import STEPS

USUAL = range(1, 101)
FIRST = int(os.environ.get("SURVBOOT_FIRST_DESIGN", USUAL.start))
NUMBERS = range(FIRST, FIRST + int(os.environ.get("SURVBOOT_DESIGNS", len(USUAL))))

# These come from the tables, so a new kind must be compared too, or be named as one that jumps.
EVERY_KIND = {
    *STEPS,
    *SINGLE.values(),
    *DERIVING_STEPS,
    Prorating,
    ChainedWaves,
    *(kind for kind in STATISTICS.values() if kind.smooth and kind is not Combined),
    *Composite.__subclasses__(),
    *(Plain, Adjusted, ReweightedDonors, Reimputed, Rederived, PooledImplicates),
}
WITHOUT_DERIVATIVE = {SINGLE["nearest"], SINGLE["cluster-mean"], QuantileGroupsStep}


@pytest.mark.slow
def test_z_equals_central_differences(tmp_path, capsys):
    counts = Counter()
    failures = []
    for number in NUMBERS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                counts += hold_z_to_differences(linearised_survey_numbered(number), tmp_path)
        except Exception:
            failures.append(f"Design {number}: {traceback.format_exc(limit=-3)}")
    if "SURVBOOT_DESIGNS" in os.environ:
        with capsys.disabled():
            print(
                f"\nDesigns {NUMBERS[0]} to {NUMBERS[-1]}: {counts['compared']} results were "
                f"compared, {counts['at a kink']} were at a kink; {len(failures)} designs failed."
            )
    if failures:
        pytest.fail("\n".join(failures), pytrace=False)
    # Noise in the pipeline would look like kinks everywhere, and leave nothing to compare.
    assert counts["at a kink"] <= counts["compared"] / 50
    if set(USUAL) <= set(NUMBERS):
        assert EVERY_KIND - set(counts) == WITHOUT_DERIVATIVE


def survey_with(expression):
    """The mean `a` is exactly 2, and moves with the weights."""
    frame = synthetic(shape=(4, 2, 4)).with_columns(w=8)
    design = {
        "stages": [{"id": "psu"}],
        "weight": "w",
        "derive": {"v": "1 + 2 * ssu", "a": {"statistic": "mean", "of": "v"}, "d": expression},
        "estimates": [{"statistic": "total", "of": "d"}],
        "variance": {"method": "linearised"},
    }
    return Survey(frame, design, {}, "csv", set())


def test_a_kink_is_told_from_a_smooth_stretch(tmp_path):
    at_the_kink = hold_z_to_differences(survey_with("x * greatest(a, 2)"), tmp_path)
    beside_it = hold_z_to_differences(survey_with("x * greatest(a, 1.9)"), tmp_path)
    assert (at_the_kink["at a kink"], at_the_kink["compared"]) == (1, 0)
    assert (beside_it["at a kink"], beside_it["compared"]) == (0, 1)


def test_a_derivative_that_is_slightly_wrong_is_found(tmp_path, monkeypatch):
    monkeypatch.setitem(OF_ARITHMETIC, "exp", lambda result, *_: [1.00001 * result])
    with pytest.raises(AssertionError, match="times the tolerance"):
        hold_z_to_differences(survey_with("x * exp(a)"), tmp_path)
