"""Training in plain Python: the user's functions are called as they are, one point after another."""

from __future__ import annotations

import copy
import itertools
import types
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import PyTree
from lal_jax._runs import grids, storage
from lal_jax.tuning._batches import BatchStack
from lal_jax.tuning._candidate import Candidate, Catch, State
from lal_jax.tuning._examples import Examples
from lal_jax.tuning._flat import Flat, Model, count_nans, flatten
from lal_jax.tuning._losses import Losses

_PYTHON, _NUMPY, _NUMPY_SCALAR, _JAX = range(4)
_TEXT_AND_FUNCTIONS = (str, bytes, types.FunctionType, types.BuiltinFunctionType, np.ufunc)


class PlainTrainer:
    """For one point. Its state is the user's, and the number of its arrays in which `init` put NaN."""

    copies_all: ClassVar[bool] = False

    def __init__(
        self, user: Model, points: grids.Points, row: int, examples: Examples, *, stored: bool
    ) -> None:
        self.user, self.examples, self.is_stored = user, examples, stored
        self.form: set[str] = set()  # of the state that `init` gives, if it is stored
        self.point, self.name = points.typed(row), points.describe(row)

    def cohort(self, members: list[Candidate], catch: Catch, previous: object) -> PlainCohort:
        return PlainCohort(members, catch)

    def started(self) -> State:
        state = _checked(self.user.init(self.point), "init")
        if self.is_stored:
            self.form = _form_of(_storable(state))
        return [state, _nans_in(state)]

    def stepped(self, state: State, batch: PyTree) -> State:
        return [_checked(self.user.step(self.point, state[0], batch), "step"), state[1]]

    def losses(self, state: State) -> np.ndarray:
        given = inputs.as_floats(
            self.user.losses_fn(self.point, state[0]), "losses_fn's result", rounding="up"
        )
        losses = np.array(programs.to_host(given))
        return np.full_like(losses, np.nan) if _nans_in(state[0]) > state[1] else losses

    def copies(self, states: list[State]) -> list[State]:
        return list(map(self._copy, states))

    def _copy(self, state: State) -> State:
        functions = {id(leaf): leaf for leaf in jax.tree.leaves(state) if _holds_no_state(leaf)}
        try:
            return copy.deepcopy(state, functions)
        except Exception as error:
            error.add_note("every= keeps a point's best state by copy.deepcopy, which this state refuses.")
            raise

    def rebuilt(self, row: int, state: State) -> PyTree:
        return state[0]

    def state_bytes(self) -> int:
        return 1  # it only says how many of a trainer's points share a file

    def pack(self, states: list[State]) -> list[np.ndarray]:
        """First a row for each state: its count of NaNs, and the kind of each array. Then all the arrays."""
        flats = [_storable(state[0]) for state in states]
        for flat in flats:
            if changed := _form_of(flat) ^ self.form:
                raise TypeError(
                    f"A checkpoint stores only arrays, but at {self.name} step changed the rest of the "
                    f"state: {min(changed)}. Return the state in the form that init gave it."
                )
        kinds = [[state[1], *map(_kind_of, flat.arrays)] for state, flat in zip(states, flats, strict=True)]
        arrays = [programs.to_host(array) for flat in flats for array in flat.arrays]
        return [
            np.array(kinds),
            np.array([array.dtype.name for array in arrays], "S").view(np.uint8),
            *arrays,
        ]

    def unpack(self, arrays: list[np.ndarray], slot: int) -> State:
        form = _storable(self.user.init(self.point))
        self.form = _form_of(form)
        kinds, dtypes, *stored = arrays
        nans, *own_kinds = kinds[slot].tolist()
        own = slice(slot * len(own_kinds), (slot + 1) * len(own_kinds))
        names: Any = dtypes.view(f"S{len(dtypes) // len(stored)}")[own] if stored else []
        leaves = [
            _restored(storage.as_kind(array, jax.numpy.dtype(name.decode())), kind, like)
            for array, name, kind, like in zip(stored[own], names, own_kinds, form.arrays, strict=True)
        ]
        return [form.rebuild(leaves), nans]


