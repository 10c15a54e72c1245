"""Whatever `estimate` serves, `explain` splits into parts that add up, and can show and save."""

import os

import numpy as np
import pytest
from explained import explained, parts
from random_designs.folder import write_survey
from random_designs.surveys import linearised_survey_numbered, survey_numbered
from support import opened

import survboot
from survboot.design.closed_form import total_variance
from survboot.report.explanation import explanation_tables
from survboot.report.page import explanation_page

DESIGNS = int(os.environ.get("SURVBOOT_DESIGNS", "20"))


@pytest.mark.slow
@pytest.mark.parametrize("numbered", [survey_numbered, linearised_survey_numbered])
@pytest.mark.parametrize("number", range(DESIGNS))
def test_the_parts_add_up(numbered, number, tmp_path):
    data, design = write_survey(numbered(number), tmp_path)
    try:
        explanation = explained(data, design)
    except survboot.SurvbootError:
        with pytest.raises(survboot.SurvbootError):
            survboot.estimate(data, design, jobs=1)
        return
    assert len(explanation.frame) == len(explanation.parts)
    assert explanation_tables(explanation, 80)
    assert explanation_page(explanation)

    survey = opened(data, design)
    has_phases = any(step.step == "subsample" for step in survey.design.weighting)
    for result in explanation.results:
        row = result.row
        sources = parts(result, "source")
        if row["variance"] is not None:
            assert sum(filter(None, sources.values())) == near(row["variance"], row)
        v1 = result.linearised_variance
        assert (v1 is None) == bool(result.not_split)
        if v1 is None:
            continue
        assert sum(parts(result, "stage").values()) == near(v1, row)
        assert sum(parts(result, "stratum").values()) == near(v1, row)
        if row["method"] == "linearised" and not has_phases:
            imputation = 0 if survey.design.implicates else sources["imputation"]
            if not (survey.design.implicates and survey.design.impute):
                assert sources["sampling"] + imputation == near(v1, row), row
    if not survey.design.implicates and not all(each.not_split for each in explanation.results):
        assert_saved_values_give_v1(survey, explained(data, design, keeps_linearised=True))


def near(variance, row):
    return pytest.approx(variance, rel=1e-7, abs=(1e-9 * row["estimate"]) ** 2 + 1e-24)


def assert_saved_values_give_v1(survey, explanation):
    table = explanation.linearised.table("parquet").collect()
    source = survey.fitted.full_sample.answers.source
    stages = survey.fitted.sample.stages[: survey.design.depth]
    for number, result in enumerate(explanation.results, start=1):
        z = table[f"z_{number}"].to_numpy()
        if result.not_split:
            assert np.isnan(z).all()
        elif not (result.row["stage"] and stages[-1].poisson):
            variance = total_variance(stages, z if source is None else z[source])
            assert variance == near(result.linearised_variance, result.row)
