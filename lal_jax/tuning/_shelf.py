"""Where compiled states lie: in the slots of a block on the devices, or loose on a host."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from lal_jax._core import programs
from lal_jax.tuning._exchange import Loose, exchanged

_Corner: TypeAlias = tuple[int, ...]  # where a part of an array begins


class Slot(NamedTuple):
    """It shows whatever the shelf holds now, so training changes it."""

    shelf: Shelf
    place: int


Held: TypeAlias = Slot | Loose


class _Parked(NamedTuple):
    """This process's parts of an array, on its host."""

    shape: tuple[int, ...]
    sharding: Sharding
    parts: dict[_Corner, np.ndarray]

    def placed(self) -> jax.Array:
        return jax.make_array_from_callback(self.shape, self.sharding, lambda x: self.parts[_corner(x)])

    def whole(self) -> np.ndarray:
        if not self.sharding.is_fully_addressable:
            return programs.to_host(self.placed())
        if len(self.parts) == 1:
            return next(iter(self.parts.values()))
        whole = np.empty(self.shape, next(iter(self.parts.values())).dtype)
        for index in self.sharding.devices_indices_map(self.shape).values():
            whole[index] = self.parts[_corner(index)]
        return whole


class Shelf:
    """Arrays with a leading axis of slots.

    Attributes:
        mesh: Each of its devices has `width` slots. Without one, all processes share every slot.
        is_sharded: Whether it has one slot, for a sharded model, which no host need ever hold whole.
        best: The copies that `kept` has made, in the same slots.
    """

    def __init__(self, arrays: list[Any], mesh: Mesh | None, width: int, *, is_sharded: bool = False) -> None:
        self.arrays, self.mesh, self.width, self.is_sharded = arrays, mesh, width, is_sharded
        self.best: Shelf | None = None

    def like(self, arrays: list[Any]) -> Shelf:
        return Shelf(arrays, self.mesh, self.width, is_sharded=self.is_sharded)

    def placed(self) -> list[Any]:
        return [x.placed() if isinstance(x, _Parked) else x for x in self.arrays]

    def park(self) -> None:
        """Free the devices."""
        self.arrays = [_parked(x) if isinstance(x, jax.Array) else x for x in self.arrays]

    def is_intact(self) -> bool:
        """A call that fails may have used up the arrays, or left its error in them."""
        try:
            jax.block_until_ready([x for x in self.arrays if isinstance(x, jax.Array)])
        except RuntimeError:
            return False
        return bool(self.arrays)

    def loose(self, places: list[int]) -> list[Loose]:
        """Copies of these slots. One that lies on a single device stays with that device's process."""
        if self.mesh is None:
            wholes = [x.whole() if isinstance(x, _Parked) else programs.to_host(x) for x in self.arrays]
            return [Loose([x[place, ...].copy() for x in wholes]) for place in places]
        devices = self.mesh.devices.ravel()
        here = jax.process_index()
        local = {x // self.width for x in places if devices[x // self.width].process_index == here}
        parts = {device: [_part(x, device * self.width) for x in self.arrays] for device in local}
        found = []
        for device, offset in (divmod(place, self.width) for place in places):
            arrays = [x[offset, ...].copy() for x in parts[device]] if device in local else None
            found.append(Loose(arrays, devices[device].process_index if self.mesh.is_multi_process else None))
        return found

    def set_aside(self, places: list[int]) -> Sequence[Held]:
        """These slots on the host, where training leaves them alone."""
        if not self.is_sharded:
            return self.loose(places)
        self.park()
        return [Slot(self.like(self.arrays), place) for place in places]

    def kept(self, places: list[int]) -> Sequence[Held]:
        """Copies that stay on the devices, if the shelf is there. They replace those slots' last copies."""
        if not isinstance(self.arrays[0], jax.Array):
            return self.set_aside(places)
        n_slots = len(self.arrays[0])
        if self.best is None or n_slots == 1:
            shardings = [array.sharding for array in self.arrays]
            self.best = self.like(jax.device_put(list(self.arrays), shardings, may_alias=False))
        else:
            is_new = np.isin(np.arange(n_slots), places)
            self.best.arrays = _overwritten(self.best.arrays, list(self.arrays), is_new)
        return [Slot(self.best, place) for place in places]


def shelved(by_device: dict[int, list[Loose]], kinds: list[Any], mesh: Mesh, width: int) -> Shelf:
    """From the states for each busy device's slots. Only this process's need have their arrays."""
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    here = jax.process_index()
    local = [i for i, device in enumerate(mesh.devices.flat) if device.process_index == here]

    def parked(leaf: int, kind: Any) -> _Parked:
        idle = np.zeros((width, *kind.shape), kind.dtype)
        parts = {
            (i * width, *[0] * kind.ndim): stacked(by_device[i], leaf) if i in by_device else idle
            for i in local
        }
        return _Parked((mesh.size * width, *kind.shape), sharding, parts)

    return Shelf([parked(leaf, kind) for leaf, kind in enumerate(kinds)], mesh, width)


def shelved_whole(state: Held, shardings: list[NamedSharding]) -> Shelf:
    """For a sharded model."""
    if isinstance(state, Slot):
        return state.shelf.like(state.shelf.arrays)

    def parked(array: np.ndarray, sharding: NamedSharding) -> _Parked:
        indices: Any = sharding.addressable_devices_indices_map(array.shape).values()
        return _Parked(array.shape, sharding, {_corner(index): array[index] for index in indices})

    pairs = zip(state.arrays or [], shardings, strict=True)
    return Shelf([parked(array[None], sharding) for array, sharding in pairs], None, 1, is_sharded=True)


def stacked(states: list[Loose], leaf: int) -> np.ndarray:
    return np.stack([(state.arrays or [])[leaf] for state in states])


def set_aside(states: Sequence[Held]) -> list[Any]:
    return _by_shelf(Shelf.set_aside, states)


def kept(states: Sequence[Held]) -> list[Any]:
    return _by_shelf(Shelf.kept, states)


def fetched(states: Sequence[Held], kinds: list[Any], mesh: Mesh | None) -> list[Loose]:
    """On every host. All processes must call this together."""
    return exchanged(_by_shelf(Shelf.loose, states), kinds, mesh)


def _by_shelf(method: Any, states: Sequence[Held]) -> list[Any]:
    """Call `method` once for each shelf. Loose states never change, so they stay as they are."""
    places: dict[Shelf, list[int]] = {}
    for state in states:
        if isinstance(state, Slot):
            places.setdefault(state.shelf, []).append(state.place)
    results = {shelf: iter(method(shelf, own)) for shelf, own in places.items()}
    return [next(results[x.shelf]) if isinstance(x, Slot) else x for x in states]


@jax.jit(donate_argnums=0)
def _overwritten(old: list[jax.Array], new: list[jax.Array], is_new: jax.Array) -> list[jax.Array]:
    def chosen(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.where(is_new.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return list(map(chosen, old, new))


def _corner(index: Any) -> _Corner:
    return tuple(axis.start or 0 for axis in index)


def _parked(array: jax.Array) -> _Parked:
    distinct = {_corner(shard.index): shard.data for shard in array.addressable_shards}
    return _Parked(array.shape, array.sharding, jax.device_get(distinct))


def _part(array: jax.Array | _Parked, first_slot: int) -> np.ndarray:
    """The slots of one device."""
    corner = first_slot, *[0] * (len(array.shape) - 1)
    if isinstance(array, _Parked):
        return array.parts[corner]
    return np.asarray(next(x.data for x in array.addressable_shards if _corner(x.index) == corner))
