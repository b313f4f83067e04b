"""The volume of a set that lies near the data. Results are logarithms, which hold in any dimension."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lal_jax._core import inputs, numerics, order, programs, results
from lal_jax._core.inputs import Key, PyTree
from lal_jax.density._kernels import KERNELS
from lal_jax.density._sums import Sums

DEFAULT_RESOLUTION = {1: 4096, 2: 160, 3: 48}
_MOST_CELLS = 10**8
_PILOT_SAMPLES = 128
_AGREEMENT = 0.05  # between the log volumes of two grids
_FEWEST_LAYERS = 6  # of cells across a set

T = TypeVar("T")


@results.printable
class Volume(NamedTuple):
    """A set's volume, or its logarithm, by Monte Carlo.

    Attributes:
        value: The estimate.
        standard_error: Its Monte Carlo error.
    """

    value: jax.Array
    standard_error: jax.Array


class Counted(NamedTuple):
    """Volumes from a grid, their logarithms, and whether it is too coarse for any."""

    volumes: jax.Array
    logs: jax.Array
    is_coarse: jax.Array


class Region(NamedTuple):
    """A set whose members lie within `reach` bandwidths of a point. Its volume is inf or NaN if that is."""

    contains: Callable[[jax.Array], jax.Array]
    points: jax.Array
    bandwidth: jax.Array
    reach: jax.Array
    cell: jax.Array | None = None  # for each axis, the width of the cells that make up the set, or 0

    def bounded_reach(self) -> jax.Array:
        return jnp.where(jnp.isfinite(self.reach), self.reach, 1)

    def or_unbounded(self, log_volume: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(self.reach), log_volume, self.reach)


def as_resolution(resolution: int | None, d: int) -> int:
    cells = DEFAULT_RESOLUTION.get(d, 48) if resolution is None else inputs.as_size(resolution, "resolution")
    if cells**d > _MOST_CELLS:
        problem = f"A grid in {d} dimensions would have {cells}^{d} cells, and the most is {_MOST_CELLS:,}."
    elif resolution is None and d not in DEFAULT_RESOLUTION:
        problem = f"A grid in {d} dimensions has no default resolution."
    else:
        return cells
    finest = _finest_resolution(d)
    if finest < 2:
        raise ValueError(f"{problem} Use estimate_volume.")
    raise ValueError(f"{problem} Use estimate_volume, or pass a resolution of at most {finest:,}.")


def _finest_resolution(d: int) -> int:
    nearest = round(_MOST_CELLS ** (1 / d))
    return nearest if nearest**d <= _MOST_CELLS else nearest - 1


def without_derivative(volumes: T, arguments: PyTree) -> T:
    """JAX would see the cells grow with the bandwidth, but not the set's edge move across them."""
    message = (
        "A set's volume has no gradient in the points or the bandwidth, since it is found by counting. "
        "Compare the volumes of several bandwidths, or hold it constant with jax.lax.stop_gradient."
    )
    return numerics.without_derivative(volumes, arguments, message)


@inputs.when_concrete
def warn_if_out_of_range(log_volumes: jax.Array, name: str, advice: str) -> None:
    """Warn if a volume that is neither empty nor unbounded comes out as 0 or inf."""
    logs, info = np.asarray(log_volumes), jnp.finfo(log_volumes.dtype)
    in_range = (logs >= math.log(info.tiny)) & (logs < math.log(info.max))
    lost = logs[np.isfinite(logs) & ~in_range]
    if lost.size:
        exponent, shown = lost[0] / math.log(10), "inf" if lost[0] > 0 else "0"
        inputs.warn(
            f"{name} is about 10^{exponent:.0f}, which {info.dtype} cannot hold, so it is given as {shown}. "
            f"{advice}"
        )


@inputs.when_concrete
def warn_if_coarse(
    logs: jax.Array, is_coarse: jax.Array, resolution: int, d: int, recount: Callable[[int], Counted]
) -> None:
    """Warn of a coarse grid, unless it was asked for, or a sound grid twice as fine confirms it."""
    default = DEFAULT_RESOLUTION.get(d, 0)
    if resolution < default or not is_coarse:
        return
    if resolution == default:  # doubling a finer one could exhaust the memory
        recounted = recount(2 * resolution)
        if not recounted.is_coarse and np.allclose(logs, recounted.logs, rtol=0, atol=_AGREEMENT):
            return
    finest = _finest_resolution(d)
    finer = f", or pass a higher resolution, up to {finest:,}" if resolution < finest else ""
    inputs.warn(
        f"The volume may be far off: at resolution {resolution:,} the grid is too coarse, and the set is "
        f"only a few cells across. Use estimate_volume{finer}."
    )


