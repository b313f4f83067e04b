"""The training batches, read once and in order, a stack at a time."""

from __future__ import annotations

import collections
import hashlib
import inspect
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import engine, storage

_STACK_BYTES = 1 << 26
_MOST_SHAPES = 8
_END = object()


class BatchStack(NamedTuple):
    """The batches of steps `start` to `stop` - 1, stacked and padded. None if a JAX function makes them.

    Plain training takes one batch at a time, as it was given.
    """

    start: int
    stop: int
    batches: PyTree
    kind: Hashable  # stacks of one kind share their programs


class Source:
    """A source of `n_steps` batches.

    Attributes:
        function: The user's function of the step's index, if that is what `source` is.
        expected: A checkpoint's digests of the batches, by the number read. They are checked in passing.
        have_changed: Whether they were found to differ.
        failure: An error in reading, which waits until the steps before it are saved.
    """

    def __init__(
        self, source: Iterable[PyTree] | Callable[..., PyTree], n_steps: int, *, digested: bool
    ) -> None:
        self.n_steps = n_steps
        self.position = 0
        self.function = source if callable(source) and not isinstance(source, Iterable) else None
        if inspect.isfunction(source) and _makes_a_loader(source):
            raise TypeError(
                "batches must be an iterable, or a function of the step's index. To pass what "
                f"{source.__name__} gives, call it."
            )
        self.iterator = _as_iterator(source, n_steps) if self.function is None else iter(())
        self.hash = hashlib.sha256() if digested else None
        self.expected: dict[int, set[bytes]] = {}
        self.have_changed = False
        self.failure: BaseException | None = None

    def take(self, start: int, stop: int) -> BatchStack:
        """Some of these steps, from the first on."""
        raise NotImplementedError

    def read_ahead(self) -> None:
        """Load what the next `take` will need, if that can be done early."""

    def raise_interruption(self) -> None:
        """At the end. An error in a batch that was never needed is dropped, but Ctrl-C must not be."""

    def digest(self) -> bytes:
        return b"" if self.hash is None else self.hash.digest()

    def _next(self, index: int) -> PyTree:
        if (batch := next(self.iterator, _END)) is _END:
            raise _too_few(index, self.n_steps)
        return batch

    def _count(self, contents: Callable[[], Iterable[bytes]]) -> None:
        """Note that one more batch has been used."""
        self.position += 1
        if self.hash is None:
            return
        for content in contents():
            self.hash.update(content)
        if self.expected.get(self.position, set()) - {self.digest()}:
            self.expected = {}
            self.have_changed = True
            inputs.warn(
                f"The first {self.position:,} batches differ from those that the checkpoint's states were "
                "trained on. If the data have changed, use a new folder. If only their order has, the limit "
                "holds, but seed the loader to get the same winner."
            )

    def _raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure


class PlainBatches(Source):
    def take(self, start: int, stop: int) -> BatchStack:
        self._raise_failure()
        if start == stop:
            return BatchStack(start, stop, None, None)
        try:
            batch = self._use()
            while self.position <= start:
                batch = self._use()
        except BaseException as error:  # Ctrl-C too
            if self.position < start:
                raise
            self.failure = error
            return BatchStack(start, start, None, None)
        return BatchStack(start, start + 1, batch, None)

    def _use(self) -> PyTree:
        batch = self._next(self.position) if self.function is None else self.function(self.position)
        self._count(lambda: [storage.data_digest(batch).encode()])
        return batch


