import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import lal_jax as lal
from lal_jax._core.native import random_words, with_fast_draws

SHAPE = 40, 300
DRAWS = {
    "bits": lambda key: random.bits(key, SHAPE, jnp.uint32),
    "bytes": lambda key: random.bits(key, SHAPE, jnp.uint8),
    "uniform": lambda key: {"x": random.uniform(key, SHAPE), "next": random.key_data(random.split(key))},
    "integers": lambda key: random.randint(key, SHAPE, 0, 1000),
    "poisson": lambda key: random.poisson(key, 3.0, SHAPE),
    "scan": lambda key: lax.map(lambda k: random.bernoulli(k, 0.3, SHAPE), random.split(key, 3)),
}


def test_words_equal_jax_bits(both_paths):
    key = random.key(7)
    np.testing.assert_array_equal(random_words(random.key_data(key), 100), random.bits(key, (100,)))


@pytest.mark.parametrize("name", DRAWS)
def test_fast_draws_change_no_bit(name):
    keys, draw = random.split(random.key(0), 4), jax.vmap(DRAWS[name])
    jax.tree.map(np.testing.assert_array_equal, jax.jit(lambda k: with_fast_draws(draw, k))(keys), draw(keys))


@pytest.mark.parametrize(("generator", "partitionable"), [("rbg", True), ("threefry2x32", False)])
def test_other_generators_keep_their_streams(generator, partitionable):
    with jax.threefry_partitionable(partitionable):
        key, draw = random.key(0, impl=generator), lambda key: random.uniform(key, (50_000,))
        np.testing.assert_array_equal(with_fast_draws(draw, key), draw(key))


@pytest.mark.parametrize("name", ["bits", "uniform", "scan"])
def test_large_draws_take_the_kernel_and_small_ones_are_not(name):
    def program(count):
        keys = random.split(random.key(0), count)
        return str(jax.make_jaxpr(lambda k: with_fast_draws(jax.vmap(DRAWS[name]), k))(keys))

    assert "random_bits" in program(1)
    assert "random_bits" not in program(4)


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

    np.testing.assert_array_equal(with_fast_draws(draw, random.key(0)), draw(random.key(0)))


@pytest.mark.slow
def test_monte_carlo_runs_without_jit():
    def mean():
        mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))
        return lal.monte_carlo(random.key(0), lambda k: random.uniform(k, (40_000,))[7], 2, mesh=mesh).mean

    compiled = mean()
    with jax.disable_jit():
        np.testing.assert_allclose(mean(), compiled, rtol=1e-6)
