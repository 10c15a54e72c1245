"""A translated expression, as the steps that compute it.

The steps are in the order of a pocket calculator with a stack: first the operands, and then the
operation. Whatever rests on no imputed value is computed at once, and so is a single `Known` step.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from survboot.arrays import Array

# These give a new array, so the next of them may write over it, as in a long sum.
_ARITHMETIC: tuple[Callable[..., Any], ...] = (np.add, np.subtract, np.multiply, np.divide)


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
    is_spare: list[bool] = []  # Whether each result is an array that nothing else refers to.
    with np.errstate(all="ignore"):
        for step in program:
            if not isinstance(step, Operation):
                results.append(step.values if isinstance(step, Known) else varying[step.name])
                is_spare.append(False)
                continue
            first = len(results) - step.operands
            operands = results[first:]
            if step.function in _ARITHMETIC and is_spare[first] and _first_fits_result(operands):
                results[first:] = [step.function(*operands, out=operands[0])]
            else:
                results[first:] = [step.function(*operands)]
            is_spare[first:] = [step.function in _ARITHMETIC]
    return results.pop()


def _first_fits_result(operands: Sequence[Any]) -> bool:
    """Say whether the first operand is of floats (…, rows) in several samples, as the result is."""
    first, second = operands
    if np.ndim(first) < 2 or first.dtype != float or np.asarray(second).dtype != float:
        return False
    return bool(np.broadcast(first, second).shape == first.shape)
