"""Read a tracker or a monitor, wherever it lies."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from lal_jax._core import inputs, ranks, results
from lal_jax._core.inputs import AnyArray, PyTree
from lal_jax._core.ranks import Priority
from lal_jax.training import _packing
from lal_jax.training._evaluations import Comparator, History, Rule
from lal_jax.training._monitor import MonitorState
from lal_jax.training._resuming import noted_comparator
from lal_jax.training._states import Ties, copy_of, mend
from lal_jax.training._tracker import Tracker
from lal_jax.training._watch import ScoringTracker

_HARMFUL_WRAPPERS = {
    optax.MultiStepsState: "MultiSteps, which evaluates on every micro-step and discards most results",
    optax.LookaheadState: "lookahead, which shows it only the fast weights and may wipe its state",
    optax.contrib.SAMState: "sam, which blends or wipes its state",
    optax.MaskedState: "partition or masked, which hide some of the parameters",
}
_TRACKER_FIELDS = {"history", "best_state", "settings"}


class _Hook(NamedTuple):
    """What is read from a tracker or a monitor, in whatever form it was stored."""

    history: History
    best_state: Any
    ties: Ties
    scores: AnyArray | None
    rule_code: AnyArray | None  # a tracker's; a monitor stores none


class _Fields(NamedTuple):
    steps: jax.Array
    limits: jax.Array
    evaluations: jax.Array
    best_step: jax.Array
    best_limit: jax.Array
    best_params: Any
    should_stop: jax.Array


@results.printable
class MonitorReport(_Fields):
    """What a tracker or a monitor has seen.

    Its arrays are copies, so they survive donation.

    Attributes:
        steps: The step of each possible evaluation; 0 for those still to come.
        limits: The limit of each, or with groups a row of them; NaN for those still to come.
        evaluations: How many there have been.
        best_step: The step that ranked best.
        best_limit: Its limit or limits, which allow for the picking; `inf` until there is one.
        best_params: The state at that step; until there is one, the initial state.
        should_stop: Whether patience or the evaluations have run out.
    """

    # For the plot. They are no fields, since users unpack the tuple.
    _scores: jax.Array | None = None  # those that a tracker from `watch` stores
    _followed: jax.Array | None = None  # what ranked any tracker's steps, where limits are infinite

    def _shown(self) -> dict[str, Any]:
        rows = self._asdict()
        if results.is_readable(*self[:3]) and self.steps.ndim == 1:  # unused slots would read as divergence
            rows |= {name: np.asarray(rows[name])[: int(self.evaluations)] for name in ("steps", "limits")}
        return rows


for _name in _Fields._fields:  # as a plain named tuple has them, for `vars` and `help`
    setattr(MonitorReport, _name, getattr(_Fields, _name))


def report(optimizer_state: PyTree) -> MonitorReport:
    """Read a tracker or a monitor.

    Args:
        optimizer_state: A `Tracker`; an Optax state, `TrainState` or `nnx.Optimizer` that holds a monitor; a
            batch of them; or the dicts that a checkpoint gives when it is restored without a target.

    Returns:
        A `MonitorReport`.
    """
    history, best, ties, scores, rule_code = _only_hook(optimizer_state)
    with jax.debug_nans(False):
        seen, followed, is_poor = _read(history)
    _warn_if_worthless(history, seen.best_limit, rule_code is not None)
    _warn_if_poor(is_poor, rule_code)
    result = seen._replace(best_params=copy_of(best))
    mend(result.best_params, ties)
    if inputs.is_concrete(followed):
        result._followed = followed
        result._scores = copy_of(scores)
    return result


@inputs.when_concrete
def _warn_if_worthless(history: History, best_limit: jax.Array, is_tracker: bool) -> None:
    evaluations = np.asarray(history.evaluations)
    found = np.asarray(history.best_index) >= 0
    total = history.steps.shape[-1]
    if evaluations.size and np.all(evaluations == 0):
        if is_tracker:
            cause = "update returns a new state, as in tracker = tracker.update(...)."
        else:
            cause = "A monitor waits for `every` steps, and update returns a new state."
        inputs.warn(f"No evaluation was recorded, so best_params are still the initial ones. {cause}")
    if np.any(evaluations > total):
        inputs.warn(f"Evaluations beyond max_evaluations = {total} were refused and left out.")
    if np.isposinf(np.asarray(best_limit)[found]).any():
        inputs.warn(
            "No limit is finite for the best state, or for one of its groups, so that has no guarantee. "
            "There are too few held-out examples, or too many of its losses are infinite."
        )
    if np.all(~found & (evaluations > 0)):
        inputs.warn("Every evaluation's losses or score held NaN, so best_params are still the initial ones.")


@inputs.when_concrete
def _warn_if_poor(is_poor: jax.Array, rule_code: AnyArray | None) -> None:
    if not np.any(np.asarray(is_poor)):
        return
    if rule_code is not None and Rule.ranking_in(int(np.ravel(rule_code)[0])) == "score":
        cause = "The lowest score wins, so if higher is better, as for accuracy, negate the score."
    else:
        cause = 'Only a few of the largest losses decided it. Start with by="mean": the guarantee stays.'
    inputs.warn(f"The best state has a clearly larger mean loss than another evaluation had. {cause}")


def latest(optimizer_state: PyTree) -> dict[str, int | float]:
    """The latest evaluation as Python numbers, for a logger. It copies no weights.

    Args:
        optimizer_state: As in `report`, for one run.

    Returns:
        A dict of `step`, `limit`, `evaluations`, `best_step`, `best_limit` and `should_stop`, which is 0 or
        1. Before the first evaluation the steps are 0 and the limits `inf`, which strict JSON lacks. With
        groups the limits are the worst group's, and `limit/0`, `limit/1`, ... give each one's. A tracker
        from `lal.watch` adds `score` and `best_score`, which are `inf` until there is one.

    Examples:
        >>> tracker = lal.training.Tracker.start(0.0, 0.1, max_evaluations=1)
        >>> lal.training.latest(tracker.update(jnp.arange(1, 20), 1.0, step=5))
        {'step': 5, 'limit': 18.0, 'evaluations': 1, 'best_step': 5, 'best_limit': 18.0, 'should_stop': 1}
    """
    history, _, _, scores, _ = _only_hook(optimizer_state)
    inputs.check_unbatched(history.steps.ndim == 1, "runs")
    inputs.require_concrete(
        "latest gives Python numbers, so call it outside jit. Inside, use report.", history.limits
    )
    with jax.debug_nans(False):
        seen = jax.device_get(_read(history)[0])
    count = int(seen.evaluations)
    limit = np.asarray(seen.limits[count - 1]) if count else np.full(seen.best_limit.shape, np.inf)
    return {
        "step": int(seen.steps[count - 1]) if count else 0,
        "limit": float(limit.max()),
        "evaluations": count,
        "best_step": int(seen.best_step),
        "best_limit": float(seen.best_limit.max()),
        "should_stop": int(seen.should_stop),
        **{f"limit/{group}": value for group, value in enumerate(limit.tolist() if limit.ndim else ())},
        **_logged_scores(scores, count, int(history.best_index)),
    }


def _logged_scores(scores: AnyArray | None, count: int, best_index: int) -> dict[str, float]:
    if scores is None:
        return {}
    scores = np.asarray(scores)
    return {
        "score": float(scores[count - 1]) if count else np.inf,
        "best_score": float(scores[best_index]) if best_index >= 0 else np.inf,
    }


@jax.jit
def _read(history: History) -> tuple[MonitorReport, jax.Array, jax.Array]:
    """The report without its state, what was followed for infinite limits, and whether the pick is poor."""
    total, axis, index = history.steps.shape[-1], history.steps.ndim - 1, history.best_index
    places = inputs.with_ndim(jnp.arange(total, dtype=jnp.int32), axis + 1)
    done = inputs.with_trailing(places < history.evaluations[..., None], history.limits.ndim - axis - 1)
    limits, judge = _packing.plain_limits(history.limits), history.judge or noted_comparator(history)

    def at_best(entries: jax.Array, otherwise: float) -> jax.Array:
        place = inputs.with_trailing(index, entries.ndim - axis)
        return jnp.where(place >= 0, jnp.take_along_axis(entries, place, axis=axis), otherwise).squeeze(axis)

    seen = MonitorReport(
        steps=jnp.copy(history.steps),
        limits=jnp.where(done, limits, jnp.nan),
        evaluations=jnp.minimum(history.evaluations, total).astype(int),
        best_step=at_best(history.steps, 0),
        best_limit=at_best(limits, jnp.inf),
        best_params=None,
        should_stop=jnp.copy(history.should_stop),
    )
    return seen, _packing.followed_in(history.limits), _packing.unpacked(judge.best.tier)[2]


def _only_hook(tree: PyTree) -> _Hook:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: _is_tracker(node) or _is_monitor(node))
    found = [node for node in nodes if _is_tracker(node) or _is_monitor(node)]
    if len(found) != 1:
        raise ValueError(
            f"optimizer_state must hold one tracker or monitor, but holds {len(found)}. Pass a Tracker, "
            "add lal.training.monitor to optax.chain, or pass the part of the state that holds one."
        )
    ties: Ties = ()
    scores = rule_code = None
    if _is_monitor(found[0]):
        _warn_if_wrapped(tree)
        history, best = MonitorState(**_arrays(found[0]))._history()
    elif isinstance(tracker := found[0], Tracker):
        tracker._check_settings()
        tracker = dataclasses.replace(tracker, history=History(**_arrays(tracker.history)))
        history, best, ties = tracker._history(), tracker.best_state, tracker.ties
        scores = tracker.scores if isinstance(tracker, ScoringTracker) else None
        rule_code = tracker.settings["correction"]
    else:
        history, best = History(**_arrays(tracker["history"])), _without_boxes(tracker["best_state"])
        scores, rule_code = tracker.get("scores"), tracker["settings"]["correction"]
    history = history._replace(judge=history.judge and _only_best(history.judge))
    return _Hook(history, best, ties, scores, rule_code)


def _only_best(judge: Any) -> Comparator:
    """A checkpoint that was restored without a target has dicts in place of named tuples."""
    best = judge["best"] if isinstance(judge, Mapping) else judge.best
    return Comparator(Priority(**best) if isinstance(best, Mapping) else best, None, ranks.BEST_CUT)  # type: ignore[arg-type]


def _warn_if_wrapped(tree: PyTree) -> None:
    for wrapper in jax.tree.leaves(tree, is_leaf=lambda node: type(node) in _HARMFUL_WRAPPERS):
        if type(wrapper) in _HARMFUL_WRAPPERS and any(
            map(_is_monitor, jax.tree.leaves(wrapper, is_leaf=_is_monitor))
        ):
            inputs.warn(
                f"The monitor is inside Optax's {_HARMFUL_WRAPPERS[type(wrapper)]}. "
                "Put it outside: optax.chain(wrapped_optimizer, monitor)."
            )


def _is_tracker(node: object) -> bool:
    if isinstance(node, Mapping):
        return set(node) - {"scores"} == _TRACKER_FIELDS
    return isinstance(node, Tracker)


def _is_monitor(node: object) -> bool:
    return isinstance(node, MonitorState) or (
        isinstance(node, Mapping) and set(node) == set(MonitorState._fields)
    )


def _arrays(record: Any) -> dict[str, Any]:
    """The fields, without the boxes that an `nnx.Optimizer` or its checkpoint puts round each array."""
    fields = dict(record) if isinstance(record, Mapping) else record._asdict()
    boxed = isinstance(fields["steps"], Mapping)

    def is_box(node: object) -> bool:
        return isinstance(node, nnx.Variable) or (boxed and _is_stored_box(node))

    def unbox(node: Any) -> Any:
        return (
            (node.get_value() if isinstance(node, nnx.Variable) else node["value"]) if is_box(node) else node
        )

    return jax.tree.map(unbox, fields, is_leaf=is_box)


def _is_stored_box(node: object) -> bool:
    return isinstance(node, Mapping) and set(node) == {"value"}


def _without_boxes(state: PyTree) -> Any:
    """An NNX state that was restored without a target has a dict round every array."""
    nodes, structure = jax.tree.flatten(state, is_leaf=_is_stored_box)
    if _is_stored_box(state) or not all(map(_is_stored_box, nodes)):
        return state
    return jax.tree.unflatten(structure, [node["value"] for node in nodes])
