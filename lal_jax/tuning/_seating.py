"""Which device trains which points. A point's slot changes none of its digits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from lal_jax._core import programs


class Seats(NamedTuple):
    """A block: the device's place in the mesh, how many blocks it has before this one, and the points."""

    device: int
    turn: int
    points: list[int]


class Seating:
    """It shares the blocks of all families evenly among the devices, and moves few points between hosts."""

    def __init__(self, n_blocks: int) -> None:
        self.n_blocks = n_blocks
        self.load: Counter[Any] = Counter()

    def admits(self, busy: Iterable[Any], n_devices: int) -> bool:
        """Whether blocks may stay on these devices. If so, they are counted."""
        load = self.load + Counter(busy)
        if max(load.values()) > self._fair_load(n_devices):
            return False
        self.load = load
        return True

    def seated(self, homes: list[int | None], devices: list[Any], width: int) -> list[Seats]:
        """The fewest blocks for points whose states are in these processes. None is any process."""
        waiting: dict[int | None, list[int]] = {}
        for point, home in enumerate(homes):
            waiting.setdefault(home, []).append(point)
        processes = [getattr(device, "process_index", 0) for device in devices]
        turns = [0] * len(devices)
        fair_load = self._fair_load(len(devices))

        def drawbacks(i: int) -> tuple[int, bool, int, int]:
            at_home = min(len(waiting.get(processes[i], ())), width)
            return turns[i], self.load[devices[i]] >= fair_load, -at_home, self.load[devices[i]]

        blocks = []
        for _ in range(0, len(homes), width):
            i = min(range(len(devices)), key=drawbacks)
            blocks.append(Seats(i, turns[i], _taken(waiting.get(processes[i], []), width)))
            turns[i] += 1
            self.load[devices[i]] += 1
        others = [point for points in waiting.values() for point in points]
        for block in blocks:
            block.points.extend(_taken(others, width - len(block.points)))
        return blocks

    def _fair_load(self, n_devices: int) -> int:
        return programs.divide_up(self.n_blocks, n_devices)


def _taken(queue: list[int], count: int) -> list[int]:
    taken = queue[:count]
    del queue[:count]
    return taken
