"""Files of arrays in a folder, tied by a manifest to the run that made them."""

from __future__ import annotations

import contextlib
import hashlib
import json
import re
from typing import Any

import jax
import numpy as np

from lal_jax._core import inputs
from lal_jax.parallel import _files
from lal_jax.parallel._identity import ARRAYS, FORMAT, FUNCTION, RESULT, TYPES, UNKNOWN, Identity, digest
from lal_jax.parallel._stores import Store

MANIFEST = "lal_jax.json"
Place = tuple[int, ...]


class Archive:
    """Opening it refuses another run's folder. Its files' names begin with `prefix`.

    Attributes:
        shared: Whether several processes use it together. The first then does the writing.
        doubt: Why digests cannot show that the function is the same, if they cannot.
    """

    def __init__(self, store: Store, identity: Identity, *, prefix: str = "", shared: bool = False) -> None:
        self.store, self.prefix, self.shared = store, prefix, shared
        self.agree("start")  # an earlier call's last piece must be there before anyone looks
        self.ours = identity.manifest()
        self.manifest = self._read_manifest()
        skipped = (*identity.free, *identity.named_inputs().keys() - self.ours["inputs"].keys())
        self._check_same(
            *(
                {k: x for k, x in own["inputs"].items() if not k.startswith(skipped)}
                for own in (self.manifest, self.ours)
            )
        )
        self.doubt = self._check_function(traced=identity.functions is not None)
        self.agree(digest(self.ours))

    def places(self) -> list[Place]:
        pattern = re.compile(re.escape(self.prefix) + r"piece-(\d+)-(\d+)-(\d+)\.npz")
        return sorted(tuple(map(int, m.groups())) for m in map(pattern.fullmatch, self.store.names()) if m)

    def read(self, place: Place) -> list[np.ndarray] | None:
        """None if the file is missing, torn, or another run's."""
        found = _files.unpack(self.store.read(self.name(place)))
        return found[1] if found and found[0] == _label(self.manifest, place) else None

    def write(self, place: Place, arrays: list[np.ndarray]) -> None:
        if not self.shared or jax.process_index() == 0:
            self._write(self.name(place), _files.pack(_label(self.manifest, place), arrays))

    def remove(self, place: Place) -> None:
        if not self.shared or jax.process_index() == 0:
            self.store.remove(self.name(place))

    def name(self, place: Place) -> str:
        return f"{self.prefix}piece-{'-'.join(map(str, place))}.npz"

    def list_points(self) -> None:
        """Release 0.2 listed none. Labels leave them out, so they can be added."""
        if "points" in self.ours and "points" not in self.manifest:
            self.manifest["points"] = self.ours["points"]
            with contextlib.suppress(OSError):  # a finished folder may be read-only
                self._write(self.prefix + MANIFEST, json.dumps(self.manifest, indent=1).encode())

    def agree(self, view: str) -> None:
        """Processes that went different ways would wait for each other for ever."""
        if self.shared:
            from jax.experimental import multihost_utils

            views = multihost_utils.process_allgather(np.frombuffer(view.encode(), np.uint8))
            if (views != views[0]).any():
                raise self.refusal("the processes see different pieces in it, or run different work")

    def warn_of_doubt(self, checked: str) -> None:
        inputs.warn(
            f"The checkpoint in {self.store.folder} was checked only by {checked}, which agreed. "
            f"{self.doubt}. If you have edited the function, use a new folder."
        )

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self.store.folder} cannot be used: {reason}. It is left as it is; "
            "use another folder."
        )

    def _write(self, name: str, content: bytes, *, replace: bool = True) -> None:
        try:
            self.store.write(name, content, replace=replace)
        except OSError as error:
            message = (
                f"The checkpoint could not be written ({error.strerror or error}). The finished work in it "
                "is whole: make room or mend that, and run again"
            )
            raise OSError(error.errno, message, str(self.store.folder)) from error

    def _read_manifest(self) -> dict[str, Any]:
        name, own = self.prefix + MANIFEST, json.dumps(self.ours, indent=1).encode()
        content = self.store.read(name)
        if (found := parsed(content)) is None:
            # The pieces' labels can still tell whether they are this run's.
            pieces = ((place, _files.unpack(self.store.read(self.name(place)))) for place in self.places())
            labels = {place: piece[0] for place, piece in pieces if piece}
            is_foreign = not labels and not own.startswith(content or b"")
            if is_foreign or any(label != _label(self.ours, place) for place, label in labels.items()):
                raise self.refusal(
                    f"its {name} is missing or damaged, and it holds no pieces of this run alone"
                )
            self._write(name, own, replace=content is not None)
            found = parsed(self.store.read(name)) or self.ours
        if found["format"] != FORMAT:
            raise self.refusal(f"it has format {found['format']}, and this version of lal_jax reads {FORMAT}")
        return found

    def _check_function(self, *, traced: bool) -> str | None:
        theirs, ours = self.manifest["function"], self.ours["function"]
        if self.manifest["versions"] == self.ours["versions"]:
            self._check_same(theirs, ours)
        comparable = [RESULT, ARRAYS] if theirs[TYPES] == ours[TYPES] else [RESULT]
        self._check_same(*({name: own[name] for name in comparable} for own in (theirs, ours)))
        if not traced:
            return "Plain Python has no program to compare"
        if ours[FUNCTION].startswith(UNKNOWN):
            return "JAX cannot export a function with a callback or a Ref"
        return None if theirs == ours else "Other versions of the libraries, or other devices, wrote it"

    def _check_same(self, theirs: dict[str, str], ours: dict[str, str]) -> None:
        if differing := [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]:
            grows = ". A grid may gain points, but not lose any, or change their values or types" * differing[
                0
            ].startswith("grid")
            raise self.refusal(f"it was written by a run that differs in {', '.join(differing[:8])}{grows}")


def parsed(content: bytes | None) -> dict[str, Any] | None:
    """A manifest, or None if it is damaged."""
    try:
        found = json.loads(content or b"")
        whole = found["format"] != FORMAT or all(
            isinstance(found[part], dict) for part in ("inputs", "function", "versions")
        )
    except (ValueError, KeyError, TypeError):
        return None
    return found if whole else None


def _label(manifest: dict[str, Any], place: Place) -> str:
    labelled = {name: part for name, part in manifest.items() if name != "points"}
    return hashlib.sha256(json.dumps([labelled, place], sort_keys=True).encode()).hexdigest()
