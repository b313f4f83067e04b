import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import lal_jax as lal
from lal_jax._core import programs
from lal_jax._runs import engine
from lal_jax.tuning import _blocks, _cohort
from tests.tuning.toys import HELD_OUT, batches, tuned

pytestmark = [pytest.mark.slow, pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices")]
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit
GRID = lal.grid(rate=[0.001, 0.003, 0.01, 0.03])
WEIGHTS = np.linspace(-1, 1, 24, dtype=np.float32).reshape(3, 8)
OPTIONS = {"n_steps": 48, "rungs": {12: 2}}


def columns_of(kind, devices=4):
    mesh = jax.make_mesh((devices,), ("model",), (kind,), devices=jax.devices()[:devices])
    return NamedSharding(mesh, PartitionSpec(None, "model"))


def errors(weights, x, y):
    return (x @ weights).mean(1) - y


def functions(make_weights):
    def init(point):
        weights = make_weights()
        return weights, optax.adam(point["rate"]).init(weights)

    def step(point, state, batch):
        gradient = jax.grad(lambda weights: jnp.mean(errors(weights, *batch) ** 2))(state[0])
        update, moments = optax.adam(point["rate"]).update(gradient, state[1])
        return state[0] + update, moments

    return init, step, lambda point, state: abs(errors(state[0], *HELD_OUT))


def maker(how, sharding):
    placed = jax.device_put(WEIGHTS, sharding)
    return {
        "device_put": lambda: jax.device_put(WEIGHTS, sharding),
        "constraint": lambda: jax.lax.with_sharding_constraint(jnp.asarray(WEIGHTS), sharding),
        "out_sharding": lambda: jnp.ones((3, 8), out_sharding=sharding) * WEIGHTS,
        "closure": lambda: placed,
        "device": lambda: jnp.ones((3, 8), device=sharding) * WEIGHTS,
        "like": lambda: jnp.ones_like(placed) * WEIGHTS,
    }[how]


def check(best, sharding, **options):
    """It is the unsharded model's search, and the weights and Adam's moments are sharded."""
    expected = tuned(GRID, functions=functions(lambda: jnp.asarray(WEIGHTS)), **OPTIONS, **options)
    assert (best.index, best.steps.tolist()) == (expected.index, expected.steps.tolist())
    np.testing.assert_allclose(best.state[0], expected.state[0], atol=1e-5)
    assert float(best.limit) == pytest.approx(float(expected.limit), rel=1e-4)
    assert [x.sharding for x in jax.tree.leaves(best.state) if x.ndim] == [sharding] * 3


@pytest.fixture
def parts(monkeypatch):
    """The shapes of the weights that the devices held after training."""
    seen, wait = set(), _blocks.Blocks.wait

    def watched(blocks, *, stays):
        seen.update(shard.data.shape for shard in blocks.shelf.arrays[0].addressable_shards)
        wait(blocks, stays=stays)

    monkeypatch.setattr(_blocks.Blocks, "wait", watched)
    return seen


@pytest.mark.parametrize(
    ("kind", "how", "is_ambient"),
    [
        (AUTO, "device_put", False),
        (EXPLICIT, "device_put", False),
        (EXPLICIT, "out_sharding", True),
        (AUTO, "device", False),
        *(
            pytest.param(*case, marks=pytest.mark.exhaustive)
            for case in [
                (AUTO, "device_put", True),
                (EXPLICIT, "device_put", True),
                (EXPLICIT, "device", False),
                *((kind, "like", False) for kind in (AUTO, EXPLICIT)),
                *((AUTO, "constraint", x) for x in (False, True)),
                *((kind, "closure", x) for kind in (AUTO, EXPLICIT) for x in (False, True)),
            ]
        ),
    ],
)
def test_a_sharded_model_trains_one_point_at_a_time_and_stays_sharded(kind, how, is_ambient, parts):
    sharding = columns_of(kind)
    with jax.set_mesh(sharding.mesh) if is_ambient else contextlib.nullcontext():
        best = tuned(GRID, functions=functions(maker(how, sharding)), **OPTIONS)
    assert parts == {(1, 3, 2)}
    check(best, sharding)


@pytest.mark.sampled
@pytest.mark.parametrize(("kind", "fits"), [(EXPLICIT, True), (AUTO, True), (AUTO, False), (EXPLICIT, False)])
def test_it_keeps_its_best_state_and_resumes(kind, fits, tmp_path, parts, monkeypatch):
    monkeypatch.setattr(_cohort.CompiledCohort, "_fits_the_devices", lambda cohort: fits)
    sharding = columns_of(kind)
    options = {"functions": functions(maker("device_put", sharding)), "every": 8, **OPTIONS}
    whole = tuned(GRID, **options)
    with pytest.raises(ValueError, match="ended after 30"):
        tuned(GRID, batches(30), checkpoint=tmp_path, **options)
    resumed, finished = (tuned(GRID, checkpoint=tmp_path, **options) for _ in range(2))
    assert parts == {(1, 3, 2)}
    for best in (resumed, finished):
        np.testing.assert_array_equal(best.state[0], whole.state[0])
        check(best, sharding, every=8)


@pytest.mark.sampled
@pytest.mark.parametrize("kind", [AUTO, EXPLICIT])
def test_it_trains_in_an_accelerators_programs(kind, monkeypatch):
    sharding = columns_of(kind)
    with monkeypatch.context() as patch:
        patch.setattr(engine, "runs_on_cpu", lambda *_: False)
        best = tuned(GRID, functions=functions(maker("closure", sharding)), **OPTIONS)
    check(best, sharding)


@pytest.mark.exhaustive
def test_a_flax_model_with_annotations():
    def init(point):
        start = nnx.with_partitioning(nnx.initializers.lecun_normal(), (None, "model"))
        model = nnx.Linear(3, 8, kernel_init=start, rngs=nnx.Rngs(0))
        return model, nnx.Optimizer(model, optax.adam(point["rate"]), wrt=nnx.Param)

    def step(point, state, batch):
        model, optimizer = state
        optimizer.update(model, nnx.grad(lambda m: jnp.mean((m(batch[0]).mean(1) - batch[1]) ** 2))(model))
        return state

    def losses(point, state):
        return abs(state[0](HELD_OUT[0]).mean(1) - HELD_OUT[1])

    sharding = columns_of(AUTO)
    with jax.set_mesh(sharding.mesh):
        best = tuned(GRID, functions=(init, step, losses), **OPTIONS)
    assert (best.index, best.state[0].kernel[...].sharding) == (3, sharding)


def test_its_effects_happen_once_and_a_step_may_reshard():
    sharding, rates = columns_of(EXPLICIT), []
    init, step, losses = functions(maker("closure", sharding))

    def gathering(point, state, batch):
        jax.debug.callback(rates.append, point["rate"])
        weights, moments = step(point, state, batch)
        return jax.reshard(weights, sharding.update(spec=PartitionSpec())), moments

    check(tuned(GRID, functions=(init, gathering, losses), **OPTIONS), sharding)
    assert len(rates) == 4 * 12 + 2 * 36


def test_a_model_that_fits_only_when_sharded(monkeypatch):
    monkeypatch.setattr(programs, "device_memory", lambda on_cpu: 200)  # a state has 296 bytes
    with pytest.raises(ValueError, match=r"One point's state .* shard it"):
        tuned(GRID, functions=functions(lambda: jnp.asarray(WEIGHTS)), **OPTIONS)
    assert tuned(GRID, functions=functions(maker("device_put", columns_of(AUTO))), **OPTIONS).index == 3


@pytest.mark.sampled
@pytest.mark.parametrize("kind", [AUTO, EXPLICIT])
def test_it_resumes_on_fewer_devices_unless_it_was_edited(kind, tmp_path):
    four, two = (functions(maker("device_put", columns_of(kind, count))) for count in (4, 2))
    with pytest.raises(ValueError, match="ended after 30"):
        tuned(GRID, batches(30), functions=four, checkpoint=tmp_path, **OPTIONS)

    def twice(point, state, batch):
        return two[1](point, two[1](point, state, batch), batch)

    with pytest.raises(ValueError, match=r"gives other losses.* was 4, and is now 2"):
        tuned(GRID, functions=(two[0], twice, two[2]), checkpoint=tmp_path, **OPTIONS)
    with pytest.warns(lal.UsageWarning, match="training one point again, which agreed"):
        best = tuned(GRID, functions=two, checkpoint=tmp_path, **OPTIONS)
    check(best, columns_of(kind, 2))


def test_a_sharding_that_only_a_trace_lets_pass_is_told():
    uneven = NamedSharding(columns_of(AUTO).mesh, PartitionSpec("model"))
    with pytest.warns(lal.UsageWarning, match="(?s)trained unsharded.*divi"):
        tuned(GRID, functions=functions(lambda: jnp.zeros((3, 8), device=uneven)), **OPTIONS)


def test_a_state_on_two_meshes_is_refused():
    rows = NamedSharding(jax.make_mesh((2, 2), ("a", "b"), (AUTO, AUTO)), PartitionSpec("a"))

    def init(point):
        return {"w": jax.device_put(WEIGHTS, columns_of(AUTO)), "v": jax.device_put(np.zeros(4), rows)}

    with pytest.raises(ValueError, match="over one mesh"):
        tuned(GRID, functions=(init, *functions(None)[1:]), **OPTIONS)


def test_a_state_that_fits_nowhere_is_refused_before_it_is_made():
    with pytest.raises(ValueError, match="would take"):
        tuned(GRID, functions=(lambda _: jnp.zeros((10**6, 10**6)), lambda *x: x[1], lambda _, w: w[0]))
