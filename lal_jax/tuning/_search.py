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
        state: Its whole state, in the form that `init` gave: with `every` its best, or else its last.
        limit: The limit on that state's next losses, as `losses_fn` computes them. If that puts a model in
            evaluation mode, do so too.
        steps: How far each point was trained.
        outcomes: For each point: "winner", "finished", "stopped" by `patience`, "dropped" at a rung,
            "diverged" or "failed".
        scores: From each rung's step, and the last, to what ranked each point there: with `every`, its best
            score so far. NaN for points that were out. Scores have no guarantee.
        by: What the scores are.
        grid: The points.
        best_step: The step of `state`.
        losses: The losses of `state` that gave the limit. Under "split" they are those of the half that
            decided nothing, so without clusters `lal.curve` gives the winner's curve.
        errors: The message of each point that failed, by its row.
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
    best_step: int = 0
    losses: np.ndarray | None = None
    errors: dict[int, str] = dataclasses.field(default_factory=dict)
    _curves: dict[int, np.ndarray] | None = None  # each point's score at every evaluation, by its step

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Release 0.3 evaluated at the rungs alone, and kept no losses."""
        vars(self).update({"best_step": max(fields["scores"]), "errors": {}} | fields)

    def history(self) -> Any:
        """A pandas frame with a row for each evaluation: the point's axes, the `step` and the `score`.

        Its index is the point's row in the grid.
        """
        stops, scores = self._by_step()
        rows, places = np.nonzero(stops[None] <= self.steps[:, None])
        frame = parallel.table(self.grid).iloc[rows]
        return grids.with_columns(frame, {"step": stops[places], "score": scores[rows, places]})

    def table(self) -> Any:
        """A pandas frame with a row for each point: its axes, `steps`, `outcome` and the `score` that ranked
        it, the worst score that was `enough` to go on or win from there, and the winner's `limit`. If any
        point failed, `error` has the messages."""
        frame, (last_rungs, last_scores) = parallel.table(self.grid), self._last_ranked()
        is_winner = np.arange(len(self.steps)) == self.index
        enough = {step: scores[(self.steps > step) | is_winner].max() for step, scores in self.scores.items()}
        columns: dict[str, Any] = {
            "steps": self.steps,
            "outcome": self.outcomes,
            "score": last_scores,
            "enough": [enough[step] for step in last_rungs],
            "limit": np.where(is_winner, np.asarray(self.limit), np.nan),
        }
        if self.errors:
            columns["error"] = [self.errors.get(row) for row in range(len(self.steps))]
        return grids.with_columns(frame, columns)

    def _last_ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the first rung that it did not pass, and its score there."""
        rungs = np.array(list(self.scores))
        last_rungs = rungs[np.searchsorted(rungs, self.steps)]
        return last_rungs, np.array([self.scores[step][row] for row, step in enumerate(last_rungs)])

    def _by_step(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps of the evaluations, and a row of scores for each point."""
        curves = self._curves or self.scores
        return np.array(list(curves)), np.column_stack(list(curves.values()))

    def _shown(self) -> dict[str, object]:
        outcomes, counts = np.unique(self.outcomes, return_counts=True)
        return {
            "index": self.index,
            "point": self.point,
            **({"best_step": self.best_step} if self.best_step < max(self.scores) else {}),
            "limit": self.limit,
            "outcomes": dict(zip(outcomes.tolist(), counts.tolist(), strict=True)),
        }
