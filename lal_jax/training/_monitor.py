"""An Optax transformation that tracks the limit and keeps the best parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import lax

from lal_jax._core import guarantees, inputs, programs
from lal_jax._core.inputs import ArrayLike


@programs.public("lal_jax.training")
class MonitorState(NamedTuple):
    """The monitor's part of the optimizer state, as checkpoints hold it. Read it with `report`."""

    step: jax.Array
    steps: jax.Array
    limits: jax.Array
    best_index: jax.Array
    best_params: Any
    should_stop: jax.Array


@programs.public("lal_jax.training")
class MonitorReport(NamedTuple):
    """What a monitor has seen.

    `steps` and `limits` have one entry for each possible evaluation; after the first `evaluations` they hold
    0 and NaN. Until an evaluation gives a limit, `best_limit` is inf and `best_params` are the initial ones.
    """

    steps: jax.Array
    limits: jax.Array
    evaluations: jax.Array
    best_step: jax.Array
    best_limit: jax.Array
    best_params: Any
    should_stop: jax.Array


def monitor(
    losses_fn: Callable[[Any], jax.Array],
    alpha: ArrayLike,
    *,
    every: int,
    max_evaluations: int,
    beta: ArrayLike = 1.0,
    m: ArrayLike = 1,
    patience: int | None = None,
) -> optax.GradientTransformation:
    """Record the limit of `losses_fn(params)` during training. Updates pass through unchanged.

    On steps `every`, 2 `every`, ... it evaluates the parameters that enter the step, wherever it stands in
    the chain. Each limit is at alpha / `max_evaluations`, so all hold together, and the best one too.
    `losses_fn` returns per-example losses on data that training never sees. An evaluation that gives NaN
    is recorded but never best. `should_stop` is set after `patience` evaluations without a lower limit,
    and after the last evaluation.

    >>> import optax
    >>> watch = lal.training.monitor(lambda w: w * jnp.arange(99), 0.1, every=1, max_evaluations=5)
    >>> optimizer, w = optax.chain(optax.sgd(0.1), watch), jnp.ones(())
    >>> _, state = optimizer.update(w, optimizer.init(w), w)
    >>> float(lal.training.report(state).best_limit)
    97.0
    """
    programs.check_function(losses_fn, "losses_fn")
    every, total = inputs.as_size(every, "every"), inputs.as_size(max_evaluations, "max_evaluations")
    wait = total if patience is None else inputs.as_size(patience, "patience")
    levels = guarantees.as_levels(alpha, beta, m)
    if levels.shape:
        raise ValueError(
            f"alpha, beta and m must be scalars, since one limit ranks the steps; got shape {levels.shape}."
        )

    def init(params: Any) -> MonitorState:
        return MonitorState(
            step=jnp.zeros((), jnp.int32),
            steps=jnp.zeros(total, jnp.int32),
            limits=jnp.full(total, jnp.nan, float),
            best_index=jnp.full((), -1, jnp.int32),
            best_params=jax.tree.map(jnp.copy, params),  # a shared buffer could not be donated
            should_stop=jnp.zeros((), bool),
        )

    def evaluate(state: MonitorState, params: Any, due: jax.Array) -> MonitorState:
        sample = guarantees.as_sample(losses_fn(params), name="losses_fn's result", allow_nan=True)
        if sample.losses.ndim != 1:
            raise ValueError(
                f"losses_fn must return one loss for each example, shape (n,); got {sample.losses.shape}."
            )
        sample = sample._replace(losses=lax.stop_gradient(sample.losses))
        with programs.pure_xla():  # a host callback slows every step, even in a branch that is not taken
            limit = guarantees.limit_of(sample, levels, candidates=total).astype(state.limits.dtype)
        index, best = jnp.sum(state.steps > 0, dtype=jnp.int32), _best_limit(state)
        # While no limit is finite, the latest parameters are the best guess.
        better = due & ((limit < best) | ((limit == best) & (best == jnp.inf)))
        best_index = jnp.where(better, index, state.best_index)
        slot = due & (jnp.arange(total, dtype=jnp.int32) == index)
        return state._replace(
            steps=jnp.where(slot, state.step, state.steps),
            limits=jnp.where(slot, limit, state.limits),
            best_index=best_index,
            best_params=jax.tree.map(lambda new, old: jnp.where(better, new, old), params, state.best_params),
            should_stop=jnp.where(
                due, (index - best_index >= wait) | (index == total - 1), state.should_stop
            ),
        )

    def update(updates: Any, state: MonitorState, params: Any = None) -> tuple[Any, MonitorState]:
        if params is None:
            raise ValueError("monitor needs the parameters: call update(grads, state, params).")
        if state.limits.shape != (total,):
            raise ValueError(
                f"max_evaluations must stay fixed: it is {total}, but state has room for {state.limits.size}."
            )
        state = state._replace(step=jnp.asarray(optax.safe_increment(state.step)))
        due = (state.step % every == 0) & (state.steps[-1] == 0)
        if inputs.is_concrete(due):
            return updates, evaluate(state, params, due) if due else state
        return updates, lax.cond(
            programs.any_in_batch(due), lambda *x: evaluate(*x), lambda state, *_: state, state, params, due
        )

    return optax.GradientTransformation(init, update)


def report(optimizer_state: Any) -> MonitorReport:
    """Read the monitor out of an Optax state, a `TrainState` or an `nnx.Optimizer`, or a batch of them."""
    nodes = jax.tree.leaves(optimizer_state, is_leaf=lambda node: isinstance(node, MonitorState))
    found = [node for node in nodes if isinstance(node, MonitorState)]
    if len(found) != 1:
        raise ValueError(
            f"optimizer_state must hold one monitor, but holds {len(found)}. "
            "Add lal.training.monitor to optax.chain, or pass the part of the state that holds one."
        )
    state = jax.tree.map(
        lambda x: x[...] if isinstance(x, nnx.Variable) else x,
        found[0],
        is_leaf=lambda x: isinstance(x, nnx.Variable),
    )
    return MonitorReport(
        steps=state.steps,
        limits=state.limits,
        evaluations=jnp.sum(state.steps > 0, axis=-1),
        best_step=_at_best(state, state.steps, 0),
        best_limit=_best_limit(state),
        best_params=state.best_params,
        should_stop=state.should_stop,
    )


def _best_limit(state: MonitorState) -> jax.Array:
    return _at_best(state, state.limits, jnp.inf)


def _at_best(state: MonitorState, history: jax.Array, otherwise: float) -> jax.Array:
    entry = jnp.take_along_axis(history, state.best_index[..., None], axis=-1)[..., 0]
    return jnp.where(state.best_index >= 0, entry, otherwise)
