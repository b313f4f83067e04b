"""`jax.jit` for kernels that take users' functions, with a bounded cache that holds none of their weights."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax

from lal_jax._core.programs._pytree import pytree, static_field
from lal_jax._core.programs._tracing import Program, Traced

P = ParamSpec("P")
R = TypeVar("R")
_MOST_PROGRAMS = 64


@pytree
class _Placeholder:
    """A `Traced` on its way through `jax.jit`, whose caches would keep the program itself for long."""

    arrays: list[Any]
    number: int = static_field()


def jit_traced(*static_names: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Compile a kernel whose arguments hold `Traced` functions, once for each distinct program."""

    def decorate(kernel: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(kernel)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            programs: list[Program] = []
            args, kwargs = _take_out(programs, (args, kwargs))
            # Only a call with traced arrays can be differentiated, now or later.
            transformed = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, kwargs)))
            identities = [(p.objects, p.derivative_rules if transformed else ()) for p in programs]

            slot = _slot(kernel, tuple(program.form for program in programs), transformed)
            entry = slot.get("entry")
            if entry is None or entry[0] != identities:
                entry = slot["entry"] = identities, _jit(kernel, programs, static_names)
            return _put_back(programs, entry[1](*args, **kwargs))

        return call

    return decorate


def _jit(
    kernel: Callable[..., Any], programs: list[Program], static_names: tuple[str, ...]
) -> Callable[..., Any]:
    """A new function, since JAX drops all that it cached for a function when the function goes."""

    @functools.wraps(kernel)
    def own(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = _put_back(programs, (args, kwargs))
        return _take_out(programs, kernel(*args, **kwargs))

    return jax.jit(own, static_argnames=static_names)


def _take_out(programs: list[Program], tree: Any) -> Any:
    def placeholder(function: Traced) -> _Placeholder:
        if not any(function.program is known for known in programs):
            programs.append(function.program)
        return _Placeholder(function.arrays, [*map(id, programs)].index(id(function.program)))

    return _replace(Traced, placeholder, tree)


def _put_back(programs: list[Program], tree: Any) -> Any:
    return _replace(_Placeholder, lambda place: Traced(place.arrays, programs[place.number]), tree)


def _replace(kind: type, function: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _slot(*key: Hashable) -> dict[str, Any]:
    """Room for one entry. A program with another callback replaces it, so that closures do not pile up."""
    return {}
