"""Plain Python, states that hold Python's numbers, and points that raise."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from sklearn.linear_model import SGDRegressor

import lal_jax as lal
from tests.tuning import test_flax
from tests.tuning.toys import HELD_OUT, batches, init, losses, step, summary, tuned

RATES = lal.grid(rate=[0.001, 0.03], decay=[0.0])
ESTIMATOR = (
    lambda point: SGDRegressor(learning_rate="constant", eta0=point["rate"], random_state=0),
    lambda point, model, batch: model.partial_fit(*batch),
    lambda point, model: abs(model.predict(HELD_OUT[0]) - HELD_OUT[1]),
)


@pytest.mark.parametrize("options", [{}, {"every": 25, "patience": 2, "correction": "tail_mean"}])
def test_plain_python_gives_the_same_rungs_pick_and_limit(options):
    plain, compiled = (tuned(compiled=flag, **options) for flag in (False, True))
    assert summary(plain)[:2] == summary(compiled)[:2] and plain.best_step == compiled.best_step
    np.testing.assert_allclose(plain.limit, compiled.limit, rtol=1e-4)
    np.testing.assert_allclose(plain.history().score, compiled.history().score, rtol=1e-4)


def test_an_estimator_that_changes_in_place_keeps_its_best_state():
    buffers = np.zeros((20, 3), np.float32), np.zeros(20, np.float32)

    def refilled():  # from step 20 on the labels are wrong
        for i, (x, y) in enumerate(batches()):
            buffers[0][:], buffers[1][:] = x, y if i < 20 else -y
            yield buffers

    best = tuned(RATES, refilled(), functions=ESTIMATOR, n_steps=40, every=10, rungs=None, compiled=False)
    model = ESTIMATOR[0](best.point)
    for batch in batches(best.best_step):
        model.partial_fit(*batch)
    assert best.best_step <= 20 and np.array_equal(best.state.coef_, model.coef_)


def test_a_state_that_hides_its_arrays_in_a_closure_is_told_and_gets_its_own_limit():
    def hiding(point):
        w = np.zeros(1)
        return w, lambda: abs(HELD_OUT[1] / 9 + 3 - w)

    functions = hiding, lambda p, s, b: (np.add(s[0], 1, out=s[0]), s[1]), lambda p, s: s[1]()
    with pytest.warns(lal.UsageWarning, match="arrays in a closure"):
        best = tuned({"a": [1]}, functions=functions, n_steps=10, every=1, compiled=False)
    assert set(best.losses) <= set(lal._core.inputs.as_floats(best.state[1](), "", rounding="up"))


@pytest.mark.parametrize(
    ("more", "changed", "message"),
    [
        (lambda: {"phase": "warm"}, {"phase": "fine"}, "changed the rest of the state: .*phase"),
        (lambda: dict.fromkeys("ab", np.zeros(2)), {}, "share their memory"),
    ],
)
def test_what_a_plain_checkpoint_would_lose_is_refused(more, changed, message, tmp_path):
    functions = lambda p: init(p) | more(), lambda p, s, b: s | step(p, s, b) | changed, losses
    with pytest.raises(TypeError, match=message):
        tuned(RATES, functions=functions, n_steps=8, compiled=False, checkpoint=tmp_path)


def test_a_step_that_donates_its_state():
    donating = jax.jit(step, donate_argnums=1)
    best = tuned(RATES, functions=(init, donating, losses), n_steps=20, every=3, compiled=False)
    assert best.state["count"] == best.best_step and np.isfinite(best.state["w"]).all()


def test_an_estimator_is_advised_and_cannot_be_checkpointed(tmp_path):
    with pytest.raises(ValueError, match="compiled=False"):
        tuned(RATES, functions=ESTIMATOR)
    with pytest.raises(TypeError, match="pytrees of arrays, but state is a SGDRegressor"):
        tuned(RATES, functions=ESTIMATOR, compiled=False, checkpoint=tmp_path)


@pytest.mark.parametrize("every", [None, 7])
def test_a_plain_checkpoint_keeps_every_kind_of_array(every, tmp_path):
    def rich(point):
        others = {"wide": np.full(2, 1 / 3), "half": jnp.ones(2, jnp.bfloat16), "scalar": np.float32(2)}
        return init(point) | others | {"key": jax.random.key(1), "activation": jax.nn.relu, "name": "a"}

    options = {"functions": (rich, lambda p, s, b: s | step(p, s, b), losses), "n_steps": 24, "every": every}
    expected = tuned(RATES, compiled=False, **options)
    with pytest.raises(ValueError, match="ended after 17"):
        tuned(RATES, batches(17), compiled=False, checkpoint=tmp_path, **options)
    assert any(path.name.startswith("piece-17-") for path in tmp_path.iterdir())
    best = tuned(RATES, compiled=False, checkpoint=tmp_path, **options)
    assert summary(best) == summary(expected)
    for name, leaf in expected.state.items():
        assert type(best.state[name]) is type(leaf) and np.all(best.state[name] == leaf), name


@pytest.mark.slow
def test_a_plain_checkpoint_of_flax_modules(tmp_path):
    functions = test_flax.nnx_init, test_flax.nnx_step, test_flax.nnx_losses
    grid, options = (
        lal.grid(width=[4], log_rate=[-3.0], seed=[0]),
        {"n_steps": 4, "every": 2, "compiled": False},
    )
    first, again = (tuned(grid, functions=functions, checkpoint=tmp_path, **options) for _ in range(2))
    assert again.limit == first.limit and isinstance(again.state[0], nnx.Module)
    assert again.state[0].tied is again.state[0].last


def test_a_plain_checkpoint_of_other_functions_is_checked(tmp_path):
    options = {"compiled": False, "checkpoint": tmp_path, "n_steps": 16}
    best = tuned(RATES, **options)
    with pytest.warns(lal.UsageWarning, match="checked only by training one point again"):
        assert tuned(RATES, functions=(init, lambda *x: step(*x), losses), **options).limit == best.limit
    with pytest.raises(ValueError, match="differs in the functions"):
        tuned(RATES, functions=(init, lambda p, s, b: step(p | {"decay": 50}, s, b), losses), **options)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_point_that_raises_fails_alone(compiled, tmp_path):
    def picky(point):
        return {"a": init}[point["kind"]](point)

    grid = lal.grid(rate=[0.001, 0.03], decay=[0.0], kind=["b", "a"])
    options = {"functions": (picky, step, losses), "compiled": compiled, "n_steps": 16}
    for _ in range(2):
        best = tuned(grid, catch=(KeyError,), checkpoint=tmp_path, **options)
        assert best.outcomes.tolist() == ["failed", "dropped", "failed", "winner"]
        assert (
            best.errors == {0: "KeyError: 'b'", 2: "KeyError: 'b'"} == best.table().error.dropna().to_dict()
        )
    assert set(best.history().kind) == {"a"} and lal.plot.tuning(best).lines
    with pytest.raises(KeyError, match="kind='b'"):
        tuned(grid, catch=ValueError, **options)
    with pytest.raises(ValueError, match=r"1 failed\. Point 0 raised KeyError"):
        tuned(lal.grid(rate=[0.1], decay=[0.0], kind=["b"]), catch=KeyError, **options)


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
def test_a_point_that_raises_while_it_trains(compiled):
    def failing(point, state, batch):
        def check(rate, count):
            return np.float32(1 / int(rate < 0.02 or count < 10))

        one = jax.pure_callback(check, np.float32(0), point["rate"], state["count"])
        return step(point | {"rate": one * point["rate"]}, state, batch)

    options = {"n_steps": 16, "every": 4, "rungs": None, "catch": Exception, "compiled": compiled}
    best = tuned(RATES, functions=(init, failing, losses), **options)
    assert best.outcomes.tolist() == ["winner", "failed"] and best.steps.tolist() == [16, 8]
    assert "division by zero" in best.errors[1]


def test_pythons_numbers_in_a_state_stay_so_if_they_must():
    def with_settings(point):
        return init(point) | {"inference": False, "dropout": 0.5, "rate": point["rate"]}

    def branching(point, state, batch):
        assert state["dropout"] == 0.5
        return state if state["inference"] else state | step(point, state, batch)

    rows = lal.table(RATES).to_dict("records")
    best = tuned(rows, functions=(with_settings, branching, losses), n_steps=16)
    assert summary(best) == summary(tuned(rows, n_steps=16))
    assert best.state["inference"] is False and best.state["count"] == 16


@pytest.mark.parametrize(
    ("use", "advice"),
    [
        (lambda rate: optax.warmup_cosine_decay_schedule(0, rate, 2, 9), "peak of 1"),
        (lambda rate: nn.Dropout(rate).apply({}, jnp.ones(2), True), "draw the mask yourself"),
        (lambda rate: np.log(rate), "compiled=False"),
    ],
)
def test_a_traced_axis_gets_the_advice_that_fits(use, advice):
    with pytest.raises(TypeError, match=advice):
        tuned(RATES, functions=(lambda point: [use(point["rate"]), init(point)][1], step, losses))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"functions": (init, lambda *_: None, losses)}, "step returned None"),
        ({"functions": (init, step, lambda *x: losses(*x).mean())}, "each held-out example"),
        ({"batch_size": 2}, "no use with compiled=False"),
        ({"catch": "ValueError"}, "catch must be classes"),
    ],
)
def test_bad_plain_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tuned(RATES, compiled=False, **options)
