"""The quick route to a refit's moments against the general one, on the same draws."""

import numpy as np
import polars as pl
import pytest
from support import THREE_STAGES, column, opened, synthetic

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


def parts_of(data, names):
    """Parts of y with gaps of their own. In area 2 each part is all of y."""
    random = np.random.default_rng(1)
    for name in names:
        share = pl.when(pl.col("area") == 2).then(1).otherwise(random.uniform(0.1, 0.9, len(data)))
        answers = pl.Series(random.random(len(data)) < 0.85)
        data = data.with_columns(pl.when(answers).then(pl.col("y") * share).alias(name))
    return data


BY_AREA = {"method": "ratio", "predictors": "y", "classes": "area"}
PARTS = {
    "a": BY_AREA,
    "b": BY_AREA | {"where": "area > 1 OR u > -1", "otherwise": 0},
    "c": BY_AREA | {"classes": "sex"},
    "d": BY_AREA | {"fit_weights": "none"},
    "e": BY_AREA | {"predictors": "x"},
    "f": BY_AREA,
    "g": BY_AREA | {"classes": ["area", "sex"]},
    "h": BY_AREA | {"classes": "sex"},
}
WITH_PARTS = parts_of(synthetic(), PARTS).with_columns(
    # The parts have answers in some rows where y lacks one.
    [
        pl.when(pl.col("y").is_null() & (pl.col("area") != 2) & (pl.col("person") % 2 == 0))
        .then("x")
        .otherwise(name)
        .alias(name)
        for name in PARTS
    ]
)


def design_of_parts(method_of_y, **more):
    return {
        "stages": THREE_STAGES,
        "weighting": RAKING,
        "impute": {"y": {"method": method_of_y}, **PARTS},
        "derive": {"rest": "y - " + " - ".join(PARTS)},
        "variance": {"replicates": 24},
        "estimates": [{"statistic": "total", "of": "rest", "by": "area"}],
    } | more


def test_only_ratios_to_one_predictor_in_the_same_classes_share_their_sums():
    imputed = opened(WITH_PARTS, design_of_parts("mean")).tabulations[0].survey.full_sample.imputed
    sharing = {}
    for name in PARTS:
        sharing.setdefault(imputed[name].methods[0].quick_moments, []).append(name)
    assert ["".join(names) for names in sharing.values()] == ["abf", "ch", "d", "e", "g"]


@pytest.mark.parametrize("method_of_y", ["mean", "hot-deck"], ids=["one pass", "two passes"])
def test_shared_sums_give_each_ratio_its_own(method_of_y, monkeypatch):
    quick = survboot.estimate(WITH_PARTS, design_of_parts(method_of_y), jobs=1)
    monkeypatch.setattr(ChangedMoments, "applies", lambda *_: False)
    general = survboot.estimate(WITH_PARTS, design_of_parts(method_of_y), jobs=1)
    assert quick.replicates == pytest.approx(general.replicates, rel=1e-9)
    assert column(quick, "se") == pytest.approx(column(general, "se"), rel=1e-9)


def test_a_part_that_is_the_whole_in_its_class_stays_exactly_so():
    """A ratio that was 1 only to rounding would move rows in and out of this count."""
    estimates = [{"statistic": "total", "of": "differs", "where": "area = 2"}]
    derive = {"differs": "CASE WHEN a = y AND f = y THEN 0 ELSE 1 END"}
    found = survboot.estimate(
        WITH_PARTS, design_of_parts("mean", derive=derive, estimates=estimates)
    )
    assert not found.replicates.any()
