import math

import jax
import numpy as np
import pytest

import lal_jax as lal
from tests.risk.test_risk import kept


@pytest.mark.parametrize(
    ("n", "beta", "m", "ends"),
    [
        (93, 0.95, math.inf, (1, 93)),
        (92, 0.95, math.inf, (-math.inf, 92)),
        (100, 0.9, math.inf, (2, 98)),
        (100, 0.9, 50, (2, 99)),
    ],
)
def test_two_sided_ranks_equal_the_reference(n, beta, m, ends):
    assert lal.two_sided_limits(np.arange(1, n + 1), 0.05, beta=beta, m=m) == ends


def test_a_lower_limit_mirrors_the_upper_and_rounds_down():
    values = np.arange(1, 101, dtype=np.uint8)
    assert lal.lower_limit(values, 0.05, beta=0.9, m=math.inf) == 5
    assert float(lal.lower_limit([0.1] * 9, 0.1)) < 0.1 < float(lal.two_sided_limits([0.1] * 19, 0.1).high)
    with pytest.warns(lal.UsageWarning, match="n >= 19"):
        assert lal.lower_limit(values[:18], 0.05) == -math.inf


@pytest.mark.guarantee
def test_two_sided_limits_and_the_tighter_cvar_keep_their_levels():
    def trial(key):
        x = jax.random.uniform(key, (1000,))
        low, high = lal.two_sided_limits(x[:50], 0.1, beta=0.8, m=math.inf)
        return high - low >= 0.8, lal.cvar_limit(x, 0.1, beta=0.8, upper=1.0, method="gaffke") >= 0.9

    assert kept(trial, 150).consistent


@pytest.mark.slow
def test_the_gaffke_cvar_is_tighter_on_many_losses():
    x = np.random.default_rng(0).beta(1, 9, 5000)
    tight, band = (lal.cvar_limit(x, 0.05, beta=0.9, upper=1, method=method) for method in ("gaffke", "band"))
    assert np.sort(x)[-500:].mean() < tight < band
    assert lal.cvar_limit(x[:10], 0.05, beta=0.9, upper=1, method="gaffke") == 1
