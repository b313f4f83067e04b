"""The runs of a trial that has no grid, for `monte_carlo` and `check_coverage`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

from lal_jax._core import inputs, programs
from lal_jax._core.inputs import Key, PyTree
from lal_jax._runs import engine, grids, storage


class Runs(NamedTuple):
    """What to run, and how."""

    key: Key
    trial: Callable[..., PyTree]
    n_runs: int
    shared: tuple[PyTree, ...]
    options: engine.Options

    def pieces(self, goal: engine.Goal) -> Generator[storage.Piece, None, None]:
        """In order."""
        key, trial, n_runs, shared, options = self
        with engine.Progress(n_runs, options.progress, "run") as bar:
            plan = engine.plan(trial, grids.NO_GRID, shared, options, goal, key=key, n_runs=n_runs)
            with contextlib.closing(engine.drive(plan, bar)) as pieces:
                for _, piece in pieces:
                    yield piece

    def summarised(self, name: str, summary: type[engine.Summary], keep: bool = False) -> tuple[Any, Any]:
        """A summary for each output of the trial, and every run's values if kept."""
        goal = engine.Goal(name, self._check_fits if keep else None, summary, keep)
        total = None
        kept = []
        with contextlib.closing(self.pieces(goal)) as pieces:
            for piece in pieces:
                more = engine.untied(piece.summary)
                total = more if total is None else engine.merge_summaries(summary, total, more)
                kept.append(piece.rows)
        return total, engine.joined(kept)

    def _check_fits(self, outputs: dict[grids.Family, PyTree]) -> None:
        size = self.n_runs * programs.size_in_bytes(list(outputs.values()))
        advice = "Leave out keep=True, or return less from trial."
        programs.check_fits(size, f"Keeping {self.n_runs:,} runs", advice, on_host=True)


def as_runs(
    key: Key, trial: Callable[..., PyTree], n_runs: int, shared: tuple[PyTree, ...], options: engine.Options
) -> Runs:
    key = inputs.as_key(key)
    n_runs = inputs.as_size(n_runs, "n_runs")
    programs.check_function(trial, "trial")
    return Runs(key, trial, n_runs, shared, options)
