"""Print results that rest on exact ties, with every division of floats off by so many ulp, as on a GPU."""

import json
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import primitives
from jax.interpreters import mlir
from jaxlib.mlir.dialects import stablehlo

import lal_jax as lal

N = 59
ALPHAS = np.float32(np.arange(2, 31) / 60)  # each is a tie
LOSSES = np.arange(1, N + 1, dtype=np.float32)
KEY = jax.random.key(0)


def make_division_rough(ulp):
    def lower(context, top, bottom):
        (kind,) = context.avals_out
        operands = mlir.lower_fun(jnp.broadcast_arrays)(context.replace(avals_out=[kind] * 2), top, bottom)
        quotient = stablehlo.divide(*operands)
        if not jnp.issubdtype(kind.dtype, jnp.floating):
            return [quotient]
        moved = mlir.lower_fun(lambda x: x * (1 + ulp * jnp.finfo(x.dtype).eps / 2), multiple_results=False)
        return moved(context.replace(avals_in=[kind]), quotient)

    mlir.register_lowering(primitives.div_p, lower, platform="cpu")


def rejections(p_values):
    return (p_values.reshape(-1, 1) <= ALPHAS).sum(axis=0)


def at_ties(losses, alphas, mask):
    ones, rows, queries = jnp.ones_like(losses), jnp.stack([losses] * 3), losses + 0.5
    thirds = jnp.repeat(losses, 3)[None]
    points = losses**2
    kernel_set = lal.density.fit(points, 300.0)
    p_values = lal.conformal.p_value(losses, queries)
    paired = lal.resampling.paired_test(KEY, jnp.sin(losses), jnp.cos(losses), n_resamples=N)
    return {
        "division": 1 / losses[2] == np.float32(1 / 3),
        "limit": lal.limit(losses, alphas, where=mask),
        "limit of a share": lal.limit(losses, 0.1, beta=alphas, m=60, where=mask),
        "two sides": lal.two_sided_limits(losses, alphas, where=mask),
        "bonferroni": jax.vmap(lambda alpha: lal.select(rows, alpha, where=mask).limit)(alphas),
        "groups": jax.vmap(
            lambda alpha: lal.select(thirds, alpha, groups=np.arange(3 * N) % 3, n_groups=3).limit
        )(alphas),
        "weights": lal.weighted_limit(losses, alphas, weights=ones * 3, test_weight=3.0),
        "clusters": lal.cluster_limit(jnp.stack([losses] * 3, axis=1), alphas, clusters="rows"),
        "curve": rejections(lal.curve(losses, where=mask).alpha),
        "exceedance": rejections(lal.exceedance(losses, queries, where=mask)),
        "p-values": rejections(p_values),
        "p-values, as floats": p_values,
        "paired test": paired.p_value,
        "kernel p-values": rejections(kernel_set.p_value(points + 7)),
        "kernel set": kernel_set.contains(points + 7, alphas),
        "neighbours": rejections(lal.density.fit_neighbors(points, 2).p_value(points + 0.3)),
        "intervals": lal.conformal.fit_intervals(losses, 0 * ones, alphas).predict(ones[:1]).high,
        "jackknife+": lal.conformal.jackknife_plus(losses, 0 * ones, 0 * ones[:, None], alphas).high,
        "coverage": lal.conformal.summarize(
            losses, lal.conformal.Interval(0 * jnp.outer(ones, ones), jnp.outer(ones, losses)), where=mask
        ).coverage,
        "calibration size": lal.min_calibration_size(alphas),
        "many future losses": lal.rank(N, alphas, beta=0.5, m=math.inf),
    }


if __name__ == "__main__":
    if ulp := int(sys.argv[1]):
        make_division_rough(ulp)
    with lal.pure_xla():
        found = jax.jit(at_ties)(LOSSES, ALPHAS, np.ones(N, bool))
    print(json.dumps(jax.tree.map(lambda x: x.tolist(), found)))
