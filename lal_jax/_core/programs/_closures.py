"""Take the arrays that a traced function closes over out of its jaxpr, so that they can be arguments."""

from __future__ import annotations

import weakref
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

# A jitted helper's call, made again with its arrays as leading arguments, and those arrays.
_opened: weakref.WeakKeyDictionary[ClosedJaxpr, tuple[JaxprEqn, list[Any]] | None] = (
    weakref.WeakKeyDictionary()
)


def without_arrays(closed: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr that takes the arrays before its other arguments, and the arrays."""
    variables, arrays, equations = list(closed.jaxpr.constvars), list(closed.consts), []
    for equation in closed.jaxpr.eqns:
        if equation.primitive.name == "jit" and (opened := _open(equation.params["jaxpr"])):
            call, held = opened
            extra = [Var(atom.aval) for atom in call.invars[: len(held)]]
            variables, arrays = variables + extra, arrays + held
            equation = equation.replace(invars=[*extra, *equation.invars], params=call.params)
        equations.append(equation)
    return closed.jaxpr.replace(
        constvars=[], invars=[*variables, *closed.jaxpr.invars], eqns=equations
    ), arrays


def _open(helper: ClosedJaxpr) -> tuple[JaxprEqn, list[Any]] | None:
    if helper not in _opened:
        _opened[helper] = _call_with_arrays(helper)
    return _opened[helper]


def _call_with_arrays(helper: ClosedJaxpr) -> tuple[JaxprEqn, list[Any]] | None:
    jaxpr, arrays = without_arrays(helper)
    if not arrays or helper.effects:  # effects refer to the arguments by position
        return None

    @jax.jit
    def closure(arrays: list[Any], arguments: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, [], *arrays, *arguments)

    calls = jax.make_jaxpr(closure)(arrays, helper.in_avals).eqns
    if len(calls) != 1 or [v.aval for v in calls[0].outvars] != helper.out_avals:
        return None
    return calls[0], arrays
