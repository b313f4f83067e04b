"""Choose the devices, divide the work among them, and gather what they return."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from lal_jax._core import inputs, programs

AnyMesh: TypeAlias = Mesh | AbstractMesh | None
_PROGRESS_UPDATES = 100


class Layout(NamedTuple):
    """The work is done in rounds. In a round, each device takes `steps` blocks of `block` items."""

    mesh: AnyMesh
    rounds: int
    steps: int
    block: int

    @property
    def per_device(self) -> int:
        return self.steps * self.block

    @property
    def per_round(self) -> int:
        return self.per_device * (1 if self.mesh is None else self.mesh.size)


def lay_out(
    function: Callable[..., Any],
    item: Any,
    shared: Any,
    length: int,
    batch_size: int | None,
    mesh: AnyMesh,
    progress: bool,
) -> tuple[Layout, programs.Traced]:
    """Trace `function(item, *shared)`, and divide `length` calls of it."""
    traced = _trace_on_a_device(function, (item, *shared), mesh)
    if batch_size is None:
        largest = programs.block_size(programs.largest_array(traced))
    else:
        largest = inputs.as_size(batch_size, "batch_size")
    per_device = -(-length // (1 if mesh is None else mesh.size))
    steps, block = programs.even_blocks(per_device, largest)
    rounds, steps = programs.even_blocks(steps, math.ceil(steps / _PROGRESS_UPDATES) if progress else steps)
    return Layout(mesh, rounds, steps, block), traced


def _trace_on_a_device(function: Callable[..., Any], arguments: Any, mesh: AnyMesh) -> programs.Traced:
    """Trace as under `shard_map`, where the function will run."""
    if mesh is None:
        return programs.trace_for_now(function, *arguments)
    abstract = mesh.abstract_mesh if isinstance(mesh, Mesh) else mesh
    manual = abstract.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Manual))

    def local(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
        sharding = NamedSharding(manual, PartitionSpec())
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)

    examples = jax.tree.map(local, arguments)
    with jax.sharding.use_abstract_mesh(manual):
        return programs.trace(function, *examples, axes=list(mesh.shape.items()))


def choose_mesh(mesh: Mesh | None, arrays: Any) -> AnyMesh:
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
    return Mesh(np.array(jax.devices()), ("devices",)) if jax.device_count() > 1 else None


def share(layout: Layout, tree: Any) -> Any:
    """Put one copy of each array on every device, once for all rounds."""

    def place(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | jax.Array) or isinstance(leaf, jax.core.Tracer):
            return inputs.replicated(leaf)
        if isinstance(layout.mesh, Mesh) and not layout.mesh.is_multi_process:
            return jax.device_put(leaf, NamedSharding(layout.mesh, PartitionSpec()))
        return jax.device_put(leaf) if layout.mesh is None else inputs.replicated(leaf)

    return jax.tree.map(place, tree)


def on_each_device(layout: Layout, work: Callable[..., Any], *arguments: Any) -> Any:
    """Stack `work(first, *arguments)` over the devices. `first` is the device's first item in the round."""
    if layout.mesh is None:
        return jax.tree.map(lambda x: x[None], work(0, *arguments))
    axes = layout.mesh.axis_names

    def gathered(*arguments: Any) -> Any:
        result = work(lax.axis_index(axes) * layout.per_device, *arguments)
        return jax.tree.map(functools.partial(lax.all_gather, axis_name=axes), result)

    everywhere = PartitionSpec()
    # check_vma would reject ordinary user code, such as a loop with a constant initial carry.
    return jax.shard_map(
        gathered, mesh=layout.mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )(*arguments)


def each_round(layout: Layout, run: Callable[[int], Any], length: int, progress: bool) -> Iterator[Any]:
    """Yield `run(start)` for each round, with a progress bar if one is wanted."""
    if not progress:
        yield run(0)
        return
    from tqdm.auto import tqdm

    with tqdm(total=length, disable=jax.process_index() != 0) as bar:
        for start in range(0, length, layout.per_round):
            result = run(start)
            if not inputs.is_concrete(*jax.tree.leaves(result)):
                raise ValueError("progress=True cannot show anything under jit or vmap. Leave it out there.")
            yield jax.block_until_ready(result)
            bar.update(min(layout.per_round, length - start))


def join_rounds(rounds: list[Any], length: int) -> Any:
    """Concatenate the rounds' rows and drop the padding."""
    return jax.tree.map(
        lambda *parts: (parts[0] if len(parts) == 1 else jax.numpy.concatenate(parts))[:length], *rounds
    )
