"""Draw a third of the rows, and choose the scales and the penalty from those alone."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from lal_jax._core import inputs, native, numerics, programs
from lal_jax.least_squares._basis import noise_level
from lal_jax.least_squares._problem import Problem
from lal_jax.least_squares._spectrum import spectrum_of

_DEFAULT_RANGE, _DEFAULT_COUNT = (1e-5, 1e3), 33
_MOST_LEVERAGE = 0.3  # on average. Tight costs need each row's under 0.41
_CLEAR_GAIN = 0.99


def draw_pilot(key: jax.Array, problem: Problem) -> jax.Array:
    """One of each three rows in use, so that masked rows change nothing."""
    n = len(problem.x)
    used = jnp.ones(n, bool) if problem.where is None else problem.where
    triple, place = jnp.divmod(jnp.cumsum(used, dtype=jnp.int32) - 1, 3)
    words = native.random_words(jax.random.bits(key, (2,), jnp.uint32), n // 3 + 1)
    chosen = (words % 3).astype(jnp.int32)[triple]
    return used & (place == chosen) & (triple < used.sum(dtype=jnp.int32) // 3)


def rows_in(pilot: jax.Array, problem: Problem) -> Problem:
    size = max(len(pilot) // 3, 1)
    (rows,) = jnp.nonzero(pilot, size=size)
    is_real = jnp.arange(size, dtype=jnp.int32) < pilot.sum(dtype=jnp.int32)
    return Problem(problem.x[rows], problem.y[rows], is_real).masked()


def scales_of(pilot: Problem) -> jax.Array:
    """Each column's standard deviation, or 1 if that is 0."""
    deviations = _root_mean_squares(pilot.centred()[0])
    return jnp.where(deviations > 0, deviations, 1)


def choose(scaled: Problem, penalties: jax.Array, intercept: bool) -> tuple[jax.Array, jax.Array]:
    """The best of the user's penalties, and its root. Both are NaN if any is invalid."""
    best = jnp.argmin(_leave_one_out(scaled, penalties, intercept)[0])
    penalty = jnp.where(inputs.is_nonnegative(penalties).all(), penalties[best], jnp.nan)
    return penalty, jnp.sqrt(penalty)


def choose_by_default(scaled: Problem, n_used: jax.Array, intercept: bool) -> tuple[jax.Array, jax.Array]:
    """No penalty is taken only for a clear gain, since an unseen level then has no interval."""
    positive = _default_penalties(scaled, n_used, intercept)
    errors, leverages = _leave_one_out(scaled, jnp.pad(positive, (1, 0)), intercept)
    errors = errors.at[0].divide(_CLEAR_GAIN)
    is_wide = scaled.x.shape[2] + intercept > _MOST_LEVERAGE * n_used
    gives_no_limit = is_wide & (leverages > jnp.maximum(_MOST_LEVERAGE, leverages.min()))
    best = jnp.argmin(jnp.where(gives_no_limit, jnp.inf, errors))
    return jnp.pad(positive, (1, 0))[best], jnp.pad(jnp.sqrt(positive), (1, 0))[best]


def _default_penalties(scaled: Problem, n_used: jax.Array, intercept: bool) -> jax.Array:
    """From one that hardly moves the smallest column's coefficient, to one that removes the largest's."""
    sizes = _root_mean_squares(scaled.centred()[0] if intercept else scaled)
    logs = 2 * jnp.log(jnp.where(sizes > 0, sizes, 1))
    low, high = (jnp.log(jnp.maximum(n_used, 1) * end) for end in _DEFAULT_RANGE)
    penalties = jnp.exp(jnp.linspace(low + logs.min(), high + logs.max(), _DEFAULT_COUNT, dtype=sizes.dtype))
    return jnp.minimum(penalties, jnp.finfo(sizes.dtype).max)


def _root_mean_squares(problem: Problem) -> jax.Array:
    x = problem.x[:, 0]
    is_zero = (x == 0).all(axis=0)
    lengths = numerics.euclidean_norm(jnp.where(is_zero[None], 1, x), 0)  # a norm has no gradient at 0
    return jnp.where(is_zero, 0, lengths) / jnp.sqrt(jnp.maximum(problem.n_used(), 1))


def _leave_one_out(scaled: Problem, penalties: jax.Array, intercept: bool) -> tuple[jax.Array, jax.Array]:
    """For each penalty, the sum of (r_i / (1 - h_i))^2 in some unit, and the mean of the h_i."""
    scaled, penalties = lax.stop_gradient((scaled, penalties))
    problem = scaled.centred()[0] if intercept else scaled
    x, y = problem.x[:, 0], problem.y[:, 0] / numerics.largest_magnitude(problem.y[:, 0], 0)
    spectrum = spectrum_of(x, y, problem.sizes()[0])
    is_kept = spectrum.eigenvalues > 0
    vectors = (
        spectrum.rotated * jnp.where(is_kept, lax.rsqrt(spectrum.eigenvalues) / spectrum.stretches, 0)[None]
    )
    targets = numerics.matmul(y, vectors)

    # Both are written as the plain fit's plus what the penalty adds, which keeps their digits near 0.
    plain_gaps = 1 - jnp.square(vectors).sum(axis=1) - int(intercept) / jnp.maximum(problem.n_used(), 1)
    is_interpolated = plain_gaps < 8 * noise_level(x)
    plain_gaps = jnp.where(is_interpolated, 0, plain_gaps)
    plain_residuals = jnp.where(is_interpolated, 0, y - numerics.matmul(vectors, targets))

    vanishing = 1e-6 * jnp.min(spectrum.eigenvalues, where=is_kept, initial=jnp.inf)  # in place of 0 / 0

    def error(penalty: jax.Array) -> tuple[jax.Array, jax.Array]:
        penalty = jnp.maximum(penalty, vanishing)
        removed = jnp.where(is_kept, penalty / (spectrum.eigenvalues + penalty), 0)
        residuals = plain_residuals + numerics.matmul(removed * targets, vectors.T)
        gaps = plain_gaps + numerics.matmul(removed, jnp.square(vectors).T)
        return problem.finish(jnp.square(residuals / gaps), 0).sum(), problem.finish(1 - gaps, 0).sum()

    errors, traces = programs.map_blocks(error, penalties, programs.block_size(len(x), cpu_elements=1 << 22))
    return jnp.where(jnp.isnan(errors), jnp.inf, errors), traces / jnp.maximum(problem.n_used(), 1)
