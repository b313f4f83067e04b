"""What a user's function needs, by the module that JAX lowers for a batch of its first argument.

The sizes only choose a first block. The compiler's `memory_analysis`, and halving, correct it.
"""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import jax

from lal_jax._core.programs._functions import Program, repeated
from lal_jax._core.programs._platform import is_staging

_BATCH = 7919  # a prime, which marks the arrays that grow with the batch
_SHAPE = re.compile(r"tensor<((?:\d+x)+)")
_LOOP = re.compile(r"cond \{\s+(?:%\w+ = stablehlo.constant dense<(\d+)> : tensor<i\d+>)?")
_NARROW = re.compile(
    r"stablehlo\.(add|subtract|multiply|negate|abs|dot_general|convolution)\b.*[x<]u?i(8|16)>$", re.MULTILINE
)
_ASSUMED_TURNS = 30  # of a loop whose length is not fixed
_FUSED = 16  # about one array in so many is held at once


class Needs(NamedTuple):
    """Sizes are in elements, for one item of the batch. The defaults are for what cannot be lowered alone."""

    largest_array: int = 1 << 12
    live: int = 1 << 16
    work: int = 1 << 20
    operations: frozenset[str] = frozenset()  # and the names of what it calls
    narrow_arithmetic: bool = True  # on integers of 8 or 16 bits

    def uses(self, *names: str) -> bool:
        return any(name in operation for operation in self.operations for name in names)

    @property
    def vectorises(self) -> bool:
        """Under `vmap`, "rbg" keys would all draw from the first of the batch."""
        return not self.uses("rng_bit_generator")

    @property
    def waits_for_threads(self) -> bool:
        """A batched LAPACK call waits for the thread pool that it runs on, as a callback may."""
        return self.uses("callback", "lapack_", "blas_")


_known: dict[tuple[str | None, str], Needs] = {}


def needs_of(program: Program) -> Needs:
    digest = None if is_staging() else program.digest
    if (needs := _known.get((digest, program.platform))) is None:
        needs = _lower_and_read(program)
        if digest is not None:
            _known[digest, program.platform] = needs
    return needs


def _lower_and_read(program: Program) -> Needs:
    def batch(arrays: list[jax.Array], arguments: tuple[Any, ...]) -> object:
        first, *others = arguments
        return jax.vmap(lambda one: program.run(arrays, (one, *others)), axis_size=_BATCH)(
            repeated(first, _BATCH)
        )

    if not (text := program.lowered(batch)):
        has_rbg_keys = any(str(kind.dtype).endswith("rbg>") for kind in jax.tree.leaves(program.inputs))
        return Needs(operations=frozenset({"callback", "rng_bit_generator" if has_rbg_keys else ""}))
    lines = [sizes for line in text.splitlines() if (sizes := _batched_sizes(line))] or [[1]]
    total = sum(map(max, lines))
    turns = max((int(length or _ASSUMED_TURNS) for length in _LOOP.findall(text)), default=1)
    return Needs(
        largest_array=max(map(max, lines)),
        live=max(2 * max(map(sum, lines)), total // _FUSED),  # the longest line is usually a loop's state
        work=total * turns,
        operations=_operations(text),
        narrow_arithmetic=bool(_NARROW.search(text)),
    )


def _operations(text: str) -> frozenset[str]:
    names = frozenset(re.findall(r"(?:stablehlo\.|@)(\w+)", text))
    talks_to_the_host = not names.isdisjoint({"send", "recv"})  # as a TPU's callbacks do
    return names | {"callback"} if talks_to_the_host else names


def _batched_sizes(line: str) -> list[int]:
    sizes = (math.prod(map(int, shape[:-1].split("x"))) for shape in _SHAPE.findall(line))
    return [size // _BATCH for size in sizes if size and size % _BATCH == 0]
