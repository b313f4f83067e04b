"""Successive halving, with a limit for the winner."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from lal_jax._core import inputs, programs, ranks
from lal_jax._core.inputs import ArrayLike, Key, PyTree
from lal_jax._runs import engine, grids
from lal_jax._runs.storage import Folder
from lal_jax.tuning._batches import Batches
from lal_jax.tuning._population import Candidate, compiling
from lal_jax.tuning._race import planned_steps, race
from lal_jax.tuning._ranking import Ranking, as_rungs
from lal_jax.tuning._search import Search
from lal_jax.tuning._snapshots import Snapshots
from lal_jax.tuning._trainer import Model, Trainer


def tune(
    init: Callable[[Any], PyTree],
    step: Callable[[Any, Any, Any], PyTree],
    losses_fn: Callable[[Any, Any], jax.Array],
    grid: PyTree,
    batches: Iterable[PyTree] | Callable[[jax.Array], PyTree],
    alpha: ArrayLike,
    *,
    n_steps: int,
    rungs: Literal["auto"] | Mapping[int, int] | None = "auto",
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    by: ranks.RuleName = "quantile",
    correction: ranks.CorrectionName = "split",
    key: Key | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: Folder | None = None,
) -> Search:
    """Train a model for each point, drop the worst at each rung, and give the winner with a valid limit.

    With probability 1 - alpha, at least a fraction beta of the winner's next m losses stay under the limit.
    The held-out examples must be exchangeable with those, and `init` and `step` must not read them. It runs
    on all cores and devices, and cannot itself be jitted.

    This is successive halving. By default the limit is $L_(k)$ of the winner's losses on the half of the
    examples that no pruning saw, for the k that `rank` gives.

    Args:
        init: `init(point)` gives the state to train: any pytree, with Flax modules and optimisers too.
            Seeds come from the point.
        step: `step(point, state, batch)` gives the next state.
        losses_fn: `losses_fn(point, state)` gives a loss for each held-out example. All three are JAX
            functions.
        grid: The points, as `sweep` takes them. In a list of dicts, floats are vectorised.
        batches: Any iterable with at least `n_steps` batches, which is read once; or a JAX function of the
            step's index. Every point gets the same batches.
        alpha: The chance that the limit fails: 0.05 for 95% confidence.
        n_steps: How long the survivors train.
        rungs: From a step to the number of points kept there. "auto" keeps a quarter after an eighth of the
            steps, and a quarter of those after half. None keeps all.
        beta: The fraction of the next m losses that must stay under the limit.
        m: The number of future losses, or `math.inf` for all of them.
        by: What ranks the points, as in `select`: "quantile", "mean" or "limit".
        correction: "split" prunes and picks on half of the examples, and takes the limit on the rest.
            "tail_mean" and "bonferroni" use them all, and pay for every point in the grid.
        key: Changes the halves of "split".
        batch_size: The number of points that a device trains at once. By default, enough to keep it busy.
        mesh: As in `sweep`.
        progress: Whether to show a progress bar.
        checkpoint: A folder, as in `sweep`. A rerun goes on where the search was, also with more points.

    Returns:
        A `Search`.

    Examples:
        >>> held_out = jax.random.normal(jax.random.key(0), (200,)) + 3
        >>> best = lal.tune(
        ...     lambda point: 0.0,
        ...     lambda point, guess, batch: guess + point["rate"] * (batch - guess),
        ...     lambda point, guess: abs(held_out - guess),
        ...     lal.grid(rate=[0.001, 0.01, 0.1, 3.0]), [3.0] * 64, 0.1, n_steps=64,
        ... )
        >>> best.point, best.steps.tolist()
        ({'rate': 0.1}, [8, 8, 64, 8])

    References:
        - Jamieson and Talwalkar (2016), Non-stochastic Best Arm Identification and Hyperparameter
          Optimization. arXiv:1502.07943
        - The proof of the limit is ours, in docs/methods.md.
    """
    for name, function in {"init": init, "step": step, "losses_fn": losses_fn}.items():
        programs.check_function(function, name)
    inputs.check_option(by, ranks.RuleName, "by")
    inputs.check_option(correction, ranks.CorrectionName, "correction")
    grid = grids.rows_as_columns(grid)
    points = grids.as_points(grid, "grid")
    n_steps = inputs.as_size(n_steps, "n_steps")
    levels = ranks.as_levels(alpha, beta, m)
    if programs.is_transformed((points.arrays, levels, key)):
        raise TypeError("tune drops points on the host, so it cannot run under jit or vmap.")
    if levels.shape:
        raise ValueError("A search has one winner, so alpha, beta and m must be single numbers.")
    ranking = Ranking(levels, ranks.Correction(correction, points.length, ranks.as_seed(key, correction)), by)
    kept = as_rungs(rungs, n_steps, points.length) | {n_steps: 1}
    options = engine.as_options(batch_size, mesh, progress, checkpoint)
    source = Batches(batches, n_steps, digested=options.store is not None)

    user = Model(init, step, losses_fn, source.function)
    with engine.Progress(planned_steps(kept, points.length), progress, "step") as bar:
        candidates, snapshots = _set_up(user, points, source, list(kept), ranking, options)
        scores, steps = race(candidates, kept, ranking, source, snapshots, bar)

    finalists = [x for x in candidates if steps[x.row] == n_steps]
    selection = ranking.pick(np.stack([x.losses[n_steps] for x in finalists]))
    winner = finalists[int(selection.index)]
    reached = [(x, stop) for x in candidates for stop in kept if stop <= steps[x.row]]
    seen = {(x.row, stop): x.losses[stop] for x, stop in reached}
    ranking.warn_if_worthless(seen, (winner.row, n_steps))
    diverged = np.isnan([scores[stop][row] for row, stop in enumerate(steps)])
    outcomes = np.select([diverged, steps < n_steps], ["diverged", "dropped"], "finished")
    outcomes[winner.row] = "winner"
    point = points.typed(winner.row)
    state = winner.trainer.rebuilt(winner.row, winner.state or [])
    return Search(winner.row, point, state, selection.limit, steps, outcomes, scores, by, grid)


def _set_up(
    user: Model,
    points: grids.Points,
    source: Batches,
    stops: list[int],
    ranking: Ranking,
    options: engine.Options,
) -> tuple[list[Candidate], Snapshots | None]:
    """A candidate for each point, as far as the checkpoint has it. Each family compiles once it is traced."""
    mesh: Any = engine.choose_mesh(options.mesh, points.arrays)
    if isinstance(mesh, jax.sharding.AbstractMesh):
        mesh = jax.sharding.get_mesh()
    blank = source.blank()

    @functools.cache
    def trainer_of(family: grids.Family) -> Trainer:
        return Trainer(user, family, mesh, blank, options.batch_size)

    place = engine.Placer()
    trainers = []
    state_bytes = 0
    with compiling(blank) as begin:
        preferred = grids.preferred_families(points, floats_as_arrays=True)
        for family, trainer in grids.trace_families(preferred, trainer_of):
            state_bytes += len(family.rows) * trainer.state_bytes()
            what = f"The states of {points.length:,} points"
            programs.check_fits(state_bytes, what, "Search fewer points, or smaller models.")
            trainer.check_repeatable()
            traces = enumerate(trainer.model[:3])
            trainer.model = Model(*(place(trainer.mesh, traced, role) for role, traced in traces))
            begin(trainer)
            trainers.append(trainer)
        _check(trainers, ranking)

        owners = {row: trainer for trainer in trainers for row in trainer.family.rows.tolist()}
        candidates = [Candidate(row, owners[row]) for row in range(points.length)]
        if options.store is None:
            return candidates, None
        return candidates, Snapshots(options.store, trainer_of, candidates, source, stops)


def _check(trainers: list[Trainer], ranking: Ranking) -> None:
    """All that can be told before training."""
    sizes = {trainer.model.losses_fn.program.outputs[0].size: trainer.family for trainer in trainers}
    if len(sizes) > 1:
        one, another, *_ = (f"{n:,} at {family.describe()}" for n, family in sizes.items())
        raise ValueError(
            f"losses_fn must score the same examples for every point, but gave {one} and {another}."
        )
    (n_examples,) = sizes
    ranks.warn_if_too_few(np.array(n_examples), ranking.levels, *ranking.correction[:2])
    grids.warn_of_many_programs([trainer.family for trainer in trainers])
    engine.warn_of_idle_axes({trainer.family: trainer.unused() for trainer in trainers})