class PlainCohort:
    """Every point takes a batch before the next is read, so a loader may fill the same buffer again."""

    def __init__(self, members: list[Candidate], catch: Catch) -> None:
        self.members, self.catch = members, catch
        self.losses: dict[Candidate, np.ndarray] = {}

    def train(
        self, stack: BatchStack, *, evaluates: bool, may_halve: bool, meanwhile: Callable[[], None]
    ) -> Iterator[int]:
        for member in self.members:
            trainer: Any = member.trainer
            try:
                if member.error is None:
                    self._train(member, trainer, stack, evaluates)
            except self.catch as error:
                member.fail(error)
            except Exception as error:
                error.add_note(f"It was raised for {trainer.name}.")
                raise
            if member in self.losses:
                trainer.examples.check(self.losses[member].shape, trainer.name)
            yield 1

    def _train(self, member: Candidate, trainer: PlainTrainer, stack: BatchStack, evaluates: bool) -> None:
        member.state = member.state or trainer.started()
        if stack.start < stack.stop:
            member.state = trainer.stepped(member.state, stack.batches)
        if evaluates:
            self.losses[member] = trainer.losses(member.state)

    def hand_back(self, step: int, *, evaluated: bool) -> None:
        for member in self.members:
            member.step = step
            if member in self.losses:
                member.losses[step] = Losses(self.losses[member])


def _checked(state: PyTree, function: str) -> PyTree:
    if state is None:
        raise TypeError(
            f"{function} returned None. It must return the state, even one that it changes in place."
        )
    return state


def _nans_in(state: PyTree) -> int:
    return int(count_nans([leaf for leaf in jax.tree.leaves(state) if hasattr(leaf, "__array_namespace__")]))


def _holds_no_state(leaf: object) -> bool:
    """Text and functions, such as a model's activation. A jitted function wraps a plain one."""
    return isinstance(leaf, _TEXT_AND_FUNCTIONS) or hasattr(leaf, "__wrapped__")


def _storable(state: PyTree) -> Flat:
    flat = flatten(state)
    for name, leaf in flat.others.items():
        if not _holds_no_state(leaf):
            raise TypeError(
                f"A checkpoint holds states that are pytrees of arrays, but state{name} is a "
                f"{type(leaf).__name__}, which could be stored only as code that runs when it is read. Leave "
                "out checkpoint=, or keep the model's arrays as the state."
            )
    _check_apart(flat)
    return flat


def _check_apart(flat: Flat) -> None:
    """Arrays that are changed in place would come back as separate ones."""
    named = [(name, x) for name, x in zip(flat.names, flat.arrays, strict=True) if isinstance(x, np.ndarray)]
    for (name, array), (other_name, other) in itertools.combinations(named, 2):
        if np.may_share_memory(array, other) and np.shares_memory(array, other):
            raise TypeError(
                f"A checkpoint stores each array on its own, but state{name} and state{other_name} share "
                "their memory. Keep one of them in the state."
            )


def _form_of(flat: Flat) -> set[str]:
    """The places of the arrays, and what lies in the others."""
    others = (f"state{name} = {getattr(leaf, '__qualname__', leaf)!r}" for name, leaf in flat.others.items())
    return {*(f"state{name}" for name in flat.names), *others}


def _kind_of(array: object) -> int:
    kinds = {jax.Array: _JAX, np.ndarray: _NUMPY, np.generic: _NUMPY_SCALAR}
    return next((kind for cls, kind in kinds.items() if isinstance(array, cls)), _PYTHON)


def _restored(array: np.ndarray, kind: int, like: object) -> object:
    """JAX's arrays go where `init` puts them."""
    if kind == _JAX:
        is_placed = isinstance(like, jax.Array) and like.committed
        return jax.device_put(array, like.sharding if is_placed else None)  # type: ignore[attr-defined]
    if kind == _PYTHON:
        return array.item()
    return array[()] if kind == _NUMPY_SCALAR else array.copy()
