"""Fail the build if a page or a style sheet would load anything from the network."""

import re
from pathlib import Path

from mkdocs.exceptions import PluginError

_ADDRESS = r"""\s*["']?\s*((?:https?:)?//[^\s"')>]+)"""
# A link that the reader follows, <a href=…>, loads nothing.
_IN_TAG = re.compile(rf"<(?!a\s)\w+\s[^<>]*?\b(?:src|srcset|href|data|poster)={_ADDRESS}")
_IN_STYLE = re.compile(rf"(?:url\(|@import){_ADDRESS}")


def on_post_build(config):
    site = Path(config.site_dir)
    for path in [*site.rglob("*.html"), *site.rglob("*.css")]:
        text = path.read_text(encoding="utf-8")
        if outside := _IN_TAG.search(text) or _IN_STYLE.search(text):
            raise PluginError(f"{path.relative_to(site)} loads {outside[1]} from the network.")
