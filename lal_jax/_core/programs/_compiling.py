"""`jax.jit` for kernels that take users' functions, with a cache that knows those by their digests."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax

from lal_jax._core.programs._functions import Program, Traced, jax_options
from lal_jax._core.programs._platform import is_committed, is_pure_xla, is_staging

P = ParamSpec("P")
R = TypeVar("R")
_MOST_PROGRAMS = 64
_MOST_BYTES = 1 << 26  # of modules, which hold the arrays of jitted helpers. The latest is always kept


class Compiled(NamedTuple):
    """A kernel as a function of its first argument alone. It keeps this thread's precision in any other."""

    call: Callable[[Any], Any]
    scratch: int  # the bytes that a call needs on each device


class _Entry(NamedTuple):
    jitted: Any
    programs: list[Program]

    def size(self) -> int:
        return sum(
            len(program.exported.mlir_module_serialized) for program in self.programs if program.exported
        )


_entries: dict[Hashable, _Entry] = {}  # the latest last
_lock = threading.Lock()


class Kernel(Generic[P, R]):
    """A function whose arguments hold `Traced` functions. Its keyword arguments are static."""

    def __init__(self, kernel: Callable[P, R]) -> None:
        self.kernel = kernel

    def __call__(self, *args: P.args, **static: P.kwargs) -> R:
        if jax.config.values["jax_disable_jit"]:
            return self.kernel(*args, **static)
        jitted, leaves = self._jitted(args, static)
        return jitted(*leaves)

    def lower(
        self, *args: object, donated: int = 0, out_shardings: Hashable = None, **static: Hashable
    ) -> Callable[..., Compiled]:
        """Lower under this thread's settings. What it gives does the compiling, on any thread.

        A call uses up the first `donated` arrays of its argument. `out_shardings` is as in `jax.jit`.
        """
        options: dict[str, Any] = {"donate_argnums": tuple(range(donated))}
        if out_shardings is not None:
            options["out_shardings"] = out_shardings
        jitted, leaves = self._jitted(args, static, **options)
        lowered, wide = jitted.lower(*leaves), jax.config.values["jax_enable_x64"]
        others = leaves[len(jax.tree.leaves(args[0])) :]

        def compile(optimise: bool = True) -> Compiled:
            with jax.enable_x64(wide):
                compiled = lowered.compile(None if optimise else {"xla_backend_optimization_level": 0})

            def call(first: object) -> R:
                with jax.enable_x64(wide):
                    return compiled(*jax.tree.leaves(first), *others)

            return Compiled(call, getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0))

        return compile

    def _jitted(self, args: object, static: dict[str, Any], **options: Any) -> tuple[Any, list[Any]]:
        leaves, structure = jax.tree.flatten(_on_the_same_devices(args))
        programs = [x.program for x in jax.tree.leaves(args, is_leaf=_is_traced) if _is_traced(x)]

        def on_leaves(*leaves: jax.Array) -> R:
            return self.kernel(*jax.tree.unflatten(structure, leaves), **static)

        # A digest says nothing of derivatives, so a call under a transformation is left to JAX's own caches.
        if is_transformed(leaves) or any(program.digest is None for program in programs):
            return jax.jit(on_leaves, **options), leaves
        # All that could make JAX lower an old trace again is in the key: its arrays may have changed.
        key = (
            self.kernel,
            *static.items(),
            *options.items(),
            *((program.digest, jax.tree.structure(program.outputs)) for program in programs),
            jax.tree.structure(_replace_traced(lambda function: function.arrays, args)),
            *((jax.typeof(x), getattr(x, "sharding", None), is_committed(x)) for x in leaves),
            (jax_options(), jax.sharding.get_mesh(), is_pure_xla()),
        )
        entry = _entries.get(key)
        if entry is None or not all(old.is_intact() for old in entry.programs if old.borrows_arrays):
            entry = _Entry(jax.jit(on_leaves, **options), programs)
        _remember(key, entry)
        return entry.jitted, leaves


def is_transformed(tree: object) -> bool:
    """Whether a call with these arguments is under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)) or is_staging()


def _remember(key: Hashable, entry: _Entry) -> None:
    with _lock:
        _entries.pop(key, None)
        size = entry.size() + sum(other.size() for other in _entries.values())
        while _entries and (len(_entries) >= _MOST_PROGRAMS or size > _MOST_BYTES):
            size -= _entries.pop(next(iter(_entries))).size()
        _entries[key] = entry


def _on_the_same_devices(tree: object) -> Any:
    """`jit` takes a closure from any device, but wants all its arguments on the same ones."""
    data = jax.tree.leaves(_replace_traced(lambda _: None, tree))
    placed = [leaf.sharding for leaf in data + jax.tree.leaves(tree) if is_committed(leaf)]
    if all(sharding.device_set == placed[0].device_set for sharding in placed):
        return tree
    first = placed[0]
    target = jax.NamedSharding(first.mesh, jax.P()) if isinstance(first, jax.NamedSharding) else first

    def moved(x: jax.Array) -> jax.Array:
        return (
            jax.device_put(x, target) if is_committed(x) and x.sharding.device_set != first.device_set else x
        )

    return _replace_traced(lambda function: jax.tree.map(moved, function), tree)


def _is_traced(node: object) -> bool:
    return isinstance(node, Traced)


def _replace_traced(function: Callable[[Traced], object], tree: object) -> Any:
    return jax.tree.map(lambda node: function(node) if _is_traced(node) else node, tree, is_leaf=_is_traced)
