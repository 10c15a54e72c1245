"""Read the manual's pages: their code blocks, their sections, and their worked examples."""

import re
from typing import NamedTuple

import polars as pl
import yaml
from support import EXAMPLES, ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", EXAMPLES / "README.md", *sorted(DOCS.rglob("*.md"))]
_FENCED = re.compile(r"^```(\w*)\n(.*?)^```\n?", re.DOTALL | re.MULTILINE)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


class CodeBlock(NamedTuple):
    language: str
    text: str
    saved_as: str | None  # The file's name, if the sentence before ends with `name.ext`:


def code_blocks(text):
    blocks = []
    for match in _FENCED.finditer(text):
        named = re.search(r"`([\w-]+\.(?:ya?ml|csv|py|R))`:\s*$", text[: match.start()][-200:])
        blocks.append(CodeBlock(match[1], match[2], named[1] if named else None))
    return blocks


def without_code_blocks(text):
    return _FENCED.sub("", text)


def sections(page):
    """Return the text under each heading of the second level."""
    text = _FENCED.sub(lambda block: block[0].replace("\n#", "\n\0"), page.read_text())
    _, *parts = re.split(r"^## (.*)\n", text, flags=re.MULTILINE)
    return {title: body.replace("\0", "#") for title, body in zip(parts[::2], parts[1::2])}


class Example:
    """The worked example of one method, from "**Example.**" to "**Formula.**"."""

    def __init__(self, page, heading):
        body = sections(DOCS / "methods" / page)[heading]
        self.text = body.split("**Example.**")[1].split("**Formula.**")[0]

    def table(self, number=0):
        """Return one of its tables, with numbers as numbers and empty cells as missing."""
        lines = re.findall(r"(?:^\|.*\n)+", self.text, re.MULTILINE)[number].splitlines()
        header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in lines)
        columns = {name.strip("`"): _column(cells) for name, cells in zip(header, zip(*rows))}
        return pl.DataFrame(columns)

    def design(self, number=0):
        """Return one of its designs."""
        blocks = [block for block in code_blocks(self.text) if block.language == "yaml"]
        return yaml.safe_load(blocks[number].text)

    def shows(self, *values, decimals=0):
        """Assert that it prints each value, rounded to so many decimals."""
        text = self.text.replace("{,}", ",").replace("−", "-")
        printed = re.findall(r"(?:(?<![\w)}])-)?\d+(?:,\d{3})*(?:\.\d+)?", text)
        printed = {number.replace(",", "") for number in printed}
        for value in values:
            assert f"{round(value, decimals) + 0:.{decimals}f}" in printed, value


def _column(cells):
    numbers = [cell.replace(",", "").replace("−", "-") or None for cell in cells]
    for kind in (pl.Int64, pl.Float64):
        column = pl.Series(numbers, dtype=pl.String).cast(kind, strict=False)
        if column.null_count() == numbers.count(None):
            return column
    return pl.Series([cell or None for cell in cells])
