import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import lal_jax as lal
from lal_jax._core.native import as_fast_key, random_words

SHAPE = 40, 300
HAS_MODE = "mode" in inspect.signature(random.normal).parameters
DRAWS = {
    "bits": lambda key: random.bits(key, SHAPE, jnp.uint32),
    "bytes": lambda key: random.bits(key, SHAPE, jnp.uint8),
    "uniform": lambda key: {"x": random.uniform(key, SHAPE), "next": random.key_data(random.split(key))},
    "integers": lambda key: random.randint(key, SHAPE, 0, 1000),
    "few": lambda key: random.uniform(key, (3,)),
    "permutation": lambda key: random.permutation(key, 50),
    "scan": lambda key: lax.map(lambda k: random.bernoulli(k, 0.3, SHAPE), random.split(key, 3)),
}


def test_words_equal_jax_bits(both_paths):
    key = random.key(7)
    np.testing.assert_array_equal(random_words(random.key_data(key), 100), random.bits(key, (100,)))


@pytest.mark.slow
@pytest.mark.parametrize("name", DRAWS)
def test_fast_draws_change_no_bit(name):
    keys, draw = random.split(random.key(0), 4), jax.vmap(DRAWS[name])
    jax.tree.map(np.testing.assert_array_equal, jax.jit(lambda k: draw(as_fast_key(k)))(keys), draw(keys))


@pytest.mark.slow
@pytest.mark.parametrize(("generator", "partitionable"), [("rbg", True), ("threefry2x32", False)])
def test_other_generators_keep_their_streams(generator, partitionable):
    with jax.threefry_partitionable(partitionable):
        key, draw = random.key(0, impl=generator), lambda key: random.uniform(key, (50_000,))
        np.testing.assert_array_equal(lal.monte_carlo(key, draw, 1).mean, draw(random.fold_in(key, 0)))


@pytest.mark.cpu_kernels
def test_a_trials_draws_take_the_kernel():
    def uses_kernel(trial):
        return (
            "lal_random_words"
            in jax.jit(lambda k: lal.monte_carlo(k, trial, 9)).lower(random.key(0)).as_text()
        )

    assert uses_kernel(DRAWS["bits"]) and not uses_kernel(DRAWS["bytes"])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "trial",
    [
        lambda key: random.poisson(key, 3.0, (100,)).mean(),
        pytest.param(lambda key: random.t(key, 5.0, (20,)).mean(), marks=pytest.mark.slow),
        lambda key: random.normal(key, (100,), **{"mode": "highest"} if HAS_MODE else {}).mean(),
        lambda key: random.normal(jnp.where(random.bernoulli(key), key, random.key(1)), (100,)).mean(),
    ],
    ids=["poisson", "t", "the most precise normal", "beside another key"],
)
def test_a_trial_draws_what_it_would_from_a_plain_key(trial):
    keys = jax.vmap(random.fold_in, (None, 0))(random.key(0), jnp.arange(10_000))
    runs = lal.monte_carlo(random.key(0), trial, 10_000, keep=True).values
    np.testing.assert_allclose(runs, jax.jit(jax.vmap(trial))(keys), atol=1e-5)


@pytest.mark.slow
def test_monte_carlo_keeps_its_draws_under_vmap_and_grad():
    def trial(key, scale):
        return scale * random.uniform(key, (1000,))[7]

    def mean(scale, key):
        return lal.monte_carlo(key, trial, 400, scale).mean

    keys = random.split(random.key(0), 2)
    plain = [jax.vmap(lambda i, k=k: trial(random.fold_in(k, i), 1))(jnp.arange(400)).mean() for k in keys]
    np.testing.assert_allclose(jax.vmap(jax.grad(mean), (None, 0))(2.0, keys), plain, rtol=1e-5)


def test_a_draw_keeps_the_layout_that_it_was_traced_with():
    def draw(key):
        with jax.threefry_partitionable(False):
            return random.uniform(key, (50_000,))

    np.testing.assert_array_equal(
        jax.jit(lambda key: draw(as_fast_key(key)))(random.key(0)), draw(random.key(0))
    )


@pytest.mark.slow
def test_monte_carlo_runs_without_jit():
    def mean():
        mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))
        return lal.monte_carlo(random.key(0), lambda k: random.uniform(k, (40_000,))[7], 2, mesh=mesh).mean

    compiled = mean()
    with jax.disable_jit():
        np.testing.assert_allclose(mean(), compiled, rtol=1e-6)
