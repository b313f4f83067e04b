"""What the runs of one scenario gave, summed on the host in float64."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

Path = tuple[Any, ...]  # (method, quantity), (quantity,), or () for a bare value
_FAILURES_KEPT = 5  # of each scenario


class Failure(NamedTuple):
    scenario: int
    run: int
    message: str


class Batch(NamedTuple):
    """Some neighbouring runs of a scenario. `errors` has the message of each run that raised."""

    scenario: int
    start: int
    stop: int
    values: dict[Path, np.ndarray]
    errors: dict[int, str]


def named_values(result: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """In the order in which the trial wrote them."""
    result = result._asdict() if hasattr(result, "_asdict") else result
    if isinstance(result, Mapping) and len(path) < 2:
        for name, value in result.items():
            yield from named_values(value, (*path, name))
    elif isinstance(result, Mapping | str | None) or (not path and isinstance(result, tuple)):
        raise TypeError(
            "trial must return {method: {quantity: number}} or {quantity: number}, but result"
            f"{''.join(f'[{name!r}]' for name in path)} is a {type(result).__name__}. NaN marks a failure."
        )
    else:
        yield path, result


def method_of(path: Path) -> Path:
    """Quantities of one method fail together: a NaN estimate must not count as an interval that missed."""
    return path[:-1]


class _Moments:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count, self.finite, self.mean, self.squares, self.infinity = np.zeros((5, *shape))

    def add(self, values: np.ndarray, used: np.ndarray) -> None:
        """The pairwise update of Chan, Golub and LeVeque."""
        finite = used & np.isfinite(values)
        count = finite.sum(axis=0)
        mean = np.where(finite, values, 0).sum(axis=0) / np.maximum(count, 1)
        gap, share = mean - self.mean, count / np.maximum(self.finite + count, 1)
        self.squares = (
            self.squares
            + np.square(np.where(finite, values - mean, 0)).sum(axis=0)
            + gap**2 * share * self.finite
        )
        self.mean, self.finite, self.count = (
            self.mean + gap * share,
            self.finite + count,
            self.count + used.sum(axis=0),
        )
        self.infinity = self.infinity + np.where(used & ~finite, values, 0).sum(axis=0)

    def estimate(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean = np.where(self.count > 0, self.mean + self.infinity, np.nan)
        error = np.where(
            (self.infinity == 0) & (self.count > 1),
            np.sqrt(self.squares / self.count / (self.count - 1)),
            np.inf,
        )
        return mean, np.where(np.isnan(mean), np.nan, error), self.count


class Tally:
    """Runs that lack a quantity count as failed for it."""

    def __init__(self, *, keep: bool) -> None:
        self.moments: dict[Path, _Moments] = {}
        self.batches: list[Batch] | None = [] if keep else None
        self.failures: list[Failure] = []
        self.n_failed = 0

    def add(self, batch: Batch) -> None:
        values = {path: x.astype(float) for path, x in batch.values.items()}
        failed = {method_of(path): np.zeros(batch.stop - batch.start, bool) for path in values}
        for path, x in values.items():
            failed[method_of(path)] |= np.isnan(x).reshape(len(x), -1).any(axis=1)
        for path, x in values.items():
            moments = self.moments.setdefault(path, _Moments(x.shape[1:]))
            check_shapes(path, {moments.mean.shape, x.shape[1:]})
            with np.errstate(all="ignore"):
                moments.add(
                    x, np.broadcast_to(~failed[method_of(path)].reshape(-1, *[1] * (x.ndim - 1)), x.shape)
                )
        runs = (
            batch.start + np.flatnonzero(np.any(list(failed.values()), axis=0))
            if failed
            else sorted(batch.errors)
        )
        self.n_failed += len(runs)
        for run in map(int, runs[: _FAILURES_KEPT - len(self.failures)]):
            names = [
                ".".join(map(str, path)) or "The result"
                for path, x in values.items()
                if np.isnan(x[run - batch.start]).any()
            ]
            self.failures.append(Failure(batch.scenario, run, batch.errors.get(run) or f"{names[0]} is NaN"))
        if self.batches is not None:
            self.batches.append(batch)

    def estimate(self, path: Path, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, its standard error, and the number of runs in it."""
        with np.errstate(all="ignore"):
            return self.moments.get(path, _Moments(shape)).estimate()


def check_shapes(path: Path, shapes: set[tuple[int, ...]]) -> None:
    if len(shapes) > 1:
        raise ValueError(
            f"trial's result{''.join(f'[{name!r}]' for name in path)} must have one shape in every run and "
            f"scenario, but has {' and '.join(map(str, sorted(shapes)[:2]))}. Return its mean, say."
        )
