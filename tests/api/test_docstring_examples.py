"""Each public name and method has a docstring with an example, which runs. So does the manual."""

import doctest
import inspect
import re
from functools import cached_property

import pytest
from support import EXAMPLES, ROOT

import survboot


def public_objects():
    """Each name of `survboot.__all__`, and the methods and properties that its classes have."""
    found = {}
    for name in survboot.__all__:
        public = found[name] = getattr(survboot, name)
        for own_class in getattr(public, "__mro__", ()):
            if not own_class.__module__.startswith("survboot"):
                continue
            for key, member in vars(own_class).items():
                is_method = callable(member) or isinstance(member, property | cached_property)
                if is_method and not key.startswith("_"):
                    found.setdefault(f"{name}.{key}", member)
    return found


PUBLIC = public_objects()


@pytest.fixture
def _beside_the_examples(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    monkeypatch.chdir(tmp_path)


def assert_examples_run(text, name):
    test = doctest.DocTestParser().get_doctest(text, {"survboot": survboot}, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    assert outcome.attempted, f"{name} has no example"
    assert not outcome.failed, "".join(report)


@pytest.mark.usefixtures("_beside_the_examples")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_of_a_public_name_runs(name):
    assert_examples_run(inspect.getdoc(PUBLIC[name]) or "", name)


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_docstring_names_each_parameter_and_the_result(name):
    text = inspect.getdoc(PUBLIC[name])
    parameters = set(inspect.signature(PUBLIC[name]).parameters) - {"self"}
    assert parameters - set(re.findall(r"\w+", text.split(">>>")[0])) == set()
    assert "Return" in text


@pytest.mark.slow
@pytest.mark.usefixtures("_beside_the_examples")
def test_the_examples_of_the_manual_run():
    page = (ROOT / "docs" / "reference" / "python.md").read_text()
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    assert blocks
    names = {}
    for block in blocks:
        exec(block, names)
