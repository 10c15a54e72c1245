"""`check`, `compare`, `explain` and `simulate` give what their commands write."""

import io
import json
import os
from pathlib import Path

import polars as pl
import pytest
from support import EXAMPLES, SCHOOLS, call

import survboot

DESIGN = EXAMPLES / "schools.yaml"
STUDY = EXAMPLES / "studies" / "apipop.yaml"
RUN = {"replicates": 20, "seed": 3, "jobs": 1}


def assert_as_command(result, *arguments):
    written = call(*arguments, "--format", "json").json()
    assert json.loads(json.dumps(result.to_dict())) == written
    assert result.warnings == written["warnings"]
    if arguments[0] != "check":
        text = call(*arguments, "--format", "csv").out
        assert result.frame.equals(pl.read_csv(io.StringIO(text), schema=result.frame.schema))
        assert text.splitlines()[0].split(",") == result.frame.columns


@pytest.mark.parametrize(
    ("name", "options", "flags"),
    [
        ("check", {"variant": "naive"}, ["--variant", "naive"]),
        ("compare", {}, []),
        ("compare", {"methods": True}, ["--methods"]),
        ("explain", {}, []),
        ("explain", {"only": "enrolment"}, ["--only", "enrolment"]),
        ("explain", {"only": ["tested", "enrolment"]}, ["--only", "tested,enrolment"]),
    ],
)
def test_a_function_gives_the_output_of_its_command(name, options, flags):
    result = getattr(survboot, name)(SCHOOLS, DESIGN, **RUN, **options)
    settings = ["--replicates=20", "--seed=3", "--jobs=1"]
    assert_as_command(result, name, SCHOOLS, "-d", DESIGN, *settings, *flags)


def test_the_frame_of_check_has_each_fact_once():
    facts = survboot.check(SCHOOLS, DESIGN).frame
    assert facts["key"].is_unique().all()
    assert (facts["number"].is_null() != facts["text"].is_null()).all()
    assert facts.filter(key="stages[2].id[1]")["text"].item() == "school"


@pytest.mark.slow
def test_simulate_gives_the_output_of_its_command_and_leaves_no_journal():
    result = survboot.simulate(str(STUDY), runs=2, truth_runs=3, seed=5, jobs=1)
    assert list((Path(os.environ["XDG_CACHE_HOME"]) / "survboot").iterdir()) == []
    assert_as_command(result, "simulate", STUDY, "--runs=2", "--truth-runs=3", "--seed=5", "-j1")


def test_the_version_is_that_of_the_program():
    assert call("--version").out == f"survboot {survboot.__version__}\n"
    assert set(survboot.__all__) <= set(dir(survboot))