def with_relative_error(logs: Volume) -> Volume:
    """From the logs of an estimate and of its error, that of the estimate with its own standard error."""
    relative = jnp.exp(logs.standard_error - logs.value)
    return Volume(logs.value, jnp.where(logs.value == -jnp.inf, jnp.inf, relative))


def on_grid(region: Region, resolution: int) -> tuple[jax.Array, jax.Array]:
    """The log volume from a count of cell centres, and whether the grid is too coarse to trust.

    Each axis skips its empty stretches, so a few outliers do not coarsen the grid.
    """

    def axis(ordered: jax.Array, radius: jax.Array, cell: jax.Array) -> tuple[jax.Array, jax.Array]:
        squeezed = jnp.pad(jnp.cumsum(jnp.minimum(jnp.diff(ordered), 2 * radius)), (1, 0))
        step = (squeezed[-1] + 2 * radius) / resolution
        # With as many centres in each of the set's own cells, equal sets get equal volumes.
        step = jnp.where(cell > step, cell / jnp.floor(cell / step), step)
        centres = (jnp.arange(resolution, dtype=step.dtype) + 0.5) * step - radius
        nearest = jnp.searchsorted((squeezed[1:] + squeezed[:-1]) / 2, centres)
        return ordered[nearest] + (centres - squeezed[nearest]), step

    d = region.points.shape[1]
    radii = region.bounded_reach() * region.bandwidth
    widths = jnp.zeros_like(radii) if region.cell is None else region.cell
    axes, steps = jax.vmap(axis)(order.sort(region.points.T), radii, widths)
    cells = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, d)
    inside = region.contains(cells).reshape((resolution,) * d)
    count = inside.sum()
    log_volume = jnp.log(count.astype(steps.dtype)) + jnp.log(steps).sum()

    layers = [jnp.moveaxis(inside, j, 0).reshape(resolution, -1).sum(axis=1) for j in range(d)]
    is_thin = (_FEWEST_LAYERS * jnp.stack(layers).max(axis=1) > count) | (count == 0)
    is_coarse = (is_thin & (steps > region.bandwidth)).any() & jnp.isfinite(region.reach)
    return region.or_unbounded(log_volume), is_coarse


def by_sampling(region: Region, key: Key, n_samples: int) -> Volume:
    """Importance sampling from normal distributions around the points, which reach everywhere."""
    (n, d), dtype = region.points.shape, region.points.dtype
    pilot_key, key = jax.random.split(key)

    def draw(key: Key, runs: jax.Array, spread: jax.Array) -> jax.Array:
        def one(run: jax.Array) -> jax.Array:
            point_key, noise_key = jax.random.split(jax.random.fold_in(key, run))
            noise = spread * region.bandwidth * jax.random.normal(noise_key, (d,), dtype)
            return region.points[jax.random.randint(point_key, (), 0, n, jnp.int32)] + noise

        return jax.vmap(one)(runs)

    # The estimate is unbiased for any spread. One that often overshoots the set explores its edge.
    def overshoot(log_spread: jax.Array) -> jax.Array:
        return 0.25 - region.contains(draw(pilot_key, jnp.arange(_PILOT_SAMPLES), jnp.exp(log_spread))).mean(
            dtype=dtype
        )

    widest = jnp.log(region.bounded_reach()) + 1
    spread = jnp.exp(numerics.bisect(overshoot, widest - 12, widest, steps=10))
    proposal = Sums(KERNELS["gaussian"], region.points.T, 1 / (spread * region.bandwidth))
    constant = math.log(n) + proposal.kernel.log_integral(d) - jnp.log(proposal.scale).sum()

    def log_weights(runs: jax.Array) -> jax.Array:
        samples = draw(key, runs, spread)
        log_sums = proposal.log_sums(samples)
        return jnp.where(region.contains(samples), constant - log_sums, -jnp.inf)

    logs = programs.map_batches(log_weights, jnp.arange(n_samples), programs.block_size(d))
    largest = jnp.where(logs.max() == -jnp.inf, 0, logs.max())
    weights = jnp.exp(logs - largest)
    error = largest + jnp.log(weights.std(ddof=1) / math.sqrt(n_samples))
    value = region.or_unbounded(largest + jnp.log(weights.mean()))
    return Volume(value, jnp.where(region.reach == jnp.inf, -jnp.inf, region.or_unbounded(error)))
