"""Choose the devices, put the arrays on them, and gather what they return."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import PyTree

AnyMesh: TypeAlias = Mesh | AbstractMesh | None


def trace_on(
    mesh: AnyMesh, function: Callable[..., Any], *arguments: PyTree
) -> tuple[AnyMesh, programs.Traced]:
    """The trace, and the mesh to spread its calls over: none, if its own arrays are sharded Explicitly."""
    failure = None
    try:
        traced = _trace_on_a_device(function, arguments, mesh)
        if mesh is None:
            return mesh, traced
        if not is_sharded_inside(traced):
            return _without_deadlock(mesh, traced, function, arguments)
    except Exception as error:
        if mesh is None or not re.search("(?i)mesh|shard", str(error)):
            raise
        failure = error
    whole = programs.trace(function, *_types(arguments, None))
    if failure and not is_sharded_inside(whole):
        raise failure
    return None, whole


def _without_deadlock(
    mesh: Mesh | AbstractMesh,
    traced: programs.Traced,
    function: Callable[..., object],
    arguments: tuple[PyTree, ...],
) -> tuple[AnyMesh, programs.Traced]:
    """A process's CPU devices share one pool of threads. Calls that wait for it get one device in each."""
    devices = list(mesh.devices.flat) if isinstance(mesh, Mesh) else jax.devices()[: mesh.size]
    firsts = _first_of_each_process(devices)
    share_threads = devices[0].platform == "cpu" and len(firsts) < mesh.size
    if not share_threads or not programs.needs_of(traced.program).waits_for_threads:
        return mesh, traced
    fewer: AnyMesh = None  # an enclosing program allows no other mesh
    if not programs.is_transformed(arguments):
        shape = (-1, *(1,) * (len(mesh.axis_names) - 1))
        fewer = Mesh(np.reshape(firsts, shape), mesh.axis_names, mesh.axis_types)
    examples = arguments if fewer else _types(arguments, None)
    try:
        with under(fewer):
            return fewer, _trace_on_a_device(function, examples, fewer)
    except NameError:  # it uses the mesh's axes
        return mesh, traced


def _first_of_each_process(devices: list[Any]) -> list[Any]:
    firsts: dict[int, Any] = {}
    for device in devices:
        firsts.setdefault(device.process_index, device)
    return list(firsts.values())


def device_count(mesh: AnyMesh) -> int:
    return 1 if mesh is None else mesh.size


def scratch_room(on_cpu: bool, n_devices: int) -> int:
    """The bytes that a program may use on each device: half of its memory. CPU devices share the host's."""
    sharers = n_devices if on_cpu else 1
    return programs.device_memory(on_cpu) // (2 * sharers)


def under(mesh: AnyMesh) -> contextlib.AbstractContextManager[object]:
    """Where fewer devices were chosen than `set_mesh` gave, they take its place."""
    ambient = jax.sharding.get_abstract_mesh()
    if isinstance(mesh, Mesh) and mesh.size < ambient.size and mesh.axis_names == ambient.axis_names:
        return jax.set_mesh(mesh)
    return contextlib.nullcontext()


def is_sharded_inside(function: programs.Traced) -> bool:
    """Whether it closes over arrays that live on an Explicit mesh."""
    return any(jax.typeof(x).sharding.mesh.explicit_axes for x in function.arrays if isinstance(x, jax.Array))


def trace_alone(function: Callable[..., object], *arguments: PyTree) -> programs.Traced | None:
    """A trace that is the same whatever devices there are, or None if the function needs its mesh."""
    with contextlib.suppress(Exception), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        return programs.trace(function, *_types(arguments, None))
    return None


def _types(tree: PyTree, sharding: NamedSharding | None) -> Any:
    def placed(leaf: object) -> jax.ShapeDtypeStruct:
        kind = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)

    return jax.tree.map(placed, tree)


def _trace_on_a_device(
    function: Callable[..., object], arguments: tuple[PyTree, ...], mesh: AnyMesh
) -> programs.Traced:
    """Trace as under `shard_map`, where the function will run."""
    if mesh is None:
        return programs.trace(function, *arguments)
    abstract = mesh.abstract_mesh if isinstance(mesh, Mesh) else mesh
    manual = abstract.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Manual))
    examples = _types(arguments, NamedSharding(manual, PartitionSpec()))
    with jax.sharding.use_abstract_mesh(manual):
        return programs.trace(
            function, *examples, axes=list(mesh.shape.items()), platform=programs.platform_of(arguments, mesh)
        )


def choose_mesh(mesh: Mesh | None, arrays: PyTree) -> AnyMesh:
    """The given mesh, the ambient one, the inputs' or a new one. None means this device alone."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got a {type(mesh).__name__}. See jax.make_mesh.")
    ambient = jax.sharding.get_abstract_mesh()
    if ambient.manual_axes:  # nested in another sweep, which has already spread the work
        return None
    if mesh is not None:
        return mesh
    if not ambient.empty:
        return ambient
    for array in jax.tree.leaves(arrays):
        if isinstance(array, jax.Array):
            sharding = jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding
            if isinstance(sharding, NamedSharding) and not sharding.mesh.empty:
                return sharding.mesh
    # A traced array may be committed to one device, and its type does not say so.
    if jax.device_count() == 1 or programs.default_device() is not None or programs.is_transformed(arrays):
        return None
    return Mesh(np.array(jax.devices()), ("devices",))


def runs_on_cpu(mesh: AnyMesh, arrays: PyTree) -> bool:
    """For a call that is not traced."""
    return programs.platform_of(arrays, mesh) == "cpu"


def share(mesh: AnyMesh, tree: PyTree) -> Any:
    """Put one copy of each array on every device, once for all rounds."""

    def place(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | jax.Array) or isinstance(leaf, jax.core.Tracer):
            return inputs.replicated(leaf)
        if isinstance(mesh, Mesh) and not mesh.is_multi_process:
            return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))
        if isinstance(mesh, Mesh) and getattr(leaf, "is_fully_addressable", True):
            # `device_put` would send the array to every process, to check that they have the same.
            copies = [jax.device_put(leaf, device) for device in mesh.local_devices]
            everywhere = NamedSharding(mesh, PartitionSpec())
            return jax.make_array_from_single_device_arrays(leaf.shape, everywhere, copies)
        if mesh is not None:
            return inputs.replicated(leaf)
        return leaf if _is_on_several_devices(leaf) else jax.device_put(leaf, programs.default_device())

    return jax.tree.map(place, tree)


def _is_on_several_devices(array: object) -> bool:
    return isinstance(array, jax.Array) and len(array.devices()) > 1


def on_each_device(mesh: AnyMesh, work: Callable[..., Any], *arguments: PyTree) -> Any:
    """Stack `work(device, *arguments)` over the devices, which count from 0."""
    if mesh is None:
        return jax.tree.map(lambda x: x[None], work(0, *arguments))
    axes = mesh.axis_names

    def gathered(*arguments: PyTree) -> Any:
        result = work(lax.axis_index(axes), *arguments)
        return jax.tree.map(functools.partial(_gathered, axes=axes), result)

    everywhere = PartitionSpec()
    # check_vma would reject ordinary user code, such as a loop with a constant initial carry.
    mapped = jax.shard_map(gathered, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False)
    return mapped(*arguments)


def _gathered(array: jax.Array, axes: PyTree) -> jax.Array:
    if not jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return lax.all_gather(array, axes)
    words = lax.all_gather(jax.random.key_data(array), axes)  # JAX cannot gather keys themselves
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(array))


def spans_processes(mesh: AnyMesh) -> bool:
    if mesh is None or jax.process_count() == 1:
        return False
    if isinstance(mesh, Mesh):
        return mesh.is_multi_process
    return mesh.size > jax.local_device_count()


def suits_threads(mesh: AnyMesh, arguments: PyTree, needs: programs.Needs) -> bool:
    """JAX takes all a CPU's cores for one device. Effects must keep their order."""
    alone = mesh is None or (isinstance(mesh, Mesh) and mesh.size == 1)
    spread = any(map(_is_on_several_devices, jax.tree.leaves(arguments)))
    return alone and runs_on_cpu(mesh, arguments) and not spread and not needs.waits_for_threads
