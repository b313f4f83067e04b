"""One program that starts, trains and evaluates a block of points with the same static values."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lal_jax._core import programs
from lal_jax._core.inputs import AnyArray, PyTree
from lal_jax._runs import engine
from lal_jax._runs.grids import Family
from lal_jax.tuning._batches import BatchStack
from lal_jax.tuning._flat import Flat, check_same_form, flatten

# While a step's largest array has fewer elements, a wider block takes hardly longer.
_CPU_ELEMENTS = 1 << 13
_ACCELERATOR_ELEMENTS = 1 << 20


class Model(NamedTuple):
    """The user's functions, or their traces. `batch_at` is None if the batches come in stacks."""

    init: Any
    step: Any
    losses_fn: Any
    batch_at: Any = None


class Instructions(NamedTuple):
    """For each device. A device with no point is told to do nothing."""

    is_new: AnyArray
    start: AnyArray
    length: AnyArray
    evaluates: AnyArray


class Trainer:
    """A state is a list of arrays. The last counts the NaNs from `init`, which are no divergence."""

    def __init__(
        self, user: Model, family: Family, mesh: Mesh | None, blank: BatchStack, batch_size: int | None
    ) -> None:
        self.user = user
        self.family = family
        self.blank = blank
        self.mesh, self.model = self._traced(mesh)
        self.kinds: Any = self.model.init.program.outputs
        self.needs = [programs.needs_of(traced.program) for traced in self.model[:3]]
        self.on_cpu = engine.runs_on_cpu(self.mesh, self.model)
        self.devices = engine.device_count(self.mesh)
        self.width = self._width(batch_size)
        self.is_chosen = batch_size is not None
        self.calls: dict[Hashable, Callable[[Any], Any]] = {}
        suits_threads = all(engine.suits_threads(self.mesh, self.model, needs) for needs in self.needs)
        self.threads = programs.core_count() if suits_threads and not engine.is_debugging() else 1

    def state_bytes(self) -> int:
        return programs.size_in_bytes(self.kinds)

    def _width(self, batch_size: int | None) -> int:
        """It changes the rounding, so it depends on neither the number of points nor that of devices."""
        if any(needs.uses("callback") or not needs.vectorises for needs in self.needs):
            return 1
        if batch_size is not None:
            return batch_size
        fitting = min(programs.block_size_for(needs).on(self.on_cpu) for needs in self.needs)
        return max(min(self._busy_width(), fitting), 1)

    def _busy_width(self) -> int:
        """The width that keeps a device busy."""
        elements = self.needs[1].largest_array
        if not self.on_cpu:
            return min(_ACCELERATOR_ELEMENTS // elements, 1024)
        width = min(_CPU_ELEMENTS // elements, 64)
        return width if width >= 4 else 1

    def _form(self, point: PyTree) -> Flat:
        """An optimiser in the state may close over the point, so each trace calls `init` for the form.

        The compiler drops that call's work.
        """
        return flatten(self.user.init(point))

    def _init(self, arrays: PyTree) -> list[jax.Array]:
        if not (state := self._form(self.family.points.point(arrays)).arrays):
            raise ValueError("init must return the state to train, but gave no array.")
        return [*state, _count_nans(state)]

    def _step(self, pair: tuple[PyTree, list[jax.Array]], batch: PyTree) -> list[jax.Array]:
        point, (*state, nans) = self.family.points.point(pair[0]), pair[1]
        before = self._form(point)
        batch = batch if self.user.batch_at is None else self.user.batch_at(batch)
        after = flatten(self.user.step(point, before.rebuild(state), batch))
        check_same_form(before, after)
        return [*after.arrays, nans]

    def _losses(self, pair: tuple[PyTree, list[jax.Array]]) -> tuple[jax.Array, jax.Array]:
        """With whether the state has diverged. A loss such as an error count would hide that."""
        point, (*state, nans) = self.family.points.point(pair[0]), pair[1]
        losses = self.user.losses_fn(point, self._form(point).rebuild(state))
        if len(shape := getattr(losses, "shape", ())) != 1 or shape == (0,):
            got = f"shape {shape}" if hasattr(losses, "shape") else f"a {type(losses).__name__}"
            raise ValueError(f"losses_fn must return one loss for each held-out example, as (n,); got {got}.")
        return jnp.asarray(losses), _count_nans(state) > nans

    def _examples(self, kinds: Any, stack: BatchStack) -> list[tuple[Any, ...]]:
        """`_step` and `_losses`, each with arguments to trace it on."""
        pair = self.family.example(), [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds]
        batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), stack.batches)
        return [(self._step, pair, np.int32(0) if self.user.batch_at else batch), (self._losses, pair)]

    def _traced(self, mesh: Any) -> tuple[Mesh | None, Model]:
        with engine.under(mesh):
            pairs = [engine.trace_on(mesh, self._init, self.family.example())]
            pairs += [
                engine.trace_on(mesh, *call)
                for call in self._examples(pairs[0][1].program.outputs, self.blank)
            ]
        fewest = min((used for used, _ in pairs), key=lambda used: used.size if used else 0)
        if fewest != mesh:  # one of the functions needs fewer devices, and all must use the same
            return self._traced(fewest)
        return mesh, Model(*(traced for _, traced in pairs))

    def traced_alone(self) -> list[programs.Traced]:
        calls = [(self._init, self.family.example()), *self._examples(self.kinds, self.blank)]
        if self.mesh is None:
            return list(self.model[:3])
        return [engine.trace_alone(*call) or own for call, own in zip(calls, self.model[:3], strict=True)]

    def check_repeatable(self) -> None:
        """The winner gets its form from yet another call of `init`, and must be the model that was scored."""
        with engine.under(self.mesh):
            again = engine.trace_on(self.mesh, *self._examples(self.kinds, self.blank)[1])[1]
        if not engine.are_the_same(self.model.losses_fn, again):
            raise ValueError(
                "init and losses_fn gave another model when they were called again, as they would if they "
                'drew from NumPy. Draw from jax.random.key(point["seed"]), or outside them.'
            )

    def unused(self) -> PyTree:
        """Which of a point's arrays none of the functions reads."""
        others = (traced.program.unused()[0][0] for traced in self.model[1:3])
        return jax.tree.map(lambda *flags: all(flags), self.model.init.program.unused()[0], *others)

    def lowered(self, stack: BatchStack) -> Callable[[], programs.Compiled]:
        """For stacks of this kind. What it gives does the compiling."""
        model, slots = self.model, self.devices * self.width
        with engine.under(self.mesh):
            if stack.kind != self.blank.kind:
                model = model._replace(
                    step=engine.trace_on(self.mesh, *self._examples(self.kinds, stack)[0])[1]
                )
            options = {"mesh": self.mesh, "width": self.width, "indexed": self.user.batch_at is not None}
            if engine.is_debugging():
                return lambda: programs.Compiled(lambda first: _train(first, model, **options), 0)  # type: ignore[arg-type]
            points = self.family.arrays_of(self.family.rows[:1].repeat(slots))
            instructions = Instructions(*np.zeros((4, self.devices), np.int32))
            return _train.lower(
                (points, self.placed(self.zeros()), instructions, stack.batches), model, **options
            )

    def adopt(self, stack: BatchStack, compiled: programs.Compiled) -> None:
        """Use this program, or at the start a narrower one if it would not fit."""
        room = engine.scratch_room(self.on_cpu, self.devices)
        may_narrow = self.width > 1 and not self.is_chosen and not self.calls
        if compiled.scratch > room and may_narrow:
            self.width = max(1, self.width * room // compiled.scratch)
            return self.adopt(stack, self.lowered(stack)())
        self.threads = max(1, min(self.threads, room // max(compiled.scratch, 1)))
        self.calls[stack.kind] = compiled.call

    def zeros(self) -> list[np.ndarray]:
        return [np.zeros((self.devices * self.width, *x.shape), x.dtype) for x in self.kinds]

    def placed(self, states: list[Any]) -> list[Any]:
        """Each device gets its own block."""
        if self.mesh is None or isinstance(states[0], jax.Array):
            return states
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        return [jax.make_array_from_callback(x.shape, sharding, x.__getitem__) for x in states]

    def rebuilt(self, row: int, state: list[np.ndarray]) -> PyTree:
        """A state in the user's form. Its optimiser may hold what `init` computed, so `init` really runs."""
        form = self._form(self.family.point_at(row))
        return form.rebuild(jax.device_put(state[:-1]))


def _count_nans(arrays: list[jax.Array]) -> jax.Array:
    """The number of arrays that hold one."""
    floats = (x for x in arrays if jnp.issubdtype(x.dtype, jnp.inexact))
    flags = (jnp.isnan(x).any().astype(jnp.int32) for x in floats)
    return sum(flags, jnp.zeros((), jnp.int32))


@programs.Kernel
def _train(first: tuple[Any, ...], model: Model, *, mesh: Mesh | None, width: int, indexed: bool) -> Any:
    """The steps are traced values, so one program serves every rung."""
    points, states, instructions, batches = first

    def on_device(
        states: list[jax.Array], points: PyTree, instructions: Instructions, batches: PyTree, model: Model
    ) -> Any:
        device = 0 if mesh is None else lax.axis_index(mesh.axis_names)
        is_new, start, length, evaluates = (x[device] for x in instructions)

        def of_point(pair: tuple[PyTree, list[jax.Array]]) -> Any:
            point, state = pair

            def step(i: jax.Array, state: list[jax.Array]) -> list[jax.Array]:
                batch = start + i if indexed else jax.tree.map(lambda x: x[i], batches)
                return model.step((point, state), batch)

            state = lax.cond(is_new, lambda: model.init(point), lambda: state)
            state = lax.fori_loop(jnp.zeros_like(length), length, step, state)
            nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), model.losses_fn.program.outputs)
            return state, lax.cond(evaluates, lambda: model.losses_fn((point, state)), lambda: nothing)

        def own_block(column: jax.Array) -> jax.Array:
            n_devices = len(column) // width
            return column.reshape(n_devices, width, *column.shape[1:])[device]

        return programs.map_blocks(of_point, (jax.tree.map(own_block, points), states), width)

    if mesh is not None:
        split = PartitionSpec(mesh.axis_names)
        specs = (split, *[PartitionSpec()] * 4)
        on_device = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return on_device(states, points, instructions, batches, model)
