"""The docs' commands run, and nothing that users can type or receive is undocumented."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml
from support import EXAMPLES, ROOT, SCHOOLS, call, codes, simulate

import survboot
from survboot.cli.commands import app
from survboot.errors import NOTE_CODES, WARNING_CODES
from survboot.spec.condition import FUNCTIONS
from survboot.spec.design import Design
from survboot.spec.fields import validate

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", EXAMPLES / "README.md", *sorted(DOCS.glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def in_code(*names):
    """Every word that the pages set as code."""
    text = re.sub(r"```.*?```", "", "".join((DOCS / n).read_text() for n in names), flags=re.DOTALL)
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]+)`", text))))


def words_of(schema):
    """The keys and choices of a schema."""
    if isinstance(schema, list):
        return set().union(*map(words_of, schema))
    if not isinstance(schema, dict):
        return set()
    own = {*schema.get("properties", ()), *schema.get("enum", ()), schema.get("const", ".")}
    return (own | words_of(list(schema.values()))) - {".", ","}


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-euo", "pipefail", "-c", script]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda page: page.name)
def test_the_commands_of_a_page_run(page, tmp_path):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    python = "".join(f"python3 - <<'END'\n{code}END\n" for code in blocks(page, "python"))
    shell("".join(blocks(page, "sh")) + python, tmp_path)


def test_the_design_fragments_are_valid():
    fragments = blocks(DOCS / "design-file.md", "yaml")
    assert len([validate(Design, yaml.safe_load(text), "") for text in fragments]) > 3


@pytest.mark.slow
def test_each_example_runs_without_a_warning():
    pairs = re.findall(r"^\| `(\S+\.csv)` \| `(\S+\.yaml)`", PAGES[1].read_text(), re.MULTILINE)
    assert len(pairs) == len(list(EXAMPLES.glob("*.yaml"))) - 1  # the docs run the supplied one
    for data, design in pairs:
        assert {*codes(survboot.estimate(EXAMPLES / data, EXAMPLES / design))} <= {*NOTE_CODES}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_is_documented_and_the_example_in_its_help_runs(name, tmp_path, monkeypatch):
    options = {flag for option in COMMANDS[name].params for flag in option.opts if flag[0] == "-"}
    assert {name, *options} <= in_code("commands.md")
    example = re.search(r"Example:\s+survboot (.*)", call(name, "--help").out)[1].split()
    for source in EXAMPLES.iterdir():
        (tmp_path / source.name).symlink_to(source)
    monkeypatch.chdir(tmp_path)
    assert call(*example).status == 0


def test_each_key_and_choice_is_documented():
    design, study = (words_of(call("schema", *flag).json()) for flag in ([], ["--study"]))
    assert (design | set(FUNCTIONS)) - in_code("design-file.md") == set()
    assert study - design - in_code("study-file.md") == set()


def test_each_result_key_and_warning_code_is_documented():
    found = survboot.estimate(SCHOOLS, EXAMPLES / "schools.yaml")
    assert {*found.rows[0], *found.provenance, *WARNING_CODES} - in_code("results.md") == set()
    row = simulate(EXAMPLES / "studies" / "apipop.yaml", runs=2, truth_runs=2)["naive"][0]
    assert set(row) - in_code("results.md", "study-file.md") == set()
    assert set(survboot.__all__) <= in_code("python.md")


def test_the_stored_schema_is_current():
    assert json.loads((DOCS / "design.schema.json").read_text()) == call("schema").json()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
