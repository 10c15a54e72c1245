"""Arithmetic on the names of estimates, such as `(men - women) / men`.

Python's parser gives the formula's tree. The tree is walked here, and never run as code.
"""

import ast
import re
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from survboot import limits
from survboot.errors import quoted, shorten

_Values = np.typing.NDArray[np.float64]
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[str, np.ufunc] = {"ln": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
# Each operation's derivatives by its operands, given its result r and the operands x and y.
_SLOPES: dict[np.ufunc, Callable[..., tuple[_Values | float, ...]]] = {
    np.add: lambda r, x, y: (1, 1),
    np.subtract: lambda r, x, y: (1, -1),
    np.multiply: lambda r, x, y: (y, x),
    np.divide: lambda r, x, y: (1 / y, -r / y),
    np.power: lambda r, x, y: (
        np.where(y == 0, 0, y * x ** (y - 1)),
        np.where(r == 0, 0, r * np.log(x)),
    ),
    np.negative: lambda r, x: (-1,),
    np.positive: lambda r, x: (1,),
    np.log: lambda r, x: (1 / x,),
    np.exp: lambda r, x: (r,),
    np.sqrt: lambda r, x: (0.5 / r,),
    np.abs: lambda r, x: (x / r,),
}
_WORD = re.compile(
    r"""(?:\d+\.?\d*|\.\d+) (?:[eE][-+]?\d+)?  # a number, so that the e of 1e3 is no name
      | "(?P<quoted>[^"]+)"
      | (?P<bare>[^\W\d]\w*) (?P<call>\s*\()?
    """,
    re.VERBOSE,
)
_DEEPEST = 100  # levels of the tree


def names_in(formula: str) -> list[str]:
    """Return the estimates that a formula names, each once, in the order of first use."""
    _, names = _parse(formula)
    return names


def as_in_formula(name: str) -> str:
    """Return a name as a formula must write it: in double quotes, unless it is one plain word."""
    return name if name.isidentifier() else f'"{name}"'


def evaluate(formula: str, values: Mapping[str, _Values]) -> _Values:
    """Compute a formula from the values of its names, which must broadcast together.

    The result is NaN wherever a step is undefined or infinite.
    """
    tree, names = _parse(formula)
    with np.errstate(all="ignore"):
        return _evaluate_node(tree, [values[name] for name in names], depth=0)


def slopes_of_formula(formula: str, values: Mapping[str, _Values]) -> dict[str, _Values]:
    """Return a formula's derivative by each of its names, whose values must have one shape.

    It is NaN wherever the formula is, and where it has no slope, as `abs` and `sqrt` at 0.
    """
    tree, names = _parse(formula)
    with np.errstate(all="ignore"):
        result, by_place = _differentiate_node(tree, [values[name] for name in names])
    slopes = {}
    for place, name in enumerate(names):
        exists = np.isfinite(result) & np.isfinite(by_place[place])
        slopes[name] = np.where(exists, by_place[place], np.nan)
    return slopes


def check_formula(text: str) -> str:
    """Return a formula as it is, or raise a `ValueError` that says what a formula may hold."""
    if not _is_formula(text):
        raise ValueError(
            f"`{shorten(text)}` is no formula. Write arithmetic on the names of estimates above "
            f"it, with numbers, + - * / ^, brackets and {quoted(_FUNCTIONS)}. A name with a space "
            'or a sign goes in double quotes: ("mean pay" / 12).'
        )
    return text


def _is_formula(text: str) -> bool:
    """Return whether a text names an estimate, and can be computed when each name is 1."""
    if len(text) > limits.CONDITION_LENGTH:
        return False
    try:
        names = names_in(text)
        evaluate(text, dict.fromkeys(names, np.ones(1)))
    except (SyntaxError, LookupError, ValueError, OverflowError, RecursionError, MemoryError):
        return False
    return bool(names)


@lru_cache(maxsize=1024)
def _parse(formula: str) -> tuple[ast.expr, list[str]]:
    """Return a formula's tree and its names. In the tree they are `_0`, `_1` and so on.

    These placeholders let a name hold spaces, or be a keyword of Python.
    """
    names: list[str] = []

    def with_placeholder(word: re.Match[str]) -> str:
        name = word["quoted"] or word["bare"]
        if not name or word["call"]:  # a number or a function
            return word[0].lower()
        if name not in names:
            names.append(name)
        return f" _{names.index(name)} "

    source = _WORD.sub(with_placeholder, formula)
    source = source.replace("^", "**").replace("−", "-")
    # Python would skip the rest as a comment, whereas it refuses a question mark.
    source = source.replace("#", "?")
    on_one_line = " ".join(source.split())
    return ast.parse(on_one_line, mode="eval").body, names


def _evaluate_node(node: ast.expr, values: list[_Values], depth: int) -> _Values:
    if depth >= _DEEPEST:
        raise SyntaxError
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.array(float(number))
        case ast.Name(id=placeholder):
            return values[int(placeholder[1:])]
    operation, operands = _operation_of(node)
    result = operation(*(_evaluate_node(operand, values, depth + 1) for operand in operands))
    return np.where(np.isfinite(result), result, np.nan)


def _differentiate_node(
    node: ast.expr, values: list[_Values]
) -> tuple[_Values, dict[int, _Values]]:
    """Return a node's value, and its derivative by each name in it, under that name's place."""
    match node:
        case ast.Constant():
            return _evaluate_node(node, values, depth=0), {}
        case ast.Name(id=placeholder):
            place = int(placeholder[1:])
            return values[place], {place: np.ones(1)}
    operation, operands = _operation_of(node)
    arguments, inner_slopes = zip(*(_differentiate_node(operand, values) for operand in operands))
    result = operation(*arguments)
    slopes: dict[int, _Values] = {}
    for by_operand, of_operand in zip(_SLOPES[operation](result, *arguments), inner_slopes):
        for place, slope in of_operand.items():
            slopes[place] = slopes.get(place, 0) + by_operand * slope
    return np.where(np.isfinite(result), result, np.nan), slopes


def _operation_of(node: ast.expr) -> tuple[np.ufunc, list[ast.expr]]:
    """Return what a node does, and to which operands."""
    match node:
        case ast.BinOp(left, operator, right):
            return _OPERATORS[type(operator)], [left, right]
        case ast.UnaryOp(operator, operand):
            return _OPERATORS[type(operator)], [operand]
        case ast.Call(ast.Name(id=function), [argument], []):
            return _FUNCTIONS[function], [argument]
    raise SyntaxError
