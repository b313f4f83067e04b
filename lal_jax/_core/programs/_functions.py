"""A user's function as it is at the moment of a call. It is traced and run, and its jaxpr is never read.

`jax.jit` reuses a program for as long as it gets the same function object, whatever has happened to the
things that the function reads. Users who never called `jit` would not expect that, so every call of ours
traces the function anew, and knows it again by its exported module. A printed jaxpr or a lowered module would
not do: both can hide the arrays of a jitted helper.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import hashlib
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType

from lal_jax._core import results
from lal_jax._core.programs._platform import KERNEL_NAMES, exporting_for_here, platform_of

_Allowed = Sequence[jax.export.DisabledSafetyCheck]

_PLACE = r'(?:#\w+|unknown|"[^"]*"(?:\(#\w+\))?)'
_LOCATIONS = re.compile(rf"^#loc.*\n| loc\((?:{_PLACE}|callsite\({_PLACE} at {_PLACE}\))\)", re.MULTILINE)
# JAX refuses to export calls that later versions may lack, but this export is not kept.
_PURE_CALLS = [
    jax.export.DisabledSafetyCheck.custom_call(name)
    for name in (
        *KERNEL_NAMES,
        *(f"lapack_{kind}{job}_ffi" for kind in "sdcz" for job in ("gees", "geqp3", "gesvd")),
    )
]
# The same holds for an accelerator's own libraries and kernels, which are known by how their names begin.
_ACCELERATOR_CALL = re.compile(r'custom_call @"?((?:__cu|__gpu|__op|cu|hip|mosaic|triton)[\w$.]*)')
_digests: dict[str, str] = {}  # by the module with its locations, since printing one takes longer
_SOURCE_LINES = "jax_traceback_in_locations_limit"  # an option for all threads, with no context manager
_changing_options = threading.RLock()


class Program:
    """`run(arrays, arguments)` gets the arrays that the function closed over. `inputs` has their types.

    It is lowered for the `platform` that will run it, since it may not lower for any other.
    """

    def __init__(
        self,
        run: Callable[..., Any],
        inputs: tuple[list[Any], tuple[Any, ...]],
        outputs: object,
        platform: str,
    ) -> None:
        self.run, self.inputs, self.outputs = run, inputs, outputs
        self.platform = platform
        self.mesh = jax.sharding.get_abstract_mesh()

    @contextlib.contextmanager
    def standalone(self, work: Callable[..., object]) -> Iterator[tuple[Any, Any]]:
        """`work(arrays, arguments)` jitted on its own, even inside a `shard_map`, and its inputs' types."""
        manual = self.mesh.manual_axes
        mesh = self.mesh.update_axis_types(dict.fromkeys(manual, AxisType.Auto))

        def on_leaves(*leaves: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(work(*jax.tree.unflatten(jax.tree.structure(self.inputs), leaves)))

        def example(kind: jax.core.ShapedArray) -> jax.ShapeDtypeStruct:
            sharding = jax.NamedSharding(mesh, jax.P()) if manual else kind.sharding
            placed = None if sharding.mesh.empty else sharding
            return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=placed)

        places = contextlib.nullcontext() if self.platform == "cpu" else _without_source_lines()
        with jax.sharding.use_abstract_mesh(mesh), jax.disable_jit(False), places:
            whole = on_leaves
            if manual:
                whole = jax.shard_map(
                    on_leaves, in_specs=jax.P(), out_specs=jax.P(), axis_names=set(manual), check_vma=False
                )
            yield jax.jit(whole), map(example, jax.tree.leaves(self.inputs))

    def lowered(self, work: Callable[..., object]) -> str:
        """The module, or nothing if it cannot be lowered alone."""
        with contextlib.suppress(Exception), self.standalone(work) as (jitted, examples):
            return jitted.trace(*examples).lower(lowering_platforms=(self.platform,)).as_text()
        return ""

    def export(self, work: Callable[..., object] | None = None) -> jax.export.Exported | None:
        """None if JAX cannot export it, as with a callback. It has its own copy of every array inside it."""
        work = work or self._as_batch_of_one
        # Where a program lowers for all of this process's platforms, its digest holds on any of them.
        everywhere = sorted({"cpu", jax.export.default_export_platform(), self.platform})
        exported = self._try_export(work, everywhere, _PURE_CALLS)
        if exported is not None or everywhere == ["cpu"]:
            return exported
        own_calls = map(
            jax.export.DisabledSafetyCheck.custom_call, _ACCELERATOR_CALL.findall(self.lowered(work))
        )
        return self._try_export(work, [self.platform], [*_PURE_CALLS, *own_calls])

    def _try_export(
        self, work: Callable[..., object], platforms: Sequence[str], allowed: _Allowed
    ) -> jax.export.Exported | None:
        try:
            with exporting_for_here():
                return self.export_for(work, platforms, allowed)
        except Exception:  # a fault of the function itself shows when it runs
            return None

    def export_for(
        self, work: Callable[..., object], platforms: Sequence[str], allowed: _Allowed = ()
    ) -> jax.export.Exported:
        with self.standalone(work) as (jitted, examples):
            return jax.export.export(jitted, platforms=platforms, disabled_checks=allowed)(*examples)

    @functools.cached_property
    def exported(self) -> jax.export.Exported | None:
        return self.export()

    @functools.cached_property
    def digest(self) -> str | None:
        """Equal digests mean equal values, alone and under `vmap`. Derivatives may still differ."""
        return _digest(self.exported)

    def unused(self) -> Any:
        """The arguments, with True for each array that no result depends on. A loop may hide some."""
        kept = self.exported.module_kept_var_idx if self.exported else None
        leaves, structure = jax.tree.flatten(self.inputs)
        return jax.tree.unflatten(
            structure, [kept is not None and i not in kept for i in range(len(leaves))]
        )[1]

    def outline(self) -> str:
        """For a function that has no digest. It leaves out what callbacks do, so only a difference tells."""
        return _hash(self.lowered(self._as_batch_of_one).encode())

    def is_intact(self) -> bool:
        """A jitted helper holds views of the user's NumPy arrays, which may have been edited since."""
        return self.digest == _digest(self.export())

    @functools.cached_property
    def borrows_arrays(self) -> bool:
        """Whether JAX hands those arrays to a compiled program as hidden arguments, without a copy."""
        signature = self.lowered(self._as_batch_of_one).partition("@main(")[2].partition("\n")[0]
        return self.exported is None or signature.count("%arg") != len(self.exported.module_kept_var_idx)

    def _as_batch_of_one(self, *inputs: object) -> Any:
        """A batching rule may close over arrays of its own, and only `vmap` brings those out."""
        return jax.tree.map(lambda x: x[0], jax.vmap(self.run, axis_size=1)(*repeated(inputs, 1)))

    @functools.cached_property
    def _gradient_digest(self) -> str | None:
        def gradient(*inputs: object) -> object:
            outputs, backward = jax.vjp(self.run, *inputs)
            return [x for x in jax.tree.leaves(backward(outputs)) if x.dtype != jax.dtypes.float0]

        return _digest(self.export(gradient))

    def __eq__(self, other: object) -> bool:
        """For results that hold a function. A user's `jit` compares them, and may be differentiated."""
        if not isinstance(other, Program) or self is other:
            return self is other
        return (
            self.digest is not None
            and self.digest == other.digest
            and self._gradient_digest == other._gradient_digest
        )

    def __hash__(self) -> int:
        return len(jax.tree.leaves(self.inputs))

    def __deepcopy__(self, memo: object) -> Program:
        return self


