"""The traces and the programs for the points that have the same static values."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lal_jax._core import programs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import engine, storage
from lal_jax._runs.grids import Family
from lal_jax.tuning import _programs
from lal_jax.tuning._batches import BatchStack
from lal_jax.tuning._candidate import Candidate, Catch, State
from lal_jax.tuning._cohort import CompiledCohort
from lal_jax.tuning._flat import Flat, Model, NumbersMoved, check_same_form, count_nans, flatten_for_jax
from lal_jax.tuning._programs import Block, Job

# While a step's largest array has fewer elements, a wider block takes hardly longer.
_CPU_ELEMENTS = 1 << 13
_ACCELERATOR_ELEMENTS = 1 << 20
# A CPU takes a step of more work sooner as a program of its own than in a loop. No clock decides, so that a
# resumed search rounds alike.
_HEAVY_WORK = 1 << 21
_BRIEF_WORK = 1 << 24  # an `init` of less runs for less time than optimising it would take


class CompiledTrainer:
    """A state is a list of arrays. The last counts the NaNs from `init`, which are no divergence."""

    copies_all: ClassVar[bool] = True

    def __init__(
        self, user: Model, family: Family, mesh: Mesh | None, blank: BatchStack, batch_size: int | None
    ) -> None:
        self.user = user
        self.family = family
        self.blank = blank
        self.has_numbers = False
        self.names: list[str] = []  # of a state's arrays
        self.moving: frozenset[str] | None = None
        self.mesh, self.model = self._traced_somehow(mesh)
        self.kinds: Any = self.model.init.program.outputs
        self.needs = [programs.needs_of(traced.program) for traced in self.model[:3]]
        self.on_cpu = engine.runs_on_cpu(self.mesh, self.model)
        self.devices = engine.device_count(self.mesh)
        self.width = self._width(batch_size)
        self.is_chosen = batch_size is not None
        is_heavy = self.on_cpu and self.needs[1].work * self.width >= _HEAVY_WORK
        self.stepping: Job = _programs.take_a_step if is_heavy else _programs.take_steps
        self.calls: dict[Hashable, Callable[[Any], Any]] = {}
        suits_threads = all(engine.suits_threads(self.mesh, self.model, needs) for needs in self.needs)
        self.threads = programs.core_count() if suits_threads and not engine.is_debugging() else 1

    def cohort(self, members: list[Candidate], catch: Catch) -> CompiledCohort:
        return CompiledCohort(members, catch)

    def state_bytes(self) -> int:
        return programs.size_in_bytes(self.kinds)

    def copy(self, state: State) -> State:
        """A slice would keep its whole block alive."""
        return [array.copy() for array in state]

    def pack(self, states: list[State]) -> list[np.ndarray]:
        return [np.stack(arrays) for arrays in zip(*states, strict=True)]

    def unpack(self, arrays: list[np.ndarray], slot: int) -> State:
        pairs = zip(arrays, self.kinds, strict=True)
        return [storage.as_kind(array[slot, ...], kind.dtype) for array, kind in pairs]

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

    def _examples(self, kinds: Any, stack: BatchStack) -> list[tuple[Any, ...]]:
        """`_step` and `_losses`, each with arguments to trace it on."""
        pair = self.family.example(), [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds]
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

    def missing(self, stack: BatchStack, *, starts: bool) -> list[tuple[Job, Hashable]]:
        """The programs that it lacks for stacks of this kind, with the slowest to compile first."""
        jobs: list[tuple[Job, Hashable]] = [(self.stepping, stack.kind), (_programs.evaluate, None)]
        if starts:
            jobs.insert(0, (_programs.start, None))
        return [job for job in jobs if job not in self.calls]

    def lowered(self, job: Job, stack: BatchStack) -> Callable[[], programs.Compiled]:
        """What it gives does the compiling."""
        with engine.under(self.mesh):
            points = self.family.arrays_of(self.family.rows[:1].repeat(self.devices * self.width))
            block, function = Block(points, np.zeros(self.devices, np.int32)), self.model.init
            if job is not _programs.start:
                block, function = block._replace(states=self.placed(self.zeros())), self.model.losses_fn
            if job is self.stepping:
                block, function = self.with_steps(block, stack, stack.batches), self.model.step
                if stack.kind != self.blank.kind:
                    function = engine.trace_on(self.mesh, *self._examples(self.kinds, stack)[0])[1]
            run, options = _programs.on_each_device, {"job": job, "mesh": self.mesh, "width": self.width}
            if engine.is_debugging():
                return lambda: programs.Compiled(lambda block: run(block, function, **options), 0)  # type: ignore[arg-type]
            compile = run.lower(block, function, **options)  # type: ignore[arg-type]
            is_brief = job is _programs.start and self.on_cpu and self.needs[0].work < _BRIEF_WORK
            return functools.partial(compile, optimise=not is_brief)

    def with_steps(self, block: Block, stack: BatchStack, batches: PyTree) -> Block:
        length = np.array(stack.stop - stack.start, np.int32)
        if self.user.batch_at is not None:
            return block._replace(first=np.array(stack.start, np.int32), length=length)
        return block._replace(first=np.zeros((), np.int32), length=length, batches=[batches])

    def adopt(self, stack: BatchStack, compiled: dict[tuple[Job, Hashable], programs.Compiled]) -> None:
        """Use these programs, or at the start narrower ones if they would not fit."""
        room = engine.scratch_room(self.on_cpu, self.devices)
        # A resumed search may not compile `init`, and must get the same width.
        scratch = max(
            (x.scratch for (job, _), x in compiled.items() if job is not _programs.start), default=0
        )
        if scratch > room and self.width > 1 and not self.is_chosen and not self.calls:
            self.width = max(1, self.width * room // scratch)
            return self.adopt(stack, {name: self.lowered(name[0], stack)() for name in compiled})
        self.threads = max(1, min(self.threads, room // max(scratch, 1)))
        self.calls |= {name: program.call for name, program in compiled.items()}

    def zeros(self) -> list[np.ndarray]:
        return [np.zeros((self.devices * self.width, *x.shape), x.dtype) for x in self.kinds]

    def placed(self, states: list[Any]) -> list[Any]:
        """Each device gets its own block."""
        if self.mesh is None or isinstance(states[0], jax.Array):
            return states
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        return [jax.make_array_from_callback(x.shape, sharding, x.__getitem__) for x in states]

    def rebuilt(self, row: int, state: State) -> PyTree:
        """A state in the user's form. If an optimiser holds what `init` computed, `init` must really run.

        That compiles each of its operations, which takes a network seconds.
        """
        point, arrays = self.family.point_at(row), jax.device_put(state[:-1])
        rebuild = self._rebuild_from_a_trace(point, arrays) or self._form(point).rebuild
        return rebuild(arrays)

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


def _on_host(value: Any) -> Any:
    if not isinstance(value, jax.Array) or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    return value.item() if value.weak_type and not value.shape else np.asarray(value)[()]
