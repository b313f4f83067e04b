"""Careful arithmetic, quadrature, bisection and factorisations."""

from lal_jax._core.numerics._arithmetic import Sum, add_compensated, add_upward, exact_ratio, matmul
from lal_jax._core.numerics._derivatives import implicit_root, with_derivative_of, without_derivative
from lal_jax._core.numerics._gamma import gamma_share, log1p_shortfall
from lal_jax._core.numerics._lapack import eigh, inverse_root, looped_on_cpu, svd, top_eigenvalue
from lal_jax._core.numerics._logit_beta import LogitBeta, quadrature_nodes
from lal_jax._core.numerics._solvers import bisect, first_crossing, integrate
from lal_jax._core.numerics._statistics import (
    euclidean_norm,
    largest_magnitude,
    linear_quantiles,
    mean_and_error,
)
