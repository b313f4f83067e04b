import dataclasses

import jax
import jax.numpy as jnp
from flax import nnx

import lal_jax as lal

KEY = jax.random.key(0)


def test_a_rebound_variable_takes_effect():
    def shifted(x):
        return x + shift

    def statistic(x):
        return shifted(x.mean())

    def constant(key):
        return shifted(0.0)

    for shift in (1.0, 5.0):
        assert lal.sweep(shifted, jnp.zeros(1))[0] == shift
        assert lal.monte_carlo(KEY, constant, 4).mean == shift
        assert lal.resampling.bootstrap(KEY, statistic, jnp.zeros(4), n_resamples=2).estimate == shift


def test_an_unchanged_function_is_not_traced_again():
    traces = 0

    def counted(x):
        nonlocal traces
        traces += 1
        return x

    lal.sweep(counted, jnp.zeros(3))
    first = traces
    assert lal.sweep(counted, jnp.ones(3)).tolist() == [1, 1, 1] and traces == first


def test_a_callable_need_not_be_hashable():
    @dataclasses.dataclass
    class Scale:
        factor: float

        def __call__(self, x):
            return self.factor * x

    assert lal.sweep(Scale(3.0), jnp.ones(1))[0] == 3


def test_a_model_trained_in_place_takes_effect():
    model = nnx.Linear(1, 1, kernel_init=nnx.initializers.ones, rngs=nnx.Rngs(0))

    def losses(_, x):
        return model(x)[:, 0]

    for expected in (1, 11):
        assert lal.training.per_example_losses(losses, None, jnp.ones((2, 1)))[0] == expected
        model.kernel[...] += 10
