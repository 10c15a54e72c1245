"""Each method is told in one order, with a checked example and with symbols from one table."""

import re
from pathlib import Path

import pytest
from manual_pages import DOCS, code_blocks, name_of, sections, without_code_blocks

METHODS = DOCS / "methods"
_OTHER_PAGES = ("overview.md", "symbols.md", "references.md", "validation.md")
METHOD_PAGES = [page for page in sorted(METHODS.glob("*.md")) if page.name not in _OTHER_PAGES]
ORDER = ["The problem", "Example", "Formula", "Source", "When it fails", "Code"]
_GREEK = (
    "alpha beta gamma delta epsilon varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
    "sigma tau upsilon phi varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega "
    "ell"
)


def letters_in(page):
    """Return the letters of a page's formulas, but not those of words or of functions' names."""
    text = page.read_text()
    formulas = [block.text for block in code_blocks(text) if block.language == "math"]
    formulas += re.findall(r"\$([^$]+)\$", re.sub(r"`[^`]*`", "", without_code_blocks(text)))
    words = r"\\(?:text|operatorname|begin|end)\{[^}]*\}"
    tokens = r"\\math(?:cal|rm)\{\w\}|\\[A-Za-z]+|\\.|[A-Za-z]"
    found = re.findall(tokens, re.sub(words, " ", " ".join(formulas)))
    is_letter = re.compile(rf"\w|\\math\w+\{{\w\}}|\\({'|'.join(_GREEK.split())})")
    return {token for token in found if is_letter.fullmatch(token)}


@pytest.mark.parametrize("page", METHOD_PAGES, ids=name_of)
def test_each_method_is_told_in_one_order(page):
    assert sections(page)
    for heading, body in sections(page).items():
        parts = re.findall(rf"^\*\*({'|'.join(ORDER)})\.\*\*", body, re.MULTILINE)
        assert parts == ORDER, heading
        assert "](../../survboot/" in body.split("**Code.**")[1], heading


@pytest.mark.parametrize("page", METHOD_PAGES, ids=name_of)
def test_each_worked_example_has_a_test(page):
    tests = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    for heading in sections(page):
        assert f'Example("{page.name}", "{heading}")' in tests


@pytest.mark.parametrize("page", [*METHOD_PAGES, METHODS / "overview.md"], ids=name_of)
def test_each_letter_is_in_the_table_of_symbols(page):
    assert letters_in(page) - letters_in(METHODS / "symbols.md") == set()


def test_no_symbol_has_two_rows():
    first_cells = re.findall(r"^\| (\$.*?) \|", (METHODS / "symbols.md").read_text(), re.MULTILINE)
    symbols = re.findall(r"\$(.*?)\$", " ".join(first_cells))
    assert len(symbols) > 40 and len(symbols) == len(set(symbols))
