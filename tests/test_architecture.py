"""The rules of docs/reference/architecture.md that a program can check."""

import ast
import re
from collections import Counter
from dataclasses import FrozenInstanceError

import pytest
from support import ROOT, SCHOOLS, example, opened

PACKAGE = ROOT / "survboot"
MODULES = {path: ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}


def package_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports_of(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("survboot."):
            yield node


def test_imports_point_down_the_table_of_packages():
    page = (ROOT / "docs" / "reference" / "architecture.md").read_text()
    table = page[page.index("| In `survboot/` |") :].split("\n\n")[0]
    rank = {}
    for place, cell in enumerate(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)):
        rank |= dict.fromkeys(re.findall(r"`(\w+)(?:/|\.py)`", cell), place)
    for path, tree in MODULES.items():
        own = package_of(path)
        if own.startswith("__"):
            continue
        for node in imports_of(tree):
            other = node.module.split(".")[1]
            assert other in (own, "errors") or rank[other] > rank[own], (path, other)


def test_no_two_classes_share_a_name():
    nodes = (node for tree in MODULES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_variance_asks_which_estimator_or_whether_the_imputation_is_multiple():
    """`spec/` defines the question, and the fit asks it once, to impute the full sample."""
    asking = set()
    for path in MODULES:
        text = path.read_text()
        asks = re.search(r"(?<!variance)\.multiple\b|\b(ESTIMATORS|POOLINGS)\b", text)
        if asks and package_of(path) not in ("variance", "spec"):
            asking.add(path.relative_to(PACKAGE).as_posix())
    assert asking == {"fit/survey.py"}


def test_what_another_package_imports_has_a_docstring():
    undocumented = set()
    for path, tree in MODULES.items():
        for node in imports_of(tree):
            source = ROOT / f"{node.module.replace('.', '/')}.py"
            if source not in MODULES or package_of(source) in (package_of(path), "spec"):
                continue
            wanted = {alias.name for alias in node.names}
            for definition in MODULES[source].body:
                if getattr(definition, "name", None) in wanted and not ast.get_docstring(
                    definition
                ):
                    undocumented.add(f"{node.module}.{definition.name}")
    assert undocumented == set()


def test_a_fitted_survey_is_frozen():
    fitted = opened(SCHOOLS, example("schools")).fitted
    imputed = fitted.full_sample.imputed["enrolment"]
    for value, attribute in [
        (fitted, "weighting"),
        (fitted.weighting, "steps"),
        (fitted.completion, "done"),
        (fitted.full_sample, "weights"),
        (imputed, "completed"),
    ]:
        with pytest.raises(FrozenInstanceError):
            setattr(value, attribute, None)
