"""Run a trial many times and reduce its results as they come, so that memory does not grow with the runs."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator, Hashable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from lal_jax._core import inputs, native, programs
from lal_jax._core.inputs import Key, PyTree
from lal_jax.parallel._archive import Archive
from lal_jax.parallel._checkpoint import checkpoints_in
from lal_jax.parallel._devices import (
    AnyMesh,
    choose_mesh,
    on_each_device,
    spans_processes,
    trace_alone,
    trace_on,
)
from lal_jax.parallel._identity import Identity
from lal_jax.parallel._jobs import Job, Layout, Piece, joined, untied
from lal_jax.parallel._progress import Progress
from lal_jax.parallel._running import is_part_of_a_program, run
from lal_jax.parallel._stores import Folder, open_store
from lal_jax.parallel._tracing import are_the_same


class Summary(Protocol):
    """A mergeable summary of one of a trial's outputs. All zeros stands for no runs."""

    @classmethod
    def of(cls, values: jax.Array, counted: jax.Array) -> Self: ...

    def merge(self, other: Self) -> Self: ...


class Runs(NamedTuple):
    """What `monte_carlo` and `check_coverage` are asked to run, and how."""

    key: Key
    trial: Callable[..., PyTree]
    n_runs: int
    shared: tuple[PyTree, ...]
    batch_size: int | None
    mesh: Mesh | None
    progress: bool
    checkpoint: Folder | None

    def summarised(self, kind: str, summary: type[Summary], keep: bool = False) -> tuple[Any, Any]:
        """A summary for each output of the trial, and every run's values if kept."""
        total, kept = None, []
        named = {"the kind of run": kind, "keep": keep}
        for piece in self.pieces(named, _summarise_piece, keeps=keep, summary=summary, keep=keep):
            part = untied(piece.summary)
            total = part if total is None else _merge(summary, total, part)
            kept.append(piece.rows)
        return total, joined(kept)

    def pieces(
        self,
        named: dict[str, PyTree],
        kernel: programs.Kernel[..., Piece],
        *,
        keeps: bool = False,
        planned: Callable[[PyTree], int] | None = None,
        **options: Hashable,
    ) -> Generator[Piece, None, None]:
        """In order. From the types of the trial's result, `planned` says how many runs will be read."""
        key, n_runs = inputs.as_key(self.key), inputs.as_size(self.n_runs, "n_runs")
        programs.check_function(self.trial, "trial")
        shared = inputs.as_shared(self.shared)
        store = None if self.checkpoint is None else open_store(self.checkpoint)
        with Progress(n_runs, self.progress, "run") as bar:
            used, traced = trace_trial(choose_mesh(self.mesh, (key, shared)), self.trial, key, shared)
            warn_unless_drawn_from_key(traced, lambda: trace_trial(used, self.trial, key, shared)[1])
            inputs.warn_if_integers_wrap(traced, self.trial, key, *shared)
            if keeps:
                size = n_runs * programs.size_in_bytes(traced.program.outputs)
                programs.check_fits(
                    size, f"Keeping {n_runs:,} runs", "Leave out keep=True, or return less from trial."
                )
            length = None if planned is None else planned(traced.program.outputs)
            job = Job(
                kernel,
                traced,
                (key, shared),
                n_runs,
                used,
                self.batch_size,
                items=None,
                planned=length,
                **options,
            )
            if is_part_of_a_program(job.arguments, self.progress, store):
                yield job.run_whole()
                return
            checkpoints = []
            if store is not None:
                named = named | {"key": key, "shared": shared}
                identity = Identity(
                    named, lambda: [trace_alone(self.trial, key, *shared) or traced], ("n_runs",)
                )
                checkpoints = checkpoints_in(Archive(store, identity, shared=spans_processes(used)), [job])
            with contextlib.closing(run([job], bar, checkpoints)) as pieces:
                yield from (piece for _, piece in pieces)


