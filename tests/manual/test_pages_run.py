"""Every command and every design in the manual runs, and prints what the page shows.

A page's blocks run in their order, in a folder that holds `examples`.

- A block after a sentence that ends with "`name.ext`:" is saved under that name.
- `sh`, `python` and `r` blocks run. A `text` block right after one holds lines of what it prints.
- Any other `yaml` block says in its first line what it belongs to. "# For FILE" marks a whole
  design for that data file, and "# Added to DESIGN" marks keys that go into an example's design.
  "# A study" marks a study file.
- A `console` block holds commands that set up a machine. `_RUN_ELSEWHERE` says what runs those.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from manual_pages import PAGES, code_blocks, name_of
from support import EXAMPLES, ROOT, require, simulate

import survboot

# The start of a command, and the file that runs it with the words that it has there.
_RUN_ELSEWHERE = {
    "python run.py example": (".ci/run", "./run example"),
    "python run.py test": (".ci/run", "./run test"),
    "python run.py lint": (".ci/run", "./run lint"),
    "python run.py docs": (".ci/run", "./run docs"),
    "pip install .": (".ci/run", 'pip" install'),
    "dask scheduler": ("tests/parallel/test_cluster.py", "dask_scheduler"),
    "dask worker": ("tests/parallel/test_cluster.py", "dask_worker"),
    "survboot estimate survey.parquet --design design.yaml --scheduler": (
        "tests/parallel/test_cluster.py",
        "scheduler=address",
    ),
}
_RUNNABLE = ("sh", "python", "r")
_MERGED_KEYS = ("derive", "impute", "variance", "input")


def data_of_examples():
    """Return the data file of each design in examples/."""
    table = (EXAMPLES / "README.md").read_text()
    pairs = re.findall(r"^\| `(\S+\.csv)` \| `(\S+\.yaml)`", table, re.MULTILINE)
    return {f"examples/{design}": f"examples/{data}" for data, design in pairs}


def run_code(block, earlier_python, folder):
    """Run a block, and return what it printed. Python blocks build on those before them."""
    if block.language == "r":
        require("Rscript")
    command = {
        "sh": ["bash", "-euo", "pipefail", "-c", block.text],
        "python": [sys.executable, "-c", earlier_python + block.text],
        "r": ["Rscript", "-e", block.text],
    }[block.language]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "COLUMNS": "110"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, block.text + done.stderr
    return done.stdout + done.stderr


def assert_printed(shown, printed):
    """Each line that a page shows must be in the output, but for spaces and "…"."""
    output = " ".join(printed.split())
    for line in shown.splitlines():
        for part in line.split("…"):
            assert " ".join(part.split()) in output, f"{line}\nis not in\n{printed}"


def run_design(text, folder):
    """Run a design that is not saved, as its first line says."""
    first_line = text.splitlines()[0]
    keys = yaml.safe_load(text)
    if first_line == "# A study":
        (folder / "a-study.yaml").write_text(text)
        assert simulate(folder / "a-study.yaml", runs=2, truth_runs=2)
        return
    marked = re.fullmatch(r"# (For|Added to) (\S+)", first_line)
    assert marked, f"No test would run this design:\n{text}"
    data = marked[2]
    if marked[1] == "Added to":
        data = data_of_examples()[marked[2]]
        design = yaml.safe_load((folder / marked[2]).read_text())
        merged = {key: design.get(key, {}) | keys[key] for key in _MERGED_KEYS if key in keys}
        keys = design | keys | merged
    # Files that a design names lie beside its data.
    os.chdir((folder / data).parent)
    fixed_count = "replicate_weights" in keys or keys.get("variance", {}).get("method") in (
        "brr",
        "jackknife",
        "sdr",
    )
    options = {} if fixed_count else {"replicates": 20}
    assert survboot.estimate(folder / data, keys, **options).rows


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if code_blocks(p.read_text())], ids=name_of)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(EXAMPLES)
    blocks = code_blocks(page.read_text())
    code = "".join(block.text for block in blocks if block.language in _RUNNABLE)
    # The tests of the worked examples run the designs of the methods pages.
    is_worked_example = page.parent.name == "methods"
    python = ""
    printed = None
    for block in blocks:
        if block.language == "text" and printed is not None:
            assert_printed(block.text, printed)
        printed = None
        if block.saved_as:
            (tmp_path / block.saved_as).write_text(block.text)
            assert block.language == "csv" or block.saved_as in code, "Nothing runs this file."
        elif block.language in _RUNNABLE:
            printed = run_code(block, python, tmp_path)
            python += block.text if block.language == "python" else ""
        elif block.language == "yaml" and not (is_worked_example and block.text[0] != "#"):
            run_design(block.text, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_commands_that_set_up_a_machine_run_elsewhere(page):
    blocks = code_blocks(page.read_text())
    known = {*_RUNNABLE, "yaml", "csv", "text", "json", "console", "math"}
    assert {block.language for block in blocks} <= known
    for block in blocks:
        for line in block.text.splitlines() if block.language == "console" else ():
            (start,) = [start for start in _RUN_ELSEWHERE if line.startswith(start)]
            file, words = _RUN_ELSEWHERE[start]
            assert words in (ROOT / file).read_text()
