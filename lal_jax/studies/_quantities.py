"""The numbers in what a trial returns, each under its path."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

Path = tuple[Any, ...]  # (method, quantity), (quantity,), or () for a bare value


def named_values(result: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """In the order in which the trial wrote them."""
    if hasattr(result, "_asdict"):
        result = result._asdict()
    if isinstance(result, Mapping) and len(path) < 2:
        for name, value in result.items():
            yield from named_values(value, (*path, name))
    elif isinstance(result, Mapping | str | None) or (not path and isinstance(result, tuple)):
        raise TypeError(
            "trial must return {method: {quantity: number}} or {quantity: number}, but "
            f"{spelt(path)} is a {type(result).__name__}. NaN marks a failure."
        )
    else:
        yield path, result


def method_of(path: Path) -> Path:
    """A method's quantities fail together: a NaN estimate must not count as an interval that missed."""
    return path[:-1]


def names_in_table(path: Path, index: tuple[int, ...] = ()) -> tuple[Any, Any]:
    """The method, and the quantity. Each entry of an array is a quantity there."""
    method = path[0] if len(path) == 2 else ""
    quantity = path[-1] if path else "value"
    return method, "_".join(map(str, [quantity, *index])) if index else quantity


def spelt(path: Path) -> str:
    return "result" + "".join(f"[{name!r}]" for name in path)


def check_shapes(path: Path, shapes: set[tuple[int, ...]], *, has_labels: bool = False) -> None:
    if len(shapes) > 1:
        one, another = sorted(shapes)[:2]
        advice = "Reindex it to all of its labels." if has_labels else "Return its mean, say."
        raise ValueError(
            f"trial's {spelt(path)} must have one shape in every run and scenario, but has {one} and "
            f"{another}. {advice}"
        )