def trace_trial(
    mesh: AnyMesh, trial: Callable[..., object], key: Key, shared: tuple[PyTree, ...]
) -> tuple[AnyMesh, programs.Traced]:
    """With fast draws, where they can be had."""
    if str(key.dtype) == "key<fry>" and jax.default_backend() == "cpu" and native.has_kernels():
        with contextlib.suppress(Exception):  # `poisson` takes JAX's own keys only
            used, traced = trace_on(mesh, lambda key, *x: trial(native.as_fast_key(key), *x), key, *shared)
            # JAX 0.10 draws gammas one at a time from any other key, which takes nine times as long.
            if jax.__version_info__ >= (0, 12) or not programs.needs_of(traced.program).uses("_gamma"):
                return used, traced
    return trace_on(mesh, trial, key, *shared)


def warn_unless_drawn_from_key(traced: programs.Traced, again: Callable[[], programs.Traced]) -> None:
    advice = "Draw from the key with jax.random, or run plain Python with lal.study(..., compiled=False)."
    if not jax.tree.leaves(traced.program.outputs):
        raise ValueError("trial returned no value. It must return an array, or a pytree of them.")
    if traced.program.unused()[0]:
        inputs.warn(f"Every run gave the same value, as trial ignores its key. {advice}")
    elif (
        not programs.is_transformed(traced) and (known := traced.program.digest) and known not in _repeatable
    ):
        if are_the_same(traced, again()):
            _repeatable.add(known)
        else:
            inputs.warn(
                "trial changed from one call to the next, as it would if it drew from NumPy. It is compiled "
                f"once, so every run gets the same draw. {advice}"
            )


_repeatable: set[str] = set()


def map_summaries(summary: type[Summary], function: Callable[..., Any], *trees: PyTree) -> Any:
    return jax.tree.map(function, *trees, is_leaf=lambda node: isinstance(node, summary))


@jax.jit(static_argnames="summary")
def _merge(summary: type[Summary], first: PyTree, second: PyTree) -> Any:
    return map_summaries(summary, summary.merge, first, second)


@programs.Kernel
def values_of_piece(*arguments: PyTree, layout: Layout) -> Piece:
    def work(
        device: jax.Array, bounds: jax.Array, trial: programs.Traced, key: Key, shared: tuple[PyTree, ...]
    ) -> Any:
        runs = bounds[0] + device * layout.per_device + jnp.arange(layout.per_device, dtype=jnp.int32)
        return programs.map_blocks(
            lambda run: trial(jax.random.fold_in(key, run), *shared), runs, layout.block
        )

    values = on_each_device(layout.mesh, work, *arguments)
    return Piece(None, jax.tree.map(lambda x: x.reshape(layout.per_piece, *x.shape[2:]), values))


@programs.Kernel
def _summarise_piece(*arguments: PyTree, summary: type[Summary], layout: Layout, keep: bool) -> Piece:
    def work(
        device: jax.Array,
        bounds: jax.Array,
        trial: programs.Traced,
        key: Key,
        shared: tuple[PyTree, ...],
    ) -> Any:
        def run_one(run: jax.Array) -> Any:
            return trial(jax.random.fold_in(key, run), *shared)

        @jax.jit  # traced once, for the shapes and for the loop
        def run_block(begin: jax.Array) -> tuple[Any, Any]:
            runs = begin + jnp.arange(layout.block, dtype=jnp.int32)
            values = programs.map_blocks(run_one, runs, layout.block)
            return jax.tree.map(
                lambda x: summary.of(x, inputs.with_trailing(runs < bounds[1], x.ndim - 1)), values
            ), values

        def step(carry: tuple[jax.Array, Any], _: None) -> tuple[tuple[jax.Array, Any], Any]:
            summaries, values = run_block(carry[0])
            return (carry[0] + layout.block, _merge(summary, carry[1], summaries)), values if keep else None

        nothing = jax.tree.map(jnp.zeros_like, run_block.eval_shape(bounds[0])[0])
        (_, total), values = lax.scan(
            step, (bounds[0] + device * layout.per_device, nothing), length=layout.steps
        )
        return total, values

    totals, values = on_each_device(layout.mesh, work, *arguments)
    total, rest = (jax.tree.map(lambda x, part=part: x[part], totals) for part in (0, slice(1, None)))
    if layout.per_piece > layout.per_device:
        total = lax.scan(lambda total, other: (_merge(summary, total, other), None), total, rest)[0]
    return Piece(total, jax.tree.map(lambda x: x.reshape(layout.per_piece, *x.shape[3:]), values))
