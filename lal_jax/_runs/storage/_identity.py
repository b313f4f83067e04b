"""What ties a checkpoint to its run, and how two runs are compared."""

from __future__ import annotations

import importlib.metadata
import json
import sys
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from lal_jax._core import native, programs
from lal_jax._core.inputs import PyTree
from lal_jax._runs.storage._digests import digest, is_plain

Manifest: TypeAlias = dict[str, Any]
FORMAT = 1
MANIFEST = "lal_jax.json"

# The entries of a manifest's "function". A refusal shows these names.
_PROGRAM = "the function"
_RESULT = "the function's result"
_ARGUMENTS = "the shapes of its arguments"
_ARRAYS = "the arrays that the function closes over"
_SHAPES = "their shapes"
_NOT_EXPORTED = "not exported: "
_SHARDS = "shards"  # among the versions, if a function spreads its own arrays over several devices


class Caveat(NamedTuple):
    """Why digests cannot show that the stored results are this run's.

    It `suggests_an_edit` if the function has other arrays, or another program under the same JAX.
    `other_cause` says what else could make a recomputed result differ, and what to do then.
    """

    reason: str
    is_same_function: bool = False
    suggests_an_edit: bool = False
    other_cause: str = ""


class Identity(NamedTuple):
    """All that a checkpoint must agree on.

    Attributes:
        inputs: The key, the data and so on, by name.
        functions: Each program, traced for one device. Plain Python has none: its pieces name their code.
        free: Inputs whose names begin so may differ.
        points: A digest for each point, by which a larger grid finds them.
    """

    inputs: dict[str, PyTree]
    functions: list[programs.Traced]
    free: tuple[str, ...] = ()
    points: str | None = None

    def manifest(self) -> Manifest:
        manifest: Manifest = {
            "format": FORMAT,
            "inputs": self.digests(),
            "function": _describe(self.functions) if self.functions else {},
            "versions": _versions(self.functions),
        }
        if self.points is not None:
            manifest["points"] = self.points
        return manifest

    def digests(self) -> dict[str, str]:
        return {name: digest(x) for name, x in self._named_inputs().items() if is_plain(x)}

    def _named_inputs(self) -> dict[str, object]:
        named = {
            name + jax.tree_util.keystr(path): leaf
            for name, tree in self.inputs.items()
            for path, leaf in jax.tree.leaves_with_path(tree)
        }
        return named | {"jax_threefry_partitionable": jax.config.values["jax_threefry_partitionable"]}

    def differences(self, stored: Manifest, ours: Manifest) -> list[str]:
        """The names of what is known to differ."""
        undigested = self._named_inputs().keys() - ours["inputs"].keys()
        skipped = (*self.free, *undigested)
        names = [name for name in ours["inputs"] | stored["inputs"] if not name.startswith(skipped)]
        if inputs := _differing(names, stored["inputs"], ours["inputs"]):
            return inputs
        if not self.functions:
            return []
        return _differing(_comparable(stored, ours), stored["function"], ours["function"])

    def refusal_reason(self, differing: list[str]) -> str:
        """For these differences."""
        reason = f"it was written by a run that differs in {', '.join(differing[:8])}"
        if differing[0].startswith("grid"):
            return f"{reason}. A grid may gain points, but not lose any, or change their values or types"
        if differing == [_PROGRAM] and _may_set_precision():
            return f"{reason}. If that is unchanged, resume under the same jax.default_matmul_precision"
        return reason

    def caveat(self, stored: Manifest, ours: Manifest) -> Caveat | None:
        """For manifests that have no differences."""
        if not self.functions:
            return None
        old, new = stored["function"], ours["function"]
        has_same_arrays = old[_ARRAYS] == new[_ARRAYS]
        if new[_PROGRAM].startswith(_NOT_EXPORTED):
            reason = "JAX cannot export a function with a callback or a Ref"
        elif old[_PROGRAM] != new[_PROGRAM] or not has_same_arrays:
            reason = "Other versions of the libraries, or other devices, wrote it"
        else:
            return None
        then, now = stored["versions"], ours["versions"]
        not_of_jax = {"lal_jax": None, _SHARDS: None}
        is_other_program = then | not_of_jax == now | not_of_jax and old[_PROGRAM] != new[_PROGRAM]
        other_cause = _change_of_device(then.get("platform"), now["platform"]) or _change_of_shards(then, now)
        return Caveat(
            reason, suggests_an_edit=is_other_program or not has_same_arrays, other_cause=other_cause
        )


