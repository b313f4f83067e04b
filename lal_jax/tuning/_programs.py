"""The programs that start, train and evaluate a block of points on each device.

Apart they compile sooner and side by side, and a resumed search may need no `init`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from lal_jax._core import programs
from lal_jax._core.inputs import AnyArray, PyTree

STRIDE = 8  # steps in a loop of a fixed length


class Block(NamedTuple):
    """What a program gets. `is_busy` has a flag for each device, and one with no point does nothing.

    The states come first, so that they can be donated.
    """

    states: list[Any] | None
    points: PyTree
    is_busy: AnyArray
    first: Any = None  # the step, or its place in `batches`
    length: Any = None
    batches: list[PyTree] | None = None  # a stack, alone in the list; None if a JAX function makes them


Job = Callable[[programs.Traced, Any, Any, Block], Any]


def start(init: programs.Traced, point: PyTree, state: None, block: Block) -> Any:
    return _if_busy(block, lambda: init(point), init)


def evaluate(losses_fn: programs.Traced, point: PyTree, state: list[jax.Array], block: Block) -> Any:
    return _if_busy(block, lambda: losses_fn((point, state)), losses_fn)


def take_a_step(step: programs.Traced, point: PyTree, state: list[jax.Array], block: Block) -> Any:
    return _if_busy(block, lambda: step((point, state), _batch(block, 0)), step)


def take_a_stride(step: programs.Traced, point: PyTree, state: list[jax.Array], block: Block) -> Any:
    """For an accelerator, where a traced length would make the host wait at every step."""

    def steps() -> Any:
        return lax.fori_loop(0, STRIDE, lambda i, x: step((point, x), _batch(block, i)), state)

    return _if_busy(block, steps, step)


def take_steps(step: programs.Traced, point: PyTree, state: list[jax.Array], block: Block) -> Any:
    """For a CPU. The length is traced, so one program serves every rung."""
    length = jnp.asarray(block.length if block.is_busy is None else block.length * block.is_busy)
    return lax.fori_loop(
        jnp.zeros_like(length), length, lambda i, x: step((point, x), _batch(block, i)), state
    )


def _batch(block: Block, offset: Any) -> PyTree:
    place = block.first + offset
    return place if block.batches is None else jax.tree.map(lambda x: x[place], block.batches[0])


def _if_busy(block: Block, work: Callable[[], Any], function: programs.Traced) -> Any:
    if block.is_busy is None:
        return work()
    kinds = function.program.outputs
    return lax.cond(block.is_busy, work, lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), kinds))


@programs.Kernel
def on_each_device(
    block: Block, function: programs.Traced, *, job: Job, mesh: Mesh | None, width: int
) -> Any:
    def on_device(states: list[jax.Array] | None, block: Block, function: programs.Traced) -> Any:
        device = 0 if mesh is None else lax.axis_index(mesh.axis_names)
        is_alone = len(block.is_busy) == 1
        own = block._replace(is_busy=None if is_alone else block.is_busy[device])  # type: ignore[arg-type]

        def own_points(column: jax.Array) -> jax.Array:
            return column.reshape(-1, width, *column.shape[1:])[device]

        def of_point(item: tuple[jax.Array, PyTree, Any]) -> Any:
            return job(function, *item[1:], own)

        slots = jnp.arange(width)  # a point may have no array
        items = slots, jax.tree.map(own_points, block.points), states
        if width > 1:
            return jax.vmap(of_point)(items)
        return jax.tree.map(lambda x: x[None], of_point(jax.tree.map(lambda x: x[0], items)))

    if mesh is not None:
        split, everywhere = PartitionSpec(mesh.axis_names), PartitionSpec()
        specs = split, everywhere, everywhere
        on_device = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    states = None if block.states is None else list(block.states)
    return tuple(on_device(states, block._replace(states=None), function))
