"""What every score does before its formula: convert, check and align the arguments."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, programs, ranks
from lal_jax._core.inputs import AnyArray, LabelsLike

P = ParamSpec("P")


class Kind(NamedTuple):
    """A kind of argument. `holds(x, size)` marks its valid entries, given the length of the event axes."""

    holds: Callable[[Any, int], Any]
    demand: str
    event_ndim: int = 0  # trailing axes that belong to one forecast: members, components, classes
    is_location: bool = False  # only its distance from y matters
    is_class: bool = False  # may be text, or any labels, with `classes=`
    member_axes: int = 0  # leading event axes that may have any length

    def along_last_axis(self) -> Kind:
        return self._replace(event_ndim=1)


FINITE = Kind(lambda x, _: abs(x) < math.inf, "be finite", is_location=True)
LOCATION = Kind(lambda x, _: x == x, "be a number", is_location=True)
SPREAD = Kind(lambda x, _: inputs.is_nonnegative(x), "be finite and at least 0")
POSITIVE = Kind(lambda x, _: (x > 0) & (x < math.inf), "be finite and above 0")
NUMBER = FINITE._replace(is_location=False)
PROBABILITY = Kind(lambda x, _: (x >= 0) & (x <= 1), "lie in [0, 1]")
LEVEL = Kind(lambda x, _: ranks.is_probability(x), "lie strictly between 0 and 1")


def score(**kinds: Kind) -> Callable[[Callable[P, jax.Array]], Callable[P, jax.Array]]:
    """Give a formula the contract. It receives floats whose leading axes broadcast, and is compiled."""

    def decorate(formula: Callable[P, jax.Array]) -> Callable[P, jax.Array]:
        signature = inspect.signature(formula)

        @functools.partial(
            jax.jit, static_argnames=[name for name in signature.parameters if name not in kinds]
        )
        def compiled(arrays: dict[str, jax.Array], size: int, **options: Any) -> jax.Array:
            result = formula(**arrays, **options)  # type: ignore[call-arg, arg-type]
            for name, array in arrays.items():
                valid = kinds[name].holds(array, size).all(axis=range(result.ndim, array.ndim))
                result = jnp.where(valid, result, jnp.nan)
            return result

        @functools.wraps(formula)
        def checked(*args: P.args, **kwargs: P.kwargs) -> jax.Array:
            options = signature.bind(*args, **kwargs).arguments
            given = {name: options.pop(name, None) for name in kinds}
            optional = {name for name in kinds if signature.parameters[name].default is None}
            inputs.check_aligned(given, {name: kind.event_ndim for name, kind in kinds.items()})
            given = _with_class_indices(given, kinds, options.pop("classes", None))
            arrays = {
                name: inputs.as_array(value, name)
                for name, value in given.items()
                if not (value is None and name in optional)
            }
            ndim, size = _check_shapes(arrays, kinds)
            _warn_if_one_forecast_each(arrays, kinds, size)
            for name, array in arrays.items():
                message = f"{name} must {kinds[name].demand}, with no NaN or missing values."
                inputs.require(
                    lambda x, name=name: kinds[name].holds(x, size), message, array, given=given[name]
                )
            arrays = {name: inputs.with_ndim(x, ndim + kinds[name].event_ndim) for name, x in arrays.items()}
            floats = [inputs.as_floats(x, name) for name, x in _recentred(arrays, kinds).items()]
            return compiled(dict(zip(arrays, inputs.common_dtype(*floats), strict=True)), size, **options)

        return inputs.reads_in_place(programs.keeps_sharding()(checked))

    return decorate


def _with_class_indices(
    given: dict[str, Any], kinds: dict[str, Kind], classes: LabelsLike | None
) -> dict[str, Any]:
    (name, labels), (forecast_name, forecast), *_ = given.items()
    if not kinds[name].is_class:
        return given
    is_table = kinds[forecast_name].event_ndim > 0
    classes = inputs.as_classes(classes, labels, forecast if is_table else None, name)
    forecast = inputs.as_array(forecast, forecast_name)
    count = (forecast.shape or (0,))[-1] if is_table else 2
    return given | {name: inputs.as_class_indices(labels, classes, count, name), forecast_name: forecast}


def _warn_if_one_forecast_each(arrays: dict[str, AnyArray], kinds: dict[str, Kind], size: int) -> None:
    (observed, y), *forecasts = arrays.items()
    shared = [name for name, x in forecasts if kinds[name].event_ndim == 1 == x.ndim]
    if (
        size > 1
        and y.shape[-1:] == (size,)
        and not kinds[observed].event_ndim
        and len(shared) == len(forecasts)
    ):
        inputs.warn(
            f"{shared[0]} is a vector as long as {observed}, and was taken for one forecast that all "
            f"observations "
            f"share. For one value each, use another score or pass {shared[0]}[:, None]. "
            f"If sharing is meant, "
            f"pass {shared[0]}[None]."
        )


def _check_shapes(arrays: dict[str, AnyArray], kinds: dict[str, Kind]) -> tuple[int, int]:
    """The number of leading axes, and the length of the event axes."""
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    leading, sizes = [], set[int]()
    for name, array in arrays.items():
        split = array.ndim - kinds[name].event_ndim
        if split < 0 or 0 in array.shape[split:]:
            raise ValueError(
                f"{name} needs a last axis with one entry or more for each forecast; got {shapes}."
            )
        leading.append(array.shape[:split])
        sizes.update(array.shape[split + kinds[name].member_axes :])
    if len(sizes) > 1:
        raise ValueError(f"The forecast's last axes must have one length; got {shapes}.")
    ndim = max(map(len, leading))
    padded = [(1,) * (ndim - len(shape)) + shape for shape in leading]
    # Broadcasting may not make a shape that no argument has, as a column and a vector would.
    if not any(all(a in (1, b) for own in padded for a, b in zip(own, full, strict=True)) for full in padded):
        raise ValueError(
            f"These shapes do not match: {shapes}. Give one forecast for each observation, or one for all; "
            "if one is a column, ravel it."
        )
    return ndim, max(sizes, default=1)


def _recentred(arrays: dict[str, AnyArray], kinds: dict[str, Kind]) -> dict[str, AnyArray]:
    """Subtract y with all its digits. Narrowing large values first would wipe out small errors."""
    locations = {name: array for name, array in arrays.items() if kinds[name].is_location}
    # A float holds the digits of an integer only half as wide.
    widths = [x.dtype.itemsize * (2 if x.dtype.kind in "iu" else 1) for x in locations.values()]
    narrowed = max(widths, default=0) > inputs.default_float().itemsize
    if not narrowed or not inputs.is_concrete(*locations.values()) or arrays["y"].size == 0:
        return arrays
    locations = {name: inputs.fetched(x) for name, x in locations.items()}
    centre = locations["y"]
    for forecast in locations.values():
        if forecast.ndim > centre.ndim and math.prod(forecast.shape[:-1]) < centre.size:
            xp = programs.array_module(forecast)
            centre = xp.median(forecast.astype(float), axis=-1)  # shared, so not copied for each y
    return arrays | {
        name: _difference(x, inputs.with_trailing(centre, x.ndim - centre.ndim), name)
        for name, x in locations.items()
    }


def _difference(values: AnyArray, centre: AnyArray, name: str) -> AnyArray:
    """In float64 on the host. A device may lack that, so there each side is the sum of two floats."""
    if programs.array_module(values, centre) is np:
        return np.asarray(values - np.asarray(centre, np.float64))
    return _difference_of_sums(_as_two_floats(values, name), _as_two_floats(centre, "y"))


@jax.jit
def _difference_of_sums(first: tuple[jax.Array, jax.Array], second: tuple[jax.Array, jax.Array]) -> jax.Array:
    return (first[0] - second[0]) + (first[1] - second[1])


def _as_two_floats(array: AnyArray, name: str) -> tuple[AnyArray, AnyArray]:
    """A float near each entry, and what that leaves over."""
    dtype = inputs.default_float()
    if isinstance(array, np.ndarray):
        wide = array.astype(np.float64)
        inputs.as_floats(wide, name, rounding="up")  # refuses what overflows
        near = wide.astype(dtype)
        rest = np.subtract(wide, near, out=np.zeros_like(wide), where=np.isfinite(wide))
        return near, rest.astype(dtype)
    spare_bits = 8 * array.dtype.itemsize - (np.finfo(dtype).nmant + 1)
    if array.dtype.kind not in "iu" or spare_bits <= 0:
        return array.astype(dtype), np.zeros((1,) * array.ndim, dtype)
    last_bits = jax.lax.rem(array, array.dtype.type(1 << spare_bits))
    return (array - last_bits).astype(dtype), last_bits.astype(dtype)
