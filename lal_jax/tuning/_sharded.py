"""Whether a model is sharded, and how. It is if `init(point)` gives an array that is split over a mesh."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lal_jax._core import programs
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
    """`init` really runs, since `jit` drops a `device_put` to Auto axes, and the sharding of `zeros_like`."""
    if jax.device_count() == 1 or not _may_use_a_mesh(init, family):
        return None
    try:
        flat = flatten(init(family.point_at(int(family.rows[0]))))
    except Exception as error:
        if engine.is_out_of_memory(error):
            raise
        return None  # a fault of the function itself shows when it is traced
    split = {name: x.sharding for name, x in zip(flat.names, flat.arrays, strict=True) if _is_split(x)}
    return Sharded(next(iter(split.values())).mesh, split) if split else None


def _may_use_a_mesh(init: Callable[[Any], PyTree], family: Family) -> bool:
    """Running `init` compiles each of its operations, so a model for one device is spared that."""

    def arrays_of(point: PyTree) -> list[Any]:
        return flatten(init(family.points.point(point))).arrays

    if jax.sharding.get_abstract_mesh().size > 1:
        return True
    try:
        traced = programs.trace(arrays_of, family.example())
        if any(map(_is_split, traced.arrays)):
            return True
        lowered = jax.jit(lambda function, point: function(point)).lower(traced, family.example())
    except Exception as error:
        return bool(re.search("(?i)mesh|shard", str(error)))
    return "mhlo.num_partitions = 1 " not in lowered.as_text()


def _is_split(array: object) -> bool:
    sharding = getattr(array, "sharding", None)
    return isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated
