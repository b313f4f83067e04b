"""`jax.jit` for kernels that take users' functions, with a bounded cache that holds none of their weights."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, ParamSpec, TypeVar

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


class Kernel(Generic[P, R]):
    """A function whose arguments hold `Traced` functions. It is compiled once for each distinct program."""

    def __init__(self, kernel: Callable[P, R], static_names: tuple[str, ...]) -> None:
        self.kernel, self.static_names = kernel, static_names

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if jax.config.values["jax_disable_jit"]:
            return self.kernel(*args, **kwargs)
        programs, jitted, (args, kwargs) = self._prepare((args, kwargs))
        return _put_back(programs, jitted(*args, **kwargs))

    def compile(self, *args: Any, **static: Any) -> Callable[[Any], R]:
        """A function of the first argument alone. It keeps this thread's JAX settings in any other."""
        programs, jitted, (args, static) = self._prepare((args, static))
        compiled, wide = jitted.lower(*args, **static).compile(), jax.config.values["jax_enable_x64"]

        def call(first: Any) -> R:
            with jax.enable_x64(wide):
                return _put_back(programs, compiled(first, *args[1:]))

        return call

    def _prepare(self, arguments: Any) -> tuple[list[Program], Any, Any]:
        programs: list[Program] = []
        arguments = _on_the_same_devices(_take_out(programs, arguments))
        # Only a call with traced arrays can be differentiated, now or later.
        transformed = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
        same = Program.__eq__ if transformed else Program.has_values_of

        slot = _slot(self.kernel, tuple(program.form for program in programs), transformed)
        entry = slot.get("entry")
        if entry is None or not all(map(same, entry[0], programs)):
            entry = slot["entry"] = programs, _jit(self.kernel, programs, self.static_names)
        return programs, entry[1], arguments


def jit_traced(*static_names: str) -> Callable[[Callable[P, R]], Kernel[P, R]]:
    return lambda kernel: Kernel(kernel, static_names)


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


def _on_the_same_devices(tree: Any) -> Any:
    """`jit` takes a closure from any device, but wants all its arguments on the same ones."""

    def is_placed(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed

    data = jax.tree.leaves(_replace(_Placeholder, lambda _: None, tree))
    placed = [leaf.sharding for leaf in data + jax.tree.leaves(tree) if is_placed(leaf)]
    if all(sharding.device_set == placed[0].device_set for sharding in placed):
        return tree
    first = placed[0]
    target = jax.NamedSharding(first.mesh, jax.P()) if isinstance(first, jax.NamedSharding) else first

    def moved(place: _Placeholder) -> _Placeholder:
        away = [is_placed(x) and x.sharding.device_set != first.device_set for x in place.arrays]
        arrays = [
            jax.device_put(x, target) if move else x for x, move in zip(place.arrays, away, strict=True)
        ]
        return _Placeholder(arrays, place.number)

    return _replace(_Placeholder, moved, tree)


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
