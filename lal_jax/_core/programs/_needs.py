"""What one call of a traced function needs, read from its equations."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from lal_jax._core.programs._memory import size_in_bytes
from lal_jax._core.programs._tracing import Traced, Untraced, trace

_ASSUMED_TURNS = 30  # of a while loop
# In JAX 0.10 a batched LAPACK call waits for the thread pool that it runs on, as a callback may.
_WAITS_FOR_THREADS = {
    "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "pure_callback",
    "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve",
}  # fmt: skip


class Needs(NamedTuple):
    """Each figure counts only what depends on the first argument, which is all that `vmap` repeats."""

    largest_array: int  # in elements
    live_bytes: int  # the most that are held at once, if the compiler fuses nothing
    work: int  # elements computed
    vectorises: bool  # under vmap, "rbg" keys would all draw from the first of the batch


def needs_of(function: Traced | Untraced) -> Needs:
    if isinstance(function, Untraced):
        function = trace(function.function, *function.examples)
    known = _known_needs(function.program.form)
    if not known:
        known.append(_of_program(function.program.jaxpr, function.program.arguments))
    return known[0]


@functools.lru_cache(maxsize=64)
def _known_needs(form: Hashable) -> list[Needs]:
    """Found by the form alone, since a cached program would keep the user's callbacks alive."""
    return []


def _of_program(jaxpr: Jaxpr, arguments: Any) -> Needs:
    first = len(jaxpr.invars) - len(jax.tree.leaves(arguments))
    own = jaxpr.invars[first : first + len(jax.tree.leaves(arguments[0]))]
    needs = _read(jaxpr, set(own))
    return needs._replace(live_bytes=needs.live_bytes + _bytes(own))


def _read(jaxpr: Jaxpr, varying: set[Any]) -> Needs:
    last_use = {v: i for i, equation in enumerate(jaxpr.eqns) for v in _variables(equation.invars)}
    last_use |= dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns))
    largest, live, peak, work, vectorises = 1, 0, 0, 0, True
    freed: dict[int, int] = {}
    for i, equation in enumerate(jaxpr.eqns):
        if not varying.isdisjoint(_variables(equation.invars)):
            own = _of_equation(equation, varying)
            varying.update(equation.outvars)
            for v in equation.outvars:
                freed[last_use.get(v, i)] = freed.get(last_use.get(v, i), 0) + _bytes([v])
            largest, peak = max(largest, own.largest_array), max(peak, live + own.live_bytes)
            live, work = live + _bytes(equation.outvars), work + own.work
            vectorises &= own.vectorises
        live -= freed.pop(i, 0)
    return Needs(largest, peak, work, vectorises)


def _of_equation(equation: JaxprEqn, varying: set[Any]) -> Needs:
    name, made = equation.primitive.name, _bytes(equation.outvars)
    largest = max((math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars), default=1)
    flags = [not isinstance(v, Literal) and v in varying for v in equation.invars]
    if name == "scan":  # its carry may come to vary on the way, and the closed-over arrays lead its inputs
        fixed = equation.params.get("num_consts", 0)
        flags[fixed:] = [True] * (len(flags) - fixed)
    inner = [
        _read(body, set(itertools.compress(body.invars, flags) if _takes_operands(equation) else body.invars))
        for body in jaxprs_in_params(equation.params)
    ]
    if not inner:
        kinds = {str(getattr(v.aval, "dtype", "")) for v in equation.invars}
        unbatchable = name == "rng_bit_generator" or any(kind.endswith("rbg>") for kind in kinds)
        read = (math.prod(getattr(v.aval, "shape", ())) for v in equation.invars)
        return Needs(largest, made, max([largest, *read]), not unbatchable)
    turns = _ASSUMED_TURNS if name == "while" else equation.params.get("length", 1)
    inside = max(needs.live_bytes for needs in inner)
    # An accelerator's form of a limit compares with many values at once, which would shrink a CPU's blocks.
    sized = inner[-1:] if name == "on_cpu_or" else inner
    return Needs(
        max(largest, *(needs.largest_array for needs in sized)),
        inside + made if name in ("scan", "while") else max(inside, made),
        turns * sum(needs.work for needs in sized),
        all(needs.vectorises for needs in inner),
    )


def _takes_operands(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("jit", "scan", "custom_jvp_call", "custom_vjp_call", "remat2")


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _bytes(variables: Any) -> int:
    return size_in_bytes([v.aval for v in variables])


def can_run_in_threads(function: Traced | Untraced) -> bool:
    """Whether several calls may run at once, in any order."""
    if (
        isinstance(function, Untraced)
        or jax.config.values["jax_debug_nans"]
        or jax.config.values["jax_debug_infs"]
    ):
        return False
    return not function.program.jaxpr.effects and not _waits_for_threads(function.program.jaxpr)


def _waits_for_threads(jaxpr: Jaxpr) -> bool:
    return any(
        equation.primitive.name in _WAITS_FOR_THREADS
        or any(map(_waits_for_threads, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
