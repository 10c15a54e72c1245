"""Pipes, signals, files and exit statuses, mostly with the program in its own process."""

import resource
import shlex
import signal
import subprocess
import sys
import time
from functools import partial

import polars as pl
import pytest
from support import EXAMPLES, NHANES, PROGRAM, SCHOOLS, call, example, saved

import survboot

DESIGN = ["--design", str(EXAMPLES / "schools.yaml")]


@pytest.mark.parametrize("command", ["estimate", "weights"])
def test_a_pipeline_that_ends_in_head(command):
    middle = shlex.join([*PROGRAM, command, "-", *DESIGN, "-q"])
    line = f"cat {shlex.quote(str(SCHOOLS))} | {middle} | head -2"
    done = subprocess.run(["bash", "-o", "pipefail", "-c", line], capture_output=True, text=True)
    assert (done.returncode, done.stderr, len(done.stdout.splitlines())) == (0, "", 2)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupted_run_leaves_the_older_file(number, tmp_path):
    (tmp_path / "out.csv").write_text("older")
    design = ["--design", EXAMPLES / "nhanes-multiple.yaml", "--replicates", "100000"]
    command = [*PROGRAM, "estimate", NHANES, *design, "-o", tmp_path / "out.csv"]
    heeded = partial(signal.signal, number, signal.SIG_DFL)  # though the tests run under nohup
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heeded) as process:
        while len(list(tmp_path.iterdir())) < 2 and process.poll() is None:
            time.sleep(0.02)
        time.sleep(0.5)
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 1
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "parquet", "xlsx", "dta"])
def test_a_full_disk_leaves_the_older_file(kind, tmp_path):
    output = tmp_path / f"out.{kind}"
    output.write_text("older")

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    command = [*PROGRAM, "weights", SCHOOLS, *DESIGN, "--replicates", "2", "-o", output]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=little_room)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"]


def test_an_output_that_names_an_input_is_refused(tmp_path):
    data, design = tmp_path / "data.csv", saved(tmp_path, example("schools-calibrated"))
    data.write_bytes(SCHOOLS.read_bytes())
    (tmp_path / "school-types.csv").write_bytes((EXAMPLES / "school-types.csv").read_bytes())
    (tmp_path / "link.csv").symlink_to(data)
    for name in ("data.csv", "link.csv", "school-types.csv"):
        ran = call("impute", data, "--design", design, "-o", tmp_path / name)
        assert (ran.status, "also an input" in ran.err) == (2, True)
    assert data.read_bytes() == SCHOOLS.read_bytes()


def test_strict_turns_warnings_into_status_2_without_files(tmp_path):
    arguments = ("estimate", SCHOOLS, *DESIGN, "--variant", "naive", "-o", tmp_path / "out.json")
    assert call("--strict", *arguments).status == 2
    assert not list(tmp_path.iterdir())
    assert "[comparison_only]" in call(*arguments).err
    assert call(*arguments, "--quiet") == (0, "", "")


def test_a_wrong_call_has_status_2_and_only_debug_shows_a_traceback():
    assert call("estimate", SCHOOLS).status == 2
    assert "Traceback" not in call("estimate", "absent.csv", *DESIGN).err
    assert "Traceback" in call("estimate", "absent.csv", *DESIGN, "--debug").err


def test_csv_has_the_rows_of_the_json():
    arguments = ("estimate", NHANES, "--design", EXAMPLES / "nhanes.yaml")
    table, rows = (
        pl.read_csv(call(*arguments).out.encode()),
        call(*arguments, "--format", "json").json()["estimates"],
    )
    assert table["by_age"].to_list() == [row["domain"].get("age") for row in rows]
    assert table["se"].to_list() == [row["se"] for row in rows]


def test_compare_gives_the_rows_of_estimate_under_each_variant():
    rows = call("compare", SCHOOLS, *DESIGN, "--format", "json").json()["estimates"]
    variants = ["reweighted", "mod1", "mod2", "only-sub", "stage1", "stage2", "whole", "naive"]
    assert [row["variant"] for row in rows[::5]] == variants
    for variant, row in zip(variants, rows[1::5]):
        assert row["se"] == pytest.approx(
            survboot.estimate(SCHOOLS, example("schools"), variant=variant).rows[1]["se"]
        )


@pytest.mark.parametrize("data", [SCHOOLS, NHANES])
def test_the_design_from_init_runs_and_is_never_overwritten(data, tmp_path):
    assert call("init", data, "-o", tmp_path / "d.yaml").status == 0
    # The schools have no column of weights, so the user must say how they are weighted.
    with (tmp_path / "d.yaml").open("a") as design:
        design.write("weight: 1\n" if data == SCHOOLS else "")
    assert call("estimate", data, "--design", tmp_path / "d.yaml").status == 0
    assert call("init", data, "-o", tmp_path / "d.yaml").status == 2


def test_keep_narrows_the_columns():
    header = call(
        "weights", SCHOOLS, *DESIGN, "--keep", "enrolment,school", "--replicates", 2
    ).out.split()[0]
    assert header == "school,enrolment,enrolment_imputed,final_weight,rep_1,rep_2"


def test_help_loads_no_slow_package():
    code = "import sys; from survboot.cli.main import run; run(['--help']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "polars", "scipy", "jinja2"} & set(loaded)


def test_a_missing_extra_names_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    ran = call("estimate", SCHOOLS, *DESIGN, "-o", tmp_path / "x.xlsx")
    assert (ran.status, 'pip install ".[formats]"' in ran.err) == (2, True)