@contextlib.contextmanager
def _without_source_lines() -> Iterator[None]:
    """A Pallas kernel lies encoded inside a module, where `_LOCATIONS` cannot find its files and lines."""
    with _changing_options:
        usual = jax.config.values[_SOURCE_LINES]
        jax.config.update(_SOURCE_LINES, 0)
        try:
            yield
        finally:
            jax.config.update(_SOURCE_LINES, usual)


def jax_options() -> str:
    """All but the one that another thread may have changed to take a digest."""
    return repr(jax.config.values | {_SOURCE_LINES: None})


def _digest(exported: jax.export.Exported | None) -> str | None:
    if exported is None:
        return None
    types = (
        [(str(x.dtype), x.weak_type) for x in (*exported.in_avals, *exported.out_avals)],
        exported.module_kept_var_idx,
    )
    located = _hash(repr(types).encode() + exported.mlir_module_serialized)
    if located not in _digests:
        _digests[located] = _hash(f"{types}{_LOCATIONS.sub('', exported.mlir_module())}".encode())
    return _digests[located]


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


@results.pytree
class Traced:
    """Stands in for a function, on arguments of the shapes that it was traced with.

    Its leaves are the arrays that the function closed over, so new weights need no new program.
    """

    arrays: list[Any]
    program: Program = results.static_field()

    def __call__(self, *arguments: object) -> Any:
        return self.program.run(self.arrays, arguments)


def trace(
    function: Callable[..., object],
    *arguments: object,
    axes: Sequence[tuple[str, int]] | None = None,
    platform: str | None = None,
) -> Traced:
    """Call the function once, on arrays like these. `axes` are the named axes that it may use.

    The `platform` that will run it is by default that of the arrays.
    """
    try:
        with jax.disable_jit(False):
            # JAX would answer a function that it has seen from its cache, so it gets a new one.
            closed, outputs = jax.make_jaxpr(lambda *x: function(*x), axis_env=axes, return_shape=True)(
                *arguments
            )
    except jax.errors.TracerArrayConversionError as error:
        error.add_note("lal_jax compiles your function, so write it with jax.numpy, not with NumPy or SciPy.")
        raise
    # The trace holds views of the user's NumPy arrays, which may yet be edited.
    arrays = [x if isinstance(x, jax.Array | jax.Ref) else copy.deepcopy(x) for x in closed.consts]
    types = jax.tree.unflatten(jax.tree.structure(arguments), closed.in_avals)
    # On JAX 0.12 a jaxpr keeps the values of its constants, so they become arguments.
    jaxpr = closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])
    debugged = function if jax.config.values["jax_disable_jit"] else None

    def run(arrays: list[Any], arguments: Sequence[object]) -> Any:
        if debugged is not None:
            return debugged(*arguments)
        flat = jax.core.eval_jaxpr(jaxpr, [], *arrays, *jax.tree.leaves(arguments))
        # A constant may come back as one of Python's numbers, which cannot be indexed.
        flat = [jnp.asarray(x) if isinstance(x, int | float | complex) else x for x in flat]
        return jax.tree.unflatten(jax.tree.structure(outputs), flat)

    kinds = list(map(jax.typeof, arrays)), types
    return Traced(arrays, Program(run, kinds, outputs, platform or platform_of((arguments, arrays))))


def repeated(tree: object, count: int) -> Any:
    return jax.vmap(lambda: tree, axis_size=count)()


def like(array: object, shape: tuple[int, ...]) -> jax.core.ShapedArray:
    """An example for `trace`: the type of this array, but unsharded and of another shape."""
    kind = jax.typeof(array)
    return kind.update(shape=shape, sharding=kind.sharding.update(spec=jax.P()))


def check_function(value: object, name: str) -> None:
    if not callable(value):
        raise TypeError(
            f"{name} must be a function, got a {type(value).__name__}. Check the order of the arguments."
        )
