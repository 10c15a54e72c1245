"""Make MkDocs read the pages as GitHub does, so that one text serves both."""

import re

_TABLE_ROW = re.compile(r"^\|.*", re.MULTILINE)
_CODE = re.compile(r"`[^`]+`")


def anchor_of(title, separator):
    """Return the anchor that GitHub gives a heading."""
    return re.sub(r"[^\w -]", "", title).lower().replace(" ", separator)


def on_config(config):
    config.mdx_configs["toc"]["slugify"] = anchor_of


def on_page_markdown(markdown, **_):
    """Drop the backslash that GitHub needs before a bar, in code within a table."""

    def unescaped(row):
        return _CODE.sub(lambda code: code[0].replace(r"\|", "|"), row[0])

    return _TABLE_ROW.sub(unescaped, markdown)
