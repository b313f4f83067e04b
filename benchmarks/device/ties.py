"""With 59 examples, each level k/60 is met exactly. A ratio that is 1 ulp off either way would miss it."""

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from benchmarks.device.case import Case, as_counts, new_key, with_and_without_jit
from lal_jax import conformal, density, resampling

RATIOS = np.float32(np.arange(61) / 60)  # correctly rounded, on the host
TWENTIETHS = np.float32(np.arange(1, 20) / 20)  # 0.05 is 3/60
RANKS_OF_TWENTIETHS = 60 - 3 * np.arange(1, 20)
LOSSES = np.arange(1, 60, dtype=np.float32)


def all_cases():
    on_a_line = LOSSES**2 / 64, np.float32(np.arange(0, 280) / 4 + 1 / 128)
    similar_models = np.random.default_rng(2).standard_normal((6, 40), np.float32)
    for_both_calls = [
        Case("ties of conformal.p_value", _conformal_p_values, (LOSSES,)),
        Case("ties of conformal.summarize", _coverages, (np.arange(60, dtype=np.float32),)),
        Case("ties of limit", _limits, (LOSSES, TWENTIETHS)),
        Case("ties of kernel sets", _sets(density.fit, 2.0), on_a_line),
        Case("ties of neighbour sets", _sets(density.fit_neighbors, 3), on_a_line),
        Case("ties of resampling.paired_test", _paired_tests, (LOSSES - 27,)),
        Case("ties of resampling.model_confidence_set", _model_set, (similar_models,)),
    ]
    for case in for_both_calls:
        yield from with_and_without_jit(case)

    # The host works these out unless their arguments are traced, and for a curve that takes a mask.
    yield Case("ties of rank", _ranks, (TWENTIETHS,))
    yield Case("ties of miscoverage", _miscoverages, (np.arange(1, 61, dtype=np.int32),))
    yield Case("ties of exceedance", _exceedances, (LOSSES,))
    yield Case("ties of curve.alpha", _curve_alphas, (np.arange(64, dtype=np.float32), np.arange(64) < 59))


def _equal_to(shares, sixtieths):
    return {"true": shares == RATIOS[sixtieths], "exact": shares}


def _is_a_ratio(shares):
    """For shares whose counts are not known beforehand."""
    return shares == jnp.asarray(RATIOS)[as_counts(shares, 60)]


def _conformal_p_values(losses):
    return _equal_to(conformal.p_value(losses, losses + 0.5), np.arange(59, 0, -1))


def _coverages(y):
    """Interval k holds k of the 60 truths."""
    high = jnp.broadcast_to(y + 0.5, (60, 60))
    intervals = conformal.Interval(jnp.zeros_like(high), high)
    return _equal_to(conformal.summarize(y, intervals).coverage, np.arange(1, 61))


def _limits(losses, alphas):
    return {"true": lal.limit(losses, alphas) == RANKS_OF_TWENTIETHS}


def _ranks(alphas):
    return {"true": lal.rank(59, alphas) == RANKS_OF_TWENTIETHS}


def _miscoverages(ranks):
    return _equal_to(lal.miscoverage(59, ranks), np.arange(59, -1, -1))


def _exceedances(losses):
    return _equal_to(lal.exceedance(losses, losses), np.arange(59, 0, -1))


def _curve_alphas(losses, where):
    return _equal_to(lal.curve(losses, where=where).alpha[:60], np.arange(59, -1, -1))


def _sets(fit, setting):
    def call(points, queries):
        model = fit(points, setting)
        p = model.p_value(queries)
        inside = model.contains(queries, 0.05)
        return {"true": (_is_a_ratio(p), inside == (p > 0.05), inside == (as_counts(p, 60) > 3)), "exact": p}

    return call


def _paired_tests(differences):
    def p_value(key):
        return resampling.paired_test(key, differences, 0 * differences, n_resamples=59).p_value

    p = jax.vmap(p_value)(jax.random.split(new_key(), 200))
    return {"true": _is_a_ratio(p), "exact": p}


def _model_set(losses):
    p = resampling.model_confidence_set(new_key(), losses, 0.05, block_length=2, n_resamples=59).p_values
    return {"true": _is_a_ratio(p), "exact": p}
