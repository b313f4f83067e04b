"""Compiled programs over a grid of hyperparameters."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, PyTree
from lal_jax.parallel._columns import Points, as_points, merged
from lal_jax.parallel._devices import AnyMesh, choose_mesh, on_each_device, share, trace_alone, trace_on
from lal_jax.parallel._identity import Identity, digest
from lal_jax.parallel._jobs import Job, Layout, Piece, joined
from lal_jax.parallel._running import run
from lal_jax.parallel._stores import Folder


def sweep(
    fn: Callable[..., PyTree],
    grid: PyTree,
    *shared: PyTree,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: Folder | None = None,
) -> Any:
    """Stack `fn(point, *shared)` over the points of a grid, in its order, on all cores and devices.

    Each combination of `static` values is compiled once, and the other axes are vectorised within it. Points
    never mix, so one that diverges spoils only its own row.

    Args:
        fn: A JAX function of one point, which is a row of the grid, and of the shared arrays.
        grid: From `grid` or `random_grid`; or a frame, or any pytree of columns with one point in each row.
        *shared: Arrays that every call gets, such as the data.
        batch_size: The most points that a device works on at once. By default, as many as suit its memory.
        mesh: The devices. By default those of an enclosing `jax.set_mesh`, then the inputs', then
            `jax.default_device`, then all. Under `jit` the last resort is one device.
        progress: Whether to show a progress bar, outside `jit`.
        checkpoint: A folder that keeps finished work, so that a rerun does only the rest: a path, or an
            fsspec URL such as "s3://bucket/run". Not under `jit`.

    Returns:
        The results of `fn`, each with a new first axis that has one row for each point.

    Examples:
        >>> points = lal.grid(scale=[1.0, 2.0])
        >>> lal.sweep(lambda point, x: point["scale"] * x.sum(), points, jnp.ones(3)).tolist()
        [3.0, 6.0]
    """
    programs.check_function(fn, "fn")
    points, shared = as_points(grid, "grid"), inputs.as_shared(shared)
    chosen, groups = choose_mesh(mesh, (points.arrays, shared)), points.by_program()
    placed = functools.cache(lambda used: share(used, shared))  # one copy for all programs
    parts = [_Part(fn, points.take(rows) if len(groups) > 1 else points, shared) for rows in groups]
    jobs: list[Job] = []
    for own in parts:
        used, traced = own.trace_on(chosen)
        own.warn_if_integers_wrap(traced)
        traced = _reusing_arrays(traced, jobs[-1].function) if jobs and jobs[-1].mesh == used else traced
        jobs.append(
            Job(_run_piece, traced, (own.points.arrays, placed(used)), own.points.length, used, batch_size)
        )
    _check_results(points, groups, jobs)
    named = {
        "the kind of run": "sweep",
        "grid": points.whole(),
        "shared": shared,
        "the grid's static values": np.concatenate([[len(groups), *map(len, groups)], *groups]),
    }
    identity = Identity(
        named,
        lambda: [part.trace_alone(job) for part, job in zip(parts, jobs, strict=True)],
    )
    rows = [piece.rows for _, piece in run(jobs, progress, checkpoint, identity)]
    return joined(rows, np.argsort(np.concatenate(groups)) if len(groups) > 1 else None)


@dataclasses.dataclass
class _Part:
    """The user's function, for points that share their static values. It takes their arrays alone."""

    fn: Callable[..., object]
    points: Points
    shared: tuple[PyTree, ...]

    def __call__(self, point: PyTree, *shared: PyTree) -> object:
        return self.fn(merged(point, jax.tree.map(lambda column: column[0], self.points.statics)), *shared)

    def example(self) -> PyTree:
        return jax.tree.map(lambda x: programs.like(x, x.shape[1:]), self.points.arrays)

    def warn_if_integers_wrap(self, traced: programs.Traced) -> None:
        def of_points(points: PyTree, *shared: PyTree) -> object:
            if not jax.tree.leaves(points):
                return self(points, *shared)
            return jax.lax.map(lambda point: self(point, *shared), points)

        rows = min(self.points.length, 8)
        inputs.warn_if_integers_wrap(traced, of_points, self.points.arrays, *self.shared, rows=rows)

    def trace_alone(self, job: Job) -> programs.Traced:
        return (
            job.function
            if job.mesh is None
            else trace_alone(self, self.example(), *self.shared) or job.function
        )

    def trace_on(self, mesh: AnyMesh) -> tuple[AnyMesh, programs.Traced]:
        try:
            return trace_on(mesh, self, self.example(), *self.shared)
        except (TypeError, ValueError) as error:
            if re.search("(?i)rng|seed", str(error).partition("\n")[0]) and "Trace" in str(error):
                error.add_note('Make a key from the seed, as in nnx.Rngs(jax.random.key(point["seed"])).')
            elif re.search("(?i)trace[dr]|concrete|hashable", str(error)):
                error.add_note(
                    "If an axis sets a shape or a Python branch, mark it: grid(width=lal.static([16, 32]))."
                )
            raise


