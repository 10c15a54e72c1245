"""A translated expression, as the steps that compute it.

The steps are in the order of a pocket calculator with a stack: first the operands, and then the
operation. Whatever rests on no imputed value is computed at once, and so is a single `Known` step.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from survboot.arrays import Array


class Known(NamedTuple):
    """Values that are the same in every completed sample: one for each row, or one for all."""

    values: Any


class VaryingInput(NamedTuple):
    """A variable that is imputed, or rests on imputed values."""

    name: str


# From an operation's result, its operands, and which of those move with the weights, to its
# derivative by each operand. None stands for an operand that it does not move with.
SlopeRule: TypeAlias = Callable[[Any, Sequence[Any], Sequence[bool]], Sequence[Any]]


class Operation(NamedTuple):
    """A function of the last `operands` results. Without `slopes`, it jumps as they move."""

    function: Callable[..., Any]
    operands: int
    slopes: SlopeRule | None = None


Program: TypeAlias = tuple[Known | VaryingInput | Operation, ...]


def known(values: Any) -> Program:
    """Return the program that gives these values."""
    return (Known(values),)


def applied(
    function: Callable[..., Any], *operands: Program, slopes: SlopeRule | None = None
) -> Program:
    """Return the program that applies a function to the results of others.

    Programs are sent to other processes, so the function cannot be a lambda or a local one.
    """
    steps = [step for operand in operands for step in operand]
    program = (*steps, Operation(function, len(operands), slopes))
    if all(isinstance(step, Known) for step in steps):
        return known(run(program, {}))
    return program


def run(program: Program, varying: Mapping[str, Array]) -> Any:
    """Return a program's result, given the values (…, rows) of the variables that vary."""
    results: list[Any] = []
    with np.errstate(all="ignore"):
        for step in program:
            if isinstance(step, Known):
                results.append(step.values)
            elif isinstance(step, VaryingInput):
                results.append(varying[step.name])
            else:
                first = len(results) - step.operands
                results[first:] = [step.function(*results[first:])]
    return results.pop()
