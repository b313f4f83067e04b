"""The programs that compute one piece: of a sweep's points, or of a trial's runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import Key, PyTree
from lal_jax._runs.engine._devices import AnyMesh, on_each_device
from lal_jax._runs.engine._layout import Layout
from lal_jax._runs.storage import Piece

Shared = tuple[PyTree, ...]


class Summary(Protocol):
    """A mergeable summary of one of a trial's outputs. All zeros stands for no runs."""

    @classmethod
    def of(cls, values: jax.Array, counted: jax.Array) -> Self: ...

    def merge(self, other: Self) -> Self: ...


def map_summaries(summary: type[Summary], function: Callable[..., Any], *trees: PyTree) -> Any:
    return jax.tree.map(function, *trees, is_leaf=lambda node: isinstance(node, summary))


@jax.jit(static_argnames="summary")
def merge_summaries(summary: type[Summary], first: PyTree, second: PyTree) -> Any:
    return map_summaries(summary, summary.merge, first, second)


def _as_rows(values: PyTree, layout: Layout, n_axes: int) -> Any:
    """Join the leading axes, which are those of the devices and their blocks."""
    return jax.tree.map(lambda x: x.reshape(layout.per_piece, *x.shape[n_axes:]), values)


@programs.Kernel
def results_of_points(*arguments: PyTree, mesh: AnyMesh, layout: Layout) -> Piece:
    def work(device: jax.Array, points: PyTree, fn: programs.Traced, shared: Shared) -> Any:
        def own(column: jax.Array) -> jax.Array:
            return column.reshape(layout.devices, layout.per_device, *column.shape[1:])[device]

        def of_point(item: tuple[jax.Array, PyTree]) -> Any:
            return fn(item[1], *shared)

        places = jnp.arange(layout.per_device)  # gives the length, if every axis is static
        return programs.map_blocks(of_point, (places, jax.tree.map(own, points)), layout.block)

    return Piece(None, _as_rows(on_each_device(mesh, work, *arguments), layout, 2))


def _run(trial: programs.Traced, key: Key, shared: Shared, runs: jax.Array, block: int) -> Any:
    def of_run(run: jax.Array) -> Any:
        return trial(jax.random.fold_in(key, run), *shared)

    return programs.map_blocks(of_run, runs, block)


@programs.Kernel
def values_of_runs(*arguments: PyTree, mesh: AnyMesh, layout: Layout) -> Piece:
    def work(device: jax.Array, span: jax.Array, trial: programs.Traced, key: Key, shared: Shared) -> Any:
        first = span[0] + device * layout.per_device
        runs = first + jnp.arange(layout.per_device, dtype=jnp.int32)
        return _run(trial, key, shared, runs, layout.block)

    return Piece(None, _as_rows(on_each_device(mesh, work, *arguments), layout, 2))


@programs.Kernel
def summary_of_runs(
    *arguments: PyTree, mesh: AnyMesh, layout: Layout, summary: type[Summary], keep: bool
) -> Piece:
    """Results are reduced as they come, so memory does not grow with the runs."""

    def work(device: jax.Array, span: jax.Array, trial: programs.Traced, key: Key, shared: Shared) -> Any:
        start, stop = span

        @jax.jit  # traced once, for the shapes and for the loop
        def run_block(first_place: jax.Array) -> tuple[Any, Any]:
            places = first_place + jnp.arange(layout.block, dtype=jnp.int32)
            counted = places < stop - start  # the padding's own run numbers may wrap round
            values = _run(trial, key, shared, start + places, layout.block)

            def summarise(output: jax.Array) -> Summary:
                return summary.of(output, inputs.with_trailing(counted, output.ndim - 1))

            return jax.tree.map(summarise, values), values

        def step(carry: tuple[jax.Array, Any], _: None) -> tuple[tuple[jax.Array, Any], Any]:
            place, total = carry
            summaries, values = run_block(place)
            carry = place + layout.block, merge_summaries(summary, total, summaries)
            return carry, values if keep else None

        first_place = jnp.asarray(device * layout.per_device, jnp.int32)
        nothing = jax.tree.map(jnp.zeros_like, run_block.eval_shape(first_place)[0])
        (_, total), values = lax.scan(step, (first_place, nothing), length=layout.steps)
        return total, values

    totals, values = on_each_device(mesh, work, *arguments)
    return Piece(_merge_devices(summary, totals, layout), _as_rows(values, layout, 3))


def _merge_devices(summary: type[Summary], totals: PyTree, layout: Layout) -> Any:
    first = jax.tree.map(lambda x: x[0], totals)
    if layout.devices == 1:
        return first

    def add(total: PyTree, other: PyTree) -> tuple[Any, None]:
        return merge_summaries(summary, total, other), None

    others = jax.tree.map(lambda x: x[1:], totals)
    return lax.scan(add, first, others)[0]
