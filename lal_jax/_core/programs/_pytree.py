"""The classes of results: frozen dataclasses that JAX can transform, and the paths that pickles hold."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform, get_type_hints

import jax

T = TypeVar("T")


def static_field() -> Any:
    """Mark a field as part of the structure, not as an array."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static_field,))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def public(module: str) -> Callable[[type[T]], type[T]]:
    """Make a class pickle under the module that users import it from, so that its file is free to move."""

    def decorate(cls: type[T]) -> type[T]:
        # Annotations are looked up in the class's module, and the public one lacks their names.
        hints = get_type_hints(cls)
        cls.__annotations__ = {name: hints[name] for name in cls.__annotations__}
        cls.__module__ = module
        return cls

    return decorate
