"""The race between the points of a search."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lal_jax.plot._marks import add_legend, axes_or_new, line_with_gaps, mark_pick, top_of_bulk

_SCORES = {"quantile": "held-out loss quantile", "mean": "mean held-out loss", "limit": "held-out limit"}
_COLOURS = {"dropped": "darkgray", "diverged": "tab:orange", "finished": "tab:blue", "winner": "red"}


def tuning(best: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each point's score at each rung, as far as it got. A point that diverged ends at the top edge.

    Args:
        best: From `lal.tune`.
        ax: The axes to draw on. By default, a new figure's.
    """
    if not hasattr(best, "outcomes"):
        raise TypeError(f"best must come from lal.tune, got a {type(best).__name__}.")
    ax, stops = axes_or_new(ax), np.array(list(best.scores))
    scores = np.stack(list(best.scores.values()), axis=1)
    top = max(top_of_bulk(scores), scores[best.index].max())
    for outcome, colour in _COLOURS.items():
        rows = np.flatnonzero(best.outcomes == outcome)
        for row in rows:
            reached, label = (
                stops <= best.steps[row],
                None if outcome == "winner" else f"{outcome}: {len(rows):,}",
            )
            line_with_gaps(
                ax, stops[reached], scores[row, reached], label, top=top, color=colour, linewidth=1
            )
    mark_pick(ax, stops[-1], scores[best.index, -1], float(best.limit))
    shown = scores[scores <= top]
    ax.set_xticks(stops, [f"{stop:,}\n{(best.steps >= stop).sum():,} in" for stop in stops])
    ax.set(
        xlabel="step",
        ylabel=_SCORES[best.by],
        yscale="log" if 0 < 10 * shown.min() < top < np.inf else "linear",
    )
    add_legend(ax)
    return ax
