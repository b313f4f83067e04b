"""Calls of one program on many items, and their division into pieces."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import AnyArray, PyTree
from lal_jax.parallel._columns import take_rows
from lal_jax.parallel._devices import AnyMesh, runs_on_cpu, share, suits_threads, under

_MOST_PIECES = 128
_PIECE_WORK = 1 << 23  # elements: a few milliseconds on a core
_COMPILING_WORK = 1 << 31  # about as long as a compilation takes
_VECTOR_ELEMENTS = 1 << 12  # smaller arrays spend their time on overhead


class Layout(NamedTuple):
    """In one piece of the work, each device takes `steps` blocks of `block` items."""

    mesh: AnyMesh
    steps: int
    block: int

    @property
    def per_device(self) -> int:
        return self.steps * self.block

    @property
    def per_piece(self) -> int:
        return self.per_device * (1 if self.mesh is None else self.mesh.size)


class Piece(NamedTuple):
    """What some neighbouring items gave: a summary of them all, and a row for each. Either may be None."""

    summary: Any
    rows: Any

    def first(self, count: int) -> Piece:
        return Piece(
            self.summary, jax.tree.map(lambda x: x if len(x) == count else _head(x, count), self.rows)
        )


def _head(rows: AnyArray, count: int) -> Any:
    return (np.asarray(rows) if _is_plain(rows) else rows)[:count]


def _is_plain(array: AnyArray) -> bool:
    return inputs.is_concrete(array) and not jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


class Job:
    """`kernel(first, function, *arguments, layout=, **options)` gives the `Piece` of some items.

    `first` is their rows of `items`, padded to a whole piece, or without `items` their start and stop.
    `planned` is the number of items to lay the work out for, if that is not `length`.
    """

    def __init__(
        self,
        kernel: programs.Kernel[..., Piece],
        function: programs.Traced,
        arguments: tuple[PyTree, ...],
        length: int,
        mesh: AnyMesh,
        batch_size: int | None,
        *,
        items: tuple[PyTree] | None = None,
        planned: int | None = None,
        **options: Hashable,
    ) -> None:
        self.kernel, self.length, self.mesh, self.options = kernel, length, mesh, options
        self.items, self.planned = items, planned or length
        self.arguments = share(mesh, (function, *arguments))
        self.function: programs.Traced = self.arguments[0]
        self.needs = programs.needs_of(function.program)
        self.chosen = batch_size is not None
        self.largest = programs.block_size_for(self.needs)
        if batch_size is not None:
            size = inputs.as_size(batch_size, "batch_size")
            self.largest = programs.BlockSize(size, size) if self.needs.vectorises else self.largest
        self.begun: dict[Layout, Future[programs.Compiled]] = {}

    def _first(self, layout: Layout, start: int, stop: int) -> Any:
        if self.items is None:
            return np.array([start, stop], np.int32)
        if layout.per_piece == stop - start == self.length and not inputs.is_concrete(self.items):
            return self.items
        rows = np.minimum(np.arange(start, start + layout.per_piece), stop - 1)
        return jax.tree.map(lambda x: take_rows(x, rows), self.items)

    def run(self, layout: Layout, start: int, stop: int) -> Piece:
        with under(self.mesh):
            return self.kernel(
                self._first(layout, start, stop), *self.arguments, layout=layout, **self.options
            )

    def lowered(self, layout: Layout) -> Callable[[], programs.Compiled]:
        with under(self.mesh):
            return self.kernel.lower(
                self._first(layout, 0, 1), *self.arguments, layout=layout, **self.options
            )

    def compiled(self, layout: Layout) -> programs.Compiled:
        return self.begun.pop(layout).result() if layout in self.begun else self.lowered(layout)()

    def run_whole(self) -> Piece:
        """All items in one piece, as part of the caller's program."""
        per_device = self._per_device(self.length)

        def work(size: int) -> Piece:
            layout = Layout(self.mesh, *programs.even_blocks(per_device, size))
            return self.run(layout, 0, self.length).first(self.length)

        return programs.with_block_size(work, self.largest, per_device)

    def _per_device(self, length: int) -> int:
        return -(-length // (1 if self.mesh is None else self.mesh.size))

    @functools.cached_property
    def on_cpu(self) -> bool:
        return runs_on_cpu(self.mesh, self.arguments)

    def in_pieces(self) -> Layout:
        """That of a somewhat shorter job with the same program, which spares a compilation, or a new one."""
        if (digest := self.function.program.digest) is None:
            return self._new_layout()
        key = self.kernel, digest, self.mesh, self.largest, self.chosen, *self.options.items()
        earlier = _layouts.setdefault(key, {})
        for length, layout in earlier.items():
            padding = -self.length % layout.per_piece
            is_cheap = 4 * padding <= self.length or padding * self.needs.work <= _COMPILING_WORK
            if length <= self.planned <= 2 * length + 16 and is_cheap:
                return layout
        return earlier.setdefault(min(self.length, self.planned), self._new_layout())

    def _new_layout(self) -> Layout:
        """This ignores the number of cores, and whether pieces are stored, so that results do too."""
        block, per_device = self.largest.on(self.on_cpu), self._per_device(min(self.length, self.planned))
        if self.on_cpu and not self.chosen:
            fewest = min(max(_VECTOR_ELEMENTS // self.needs.largest_array, 1), 64)
            worth = self.needs.work * per_device // _PIECE_WORK
            wanted = max(min(worth, per_device // fewest, _MOST_PIECES), 1)
            block = min(block, -(-per_device >> (wanted.bit_length() - 1)))
        steps, block = programs.even_blocks(per_device, block)
        return Layout(self.mesh, -(-steps // _MOST_PIECES), block)

    def prepared(self) -> tuple[Layout, Callable[[int, int], Piece], int]:
        """A layout that fits in memory, its `run`, and how many pieces of it may run at once."""
        layout = self.in_pieces()
        if is_debugging():
            return layout, functools.partial(self.run, layout), 1
        try:
            call, scratch = self.compiled(layout)
        except jax.errors.JaxRuntimeError:  # it will be raised again in its turn
            return layout, functools.partial(self.run, layout), 1
        sharers = layout.per_piece // layout.per_device if self.on_cpu else 1
        room = programs.device_memory(self.on_cpu) // (2 * sharers)
        if scratch > room and layout.block > 1 and not self.chosen:
            self.largest = programs.BlockSize(*[max(1, layout.block * room // scratch)] * 2)
            return self.prepared()
        suits = suits_threads(self.mesh, self.arguments, self.needs)
        threads = max(1, min(programs.core_count(), room // max(scratch, 1))) if suits else 1

        def run(start: int, stop: int) -> Piece:
            with under(self.mesh):
                return call(self._first(layout, start, stop))

        return layout, run, threads

    def halve(self, layout: Layout) -> None:
        self.largest, self.chosen = programs.BlockSize(layout.block // 2, layout.block // 2), True


_layouts: dict[Hashable, dict[int, Layout]] = {}  # for each program, by the length that they were made for


def is_debugging() -> bool:
    """A program that was compiled ahead would ignore these options."""
    return any(jax.config.values[f"jax_{name}"] for name in ("disable_jit", "debug_nans", "debug_infs"))


def joined(parts: list[Any], order: np.ndarray | None = None) -> Any:
    """Concatenate pytrees of rows, then take them in this order. Concrete results are tied to no device."""

    def join(*rows: AnyArray) -> AnyArray:
        if all(map(_is_plain, rows)):
            dtype = jnp.result_type(*{x.dtype for x in rows})
            whole = np.concatenate([np.asarray(x, dtype) for x in rows])
            return jax.device_put(whole if order is None else whole[order])
        if inputs.is_concrete(*rows):
            words = join(*map(programs.to_host, rows))
            return jax.random.wrap_key_data(jnp.asarray(words), impl=jax.random.key_impl(rows[0]))
        traced = rows[0] if len(rows) == 1 else jnp.concatenate(rows)
        return traced if order is None else traced[order]

    return jax.tree.map(join, *parts)


def untied(tree: PyTree) -> Any:
    """Concrete arrays that go with those of any device."""
    return jax.tree.map(lambda x: jax.device_put(np.asarray(x)) if _is_tied(x) else x, tree)


def _is_tied(array: Any) -> bool:
    return isinstance(array, np.ndarray) or (inputs.is_concrete(array) and array.committed)