class Batches(Source):
    """For compiled training. It reads at least one batch ahead, and at most a stack and one.

    Attributes:
        ahead: The batches that are read but not used. An error in reading takes its batch's place.
    """

    def __init__(
        self, source: Iterable[PyTree] | Callable[..., PyTree], n_steps: int, *, digested: bool
    ) -> None:
        super().__init__(source, n_steps, digested=digested)
        self.longest = min(max(n_steps // 64, 32), 4096, n_steps)  # so that progress shows, and can be saved
        self.blanks: dict[Hashable, BatchStack] = {}
        self.ahead: collections.deque[Any] = collections.deque()
        if self.function is None:
            self._look_ahead()
            self._raise_failure()
        elif not _is_repeatable(self.function):
            raise ValueError(
                "batches gave another batch when it was called again, but a function is compiled once. Draw "
                "with jax.random from the step's index, or pass an iterable."
            )

    def blank(self) -> BatchStack:
        """A stack of the first kind, with no steps."""
        return BatchStack(0, 0, None, None) if self.function else next(iter(self.blanks.values()))

    def take(self, start: int, stop: int) -> BatchStack:
        if self.function is not None:
            return BatchStack(start, min(stop, start + max(self.longest, self.n_steps // 16)), None, None)
        while self.position < start:
            self._use()
        if start == stop:
            return self.blank()._replace(start=start, stop=stop)
        first = self._use()
        blank = self.blanks[kind := _kind(first)]
        stacked = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), blank.batches)
        stop = min(stop, start + self._capacity(first))

        def following() -> Iterator[PyTree]:
            while self.position < stop and self.failure is None and _kind(self.ahead[0]) == kind:
                yield self._use()

        for place, batch in enumerate(itertools.chain([first], following())):
            for column, leaf in zip(jax.tree.leaves(stacked), jax.tree.leaves(batch), strict=True):
                column[place] = leaf
        return BatchStack(start, self.position, stacked, kind)

    def read_ahead(self) -> None:
        if not self.ahead or self.failure is not None:
            return
        wanted = min(self._capacity(self.ahead[0]) + 1, self.n_steps - self.position)
        while len(self.ahead) < wanted and not isinstance(self.ahead[-1], BaseException):
            self._read()

    def raise_interruption(self) -> None:
        last = self.ahead[-1] if self.ahead else None
        if isinstance(last, BaseException) and not isinstance(last, Exception):
            raise last

    def _capacity(self, batch: PyTree) -> int:
        return min(max(_STACK_BYTES // max(programs.size_in_bytes(batch), 1), 1), self.longest)

    def _use(self) -> PyTree:
        self._raise_failure()
        batch = self.ahead.popleft()
        self._count(lambda: (leaf.tobytes() for leaf in jax.tree.leaves(batch)))
        if self.position < self.n_steps:
            self._look_ahead()
        return batch

    def _look_ahead(self) -> None:
        if not self.ahead:
            self._read()
        if isinstance(self.ahead[0], BaseException):
            self.failure = self.ahead[0]

    def _read(self) -> None:
        index = self.position + len(self.ahead)
        try:
            batch = _as_own_arrays(self._next(index))
            self._note_kind(batch, index)
        except BaseException as error:  # Ctrl-C too
            batch = error
        self.ahead.append(batch)

    def _note_kind(self, batch: PyTree, index: int) -> None:
        if (kind := _kind(batch)) in self.blanks:
            return
        if len(self.blanks) == _MOST_SHAPES:
            raise ValueError(
                f"batches has more than {_MOST_SHAPES} shapes, and each is compiled on its own. Batch "
                f"{index:,} is {jax.tree.map(np.shape, batch)}. Pad the batches to one shape."
            )
        size = self._capacity(batch)
        zeros = jax.tree.map(lambda x: np.zeros((size, *x.shape), x.dtype), batch)
        self.blanks[kind] = BatchStack(0, 0, zeros, kind)


def _is_repeatable(function: Callable[..., object]) -> bool:
    try:
        first = programs.trace(function, np.int32(0))
    except (TypeError, IndexError) as error:
        error.add_note(
            "batches is a function, so it is compiled, and gets the step's index as a JAX array. "
            "To run it as plain Python, pass map(batches, range(n_steps))."
        )
        raise
    second = programs.trace(function, np.int32(0))
    return engine.are_the_same(first, second)


def _makes_a_loader(function: Callable[..., object]) -> bool:
    return inspect.isgeneratorfunction(function) or not inspect.signature(function).parameters


def _as_iterator(source: Any, n_steps: int) -> Iterator[PyTree]:
    if isinstance(source, str | Mapping) or not (
        isinstance(source, Iterable) or hasattr(source, "__getitem__")
    ):
        raise TypeError(
            f"batches must be an iterable of batches, or a function of the step's index; got a "
            f"{type(source).__name__}. To train on all the data at each step, pass lambda step: data."
        )
    if isinstance(source, list | tuple | range) and len(source) < n_steps:
        raise _too_few(len(source), n_steps)
    return iter(source)


def _too_few(count: int, n_steps: int) -> ValueError:
    return ValueError(
        f"batches ended after {count:,} of the {n_steps:,} steps. It is read only once, so pass a generator "
        "over enough epochs, or a smaller n_steps."
    )


def _as_own_arrays(batch: PyTree, name: str = "batch") -> Any:
    """A copy, since a loader may fill the same buffer again."""

    def own(path: jax.tree_util.KeyPath, leaf: Any) -> object:
        if isinstance(leaf, Mapping):  # a tokenizer's, which JAX does not know
            return _as_own_arrays(dict(leaf), name + jax.tree_util.keystr(path))
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            raise TypeError("A batch cannot hold typed keys. Yield jax.random.key_data(key) instead.")
        return np.array(programs.to_host(inputs.as_argument(leaf, name + jax.tree_util.keystr(path))))

    inputs.check_leaves_aligned({name: batch})
    return jax.tree.map_with_path(own, batch)


def _kind(batch: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(batch)
    return structure, *((x.shape, x.dtype) for x in leaves)
