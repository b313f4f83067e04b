"""The contract's 24 examples do not reach the forms for long rows or many dimensions."""

import numpy as np
from scipy.spatial import distance

import lal_jax as lal
from benchmarks.device.case import Case, as_counts, with_and_without_jit
from lal_jax import density, least_squares

WIDE_BANDWIDTH = 2.0


def all_cases():
    rng = np.random.default_rng(0)
    losses = rng.standard_normal((4, 100_000), np.float32)
    losses[0] = losses[0].round(1)
    x = rng.standard_normal((5000, 20), np.float32)
    y = x.sum(axis=1) + rng.standard_normal(5000, np.float32)
    in_a_plane = tuple(rng.standard_normal((2, 1999, 2), np.float32))

    wide_points = _two_clusters(rng, (59, 32), offset=30)
    wide_queries = _clear_of_ties(wide_points, _two_clusters(rng, (2000, 32), offset=30))
    wide_neighbours = tuple(_two_clusters(rng, (499, 64), offset=150) for _ in range(2))

    for_both_calls = [
        Case("limit, 4 x 100,000", _limits, (losses,)),
        Case("curve, 4 x 100,000", _curve_limits, (losses,)),
        Case("least_squares.fit, 5,000 x 20", _fit, (x, y)),
        # Among thousands of kernel sums a few lie within rounding of each other, which moves a count.
        Case("density.p_value, 1,999 x 2", _kernel_p_values, in_a_plane, atol=2 / 2000),
        Case("density.p_value, 59 x 32", _wide_kernel_sets, (wide_points, wide_queries)),
        Case("density.fit_neighbors, 499 x 64", _neighbour_sets, wide_neighbours),
    ]
    for case in for_both_calls:
        yield from with_and_without_jit(case)
    yield Case("curve.alpha, 4 x 100,000", _curve_alphas, (losses,))


def _two_clusters(rng, shape, offset):
    """Points on which a matrix product in TF32 gives wrong answers.

    The clusters lie far from the centre, so the product's rounding is large beside the gaps within one.
    Coordinates are sixteenths, so squared distances within a cluster are exact when taken by differences.
    """
    points = np.round(16 * rng.standard_normal(shape)) / 16
    points[::2, 0] += offset
    points[1::2, 0] -= offset
    return np.float32(points)


def _clear_of_ties(points, queries):
    """The queries whose counts float32's rounding cannot move."""

    def kernel(rows):
        return np.exp(-distance.cdist(rows, points, "sqeuclidean") / (2 * WIDE_BANDWIDTH**2))

    sums_over_others = kernel(points).sum(axis=1) - 1
    terms = kernel(queries)
    ratios = (sums_over_others + terms) / terms.sum(axis=1, keepdims=True)
    return queries[np.abs(ratios - 1).min(axis=1) > 1e-4]


def _limits(losses):
    return {"exact": (lal.limit(losses, 0.05), lal.limit(losses, np.arange(1, 100) / 100))}


def _curve_limits(losses):
    return {"exact": lal.curve(losses).limit}


def _curve_alphas(losses):
    """With no traced mask, the host would work them out."""
    return {"exact": lal.curve(losses, where=losses > -3).alpha}


def _fit(x, y):
    fit = least_squares.fit(x, y)
    return {"exact": (fit.rank, fit.trusted), "rounded": (fit.coef, fit.modified_costs, fit.limit(0.1))}


def _kernel_p_values(points, queries):
    return {"rounded": density.fit(points, 0.3).p_value(queries)}


def _wide_kernel_sets(points, queries):
    model = density.fit(points, WIDE_BANDWIDTH)
    return {"exact": (model.p_value(queries), model.contains(queries, 0.25))}


def _neighbour_sets(points, queries):
    model = density.fit_neighbors(points, 5)
    return {"exact": as_counts(model.p_value(queries), 500), "rounded": model.distance(queries)}
