"""What makes two traced programs the same. Whatever cannot be compared by value is compared by identity.

A printed jaxpr would not do: it shortens arrays, and hides what a callback or a derivative rule reads.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import enum
import hashlib
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

_PLAIN = (type(None), bool, int, str, bytes, enum.Enum, np.dtype, type)
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_DEEPEST_RULE = 3


class Fingerprint(NamedTuple):
    """The identities mean something only while the jaxpr, which holds those objects, is alive."""

    form: Form
    objects: tuple[int, ...]  # callbacks, batching rules, and device arrays inside a loop's body
    derivative_rules: tuple[int, ...]  # these are new in every trace, and matter only to derivatives


class Form:
    """All that compares by value, hashed once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self.hash == other.hash and self.parts == other.parts


# Most of a program is the jaxprs of jitted functions, which JAX hands to every trace again.
_known: weakref.WeakKeyDictionary[Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def is_host_array(value: Any) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, jax.Array | jax.Ref)


def snapshot(value: Any) -> Any:
    """A trace holds views of the user's NumPy arrays, which may yet be edited."""
    return copy.deepcopy(value) if is_host_array(value) else value


def fingerprint(jaxpr: Jaxpr) -> Fingerprint:
    """The equations' fingerprint. It gives their NumPy arrays new memory, so that it stays true."""
    if (found := _known.get(jaxpr)) is None:
        found = _known[jaxpr] = _Reader().read(jaxpr)
    return found


def rule_fingerprints(jaxpr: Jaxpr, enclosing: tuple[Any, ...] = ()) -> tuple[Hashable, ...]:
    """The derivative rules by what they compute, where that can be traced, and otherwise by identity."""
    found: list[Hashable] = []
    for equation in jaxpr.eqns if fingerprint(jaxpr).derivative_rules else []:
        if equation.primitive.name in _WITH_RULES:
            primal = fingerprint(equation.params["call_jaxpr"].jaxpr)[:2]
            if primal not in enclosing:  # a rule may call its own function, as relu's does
                found.append(_rule(equation, (*enclosing, primal)))
        found += [rule_fingerprints(inner, enclosing) for inner in jaxprs_in_params(equation.params)]
    return tuple(found)


def _rule(equation: JaxprEqn, enclosing: tuple[Any, ...]) -> Hashable:
    params, reader = equation.params, _Reader()
    if params.get("symbolic_zeros") is False and len(enclosing) <= _DEEPEST_RULE:
        with contextlib.suppress(Exception):  # there is no such rule, or it cannot be traced
            zeros = [False] * (len(equation.invars) - params["num_consts"])
            jaxpr, arrays, _ = params["jvp_jaxpr_fun"].call_wrapped(*zeros)  # JAX keeps this trace
            held = reader.value(arrays, reader.objects), tuple(reader.objects)
            return fingerprint(jaxpr)[:2], held, rule_fingerprints(jaxpr, enclosing)
    return reader.value(params, reader.rules), tuple(reader.rules)


class _Reader:
    def __init__(self) -> None:
        self.numbers: dict[Any, int] = {}
        self.objects: list[int] = []
        self.rules: list[int] = []

    def read(self, jaxpr: Jaxpr) -> Fingerprint:
        parts: list[Hashable] = [self.define([*jaxpr.constvars, *jaxpr.invars])]
        contexts: dict[int, str] = {}
        for equation in jaxpr.eqns:
            has_rules = equation.primitive.name in _WITH_RULES
            if id(equation.ctx) not in contexts:
                contexts[id(equation.ctx)] = repr(equation.ctx)
            parts += (
                equation.primitive,
                contexts[id(equation.ctx)],
                self.value(equation.params, self.rules if has_rules else self.objects),
                tuple(map(self.use, equation.invars)),
                self.define(equation.outvars),
            )
        parts.append(tuple(map(self.use, jaxpr.outvars)))
        return Fingerprint(Form(tuple(parts)), tuple(self.objects), tuple(self.rules))

    def define(self, variables: list[Any]) -> Hashable:
        for variable in variables:
            self.numbers[variable] = len(self.numbers)
        return tuple(variable.aval for variable in variables)

    def use(self, atom: Any) -> Hashable:
        if not isinstance(atom, Literal):
            return self.numbers[atom]
        atom.val = snapshot(atom.val)
        return atom.aval, self.value(atom.val, self.objects)

    def value(self, value: Any, identities: list[int]) -> Hashable:
        if isinstance(value, _PLAIN):
            return type(value), value
        if isinstance(value, tuple | list):
            return type(value), *(self.value(x, identities) for x in value)
        if isinstance(value, dict):
            return tuple((name, self.value(x, identities)) for name, x in value.items())
        if isinstance(value, Jaxpr | ClosedJaxpr):
            arrays = getattr(value, "consts", [])
            if any(map(is_host_array, arrays)):
                arrays[:] = map(snapshot, arrays)
            inner = fingerprint(value.jaxpr if isinstance(value, ClosedJaxpr) else value)
            self.objects += inner.objects
            self.rules += inner.derivative_rules
            return inner.form, self.value(arrays, self.objects)
        if isinstance(value, float | complex) or is_host_array(value):  # bits tell 0.0 from -0.0
            array = np.asarray(value)
            return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        if _is_jax_type(value) and callable(value) and dataclasses.is_dataclass(value):  # wraps a callback
            return self.value({f.name: getattr(value, f.name) for f in dataclasses.fields(value)}, identities)
        if isinstance(value, frozenset) or _describes_data(value):
            return value
        identities.append(id(value))
        return type(value).__name__


def _is_jax_type(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in ("jax", "jaxlib")


def _describes_data(value: Any) -> bool:
    """Types, shardings, meshes and tree structures, as opposed to arrays and code."""
    is_code = callable(value) or hasattr(value, "call_wrapped")
    if is_code or isinstance(value, jax.Array) or not _is_jax_type(value):
        return False
    try:
        return hash(value) != object.__hash__(value)
    except TypeError:
        return False
