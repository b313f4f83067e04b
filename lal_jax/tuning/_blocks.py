"""A block of points for each device, from one evaluation to the next."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lal_jax._core import inputs
from lal_jax._core.inputs import PyTree
from lal_jax.tuning import _programs, _shelf
from lal_jax.tuning._batches import BatchStack
from lal_jax.tuning._candidate import Candidate
from lal_jax.tuning._exchange import Loose
from lal_jax.tuning._losses import Losses
from lal_jax.tuning._shelf import Slot

if TYPE_CHECKING:
    from lal_jax.tuning._trainer import CompiledTrainer


class Blocks:
    """Candidates with one trainer. Spare slots repeat a candidate, and those of leavers train on unread.

    Attributes:
        slots: Of each member.
        step: How far the shelf has been trained. Its members are told only by `hand_back`.
    """

    def __init__(self, by_device: dict[int, list[Candidate]], trainer: CompiledTrainer, step: int) -> None:
        self.trainer, self.width = trainer, trainer.width
        self.step = self.first_step = step
        self.results: Any = None
        self.slots = {
            member: device * self.width + place
            for device, members in by_device.items()
            for place, member in enumerate(members)
        }
        filled = {i: own + own[-1:] * (self.width - len(own)) for i, own in by_device.items()}
        any_block = next(iter(filled.values()))
        self.rows = np.array([x.row for i in range(trainer.devices) for x in filled.get(i, any_block)])
        self.shelf = trainer.shelved({i: [x.state for x in own] for i, own in filled.items()})
        self.block: _programs.Block | None = None

    @property
    def members(self) -> list[Candidate]:
        return list(self.slots)

    @property
    def has_failed(self) -> bool:
        return next(iter(self.slots)).error is not None

    def busy_devices(self) -> set[int]:
        return {slot // self.width for slot in self.slots.values()}

    def let_go(self, leavers: list[Candidate]) -> None:
        """What they still hold goes to the host."""
        if not leavers:
            return
        holders = [x for x in leavers if x.state is not None]
        for holder, state in zip(holders, _shelf.set_aside([x.state for x in holders]), strict=True):
            holder.state = state
        keepers = {x: x.kept for x in leavers if x.kept is not None}
        copies = _shelf.set_aside([kept.state for kept in keepers.values()])
        for (keeper, kept), state in zip(keepers.items(), copies, strict=True):
            keeper.kept = kept._replace(state=state)
        for leaver in leavers:
            del self.slots[leaver]
        self.block = None

    def begin(self, stack: BatchStack, batches: PyTree, *, evaluates: bool) -> None:
        trainer, shelf = self.trainer, self.shelf
        self.results = None
        with trainer.scope():
            if self.block is None:
                self.block = trainer.block_of(self.rows, self.busy_devices())
            shelf.arrays = shelf.placed() or trainer.calls[_programs.start, None](self.block)
            for job, length in trainer.strides(stack.stop - self.step):
                steps = trainer.with_steps(self.block, self.step - stack.start, length, stack, batches)
                shelf.arrays = trainer.calls[job, stack.kind](steps._replace(states=shelf.arrays))
                self.step += length
            if evaluates:
                evaluate = trainer.calls[_programs.evaluate, None]
                self.results = evaluate(self.block._replace(states=shelf.arrays))

    def wait(self, *, stays: bool) -> None:
        jax.block_until_ready((self.shelf.arrays, self.results))
        if not stays:
            self.shelf.park()

    def fall_back(self, start: int) -> bool:
        """After a call has failed in the stack from `start`, whether the members have states at `step`."""
        if self.shelf.is_intact():
            self._give_states()
            return True
        self.step = self.first_step
        is_untouched = not any(isinstance(x.state, Slot) and x.state.shelf is self.shelf for x in self.slots)
        return self.first_step >= start and is_untouched

    def hand_back(self, step: int, *, evaluated: bool) -> None:
        self._give_states()
        for member in self.slots:
            member.step = step
        if not evaluated:
            return
        results = self.shelf.like(list(self.results)).loose(list(self.slots.values()))
        for member, result in zip(self.slots, results, strict=True):
            member.losses[step] = self._losses_in(result)
        self.results = None

    def _losses_in(self, result: Loose) -> Losses:
        if result.arrays is None:
            kind = self.results[0]
            floats = _as_losses(np.zeros(1, kind.dtype)).dtype
            return Losses(jax.ShapeDtypeStruct(kind.shape[1:], floats), result.process, self.shelf.mesh)
        given, has_diverged = result.arrays
        losses = _as_losses(given)
        values = np.full_like(losses, np.nan) if has_diverged else losses
        return Losses(values, result.process, self.shelf.mesh)

    def _give_states(self) -> None:
        for member, slot in self.slots.items():
            member.state = Slot(self.shelf, slot)


def _as_losses(given: np.ndarray) -> np.ndarray:
    return np.asarray(inputs.as_floats(given, "losses", rounding="up"))
