"""Add the pages that docs/ does not hold: the Python reference, and the files that pages link to.

A link that leaves docs/, such as one to a module or an example, leads on the site to a copy under
repository/. Those copies are left out of the navigation and the search.
"""

import os
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, InclusionLevel

import survboot

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
_LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")
_LANGUAGES = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".toml": "toml", ".R": "r"}
_UNSEARCHED = "---\nsearch:\n  exclude: true\n---\n\n"


def on_files(files, config):
    """Add the pages, and point each link that leaves docs/ to its copy."""
    waiting = [(file, Path(file.abs_src_path)) for file in files.documentation_pages()]
    while waiting:
        file, source = waiting.pop()
        text, targets = _with_site_links(file.content_string, source)
        file.content_string = text
        for target in targets:
            if not target.is_relative_to(DOCS) and not files.get_file_from_path(_place_of(target)):
                copy = _copy_of(target, config)
                files.append(copy)
                if target.suffix == ".md" or target.is_dir():
                    waiting.append((copy, target))
    files.append(File.generated(config, "reference/python-objects.md", content=_python_reference()))


def _python_reference():
    functions_first = sorted(survboot.__all__, key=lambda name: name[0].isupper())
    return (
        "# Python functions and classes\n\n"
        "This page is made from the docstrings. [Python](python.md) shows the functions in use.\n\n"
        + "".join(f"::: survboot.{name}\n\n" for name in functions_first)
    )


def _place_of(path):
    """Return where a file or a folder of the repository stands among the site's pages."""
    if path.is_relative_to(DOCS):
        return "index.md" if path == DOCS else path.relative_to(DOCS).as_posix()
    place = "repository" / path.relative_to(ROOT)
    if path.is_dir():
        place /= "folder.md"
    elif path.suffix not in (".md", ".csv", ".png"):
        place = place.with_name(f"{place.name}.md")
    return place.as_posix()


def _with_site_links(text, source):
    """Return a page's text with its links as the site needs them, and the paths that they name."""
    folder = source if source.is_dir() else source.parent
    site_folder = Path(_place_of(source)).parent
    targets = []

    def site_link(link):
        target = (folder / link[0]).resolve()
        if not (target.exists() and target.is_relative_to(ROOT)):
            raise PluginError(f"{source.relative_to(ROOT)}: the link to {link[0]} leads nowhere.")
        targets.append(target)
        return Path(os.path.relpath(_place_of(target), site_folder)).as_posix()

    return _LINK.sub(site_link, text), targets


def _copy_of(path, config):
    place = _place_of(path)
    content = _UNSEARCHED + _as_markdown(path) if place.endswith(".md") else path.read_bytes()
    return File.generated(config, place, content=content, inclusion=InclusionLevel.NOT_IN_NAV)


def _as_markdown(path):
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        names = sorted(
            file.name for file in path.iterdir() if not file.name.startswith((".", "__"))
        )
        return title + "".join(f"- [`{name}`]({name})\n" for name in names)
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return text
    return f"{title}`````{_LANGUAGES.get(path.suffix, 'text')}\n{text.rstrip()}\n`````\n"
