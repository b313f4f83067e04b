"""Whether a model is sharded, and how. It is if `init(point)` gives an array that is split over a mesh."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import engine
from lal_jax._runs.grids import Family
from lal_jax.tuning._flat import flatten


class Sharded(NamedTuple):
    """`split` has the shardings of a state's split arrays, by name. Every device has all of the others."""

    mesh: Mesh
    split: dict[str, NamedSharding]

    def of(self, name: str) -> NamedSharding:
        return self.split.get(name, NamedSharding(self.mesh, PartitionSpec()))

    def of_block(self, name: str) -> NamedSharding:
        """With a leading axis of points."""
        own = self.of(name)
        return own.update(spec=PartitionSpec(None, *own.spec))

    def placed(self, function: programs.Traced) -> programs.Traced:
        """What it closes over stays split, or goes to every device."""
        return jax.tree.map(lambda x: x if _is_split(x) else engine.share(self.mesh, x), function)


def sharding_of(init: Callable[[Any], PyTree], family: Family) -> Sharded | None:
    """`init` really runs, since a trace drops the shardings of `zeros`, `zeros_like` and `device_put`."""
    if jax.device_count() == 1:
        return None
    size = _traced_size(init, family)
    if size is not None and size > jax.process_count() * programs.host_memory():
        return None  # such a state is refused later, and must not be made first
    try:
        flat = flatten(init(family.point_at(int(family.rows[0]))))
    except Exception as error:
        if engine.is_out_of_memory(error):
            raise
        shows_later = size is None or isinstance(error, jax.errors.JaxRuntimeError)
        if not shows_later:
            inputs.warn(
                "init fails outside jit, where tune looks for its shardings, so the model is trained "
                f"unsharded. {type(error).__name__}: {error}"
            )
        return None
    split = {name: x.sharding for name, x in zip(flat.names, flat.arrays, strict=True) if _is_split(x)}
    return Sharded(_common_mesh(split), split) if split else None


def _traced_size(init: Callable[[Any], PyTree], family: Family) -> int | None:
    """The bytes of a state, or None if `init` cannot be traced alone."""

    def arrays_of(point: PyTree) -> list[Any]:
        return flatten(init(family.points.point(point))).arrays

    try:
        return programs.size_in_bytes(jax.eval_shape(arrays_of, family.example()))
    except Exception:
        return None


def _common_mesh(split: dict[str, NamedSharding]) -> Any:
    (first, own), *others = split.items()
    for name, sharding in others:
        if sharding.mesh != own.mesh:
            raise ValueError(
                f"init must shard its state over one mesh, but {first} is on {own.mesh}, and {name} is on "
                f"{sharding.mesh}. Make one mesh with an axis for each way of sharding."
            )
    return own.mesh


def _is_split(array: object) -> bool:
    sharding = getattr(array, "sharding", None)
    return isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated
