"""Nothing that users can type or receive is undocumented, and each link leads somewhere."""

import json
import re

import pytest
import typer
from manual_pages import DOCS, PAGES, name_of, without_code_blocks
from support import EXAMPLES, SCHOOLS, call, codes, simulate

import survboot
from survboot.cli.commands import app
from survboot.errors import NOTE_CODES, WARNING_CODES
from survboot.spec.condition import FUNCTIONS

DESIGN_PAGES = [
    "design-file.md",
    "sample.md",
    "weighting.md",
    "impute.md",
    "derive.md",
    "variance.md",
    "estimates.md",
    "conditions.md",
]
COMMANDS = typer.main.get_command(app).commands


def in_code(*names):
    """Every word that the pages set as code."""
    text = without_code_blocks("".join((DOCS / "reference" / name).read_text() for name in names))
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]+)`", text))))


def words_of(schema):
    """The keys and choices of a schema."""
    if isinstance(schema, list):
        return set().union(*map(words_of, schema))
    if not isinstance(schema, dict):
        return set()
    own = {*schema.get("properties", ()), *schema.get("enum", ()), schema.get("const", ".")}
    return (own | words_of(list(schema.values()))) - {".", ","}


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
    assert (design | set(FUNCTIONS)) - in_code(*DESIGN_PAGES) == set()
    assert study - design - in_code("study-file.md") == set()


def test_each_result_key_and_warning_code_is_documented():
    found = survboot.estimate(SCHOOLS, EXAMPLES / "schools.yaml")
    assert {*found.rows[0], *found.provenance} - in_code("results.md") == set()
    assert set(WARNING_CODES) - in_code("warnings.md") == set()
    row = simulate(EXAMPLES / "studies" / "apipop.yaml", runs=2, truth_runs=2)["naive"][0]
    assert set(row) - in_code("results.md", "study-file.md") == set()
    assert set(survboot.__all__) <= in_code("python.md")


def test_the_stored_schema_is_current():
    assert json.loads((DOCS / "design.schema.json").read_text()) == call("schema").json()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", without_code_blocks(path.read_text()), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
