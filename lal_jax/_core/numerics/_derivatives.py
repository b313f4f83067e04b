"""Derivatives of results that a search or a count has found: the right one, or a refusal."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")


@jax.custom_jvp
def with_derivative_of(value: jax.Array, proxy: jax.Array) -> jax.Array:
    """`value`, bit for bit, with the derivative of a `proxy` of the same shape and dtype."""
    return value


@with_derivative_of.defjvp
def _proxy_tangent(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return with_derivative_of(*primals), tangents[1]


def implicit_root(function: Callable[[jax.Array], jax.Array], root: jax.Array) -> jax.Array:
    """A known scalar root of a rising function, with the derivative of the implicit function theorem."""

    def divide(linear: Callable[[jax.Array], jax.Array], change: jax.Array) -> jax.Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope > 0, slope, 1)

    return lax.custom_root(function, lax.stop_gradient(root), lambda _, known: known, divide)


def without_derivative(result: T, arguments: Any, message: str) -> T:
    """`result`, which has no derivative in `arguments` that JAX could find.

    Reverse mode raises a `TypeError` with the message, but only if the result reaches what is differentiated.
    Forward mode cannot know that, and so gives NaN. Either way a call's other results keep their derivatives.
    """
    floats = [x for x in jax.tree.leaves(arguments) if _is_traced_float(x)]
    if not floats:
        return result
    return jax.tree.map(lambda leaf: _refusing(message, lax.stop_gradient(leaf), floats), result)


def _is_traced_float(value: object) -> bool:
    return isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.floating)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, value: jax.Array, arguments: list[jax.Array]) -> jax.Array:
    return value


@_refusing.defjvp
def _refused_tangent(message: str, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value = _refusing(message, *primals)
    change = sum(tangent.sum().astype(value.dtype) for tangent in tangents[1])
    return value, jnp.full_like(value, jnp.nan) * _forward_only.bind(change, message=message)


def _refuse_transposition(cotangent: jax.Array, operand: object, *, message: str) -> NoReturn:
    raise TypeError(message)


# The identity, except that it cannot be transposed. JAX skips that step where no cotangent arrives.
_forward_only = Primitive("forward_only")
_forward_only.def_impl(lambda x, message: x)
_forward_only.def_abstract_eval(lambda x, message: x)
mlir.register_lowering(_forward_only, lambda context, x, message: [x])
batching.defvectorized(_forward_only)
ad.deflinear2(_forward_only, _refuse_transposition)
