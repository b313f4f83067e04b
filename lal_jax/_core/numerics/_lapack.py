"""Factorisations that never reach the CPU's LAPACK as a batch.

In JAX 0.10 a batched LAPACK call waits for the thread pool that it runs on. As many such calls at once as
there are cores, from one program or from several devices, wait for ever.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular


def looped_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, whose `vmap` is a loop on the CPU and stays a batch elsewhere."""
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    def _(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        rows = [
            a if b else jnp.broadcast_to(a, (size, *a.shape)) for a, b in zip(arrays, batched, strict=True)
        ]
        result = lax.platform_dependent(
            *rows, cpu=lambda *rows: lax.map(lambda row: looped(*row), rows), default=jax.vmap(function)
        )
        return result, jax.tree.map(lambda _: True, result)

    differentiable = jax.custom_jvp(lambda *arrays: looped(*arrays))
    differentiable.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return differentiable


@looped_on_cpu
def inverse_root(gram: jax.Array) -> jax.Array:
    """W with W' gram W = I, or NaN if gram is not positive definite."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    return solve_triangular(jnp.linalg.cholesky(gram), identity, lower=True).T


@looped_on_cpu
def svd(matrix: jax.Array) -> tuple[jax.Array, ...]:
    def by(algorithm: lax.linalg.SvdAlgorithm | None) -> Callable[[jax.Array], tuple[jax.Array, ...]]:
        return lambda a: tuple(lax.linalg.svd(a, full_matrices=False, algorithm=algorithm))

    # LAPACK's default, divide and conquer, loses the small singular values of a graded matrix.
    return lax.platform_dependent(matrix, cpu=by(lax.linalg.SvdAlgorithm.QR), default=by(None))


@looped_on_cpu
def eigh(matrix: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(jnp.linalg.eigh(matrix))


@looped_on_cpu
def top_eigenvalue(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.eigvalsh(matrix)[-1]
