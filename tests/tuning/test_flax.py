"""Real models, written as their users would, against the same functions in a Python loop."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from flax.training import train_state

import lal_jax as lal
from tests.tuning import toys
from tests.tuning.toys import HELD_OUT, batches, tuned

pytestmark = pytest.mark.slow


def schedule(point):
    return optax.sgd(optax.cosine_decay_schedule(jnp.exp(point["log_rate"]), 40), 0.5)


class Net(nnx.Module):
    def __init__(self, width, rngs):
        self.first, self.norm = nnx.Linear(3, width, rngs=rngs), nnx.BatchNorm(width, momentum=0.5, rngs=rngs)
        self.drop, self.last = nnx.Dropout(0.1, rngs=rngs), nnx.Linear(width, 1, rngs=rngs)
        self.tied = self.last

    def __call__(self, x):
        hidden = self.drop(self.norm(self.first(x)))
        return (self.last(hidden) + self.tied(jnp.tanh(hidden)))[:, 0]


def nnx_init(point):
    model = Net(point["width"], nnx.Rngs(jax.random.key(point["seed"])))
    return model, nnx.Optimizer(model, schedule(point), wrt=nnx.Param), 0


def nnx_step(point, state, batch):
    model, optimizer, count = state
    optimizer.update(model, nnx.grad(lambda model: jnp.square(model(batch[0]) - batch[1]).mean())(model))
    return model, optimizer, count + 1


def nnx_losses(point, state):
    model = nnx.view(state[0], deterministic=True, use_running_average=True)
    return abs(model(HELD_OUT[0]) - HELD_OUT[1])


class LinenNet(linen.Module):
    width: int

    @linen.compact
    def __call__(self, x, train):
        hidden = linen.BatchNorm(not train, momentum=0.5)(linen.Dense(self.width)(x))
        return linen.Dense(1)(linen.Dropout(0.1, deterministic=not train)(hidden))[:, 0]


class State(train_state.TrainState):
    statistics: dict
    key: jax.Array


def linen_init(point):
    model, key = LinenNet(point["width"]), jax.random.key(point["seed"])
    found = model.init(key, HELD_OUT[0], False)
    return State.create(
        apply_fn=model.apply,
        params=found["params"],
        tx=schedule(point),
        statistics=found["batch_stats"],
        key=key,
    )


def linen_step(point, state, batch):
    def loss(params):
        variables, key = (
            {"params": params, "batch_stats": state.statistics},
            jax.random.fold_in(state.key, state.step),
        )
        guess, new = state.apply_fn(variables, batch[0], True, rngs=key, mutable="batch_stats")
        return jnp.square(guess - batch[1]).mean(), new["batch_stats"]

    grads, statistics = jax.grad(loss, has_aux=True)(state.params)
    return state.apply_gradients(grads=grads, statistics=statistics)


def linen_losses(point, state):
    variables = {"params": state.params, "batch_stats": state.statistics}
    return abs(state.apply_fn(variables, HELD_OUT[0], False) - HELD_OUT[1])


@pytest.mark.parametrize(
    "functions", [(nnx_init, nnx_step, nnx_losses), (linen_init, linen_step, linen_losses)]
)
@pytest.mark.filterwarnings("ignore:.*Pass every=")  # its batch statistics lag behind
def test_the_winner_is_the_model_that_a_loop_trains_and_can_go_on(functions):
    init, step, losses = functions
    grid = lal.grid(width=lal.static([4, 6]), log_rate=[-7.0, -3.0], seed=range(2))
    best = tuned(grid, functions=functions, n_steps=30)
    state = init(best.point)
    for batch in batches(30):
        state = step(best.point, state, batch)
    np.testing.assert_allclose(losses(best.point, best.state), losses(best.point, state), atol=1e-4)
    assert best.point["log_rate"] == -3 and best.limit < 1.5
    ours, theirs = (losses(best.point, step(best.point, x, batch)) for x in (best.state, state))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
    if init is nnx_init:
        assert best.state[0].tied is best.state[0].last and best.state[2] == 30


@pytest.mark.parametrize("computes", [False, True])
def test_the_winners_optimiser_works_even_if_it_holds_what_init_computed(computes, monkeypatch):
    real_runs, searches = [], []
    for name in ("get_referrers", "get_referents"):
        monkeypatch.setattr(gc, name, lambda *things: searches.append(things) or [])

    def init(point):
        w = jnp.zeros(3) + 1
        real_runs.append(not isinstance(w, jax.core.Tracer))
        rate = jnp.abs(point["rate"]) if computes else point["rate"]
        return train_state.TrainState.create(apply_fn=None, params={"w": w}, tx=optax.sgd(rate))

    def step(point, state, batch):
        return state.apply_gradients(grads=state.params)

    functions = init, step, lambda point, state: abs(HELD_OUT[0] @ state.params["w"])
    best = tuned(lal.grid(rate=[0.01, 0.1]), functions=functions, n_steps=8)
    np.testing.assert_allclose(step(None, best.state, None).params["w"], [0.9**9] * 3, rtol=1e-5)
    for_shardings = jax.device_count() > 1
    assert sum(real_runs) == computes + for_shardings and not (computes and searches)


@pytest.mark.slow
def test_the_winner_works_even_if_it_holds_a_computed_value_that_the_search_never_read():
    def init(point):
        return toys.init(point) | {"scaled": functools.partial(jnp.multiply, jnp.abs(point["rate"]))}

    functions = init, lambda p, s, b: s | toys.step(p, s, b), toys.losses
    best = tuned(lal.grid(rate=[0.1], decay=[0.0]), functions=functions, n_steps=8)
    assert best.state["scaled"](10) == pytest.approx(1)


class Tied(nnx.Module):
    def __init__(self):
        self.first = nnx.Param(jnp.ones(3))
        self.second = self.first


def test_tied_weights_stay_tied_when_flax_treats_modules_as_trees():
    def step(point, model, batch):
        model.first[...] *= 1 - point["rate"]
        return model

    def losses(point, model):
        return abs(HELD_OUT[0] @ model.second[...])

    with nnx.set_graph_mode(False):
        best = tuned(lal.grid(rate=[0.01, 0.1]), functions=(lambda point: Tied(), step, losses), n_steps=8)
        tracker = lal.training.Tracker.start(Tied(), 0.1, max_evaluations=2)
        kept = lal.training.report(tracker.update(losses(None, best.state), best.state)).best_params
    for model in (best.state, kept):
        assert model.first is model.second
        np.testing.assert_allclose(model.second[...], [0.9**8] * 3, rtol=1e-5)
