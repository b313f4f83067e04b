"""Successive halving, with a limit for the winner."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
from jax.sharding import Mesh

from lal_jax._core import bounds, inputs, programs, ranks
from lal_jax._core.inputs import ArrayLike, Key, LabelsLike, PyTree
from lal_jax._runs import engine, grids
from lal_jax._runs.storage import Folder
from lal_jax.tuning import _losses, _setup
from lal_jax.tuning._batches import Batches, PlainBatches, Source
from lal_jax.tuning._candidate import Candidate, Catch
from lal_jax.tuning._examples import Examples
from lal_jax.tuning._flat import Model
from lal_jax.tuning._race import Race
from lal_jax.tuning._ranking import Ranking, warn_if_worthless
from lal_jax.tuning._schedule import as_schedule
from lal_jax.tuning._search import Search


def tune(
    init: Callable[[Any], PyTree],
    step: Callable[[Any, Any, Any], PyTree],
    losses_fn: Callable[[Any, Any], ArrayLike],
    grid: PyTree,
    batches: Iterable[PyTree] | Callable[[Any], PyTree],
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
    every: int | None = None,
    patience: int | None = None,
    on_evaluation: Callable[[Any, int, float], object] | None = None,
    where: ArrayLike | None = None,
    clusters: LabelsLike | None = None,
    max_size: ArrayLike | None = None,
    compiled: bool = True,
    catch: type[Exception] | Iterable[type[Exception]] = (),
) -> Search:
    """Train a model for each point, drop the worst at each rung, and give the winner with a valid limit.

    With probability 1 - alpha, at least a fraction beta of the winner's next m losses stay under the limit.
    The held-out examples must be exchangeable with those, and `init` and `step` must not read them. It runs
    on all cores and devices, and cannot itself be jitted.

    This is successive halving. By default the limit is $L_(k)$ of the winner's losses on the half of the
    examples that no pruning saw, for the k that `rank` gives.

    Args:
        init: `init(point)` gives the state to train: any pytree, with Flax modules and optimisers too.
            Seeds come from the point. If it gives an array that is split over a mesh, the points train
            one at a time, and the state stays sharded.
        step: `step(point, state, batch)` gives the next state.
        losses_fn: `losses_fn(point, state)` gives a loss for each held-out example. All three are JAX
            functions, unless `compiled` is False.
        grid: The points, as `sweep` takes them. In a list of dicts, floats are vectorised.
        batches: Any iterable with at least `n_steps` batches, which is read once; or a function of the
            step's index, which is compiled with `step`. Every point gets the same batches.
        alpha: The chance that the limit fails: 0.05 for 95% confidence.
        n_steps: How long the survivors train.
        rungs: From a step to the number of points kept there. "auto" keeps a quarter after an eighth of the
            steps, and a quarter of those after half. None keeps all. Points with the very same losses
            go on together.
        beta: The fraction of the next m losses that must stay under the limit.
        m: The number of future losses, or `math.inf` for all of them.
        by: What ranks the points, as in `select`: "quantile", "mean" or "limit".
        correction: "split" prunes and picks on half of the examples, and takes the limit on the rest.
            "tail_mean" and "bonferroni" use them all, and pay for every point, and with `every` for every
            evaluation.
        key: Changes the halves of "split".
        batch_size: The number of points that a device trains at once. By default, enough to keep it busy.
            It is 1 for a sharded model, and for functions that have side effects or cannot be vectorised.
        mesh: As in `sweep`.
        progress: Whether to show a progress bar, with the best score so far.
        checkpoint: A folder, as in `sweep`. A rerun goes on where the search was, also with more points.
            Its states must be pytrees of arrays.
        every: Evaluate each point so often, and at the rungs, and keep its best state. Rungs then rank by the
            best score so far.
        patience: With `every`, a point stops after so many evaluations with no improvement. It can still win,
            and takes no place at later rungs.
        on_evaluation: `on_evaluation(point, step, score)` is called for each new evaluation. Under "split"
            the score comes from the picking half, so it may steer anything.
        where: Marks the losses to use, such as real tokens. It broadcasts to what `losses_fn` gives, which
            may then have several axes.
        clusters: As in `cluster_limit`, for dependent losses. It broadcasts too, and needs "split", whose
            halves get whole clusters, or "bonferroni".
        max_size: As in `cluster_limit`.
        compiled: False calls the functions as plain Python, one point after another, with Python's numbers
            and the batches as they come. Use it for scikit-learn, PyTorch, or your own jitted steps.
        catch: Classes of errors. A point that raises one is marked "failed", and the search goes on.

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
    if on_evaluation is not None:
        programs.check_function(on_evaluation, "on_evaluation")
    if clusters is not None:
        bounds.check_clustered_correction(correction)
    if not compiled and (batch_size is not None or mesh is not None):
        raise TypeError(
            "batch_size and mesh have no use with compiled=False, which trains one point at a time."
        )
    grid = grids.rows_as_columns(grid)
    points = grids.as_points(grid if compiled else grids.with_digits(grid), "grid", narrow=compiled)
    schedule = as_schedule(n_steps, rungs, every, patience, points.length)
    levels = ranks.as_levels(alpha, beta, m)
    if programs.is_transformed((points.arrays, levels, key)):
        raise TypeError("tune drops points on the host, so it cannot run under jit or vmap.")
    if levels.shape:
        raise ValueError("A search has one winner, so alpha, beta and m must be single numbers.")
    n_states = points.length * (len(schedule.stops) if schedule.keeps_best else 1)
    rule = ranks.Correction(correction, n_states, ranks.as_seed(key, correction))
    ranking = Ranking(levels, rule, by, Examples(where, clusters, max_size))
    options = engine.as_options(batch_size, mesh, progress, checkpoint)
    request = _setup.Request(
        Model(init, step, losses_fn), points, schedule, ranking, options, _as_catch(catch)
    )

    def report(row: int, step: int, score: float) -> None:
        if on_evaluation is not None:
            on_evaluation(points.typed(row), step, score)

    with contextlib.ExitStack() as scope:
        digested, status = options.store is not None, "compiling" if compiled else "starting"
        bar = scope.enter_context(
            engine.Progress(schedule.planned_steps(points.length), progress, "step", status)
        )
        source: Source
        if compiled:
            source = Batches(batches, schedule.n_steps, digested=digested)
            candidates, snapshots = _setup.compiled(request, source)
        else:
            source = PlainBatches(batches, schedule.n_steps, digested=digested)
            candidates, snapshots = _setup.plain(request, source, scope)
        race = Race(candidates, schedule, ranking, source, snapshots, request.catch, bar, report)
        finalists = race.run()
        source.raise_interruption()
        return _result(race, finalists, points, grid)


