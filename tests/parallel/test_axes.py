"""An axis has exactly one point for each value, whatever the values hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lal_jax as lal

KEY = jax.random.key(0)
NUMBERS = st.integers(-3, 3)
VALUES = st.recursive(
    st.none() | NUMBERS | st.sampled_from(["a", "bc"]) | st.lists(NUMBERS, max_size=3).map(np.float32),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(st.sampled_from("xy"), inner)
    ),
    max_leaves=6,
)


def plain(value):
    if isinstance(value, dict):
        return {name: plain(x) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


@given(
    st.lists(VALUES, min_size=1, max_size=4),
    st.sampled_from([list, iter, lambda x: dict(enumerate(x)).values()]),
)
def test_each_value_gives_one_point_and_arrives_whole(values, container):
    points = lal.grid(value=container(values), other=[0, 1])
    assert plain(points["value"].tolist()) == [plain(value) for value in values for _ in range(2)]
    assert len(lal.table(points)) == 2 * len(values)


@given(VALUES, st.integers(1, 3))
def test_values_of_one_structure_are_not_read_across(value, count):
    assert plain(lal.grid(value=[value] * count)["value"].tolist()) == [plain(value)] * count


@pytest.mark.parametrize("container", [list, tuple])
def test_a_function_gets_each_value(container):
    nets = container([{"widths": [64, 32, 16]}, {"widths": [8, 4, 2]}])
    assert lal.sweep(lambda p: sum(p["net"]["widths"]), lal.grid(net=nets)).tolist() == [112, 14]
    weights = lal.grid(w=container([None, np.array([1.0, 2, 3])]))
    assert lal.sweep(lambda p: 0.0 if p["w"] is None else jnp.sum(p["w"]), weights).tolist() == [0, 6]


def test_a_dict_of_lists_is_read_in_the_same_way():
    nets = [{"widths": [64, 32, 16]}, {"widths": [8, 4, 2]}]
    assert lal.sweep(lambda p: sum(p["net"]["widths"]), {"net": nets}).tolist() == [112, 14]


def test_a_tuple_that_is_read_across_says_so():
    with pytest.warns(lal.UsageWarning, match="read across, as 3 points"):
        assert len(lal.grid(widths=([64, 32, 16], [8, 4, 2]))["widths"][0]) == 3
    with pytest.warns(lal.UsageWarning, match="read across, as 3 points"):
        assert lal.grid(layer=(np.ones((3, 2)), np.ones(3)))["layer"][0].shape == (3, 2)


def test_generators_and_dtypes_are_axes():
    points = lal.grid(
        rate=(10.0**-i for i in range(2)), dtype=[jnp.bfloat16, np.dtype("float32"), np.float16]
    )
    sizes = lal.sweep(lambda p: p["rate"] * jnp.dtype(p["dtype"]).itemsize, points)
    np.testing.assert_allclose(sizes, [2, 4, 2, 0.2, 0.4, 0.2], rtol=1e-6)
    assert lal.grid(dtype=[np.dtype("float32"), np.dtype("int8")])["dtype"][1] == np.int8


@pytest.mark.parametrize("rates", [[0.01, "1e-3"], ["1e-2", "1e-3"], [1, "2"]])
def test_a_number_that_is_text_says_so(rates):
    with pytest.warns(lal.UsageWarning, match="is text, not a number"):
        lal.grid(rate=rates)
    assert len(lal.grid(rate=lal.static(rates), clip=["auto", 0.5], version=["1", "2"])["rate"]) == 8


def test_a_random_grid_says_when_points_repeat():
    with pytest.warns(lal.UsageWarning, match=r"Only 1\d of the 20 points are distinct"):
        lal.random_grid(KEY, 20, a=range(4), b=range(5))
    with pytest.warns(lal.UsageWarning, match="Only 3 of the 8"):
        lal.random_grid(KEY, 8, depth=stats.randint(1, 4))


@pytest.mark.skipif(not hasattr(stats, "truncate"), reason="needs SciPy 1.15")
def test_a_random_grid_takes_transformed_distributions():
    rates, cut = 10 ** stats.Uniform(a=-4, b=-1), stats.truncate(stats.Normal(), -1, 1)
    points = lal.random_grid(KEY, 16, rate=rates, cut=cut, huge=10 ** stats.Uniform(a=20, b=21))
    for name, law in {"rate": rates, "cut": cut}.items():
        assert np.sort(law.cdf(np.asarray(points[name], float)) * 16).astype(int).tolist() == list(range(16))


def test_a_seed_that_must_become_a_key_says_so():
    with pytest.raises(ValueError, match=r'jax\.random\.key\(point\["seed"\]\)') as raised:
        lal.sweep(lambda point: jax.random.uniform(nnx.Rngs(point["seed"])()), lal.grid(seed=range(2)))
    assert "lal.static" not in "".join(raised.value.__notes__)
