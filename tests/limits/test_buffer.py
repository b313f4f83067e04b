import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lal_jax as lal


def fill(capacity, batches, masks):
    step = lambda buffer, batch: (buffer.update(*batch), None)  # noqa: E731
    return jax.lax.scan(step, lal.LossBuffer.empty(capacity), (batches, masks))[0]


def test_uneven_batches():
    buffer = fill(4, jnp.array([[0.0, 0, 0], [4, jnp.nan, 7]]), jnp.array([[True] * 3, [True, False, False]]))
    assert buffer.count == 4
    assert buffer.limit([0.2, 0.4, 0.1]).tolist() == [4, 0, np.inf]


def test_merged_buffers_equal_one_sample():
    losses = np.random.default_rng(0).normal(size=50).astype(np.float32)
    first, second = lal.LossBuffer.empty(64).update(losses[:20]), lal.LossBuffer.empty(32).update(losses[20:])
    merged = jax.jit(lal.LossBuffer.merge)(first, second)
    assert merged.limit(0.1, beta=0.8, m=20) == lal.limit(losses, 0.1, beta=0.8, m=20)
    for ours, whole in zip(merged.curve(), lal.curve(losses), strict=True):
        np.testing.assert_array_equal(ours[:51], whole)


def test_overflow_raises_when_concrete_and_is_nan_when_traced():
    with pytest.raises(ValueError, match="capacity is 3"):
        lal.LossBuffer.empty(3).update([1, 2]).update([3, 4])
    overflowed = fill(3, jnp.ones((2, 2)), None)
    with pytest.raises(ValueError, match="overflowed"):
        overflowed.limit(0.5)
    assert np.isnan(jax.jit(lambda b: b.limit(0.5))(overflowed))
    assert np.isnan(jax.jit(lambda b: b.curve().limit)(overflowed)).all()
    assert np.isnan(jax.jit(lambda b: lal.LossBuffer.empty(99).merge(b).limit(0.5))(overflowed))


def test_a_batch_of_buffers_gives_a_batch_of_limits():
    buffers = jax.vmap(lal.LossBuffer.empty(5).update)(jnp.array([[1.0, 2, 3], [4, 5, 6]]))
    assert buffers.limit(0.5).tolist() == [2, 5]


@pytest.mark.parametrize(("losses", "message"), [(0.5, "not their mean"), (np.ones((2, 2)), r"\(batch,\)")])
def test_update_wants_one_loss_for_each_example(losses, message):
    with pytest.raises(ValueError, match=message):
        lal.LossBuffer.empty(8).update(losses)
