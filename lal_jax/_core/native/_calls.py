"""Kernels inside compiled programs. Each has a form in XLA, which is its reference and its derivative.

The choice between the two is a primitive, so that it is made only when the program is lowered. XLA's form
is traced only if it is then needed, which spares a CPU most of a first call.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from lal_jax._core import programs
from lal_jax._core.native._library import has_kernels

Batching: TypeAlias = Literal["loop", "rows", "broadcasts"]
_VMAP_METHODS = {"loop": "sequential", "rows": "broadcast_all", "broadcasts": "expand_dims"}


class _Forms(NamedTuple):
    xla: Callable[..., list[jax.Array]]
    kernel: ClosedJaxpr


_choice = Primitive("on_cpu_or")
_choice.multiple_results = True


def on_cpu_or(xla: Callable[..., Any], kernel: Callable[..., Any], *arrays: jax.Array) -> Any:
    """`kernel(*arrays)` when compiled for a CPU, and `xla(*arrays)` elsewhere.

    Neither may close over a tracer.
    """
    if not (_suits_kernels(arrays) and has_kernels()):
        return xla(*arrays)
    traced, results = jax.make_jaxpr(kernel, return_shape=True)(*arrays)
    x64 = jax.config.values["jax_enable_x64"]

    def later(*arrays: jax.Array) -> list[jax.Array]:
        with jax.enable_x64(x64):
            return jax.tree.leaves(xla(*arrays))

    outputs = _choice.bind(*arrays, forms=_Forms(later, traced))
    return jax.tree.unflatten(jax.tree.structure(results), outputs)


def call(name: str, results: Any, *arrays: jax.Array, batching: Batching = "loop", **options: Any) -> Any:
    """Under `vmap` a kernel runs in a "loop", takes the batch as more "rows", or "broadcasts" for itself."""
    method = _VMAP_METHODS[batching]
    outputs = jax.ffi.ffi_call(f"lal_{name}", results, vmap_method=method)(*arrays, **options)
    return programs.varying_together(outputs, arrays)


def _suits_kernels(arrays: Sequence[jax.Array]) -> bool:
    """Kernels trust their operands' types, and count in 32 bits. The compiler would gather sharded ones."""
    floats = {x.dtype for x in arrays if jnp.issubdtype(x.dtype, jnp.floating)}
    fit = all(x.dtype.itemsize >= 4 and x.size and max(x.shape, default=0) < 2**31 for x in arrays)
    sharded = programs.is_spread(*arrays) or any(any(jax.typeof(x).sharding.spec) for x in arrays)
    return len(floats) <= 1 and fit and not sharded


def _run(*arrays: jax.Array, forms: _Forms) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_choice.bind, forms=forms))(*arrays)


def _lower(context: mlir.LoweringRuleContext, *operands: Any, forms: _Forms, on_cpu: bool) -> Any:
    """An exported program must run where the kernels are not installed."""
    exporting = getattr(getattr(context.module_context, "lowering_parameters", None), "for_export", False)
    takes_kernel = on_cpu and (programs.export_stays_here() or not exporting)
    form = jaxpr_as_fun(forms.kernel) if takes_kernel else forms.xla
    return mlir.lower_fun(form, multiple_results=True)(context, *operands)


def _batch(arrays: Sequence[jax.Array], axes: Sequence[int | None], *, forms: _Forms) -> Any:
    batched_xla, batched_kernel = (
        jax.vmap(form, tuple(axes)) for form in (forms.xla, jaxpr_as_fun(forms.kernel))
    )
    outputs = on_cpu_or(batched_xla, batched_kernel, *arrays)
    return outputs, [0] * len(outputs)


def _differentiate(primals: Sequence[Any], tangents: Sequence[Any], *, forms: _Forms) -> Any:
    """Only in the arrays that move. Another's derivative may not exist, and zero times NaN is NaN."""
    moving = {place: tangent for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def xla(moved: dict[int, Any]) -> Any:
        return forms.xla(*(moved.get(place, x) for place, x in enumerate(primals)))

    return jax.jvp(xla, ({place: primals[place] for place in moving},), (moving,))


_choice.def_impl(_run)
_choice.def_abstract_eval(lambda *_, forms: forms.kernel.out_avals)
mlir.register_lowering(_choice, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_choice, functools.partial(_lower, on_cpu=True), platform="cpu")
batching.primitive_batchers[_choice] = _batch
ad.primitive_jvps[_choice] = _differentiate
