"""The CPU kernel, which serves fits and paths for scalar y in float32, and the choice between it and XLA."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, TypeVar, get_args

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import native
from lal_jax.least_squares._basis import noise_level
from lal_jax.least_squares._problem import Problem
from lal_jax.least_squares._rounding import Sizes, summing_error

T = TypeVar("T")
Beside: TypeAlias = Literal["leverages", "modified margins", "tight margins"]
_MOST_COLUMNS = 256  # with more, XLA's matrix products are faster


class Solved(NamedTuple):
    """The first five have a row for each penalty."""

    coef: jax.Array
    residuals: jax.Array
    beside: jax.Array  # what was asked for beside each residual
    leverage_error: jax.Array  # relative; inf if the rank is in doubt and no penalty settles it
    trace: jax.Array  # of the hat matrix
    sizes: Sizes
    rank: jax.Array


def solve(problem: Problem, penalties: jax.Array, intercept: bool, beside: Beside) -> Solved:
    """Leverages need the one penalty 0."""
    (n, _, d), count = problem.x.shape, len(penalties)
    shapes = [(count, d + intercept), (count, n), (count, n), (count,), (count,), (n,), (d + 1,)]
    kinds = [
        *(jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes),
        jax.ShapeDtypeStruct((), np.int32),
    ]
    *by_penalty, relative, sizes, rank = native.call(
        "least_squares",
        kinds,
        problem.x[:, 0],
        problem.y[:, 0],
        jnp.zeros(0, bool) if problem.where is None else problem.where,
        penalties,
        batching="broadcasts",
        intercept=intercept,
        kind=np.int64(get_args(Beside).index(beside)),
        noise=np.float64(noise_level(problem.x)),
        summing=np.float64(summing_error(problem.y)),
    )
    return Solved._make((*by_penalty, Sizes(sizes[:d], sizes[d], relative[:, None]), rank.astype(int)))


def by_either(xla: Callable[..., T], kernel: Callable[..., T], problem: Problem, *arrays: jax.Array) -> T:
    """`kernel(problem, *arrays)` where that serves, and otherwise `xla(problem, *arrays)`."""
    _, outputs, d = problem.x.shape
    if outputs > 1 or problem.x.dtype != np.float32 or d > _MOST_COLUMNS:
        return xla(problem, *arrays)
    marks = None if problem.where is None else problem.where.astype(jnp.int32)  # the choice takes no booleans
    leaves, structure = jax.tree.flatten((problem.x, problem.y, marks, arrays))

    def on_leaves(form: Callable[..., T]) -> Callable[..., T]:
        def call(*leaves: jax.Array) -> T:
            x, y, marks, arrays = jax.tree.unflatten(structure, leaves)
            return form(Problem(x, y, None if marks is None else marks > 0), *arrays)

        return call

    return native.on_cpu_or(on_leaves(xla), on_leaves(kernel), *leaves)
