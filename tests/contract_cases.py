"""Every public array function, as a call on arrays whose first argument is data with examples in rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import lal_jax as lal

KEY = jax.random.key(0)
_rng = np.random.default_rng(0)


def data(*shape):
    """Positive values that bfloat16 holds exactly."""
    return (_rng.integers(8, 250, shape) / 32).astype(np.float32)


class Case(NamedTuple):
    call: Callable
    arguments: tuple
    differentiable: bool = True
    takes_data: bool = True
    refuses_nan: bool = True


X, MASK, ALPHA = data(24), np.arange(24) % 6 != 5, np.float32(0.2)

CASES = {
    "rank": Case(lambda a: lal.rank(30, a, beta=0.9, m=7), (data(24) / 8,), False, False),
    "miscoverage": Case(lambda b: lal.miscoverage(30, 25, beta=b, m=7), (data(24) / 8,), False, False),
    "min_calibration_size": Case(lambda a: lal.min_calibration_size(a, m=3), (data(24) / 8,), False, False),
    "limit": Case(lambda x, a, w: lal.limit(x, a, beta=0.7, m=9, where=w, upper=99.0), (X, ALPHA, MASK)),
    "curve": Case(lambda x, w: lal.curve(x, beta=0.7, m=math.inf, where=w, upper=99.0).limit, (X, MASK)),
    "exceedance": Case(lambda x, t: lal.exceedance(x, t, m=3), (X, data(3)), False),
    "select": Case(lambda x, a: lal.select(x, a).limits, (data(4, 24), ALPHA), refuses_nan=False),
    "LossBuffer": Case(lambda x, w: lal.LossBuffer.empty(30).update(x, w).limit(0.2), (X, MASK)),
}