def _reusing_arrays(traced: programs.Traced, earlier: programs.Traced) -> programs.Traced:
    """Each trace copies the NumPy arrays that the function closes over, but one copy serves all."""

    def reused(array: AnyArray) -> AnyArray:
        if isinstance(array, jax.Array | jax.Ref) or np.size(array) < 1 << 16:
            return array
        own = np.asarray(array, jax.typeof(array).dtype)
        placed = (x for x in earlier.arrays if isinstance(x, jax.Array) and inputs.is_concrete(x))
        return next((x for x in placed if x.shape == own.shape and digest(x) == digest(own)), array)

    return jax.tree.map(reused, traced)


def _check_results(points: Points, groups: list[np.ndarray], jobs: list[Job]) -> None:
    """Before any work is done, see that the results can be stacked and held."""
    first, *others = (job.function.program.outputs for job in jobs)
    for rows, other in zip(groups[1:], others, strict=True):
        a, b = (
            {jax.tree_util.keystr(path): x.shape for path, x in jax.tree.leaves_with_path(tree)}
            for tree in (first, other)
        )
        leaf = next((name for name in a | b if a.get(name) != b.get(name)), None)
        if leaf is not None or len({jax.tree.structure(first), jax.tree.structure(other)}) > 1:
            found = (
                [x.get(leaf, "missing") for x in (a, b)]
                if leaf is not None
                else list(map(jax.tree.structure, (first, other)))
            )
            raise ValueError(
                f"fn's results cannot be stacked: result{leaf or ''} is {found[0]} at {points.describe(0)}, "
                f"but "
                f"{found[1]} at {points.describe(rows[0])}. Return only what has one shape, such as the "
                f"losses."
            )
    size = points.length * programs.size_in_bytes(first)
    programs.check_fits(size, f"The results of {points.length:,} points", "Return less from fn.")


@programs.Kernel
def _run_piece(
    bounds: jax.Array, fn: programs.Traced, points: PyTree, shared: tuple[PyTree, ...], *, layout: Layout
) -> Piece:
    def work(
        device: jax.Array, bounds: jax.Array, fn: programs.Traced, points: PyTree, shared: tuple[PyTree, ...]
    ) -> Any:
        first = bounds[0] + device * layout.per_device
        rows = jnp.minimum(first + jnp.arange(layout.per_device, dtype=jnp.int32), bounds[1] - 1)
        items = rows, jax.tree.map(lambda x: jnp.asarray(x)[rows], points)
        return programs.map_blocks(lambda item: fn(item[1], *shared), items, layout.block)

    results = on_each_device(layout.mesh, work, bounds, fn, points, shared)
    return Piece(None, jax.tree.map(lambda x: x.reshape(layout.per_piece, *x.shape[2:]), results))
