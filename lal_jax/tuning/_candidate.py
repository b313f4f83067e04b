"""What a search knows of one point, and what it needs of the trainer behind it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np

from lal_jax._core.inputs import PyTree
from lal_jax.tuning._batches import BatchStack
from lal_jax.tuning._losses import Losses
from lal_jax.tuning._ranking import Evaluation

State: TypeAlias = Any  # in its trainer's form
Catch: TypeAlias = tuple[type[Exception], ...]


class Cohort(Protocol):
    """Candidates at the same step, which are trained together."""

    def train(
        self, stack: BatchStack, *, evaluates: bool, may_halve: bool, meanwhile: Callable[[], None]
    ) -> Iterator[int]:
        """Yield numbers of candidates as they finish.

        `may_halve` allows narrower blocks if memory runs out. `meanwhile` is work for an idle host.
        """

    def hand_back(self, step: int, *, evaluated: bool) -> None:
        """Give the candidates their states, and their losses if they were evaluated."""


class Trainer(Protocol):
    """Compiled or plain. A plain state may hide a part from `copies`, in a closure."""

    copies_all: ClassVar[bool]

    def cohort(self, members: list[Candidate], catch: Catch, previous: Any) -> Cohort:
        """Of any candidates whose trainers are of this class. It takes over from the `previous` one."""

    def copies(self, states: list[State]) -> list[State]:
        """Of its points' best states. Further training leaves them alone."""

    def rebuilt(self, row: int, state: State) -> PyTree:
        """In the form that `init` gave."""

    def state_bytes(self) -> int: ...

    def pack(self, states: list[State]) -> list[np.ndarray]: ...

    def unpack(self, arrays: list[np.ndarray], slot: int) -> State: ...


class Kept(NamedTuple):
    """A point's best state. Its losses are None if it must be evaluated again to be sure of them."""

    step: int
    state: State
    losses: Losses | None


@dataclasses.dataclass(eq=False)
class Candidate:
    """A point, and how far it has been trained. A search that keeps best states holds no other losses."""

    row: int
    trainer: Trainer
    step: int = 0
    state: State = None
    losses: dict[int, Losses] = dataclasses.field(default_factory=dict)
    evaluations: dict[int, Evaluation] = dataclasses.field(default_factory=dict)
    kept: Kept | None = None
    error: str | None = None

    def awaits(self, step: int) -> bool:
        return self.error is None and step not in self.losses and step not in self.evaluations

    def best_step(self, until: int) -> int:
        """The first of its best evaluations up to that step."""
        steps = (step for step in self.evaluations if step <= until)
        return min(steps, key=lambda step: self.evaluations[step].rank)

    def fail(self, error: Exception) -> None:
        self.error = f"{type(error).__name__}: {error}"
        self.state = self.kept = None


def by_trainer(candidates: list[Candidate]) -> dict[Any, list[Candidate]]:
    groups: dict[Trainer, list[Candidate]] = {}
    for candidate in candidates:
        groups.setdefault(candidate.trainer, []).append(candidate)
    return groups
