"""Work that one compiled program does, on many points or runs."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
import numpy as np

from lal_jax._core import inputs, numerics, programs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import grids, storage
from lal_jax._runs.engine._devices import (
    AnyMesh,
    device_count,
    runs_on_cpu,
    scratch_room,
    suits_threads,
    under,
)
from lal_jax._runs.engine._gathering import first_rows
from lal_jax._runs.engine._layout import Layout, largest_block, layout_for
from lal_jax._runs.engine._plan import Prepared
from lal_jax._runs.storage import Caveat, Piece, Review, Span


class Call(NamedTuple):
    """`kernel(items, function, *arguments, mesh=, layout=, **settings)` gives a piece. All are placed."""

    kernel: programs.Kernel[..., Piece]
    function: programs.Traced
    arguments: tuple[PyTree, ...]
    mesh: AnyMesh
    settings: dict[str, Hashable]


class Items(NamedTuple):
    """`length` runs, or with `points` the arrays of so many points."""

    length: int
    points: tuple[PyTree] | None = None
    expected: int | None = None  # how many will be read, if that may be fewer

    def of_piece(self, start: int, stop: int, size: int) -> Any:
        """The kernel's first argument: the runs' start and stop, or the points, padded to `size`."""
        if self.points is None:
            return np.array([start, stop], np.int32)
        if size == stop - start == self.length and not inputs.is_concrete(self.points):
            return self.points[0]
        rows = np.minimum(np.arange(start, start + size), stop - 1)
        return jax.tree.map(lambda column: grids.take_rows(column, rows), self.points[0])


class CompiledWork:
    """`begun` is shared by a plan's jobs, so that jobs with one program compile it once."""

    def __init__(self, call: Call, items: Items, batch_size: int | None, begun: set[Hashable]) -> None:
        self.call = call
        self.items = items
        self.length = items.length
        self.batch_size = batch_size
        self.begun = begun
        self.needs = programs.needs_of(call.function.program)
        self.compiling: dict[Layout, Future[programs.Compiled]] = {}
        self.fitting: int | None = None  # the largest block that memory allows, once one has been too large
        self.most_threads = programs.core_count()
        self.threads = 1

    @functools.cached_property
    def _on_cpu(self) -> bool:
        return runs_on_cpu(self.call.mesh, (self.call.function, self.call.arguments))

    def _layout(self) -> Layout:
        length = min(self.length, self.items.expected or self.length)
        devices = device_count(self.call.mesh)
        return layout_for(
            self.needs, length, devices, self.batch_size, on_cpu=self._on_cpu, fitting=self.fitting
        )

    def _with_arguments(self, use: Callable[..., Any], layout: Layout, start: int, stop: int) -> Any:
        call = self.call
        with under(call.mesh):
            items = self.items.of_piece(start, stop, layout.per_piece)
            return use(items, call.function, *call.arguments, mesh=call.mesh, layout=layout, **call.settings)

    def _run(self, layout: Layout, start: int, stop: int) -> Piece:
        """Through `jit`, which compiles it if need be."""
        padded = self._with_arguments(self.call.kernel, layout, start, stop)
        return _finished(padded, stop - start)

    def _lowered(self, layout: Layout) -> Callable[[], programs.Compiled]:
        return self._with_arguments(self.call.kernel.lower, layout, 0, 1)

    def _compiled(self, layout: Layout) -> programs.Compiled:
        if layout in self.compiling:
            return self.compiling.pop(layout).result()
        return self._lowered(layout)()

    def begin(self, compiler: Executor) -> None:
        layout = self._layout()
        program = self.call.function.program.digest or id(self.call.function), layout
        if is_debugging() or program in self.begun:
            return
        self.begun.add(program)
        with contextlib.suppress(RuntimeError):  # no thread can start in an exit handler
            self.compiling[layout] = compiler.submit(self._lowered(layout))

    def prepare(self) -> Prepared:
        layout = self._layout()
        through_jit = Prepared(functools.partial(self._run, layout), layout.per_piece)
        if is_debugging():
            return through_jit
        try:
            compiled, scratch = self._compiled(layout)
        except jax.errors.JaxRuntimeError:  # it will be raised again in its turn
            return through_jit

        room = scratch_room(self._on_cpu, layout.devices)
        if scratch > room and layout.block > 1 and self.batch_size is None:
            self.fitting = max(1, layout.block * room // scratch)
            return self.prepare()
        if suits_threads(self.call.mesh, (self.call.function, self.call.arguments), self.needs):
            self.threads = max(1, min(self.most_threads, room // max(scratch, 1)))

        def compute(start: int, stop: int) -> Piece:
            with under(self.call.mesh):
                padded = compiled(self.items.of_piece(start, stop, layout.per_piece))
                return _finished(padded, stop - start)

        return Prepared(compute, layout.per_piece, self.threads)

    def cancel(self) -> None:
        """Nothing waits: the driver's own threads run the pieces."""

    def shrink(self, error: Exception) -> bool:
        if not is_out_of_memory(error):
            return False
        if (block := self._layout().block) > 1:
            self.fitting = block // 2
            inputs.warn(
                f"A block of {block:,} ran out of memory, so it is halved. Pass a smaller batch_size."
            )
            return True
        if self.threads > 1:
            self.most_threads = self.threads = 1
            return True
        error.add_note("A single point or run does not fit in memory, so no batch_size can help.")
        return False

    def encode(self, piece: Piece) -> list[np.ndarray]:
        return [programs.to_host(leaf) for leaf in jax.tree.leaves(piece)]

    def decode(self, arrays: list[np.ndarray], span: Span) -> Piece:
        kinds, structure = jax.tree.flatten(self._kinds)
        leaves = [storage.as_kind(array, kind.dtype) for array, kind in zip(arrays, kinds, strict=True)]
        return jax.tree.unflatten(structure, leaves)

    @functools.cached_property
    def _kinds(self) -> Piece:
        """The types of a piece's arrays."""
        if not self.call.settings:
            return Piece(None, self.call.function.program.outputs)
        return jax.eval_shape(lambda: self._with_arguments(self.call.kernel, self._layout(), 0, 1))

    def review(self, spans: list[Span], load: Callable[[Span], Piece], caveat: Caveat | None) -> Review:
        """Where digests cannot tell, compare what the function gives for the first and last pieces."""
        if caveat is None:
            return Review()
        ends = dict.fromkeys([spans[0], spans[-1]])
        if not all(_agree(self._recomputed(span), load(span)) for span in ends):
            return Review(agrees=False, caveat=caveat)
        if caveat.is_same_function and len(ends) == len(spans):
            return Review()
        return Review(caveat=caveat, method="recomputing its first and last pieces")

    def _recomputed(self, span: Span) -> Piece:
        """A stored piece may be longer than today's."""
        usual = self._layout()
        layout = usual._replace(steps=usual.steps * programs.divide_up(span.length, usual.per_piece))
        return self._run(layout, span.start, span.stop)


class InlinedWork(CompiledWork):
    """Under `jit`, `vmap` or `grad`, all items are one piece, which becomes part of the caller's program."""

    def begin(self, compiler: Executor) -> None:
        """The caller compiles it."""

    def prepare(self) -> Prepared:
        devices = device_count(self.call.mesh)
        per_device = programs.divide_up(self.length, devices)

        def in_blocks_of(size: int) -> Piece:
            layout = Layout(devices, *programs.even_blocks(per_device, size))
            padded = self._with_arguments(self.call.kernel, layout, 0, self.length)
            return Piece(padded.summary, first_rows(padded.rows, self.length))

        def compute(start: int, stop: int) -> Piece:
            return programs.with_block_size(
                in_blocks_of, largest_block(self.needs, self.batch_size), per_device
            )

        return Prepared(compute, self.length)

    def shrink(self, error: Exception) -> bool:
        return False


def _finished(padded: Piece, length: int) -> Piece:
    """Waiting here brings out a lack of memory while the piece can still be done again."""
    jax.block_until_ready(padded)
    return Piece(padded.summary, first_rows(padded.rows, length))


def _agree(first: Piece, second: Piece) -> bool:
    return all(map(storage.are_close, _numbers(first), _numbers(second)))


def _numbers(piece: Piece) -> list[Any]:
    """A compensated sum's two parts depend on rounding, but their total does not."""
    nodes = jax.tree.leaves(piece, is_leaf=lambda node: isinstance(node, numerics.Sum))
    return [node.value + node.lost if isinstance(node, numerics.Sum) else node for node in nodes]


def is_debugging() -> bool:
    """A program that was compiled ahead would ignore these options."""
    return any(jax.config.values[f"jax_{name}"] for name in ("disable_jit", "debug_nans", "debug_infs"))


def is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, jax.errors.JaxRuntimeError):
        return bool(re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error)))
    return isinstance(error, MemoryError)