def _change_of_device(then: str | None, now: str) -> str:
    if then in (now, None):
        return ""
    way_on = f"resume on a {then}"
    if now != "cpu":
        way_on = f'resume under jax.default_matmul_precision("highest"), or on a {then}'
    return (
        f"It was written on a {then}, and this is a {now}. An accelerator's matrix products keep fewer "
        f"digits by default, so the device may be the cause. If the function is unchanged, {way_on}"
    )


def _change_of_shards(then: dict[str, object], now: dict[str, object]) -> str:
    before, after = then.get(_SHARDS, 1), now.get(_SHARDS, 1)
    if before == after or then.get("lal_jax") != now["lal_jax"]:  # earlier releases did not count them
        return ""
    return (
        f"The number of devices that the function shards its arrays over was {before}, and is now {after}. "
        f"That changes rounding, so it may be the cause. If the function is unchanged, resume on {before}"
    )


def _may_set_precision() -> bool:
    """The setting is part of a program, and is usual only on accelerators."""
    return jax.default_backend() != "cpu" or jax.config.values["jax_default_matmul_precision"] is not None


def _differing(names: list[str], stored: dict[str, str], ours: dict[str, str]) -> list[str]:
    return [name for name in names if stored.get(name) != ours.get(name)]


def _comparable(stored: Manifest, ours: Manifest) -> list[str]:
    """Other versions give other programs for the same function, and may close over other constants."""
    old, new = stored["function"], ours["function"]
    if stored["versions"] == ours["versions"]:
        names = list(new)
    elif old.get(_SHAPES) == new[_SHAPES]:
        names = [_RESULT, _ARGUMENTS, _ARRAYS]
    else:
        names = [_RESULT, _ARGUMENTS]
    return [name for name in names if name != _ARGUMENTS or name in old]  # release 0.3 lacks it


def _describe(functions: list[programs.Traced]) -> dict[str, str]:
    traces = [function.program for function in functions]
    digests = [program.digest for program in traces]
    if None in digests:
        program = _NOT_EXPORTED + digest([program.outline() for program in traces])
    else:
        program = digest(digests)
    arrays = [function.arrays for function in functions]
    return {
        _PROGRAM: program,
        _ARRAYS: digest(jax.tree.map(_as_jax_array, arrays)),
        _SHAPES: digest(jax.tree.map(jax.typeof, arrays)),
        _RESULT: digest([_named_leaves(program.outputs) for program in traces]),
        _ARGUMENTS: digest([jax.tree.leaves(program.inputs[1]) for program in traces]),
    }


def _as_jax_array(array: Any) -> Any:
    return array if isinstance(array, jax.Ref) else jnp.asarray(array)


def _named_leaves(tree: PyTree) -> list[tuple[str, object]]:
    return [(jax.tree_util.keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree)]


def _versions(functions: list[programs.Traced]) -> dict[str, object]:
    """Each of these changes the program that the same function gives."""
    spread = [array for array in jax.tree.leaves(functions) if programs.is_spread(array)]
    exports = [function.program.exported for function in functions]
    shards = max((exported.nr_devices for exported in exports if exported), default=1)
    return {
        **({_SHARDS: shards} if shards > 1 else {}),
        **{name: _version(name) for name in ("lal_jax", "jax", "flax", "optax")},
        "platform": jax.default_backend(),
        "kernels": native.has_kernels(),
        "meshes": sorted({str(jax.typeof(array).sharding.mesh) for array in spread}),
    }


def _version(library: str) -> str:
    return getattr(sys.modules.get(library), "__version__", None) or importlib.metadata.version(library)


def parsed(content: bytes | None) -> Manifest | None:
    """A manifest, or None if it is missing or damaged."""
    try:
        found = json.loads(content or b"")
        if found["format"] != FORMAT:
            return found
        is_whole = all(isinstance(found[name], dict) for name in ("inputs", "function", "versions"))
    except (ValueError, KeyError, TypeError):
        return None
    return found if is_whole else None
