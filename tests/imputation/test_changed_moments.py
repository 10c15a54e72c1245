"""The quick route to a refit's moments against the general one, on the same draws."""

import polars as pl
import pytest
from support import THREE_STAGES, column, synthetic

import survboot
from survboot.imputation.changed_moments import ChangedMoments

# Area 3 is so small that some replicates give its respondents no weight.
DATA = synthetic((8, 3, 8)).with_columns(u=pl.col("u").round())
NEGATIVE = {"step": "calibrate", "method": "linear", "totals": {"u": 14000, "x": 300000}}
RAKING = {"step": "calibrate", "method": "raking", "totals": {"sex": {"F": 7000, "M": 7400}}}
RULES = {
    "ratio": {"method": "ratio", "predictors": "y", "classes": "area"},
    "unweighted": {"method": "ratio", "predictors": "y", "fit_weights": "none"},
    "mean": {"method": "mean", "classes": ["sex", "area"], "min_respondents": 8},
    "regression": {"method": "regression", "predictors": ["y", "u"], "classes": "sex"},
    "interaction": {"method": "regression", "predictors": ["y", "u"], "interactions": [["y", "u"]]},
}


@pytest.mark.parametrize("weighting", [[], RAKING, NEGATIVE], ids=["plain", "raked", "negative"])
@pytest.mark.parametrize("rule", RULES)
def test_fixed_products_and_changed_rows_give_the_moments_of_all_rows(rule, weighting, monkeypatch):
    design = {
        "stages": THREE_STAGES,
        "weighting": weighting,
        "impute": {
            "y": {"method": "ratio", "predictors": "x", "classes": "sex"},
            "z": RULES[rule],
        },
        "derive": {"gain": "z - y"},
        "variance": {"replicates": 24},
        "estimates": [{"statistic": "total", "of": "gain", "by": "area"}],
    }
    of_block = ChangedMoments.of_block
    found = []
    monkeypatch.setattr(
        ChangedMoments, "of_block", lambda *a: found.append(of_block(*a)) or found[-1]
    )
    quick = survboot.estimate(DATA, design, jobs=1)
    assert len(found) >= 2 and all(moments is not None for moments in found)

    monkeypatch.setattr(ChangedMoments, "applies", lambda *_: False)
    general = survboot.estimate(DATA, design, jobs=1)
    assert quick.replicates == pytest.approx(general.replicates, rel=1e-9)
    assert column(quick, "se") == pytest.approx(column(general, "se"), rel=1e-9)
    assert quick.warnings == general.warnings
