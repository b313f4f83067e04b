"""The classes of results: frozen dataclasses that JAX can transform."""

from __future__ import annotations

import dataclasses
import sys
from typing import Any, TypeVar, dataclass_transform

import jax

from lal_jax._core.results._printing import printable

T = TypeVar("T")
_known_to_flax: set[type] = set()


def static_field(*, default: object = dataclasses.MISSING) -> Any:
    """Mark a field as part of the structure, not as an array. Older pickles get the default."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static_field,))
def pytree(cls: type[T]) -> type[T]:
    cls.__post_init__ = register_with_flax  # type: ignore[attr-defined]
    return jax.tree_util.register_dataclass(printable(dataclasses.dataclass(frozen=True, eq=False)(cls)))


def register_with_flax(instance: object) -> None:
    """Let `flax.serialization` store this class, if the user has loaded it. It does not know pytrees."""
    serialization = sys.modules.get("flax.serialization")
    if type(instance) in _known_to_flax or not hasattr(serialization, "register_serialization_state"):
        return
    flax: Any = serialization

    def fields(result: object) -> tuple[dict[str, Any], Any]:
        children, structure = jax.tree.flatten_with_path(result, is_leaf=lambda node: node is not result)
        return {key.name: child for (key,), child in children}, structure

    def to_dict(result: object) -> dict[str, Any]:
        return flax.to_state_dict(fields(result)[0])

    def from_dict(result: object, stored: dict[str, Any]) -> Any:
        children, structure = fields(result)
        return jax.tree.unflatten(structure, list(flax.from_state_dict(children, stored).values()))

    flax.register_serialization_state(type(instance), to_dict, from_dict, override=True)
    _known_to_flax.add(type(instance))
