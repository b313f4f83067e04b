"""The same data in any container give the same result, with no warning."""

import importlib.util

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lal_jax as lal
from tests import needs
from tests.contract_cases import CASES, LABELS, Case, X
from tests.test_contract import assert_same, cases

pl = needs.optional("polars")
xr = needs.optional("xarray")

pytestmark = pytest.mark.filterwarnings("error")


class Tensor:
    """As stubborn as PyTorch's tensor in bfloat16 with a gradient, which is used where it is installed."""

    def __init__(self, array, attached=True, narrow=True):
        self.array, self.shape, self.attached, self.narrow = array, array.shape, attached, narrow

    def detach(self):
        return Tensor(self.array, False, self.narrow)

    def cpu(self):
        return self

    def float(self):
        return Tensor(self.array, self.attached, False)

    def is_floating_point(self):
        return self.array.dtype.kind == "f"

    def element_size(self):
        return 2 if self.narrow else 4

    def numpy(self):
        if self.is_floating_point() and (self.attached or self.narrow):
            raise RuntimeError("This tensor has no NumPy form.")
        return self.array

    def __array__(self, dtype=None, copy=None):
        return self.numpy()


def tensor(x):
    if importlib.util.find_spec("torch") is None:
        return Tensor(x)
    import torch

    if x.dtype.kind != "f":
        return torch.tensor(x)
    exact = np.array_equal(x.astype(jax.numpy.bfloat16), x)
    return torch.tensor(x, dtype=torch.bfloat16 if exact else torch.float32, requires_grad=True)


def shuffled_index(x):
    """The labels of a short row name columns or classes, so they keep their order."""
    return np.random.default_rng(0).permutation(len(x)) if len(x) > 3 else np.arange(len(x))


def labelled(x):
    return xr.DataArray(x, coords={"dim_0": shuffled_index(x)})


def pandas(x):
    return x if x.ndim > 2 else (pd.Series if x.ndim == 1 else pd.DataFrame)(x, index=shuffled_index(x))


def polars(x):
    return x if x.ndim > 2 else pl.Series(x) if x.ndim == 1 else pl.DataFrame(x, orient="row")


CONTAINERS = [np.asarray, pandas, polars, labelled, tensor, lambda x: np.ma.masked_array(x, False)]
if needs.is_absent("polars"):
    CONTAINERS.remove(polars)
if needs.is_absent("xarray"):
    CONTAINERS.remove(labelled)


def monitored(losses):
    monitor = lal.training.monitor(lambda _, data: data, 0.2, every=1, max_evaluations=1)
    return lal.training.report(monitor.update(0.0, monitor.init(0.0), 0.0, held_out=losses)[1]).limits


def wrapped(x, container, as_rows):
    if x.ndim == 0:
        return x
    x = x.astype(np.int8) if x.dtype == bool and as_rows else x
    return [container(row) for row in x] if as_rows and x.ndim == 2 else container(x)


TABLE = np.float32([[0.5, 0.25, 0.25], [0.125, 0.75, 0.125]] * 12)
# The contract's cases for these compute on their arguments first, which would test the containers'
# arithmetic.
DIRECT = {
    "scores.brier_categorical": Case(lal.scores.brier_categorical, (LABELS, TABLE)),
    "scores.misclassification": Case(lal.scores.misclassification, (LABELS, TABLE)),
    "scores.ranked_probability": Case(lal.scores.ranked_probability, (LABELS, TABLE)),
    "conformal.fit_label_sets": Case(
        lambda y, p: lal.conformal.fit_label_sets(y, p, 0.5, method="aps").predict(p), (LABELS, TABLE)
    ),
    "conformal.fit_quantile_intervals": Case(
        lambda y, a, b, g: lal.conformal.fit_quantile_intervals(y, a, b, 0.5, groups=g).predict(
            a, b, groups=g
        ),
        (X, X / 4, X / 2, LABELS),
    ),
    "conformal.summarize": Case(
        lambda y, a, b: lal.conformal.summarize(y, lal.conformal.Interval(a, b)), (X, X / 4, X[::-1].copy())
    ),
    "training.monitor": Case(monitored, (X,)),
    "watch": Case(lambda x: lal.training.report(lal.watch(0.0, 0.5).update(x, 1.0)).best_limit, (X,)),
}


@pytest.mark.sampled
@cases(among=CASES | DIRECT)
def test_any_container_gives_the_plain_result(case):
    expected = case.call(*case.arguments)
    choices = st.tuples(st.sampled_from(CONTAINERS), st.booleans())

    @settings(max_examples=20)
    @given(st.tuples(*[choices] * len(case.arguments)))
    def check(chosen):
        assert_same(
            case.call(*(wrapped(x, *choice) for x, choice in zip(case.arguments, chosen, strict=True))),
            expected,
        )

    check()
    for container in CONTAINERS:
        assert_same(case.call(*(wrapped(x, container, False) for x in case.arguments)), expected)


def test_masked_entries_are_left_out_even_inside_a_list():
    members = np.ma.masked_equal([1, -999, 3], -999)
    assert lal.scores.crps_ensemble([2, 2], [members, members]).tolist() == [0.5, 0.5]
    assert lal.limit([members, members], 0.5).tolist() == [3, 3]
    with pytest.raises(TypeError, match="masked array"):
        lal.scores.squared_error([members], 0)


def test_text_is_never_read_unannounced():
    with pytest.warns(lal.UsageWarning, match="holds text"):
        assert lal.limit(pd.Series(["1", "2", "3"], dtype=object), 0.25) == 3
    with pytest.raises(TypeError, match="real numbers"):
        lal.limit(["1", "2", "3"], 0.25)


def test_a_polars_frame_is_a_grid():
    frame = pl.DataFrame({"a": [1.0, 2.0], "b": [3, 4]})
    assert lal.sweep(lambda point: point["a"] * point["b"], frame).tolist() == [3, 8]
    with pytest.raises(TypeError, match="collect"):
        lal.limit(frame.lazy(), 0.5)