def _as_catch(catch: object) -> Catch:
    classes = tuple(catch) if isinstance(catch, Iterable) and not isinstance(catch, str) else (catch,)
    if not all(isinstance(cls, type) and issubclass(cls, Exception) for cls in classes):
        raise TypeError(f"catch must be classes of errors, such as (ValueError,); got {catch!r}.")
    return classes  # type: ignore[return-value]


def _result(race: Race, finalists: list[Candidate], points: grids.Points, grid: PyTree) -> Search:
    offers: list[Any] = [finalist.kept for finalist in finalists]
    losses = np.stack(_losses.fetched([offer.losses for offer in offers]))
    selection = race.ranking.pick(losses)
    picked = int(selection.index)
    winner, offer = finalists[picked], offers[picked]
    seen = {
        (candidate.row, step): evaluation
        for candidate in race.candidates
        for step, evaluation in candidate.evaluations.items()
        if step <= race.steps[candidate.row]
    }
    rivals = {place: x for place, x in seen.items() if race.candidates[place[0]].error is None}
    warn_if_worthless(rivals, (winner.row, offer.step), race.ranking.by, race.schedule.keeps_best)
    race.ranking.examples.warn_of_sizes(losses[picked])

    curves = {stop: np.full(points.length, np.nan, inputs.default_float()) for stop in race.schedule.stops}
    for (row, step), evaluation in seen.items():
        curves[step][row] = evaluation.score
    return Search(
        index=winner.row,
        point=points.typed(winner.row),
        state=winner.trainer.rebuilt(winner.row, offer.state),
        limit=selection.limit,
        steps=race.steps,
        outcomes=np.array(["winner" if x is winner else race.outcome(x) for x in race.candidates], "U8"),
        scores=race.scores,
        by=race.ranking.by,
        grid=grid,
        best_step=offer.step,
        losses=race.ranking.behind_the_limit(losses[picked]),
        errors={x.row: x.error for x in race.candidates if x.error is not None},
        _curves=curves,
    )
