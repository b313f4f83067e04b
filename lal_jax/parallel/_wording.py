"""What a printed check says beside its numbers."""

from __future__ import annotations

import collections
from collections.abc import Callable

import numpy as np

from lal_jax.parallel._cells import Cells

_FEW_MISSES = 1 / 4  # as a share of those that the target allows


def count_of(verdicts: np.ndarray) -> str:
    counts = collections.Counter(verdicts.ravel().tolist())
    return ", ".join(f"{verdict}: {count:,}" for verdict, count in counts.most_common())


def worst_cell(cells: Cells, verdict: str, describe_point: Callable[[int], str]) -> str:
    """The cell with this verdict whose interval reaches furthest from its target."""
    reach = cells.high - cells.target if verdict == "too high" else cells.target - cells.low
    candidates = np.flatnonzero(cells.verdict == verdict)
    worst = candidates[np.argmax(reach[candidates])]
    parts = []
    for name, column in cells.labels.items():
        label = column[worst]
        if name == "point":
            parts.append(describe_point(int(label)))
        elif name == "method":
            parts.append(str(label))
        elif label >= 0:
            parts.append(f"{name} {label}")
    return f"{cells.coverage[worst]:.4g} at {', '.join(filter(None, parts))}"


def not_ruled_out(cells: Cells) -> str:
    worst = np.argmax(cells.target - cells.low)
    return f"a coverage as low as {cells.low[worst]:.4g}, for the target {cells.target[worst]:.4g}"


def runs_needed(runs: float) -> str:
    return f"up to about {float(f'{runs:.2g}'):,.0f} runs"


def note_on_few_misses(cells: Cells) -> str | None:
    """An infinite limit always covers, and a one-sided check cannot object."""
    has_few = 1 - cells.coverage < _FEW_MISSES * (1 - cells.target)
    if not has_few.any():
        return None
    where = f" in {has_few.sum():,} of {has_few.size:,} cells" if has_few.size > 1 else ""
    return f"hardly a miss{where}. Are the limits finite? See two_sided=True"
