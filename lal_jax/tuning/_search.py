"""What a search gives."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from lal_jax import parallel
from lal_jax._core import results
from lal_jax._core.inputs import PyTree
from lal_jax._runs import grids


@results.printable
@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """The winner of a search, with a limit that allows for the search.

    Attributes:
        index: The winner's row in the grid.
        point: Its hyperparameters.
        state: Its whole state after the last step, in the form that `init` gave.
        limit: The limit on that state's next losses, as `losses_fn` computes them. If that puts a model in
            evaluation mode, do so too.
        steps: How far each point was trained.
        outcomes: For each point: "winner", "finished", "dropped" or "diverged".
        scores: From each rung's step, and the last, to what `by` gave each point there; NaN for points that
            were out. These only rank the points, and have no guarantee.
        by: What the scores are.
        grid: The points.
    """

    index: int
    point: Any
    state: Any
    limit: jax.Array
    steps: np.ndarray
    outcomes: np.ndarray
    scores: dict[int, np.ndarray]
    by: str
    grid: PyTree

    def table(self) -> Any:
        """A pandas frame with a row for each point: its axes, `steps`, `outcome` and last `score`, the worst
        score that was `enough` to go on or win from there, and the winner's `limit`."""
        frame = parallel.table(self.grid)
        score = np.array([self.scores[step][row] for row, step in enumerate(self.steps)])
        is_winner = np.arange(len(score)) == self.index
        enough = {step: scores[(self.steps > step) | is_winner].max() for step, scores in self.scores.items()}
        columns = {
            "steps": self.steps,
            "outcome": self.outcomes,
            "score": score,
            "enough": [enough[step] for step in self.steps],
            "limit": np.where(is_winner, np.asarray(self.limit), np.nan),
        }
        return grids.with_columns(frame, columns)

    def _shown(self) -> dict[str, object]:
        outcomes, counts = np.unique(self.outcomes, return_counts=True)
        return {
            "index": self.index,
            "point": self.point,
            "limit": self.limit,
            "outcomes": dict(zip(outcomes.tolist(), counts.tolist(), strict=True)),
        }
