"""Follow the range of integer data through a traced function, to see if its arithmetic can wrap round."""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from lal_jax._core.programs._tracing import Traced

Range = tuple[int, int]
_KEEPS_RANGE = {
    *(
        "broadcast_in_dim",
        "convert_element_type",
        "copy",
        "dynamic_slice",
        "gather",
        "reduce_max",
        "reduce_min",
    ),
    *("reshape", "rev", "slice", "sort", "squeeze", "stop_gradient", "transpose"),
}
_CALLS = ("jit", "custom_jvp_call", "custom_vjp_call", "remat2")


class _Overflow(Exception):
    pass


def integer_overflow(function: Traced, arguments: Any) -> tuple[str, np.dtype] | None:
    """The first operation that may overflow, and its dtype. What cannot be followed raises no alarm."""
    ranges = list(map(_range_of, jax.tree.leaves(arguments)))
    try:
        if any(ranges):
            _follow(function.program.jaxpr, [None] * len(function.arrays) + ranges)
    except _Overflow as overflow:
        return overflow.args[0], overflow.args[1]
    return None


def _range_of(array: Any) -> Range | None:
    readable = isinstance(array, np.ndarray) or (
        isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and array.is_fully_addressable
    )
    if not readable or not array.size or not _is_counting(array.dtype):
        return None
    host = np.asarray(array)
    return int(host.min()), int(host.max())


def _is_counting(dtype: Any) -> bool:
    """uint32 is left out: it holds keys and hashes, which are meant to wrap."""
    return isinstance(dtype, np.dtype) and dtype.kind in "iu" and dtype != np.uint32


def _follow(jaxpr: Jaxpr, ranges: list[Range | None]) -> list[Range | None]:
    known: dict[Any, Range | None] = dict(zip(jaxpr.invars, ranges, strict=True))

    def read(atom: Any) -> Range | None:
        if not isinstance(atom, Literal):
            return known.get(atom)
        is_number = _is_counting(getattr(atom.aval, "dtype", None)) and not np.shape(atom.val)
        return (int(atom.val),) * 2 if is_number else None

    for equation in jaxpr.eqns:
        if not any(not isinstance(atom, Literal) and known.get(atom) for atom in equation.invars):
            continue
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        if name in (*_CALLS, "scan"):
            inner = next(iter(jaxprs_in_params(equation.params)))
            results = _follow(inner, operands) if len(inner.invars) == len(operands) else []
            known.update(zip(equation.outvars, results if name in _CALLS else [], strict=False))
        elif _is_counting(dtype := getattr(equation.outvars[0].aval, "dtype", None)):
            result, limits = _result(equation, operands), np.iinfo(dtype)
            if result and not limits.min <= result[0] <= result[1] <= limits.max:
                if name not in _KEEPS_RANGE:
                    raise _Overflow(name, dtype)
                result = None  # a conversion that the user asked for
            known[equation.outvars[0]] = result
    return list(map(read, jaxpr.outvars))


def _result(equation: JaxprEqn, operands: list[Any]) -> Range | None:
    name, first = equation.primitive.name, operands[0]
    if name in _KEEPS_RANGE:
        return first
    if not all(operands):
        return None
    sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in (equation.invars[0], equation.outvars[0])]
    match name:
        case "add":
            ends = [a + b for a in first for b in operands[1]]
        case "sub":
            ends = [a - b for a in first for b in operands[1]]
        case "mul":
            ends = [a * b for a in first for b in operands[1]]
        case "dot_general":
            shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
            terms = math.prod(shape[axis] for axis in equation.params["dimension_numbers"][0][0])
            ends = [terms * a * b for a in first for b in operands[1]]
        case "square" | "integer_pow":
            ends = [
                a ** max(equation.params.get("y", 2), 0) for a in (*first, min(max(0, first[0]), first[1]))
            ]
        case "neg":
            ends = [-a for a in first]
        case "abs":
            ends = [0, *map(abs, first)]
        case "reduce_sum" | "cumsum":
            terms = sizes[0] // max(sizes[1], 1) if name == "reduce_sum" else sizes[0]
            ends = [*first, *(terms * a for a in first)]
        case "reduce_prod":
            largest = max(map(abs, first)) ** min(sizes[0] // max(sizes[1], 1), 64)
            ends = [-largest if first[0] < 0 else 0, largest]
        case "concatenate" | "max" | "min":
            ends = [end for operand in operands for end in operand]
        case _:
            return None
    return min(ends), max(ends)
