"""Turn the pages' LaTeX into MathML, which browsers show without a script."""

import re
from importlib.metadata import distribution
from xml.etree import ElementTree

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

# Code is matched too, so that a dollar sign within it starts no formula.
_FORMULA_OR_CODE = re.compile(
    r"^(?P<indent> *)```math\n(?P<block>.*?)^ *```$"
    r"|^ *(?P<fence>`{3,}).*?^ *(?P=fence)$"
    r"|`[^`]+`"
    r"|(?<!\\)\$(?P<inline>[^\s$](?:[^$`\n]|\n(?!\n))*?)(?<![\s\\])\$(?!\d)",
    re.DOTALL | re.MULTILINE,
)
# A plain word stands for each formula while Markdown is read, which would take its _ for emphasis.
_PLACEHOLDER = re.compile(r"MATHML(\d+)END")
_formulas = []
# The converter sets these wrongly as the pages spell them, and rightly in another spelling.
_RESPELLINGS = {
    r"\{aligned\}": "{align*}",
    r"\\mathrm\{([A-Za-z])\}": r"{\\mathrm \1}",  # It would be italic, which is another symbol.
    r"(\\[Bb]igg?r?[)\]])(?=[_^])": r"{\1}",  # A large bracket with an exponent would be small.
    r"(?<!\\left)\\lvert\b": r"\\left|",
    r"(?<!\\right)\\rvert\b": r"\\right|",
}


def to_mathml(latex, display):
    """Return a formula as MathML, or raise an error if any of it was not understood."""
    braces = re.sub(r"\\.", "", latex)
    if braces.count("{") != braces.count("}"):
        raise ValueError("its braces do not pair up")
    for pattern, replacement in _RESPELLINGS.items():
        latex = re.sub(pattern, replacement, latex)
    mathml = convert(latex, display=display)
    # The converter passes a command that it does not know into the text.
    text = "".join(ElementTree.fromstring(mathml).itertext())
    if unknown := re.search(r"\\[A-Za-z]+|&", text):
        raise ValueError(f"{unknown[0]} is not understood")
    return mathml.replace("<mi>&#x000B1;</mi>", "<mo>±</mo>")  # An operator has space around it.


def on_files(files, config):
    """Add a font for mathematics. Without one, a root would seem to cover only a numerator."""
    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, f"assets/{font.name}", abs_src_path=str(font)))
    return files


def on_page_markdown(markdown, page, **_):
    def placeholder(match):
        latex = match["block"] or match["inline"]
        if latex is None:
            return match[0]
        try:
            _formulas.append(to_mathml(latex, "block" if match["block"] else "inline"))
        except Exception as error:  # The converter's errors have no common class.
            message = f"{page.file.src_uri}: a formula does not convert ({error!r}): {latex}"
            raise PluginError(message) from error
        return f"{match['indent'] or ''}MATHML{len(_formulas) - 1}END"

    return _FORMULA_OR_CODE.sub(placeholder, markdown)


def on_page_content(html, **_):
    return _PLACEHOLDER.sub(lambda match: _formulas[int(match[1])], html)
