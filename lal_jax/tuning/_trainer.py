"""The traces and the programs for the points that have the same static values."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lal_jax._core import programs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import engine, storage
from lal_jax._runs.grids import Family
from lal_jax.tuning import _programs, _shelf
from lal_jax.tuning._batches import BatchStack
from lal_jax.tuning._candidate import Candidate, Catch, State
from lal_jax.tuning._cohort import CompiledCohort
from lal_jax.tuning._exchange import Loose
from lal_jax.tuning._flat import Flat, Model, NumbersMoved, check_same_form, count_nans, flatten_for_jax
from lal_jax.tuning._programs import Block, Job
from lal_jax.tuning._sharded import Sharded

# While a step's largest array has fewer elements, a wider block takes hardly longer.
_CPU_ELEMENTS = 1 << 13
_ACCELERATOR_ELEMENTS = 1 << 20
# A CPU takes a step of more work sooner as a program of its own than in a loop. No clock decides, so that a
# resumed search rounds alike.
_HEAVY_WORK = 1 << 21
_BRIEF_WORK = 1 << 24  # an `init` of less runs for less time than optimising it would take
_NANS = "NaNs"  # the name of a state's last array


class CompiledTrainer:
    """A state has a list of arrays. The last counts the NaNs from `init`, which are no divergence.

    Attributes:
        mesh: The points are spread over its devices. A sharded model has none.
        home: The mesh that the programs run on: that one, or the model's.
        fails_alone: Whether each call takes one point, so that an error which is caught is that point's.
    """

    copies_all: ClassVar[bool] = True

    def __init__(
        self,
        user: Model,
        family: Family,
        mesh: Mesh | None,
        blank: BatchStack,
        batch_size: int | None,
        *,
        sharded: Sharded | None = None,
        catches: bool = False,
    ) -> None:
        self.user = user
        self.family = family
        self.blank = blank
        self.sharded = sharded
        self.has_numbers = False
        self.names: list[str] = []  # of a state's arrays
        self.moving: frozenset[str] | None = None
        self.mesh, self.model = self._traced_somehow(None if sharded else mesh)
        self.home = sharded.mesh if sharded else self.mesh
        self.kinds: Any = self.model.init.program.outputs
        self.needs = [programs.needs_of(traced.program) for traced in self.model[:3]]
        self.on_cpu = engine.runs_on_cpu(self.home, self.model)
        self.devices = engine.device_count(self.mesh)
        self.fails_alone = catches and any(needs.uses("callback") for needs in self.needs)
        self.width = self._width(batch_size)
        self.is_chosen = batch_size is not None
        self.stepping = self._stepping()
        self.calls: dict[Hashable, Callable[[Any], Any]] = {}
        self.has_begun = False
        self.placer = engine.Placer()
        suits_threads = all(engine.suits_threads(self.home, self.model, needs) for needs in self.needs)
        self.threads = programs.core_count() if suits_threads and not engine.is_debugging() else 1
        self.may_deadlock = any(
            needs.waits_for_threads if self.on_cpu else needs.uses("callback") for needs in self.needs
        )

    @functools.cached_property
    def device_list(self) -> list[Any]:
        return [None] if self.mesh is None else list(self.mesh.devices.flat)

    def scope(self) -> contextlib.AbstractContextManager[object]:
        return self._under(self.mesh)

    def _under(self, mesh: Mesh | None) -> contextlib.AbstractContextManager[object]:
        return jax.set_mesh(self.sharded.mesh) if self.sharded else engine.under(mesh)

    def cohort(self, members: list[Candidate], catch: Catch, previous: Any) -> CompiledCohort:
        return CompiledCohort(members, catch, previous)

    def state_bytes(self) -> int:
        return programs.size_in_bytes(self.kinds)

    def block_bytes(self) -> int:
        """Of the states on one device."""
        if self.sharded is None:
            return self.width * self.state_bytes()
        parts = [x.update(shape=x.sharding.shard_shape(x.shape), sharding=None) for x in self._block_kinds()]
        return programs.size_in_bytes(parts)

    def copies(self, states: list[State]) -> list[State]:
        with self.scope():
            return _shelf.kept(states)

    def pack(self, states: list[State]) -> list[np.ndarray]:
        found = _shelf.fetched(states, self.kinds, self.mesh)
        return [_shelf.stacked(found, leaf) for leaf in range(len(self.kinds))]

    def unpack(self, arrays: list[np.ndarray], slot: int) -> State:
        pairs = zip(arrays, self.kinds, strict=True)
        return Loose([storage.as_kind(array[slot, ...], kind.dtype) for array, kind in pairs])

    def shelved(self, by_device: dict[int, list[State]]) -> _shelf.Shelf:
        """The states for each busy device's slots. It is empty if they have yet to start."""
        first, *_ = states = next(iter(by_device.values()))
        if first is None:
            return _shelf.Shelf([], self.mesh, self.width, is_sharded=self.sharded is not None)
        if self.sharded is not None:
            return _shelf.shelved_whole(first, self._block_shardings())
        if self.mesh is not None:
            return _shelf.shelved(by_device, self.kinds, self.mesh, self.width)
        return _shelf.Shelf(self.pack(states), None, self.width)

    def _width(self, batch_size: int | None) -> int:
        """It changes the rounding, so it depends on neither the number of points nor that of devices."""
        if self.sharded or self.fails_alone or not all(needs.vectorises for needs in self.needs):
            return 1
        if any(needs.uses("callback") for needs in self.needs):
            is_allowed = batch_size is not None and all(map(_is_pure_in_a_block, self.model[:3]))
            return batch_size if batch_size and is_allowed else 1
        if batch_size is not None:
            return batch_size
        fitting = min(programs.block_size_for(needs).on(self.on_cpu) for needs in self.needs)
        return max(min(self._busy_width(), fitting), 1)

    def halve(self) -> None:
        self.width //= 2
        self.calls = {}

    def _stepping(self) -> list[Job]:
        """The programs that train."""
        if not self.on_cpu:
            return [_programs.take_a_stride, _programs.take_a_step]
        is_heavy = self.needs[1].work * self.width >= _HEAVY_WORK
        return [_programs.take_a_step if is_heavy else _programs.take_steps]

    def strides(self, count: int) -> Iterator[tuple[Job, int]]:
        """The calls that take so many steps, each with its length."""
        if _programs.take_steps in self.stepping:
            yield from [(_programs.take_steps, count)] if count else []
            return
        n_strides = count // _programs.STRIDE if _programs.take_a_stride in self.stepping else 0
        yield from [(_programs.take_a_stride, _programs.STRIDE)] * n_strides
        yield from [(_programs.take_a_step, 1)] * (count - n_strides * _programs.STRIDE)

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
        state = self.user.init(point)
        self.has_numbers = any(type(leaf) in (bool, int, float) for leaf in jax.tree.leaves(state))
        return flatten_for_jax(state, self.moving)

    def _init(self, arrays: PyTree) -> list[jax.Array]:
        state, self.names, *_ = self._form(self.family.points.point(arrays))
        if not state:
            raise ValueError(
                "init must return the state to train, but gave no array. For a model that is not written in "
                "JAX, such as a scikit-learn estimator, pass compiled=False."
            )
        return [*state, jnp.asarray(count_nans(state))]

    def _step(self, pair: tuple[PyTree, list[jax.Array]], batch: PyTree) -> list[jax.Array]:
        point, (*state, nans) = self.family.points.point(pair[0]), pair[1]
        before = self._form(point)
        after = flatten_for_jax(self.user.step(point, before.rebuild(state), self._batch(batch)), self.moving)
        check_same_form(before, after)
        if self.sharded is not None:
            return [*map(_typed_like, after.arrays, state), nans]
        return [*after.arrays, nans]

    def _batch(self, given: PyTree) -> PyTree:
        return given if self.user.batch_at is None else self.user.batch_at(given)

    def _losses(self, pair: tuple[PyTree, list[jax.Array]]) -> tuple[jax.Array, jax.Array]:
        """With whether the state has diverged. A loss such as an error count would hide that."""
        point, (*state, nans) = self.family.points.point(pair[0]), pair[1]
        losses = self.user.losses_fn(point, self._form(point).rebuild(state))
        if not hasattr(losses, "shape"):
            raise ValueError(
                "losses_fn must return one loss for each held-out example, as (n,); "
                f"got a {type(losses).__name__}."
            )
        return jnp.asarray(losses), count_nans(state) > nans

    def _shardings(self) -> list[Any]:
        """Of one state's arrays."""
        return [self.sharded and self.sharded.of(name) for name in [*self.names, _NANS]]

    def _block_shardings(self) -> list[Any]:
        if self.sharded is not None:
            return [self.sharded.of_block(name) for name in [*self.names, _NANS]]
        spread = None if self.mesh is None else NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        return [spread] * len(self.kinds)

    def _block_kinds(self) -> list[Any]:
        return [
            jax.ShapeDtypeStruct((self.devices * self.width, *kind.shape), kind.dtype, sharding=sharding)
            for kind, sharding in zip(self.kinds, self._block_shardings(), strict=True)
        ]

    def _examples(self, kinds: Any, stack: BatchStack, *, alone: bool = False) -> list[tuple[Any, ...]]:
        """`_step` and `_losses`, each with arguments to trace it on."""
        state = [
            jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=None if alone else sharding)
            for kind, sharding in zip(kinds, self._shardings(), strict=True)
        ]
        pair = self.family.example(), state
        batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), stack.batches)
        return [(self._step, pair, np.int32(0) if self.user.batch_at else batch), (self._losses, pair)]

    def _traced_somehow(self, mesh: Any) -> tuple[Mesh | None, Model]:
        """Python's numbers in a state are arrays. If the functions cannot take that, only those that `step`
        changes are."""
        try:
            return self._traced(mesh)
        except Exception as error:
            if not self.has_numbers:
                raise
            first_error = error
        self.moving = frozenset()
        while True:
            try:
                return self._traced(mesh)
            except NumbersMoved as moved:
                self.moving |= moved.names
            except Exception:
                if isinstance(
                    first_error, jax.errors.JAXTypeError
                ):  # a number that was an array may be to blame
                    raise
                raise first_error from None

    def _traced(self, mesh: Any) -> tuple[Mesh | None, Model]:
        with self._under(mesh):
            pairs = [self._trace(mesh, self._init, self.family.example())]
            pairs += [
                self._trace(mesh, *call) for call in self._examples(pairs[0][1].program.outputs, self.blank)
            ]
        fewest = min((used for used, _ in pairs), key=lambda used: used.size if used else 0)
        if fewest != mesh:  # one of the functions needs fewer devices, and all must use the same
            return self._traced(fewest)
        return mesh, Model(*(traced for _, traced in pairs))

    def _trace(
        self, mesh: Any, function: Callable[..., Any], *examples: PyTree
    ) -> tuple[Any, programs.Traced]:
        used, traced = engine.trace_on(mesh, function, *examples)
        if self.sharded is not None and not engine.is_debugging():
            # Digests and sizes are taken under `vmap`, which cannot pass a `device_put` to Explicit axes.
            traced.program.run = jax.custom_batching.sequential_vmap(traced.program.run)
        return used, traced

    def traced_alone(self) -> list[programs.Traced]:
        if self.home is None:
            return list(self.model[:3])
        calls = [(self._init, self.family.example()), *self._examples(self.kinds, self.blank, alone=True)]
        found = []
        for call, own in zip(calls, self.model[:3], strict=True):
            alone = engine.trace_alone(*call)
            needs_its_mesh = alone is None or (self.sharded is not None and alone.program.digest is None)
            found.append(own if needs_its_mesh else alone)
        return found  # type: ignore[return-value]

    def place(self, placer: engine.Placer) -> None:
        """Put the arrays that the functions close over on the devices, once for all calls."""
        self.placer = placer
        self.model = Model(*(self._placed(traced, role) for role, traced in enumerate(self.model[:3])))

    def _placed(self, traced: programs.Traced, role: int) -> programs.Traced:
        return self.sharded.placed(traced) if self.sharded else self.placer(self.mesh, traced, role)

    def check_repeatable(self) -> None:
        """The winner gets its form from yet another call of `init`, and must be the model that was scored."""
        with self.scope():
            again = self._trace(self.mesh, *self._examples(self.kinds, self.blank)[1])[1]
        if not engine.are_the_same(self.model.losses_fn, again):
            raise ValueError(
                "init and losses_fn gave another model when they were called again, as they would if they "
                'drew from NumPy. Draw from jax.random.key(point["seed"]), or outside them.'
            )

    def unused(self) -> PyTree:
        """Which of a point's arrays none of the functions reads."""
        others = (traced.program.unused()[0][0] for traced in self.model[1:3])
        return jax.tree.map(lambda *flags: all(flags), self.model.init.program.unused()[0], *others)

    def missing(self, stack: BatchStack, *, starts: bool) -> list[tuple[Job, Hashable]]:
        """The programs that it lacks for stacks of this kind, with the slowest to compile first."""
        jobs: list[tuple[Job, Hashable]] = [(job, stack.kind) for job in self.stepping]
        jobs.append((_programs.evaluate, None))
        if starts:
            jobs.insert(0, (_programs.start, None))
        return [job for job in jobs if job not in self.calls]

    def lowered(self, job: Job, stack: BatchStack) -> Callable[[], programs.Compiled]:
        """What it gives does the compiling."""
        with self.scope():
            block = self.block_of(self.family.rows[:1].repeat(self.devices * self.width), set())
            function = self.model.init
            if job is not _programs.start:
                block, function = block._replace(states=self._block_kinds()), self.model.losses_fn
            if job in self.stepping:
                block = self.with_steps(block, 0, 0, stack, jax.tree.map(self._shared_kind, stack.batches))
                function = self._step_for(stack)
            run: Any = _programs.on_each_device
            options = {"job": job, "mesh": self.mesh, "width": self.width}
            gives_states = job is not _programs.evaluate
            shardings = tuple(self._block_shardings()) if self.sharded and gives_states else None
            if engine.is_debugging():

                def call(block: Block) -> Any:
                    result = run(block, function, **options)
                    return jax.device_put(result, shardings) if shardings else result

                return lambda: programs.Compiled(call, 0)
            donated = len(self.kinds) if job in self.stepping else 0
            compile = run.lower(block, function, donated=donated, out_shardings=shardings, **options)
            is_brief = job is _programs.start and self.on_cpu and self.needs[0].work < _BRIEF_WORK
            return functools.partial(compile, optimise=not is_brief)

    def _step_for(self, stack: BatchStack) -> programs.Traced:
        if stack.kind == self.blank.kind:
            return self.model.step
        return self._placed(self._trace(self.mesh, *self._examples(self.kinds, stack)[0])[1], 1)

    def _shared_kind(self, array: np.ndarray) -> jax.ShapeDtypeStruct:
        everywhere = None if self.home is None else NamedSharding(self.home, PartitionSpec())
        return jax.ShapeDtypeStruct(array.shape, jax.typeof(array).dtype, sharding=everywhere)

    def block_of(self, rows: np.ndarray, busy: set[int]) -> Block:
        """The points of these rows of the grid, on the devices."""
        is_busy = np.array([device in busy for device in range(self.devices)], np.int32)
        return engine.share(self.home, Block(None, self.family.arrays_of(rows), is_busy))

    def with_steps(self, block: Block, offset: int, length: int, stack: BatchStack, batches: PyTree) -> Block:
        """For `length` steps, from this place in the stack."""
        block = block._replace(length=np.array(length, np.int32))
        if self.user.batch_at is not None:
            return block._replace(first=np.array(stack.start + offset, np.int32))
        return block._replace(first=np.array(offset, np.int32), batches=[batches])

    def adopt(self, stack: BatchStack, compiled: dict[tuple[Job, Hashable], programs.Compiled]) -> None:
        """Use these programs, or at the start narrower ones if they would not fit."""
        room = engine.scratch_room(self.on_cpu, self.devices)
        # A resumed search may not compile `init`, and must get the same width.
        scratch = max(
            (x.scratch for (job, _), x in compiled.items() if job is not _programs.start), default=0
        )
        if scratch > room and self.width > 1 and not self.is_chosen and not self.has_begun:
            self.width = max(1, self.width * room // scratch)
            return self.adopt(stack, {name: self.lowered(name[0], stack)() for name in compiled})
        self.threads = max(1, min(self.threads, room // max(scratch, 1)))
        self.has_begun = True
        self.calls |= {name: self._safe_to_queue(program.call) for name, program in compiled.items()}

    def _safe_to_queue(self, call: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """CPU devices share one pool of threads, so queued programs with collectives can deadlock."""
        if self.sharded is None or not self.on_cpu:
            return call
        return lambda block: jax.block_until_ready(call(block))

    def rebuilt(self, row: int, state: State) -> PyTree:
        """A state in the user's form. If an optimiser holds what `init` computed, `init` must really run.

        That compiles each of its operations, which takes a network seconds.
        """
        with self.scope() if self.sharded else contextlib.nullcontext():
            point, arrays = self.family.point_at(row), self._on_devices(state)[:-1]
            rebuild = self._rebuild_from_a_trace(point, arrays) or self._form(point).rebuild
            return rebuild(arrays)

    def _on_devices(self, state: State) -> list[jax.Array]:
        if self.sharded is None:
            return jax.device_put(_shelf.fetched([state], self.kinds, self.mesh)[0].arrays)
        return jax.jit(_first_slots, out_shardings=self._shardings())(self.shelved({0: [state]}).placed())

    def _rebuild_from_a_trace(self, point: PyTree, arrays: list[jax.Array]) -> Callable[..., PyTree] | None:
        """None if the form holds a traced value. Arithmetic on a point on the host gives none."""

        def traced_rebuild() -> Callable[..., PyTree]:
            forms: list[Flat] = []
            on_host = jax.tree.map(_on_host, point)
            jax.eval_shape(lambda: forms.append(self._form(on_host)._replace(arrays=[])))
            if forms[0].names != self.names:
                raise ValueError("With numbers on the host, init gives another form.")
            return forms[0].rebuild

        def use(rebuild: Callable[..., PyTree], arrays: list[jax.Array], batch: PyTree) -> None:
            self.user.losses_fn(point, rebuild(arrays))
            self.user.step(point, rebuild(arrays), self._batch(batch))

        batch = self._examples(self.kinds, self.blank)[0][2]
        with contextlib.suppress(Exception):
            # JAX's own check is exact, but searches the whole heap to explain what it finds. So the usual
            # case, a value that training reads, is found first.
            uses = programs.trace(functools.partial(use, traced_rebuild()), arrays, batch)
            if not programs.is_transformed(uses.arrays):
                with jax.checking_leaks():
                    return traced_rebuild()
        return None


def _is_pure_in_a_block(function: programs.Traced) -> bool:
    """Spare slots would repeat an effect, and `vmap` refuses a callback that has no `vmap_method`."""

    def block(arrays: list[jax.Array], arguments: tuple[Any, ...]) -> Any:
        first, *others = arguments
        copies = jax.vmap(lambda: first, axis_size=2)()
        return jax.vmap(lambda one: function.program.run(arrays, (one, *others)), axis_size=2)(copies)

    with contextlib.suppress(Exception), function.program.standalone(block) as (jitted, examples):
        return not jitted.trace(*examples).jaxpr.effects
    return False


def _typed_like(new: jax.Array, old: jax.Array) -> jax.Array:
    """Explicit axes are part of a type, which a loop must keep."""
    sharding = jax.typeof(old).sharding
    return new if jax.typeof(new).sharding.spec == sharding.spec else jax.reshard(new, sharding)


def _first_slots(arrays: list[jax.Array]) -> list[jax.Array]:
    return [array[0] for array in arrays]


def _on_host(value: Any) -> Any:
    if not isinstance(value, jax.Array) or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    return value.item() if value.weak_type and not value.shape else np.asarray(value)[()]
