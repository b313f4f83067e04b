"""What a plain study's own runs do to its objects, such as filling a cache or a log, is no edit of them."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable

from lal_jax._runs.storage._stores import Store

_FILE = "aliases.json"


class Aliases:
    """A folder's record, from an object's digest after some runs to its digest before them."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.earlier: dict[str, str] = {}
        self.watched: list[tuple[Callable[[], str], str]] = []
        with contextlib.suppress(ValueError, TypeError):  # a torn file only costs a refusal or a check
            self.earlier = dict(json.loads(store.read(_FILE) or b"{}"))

    def known_as(self, take_digest: Callable[[], str]) -> str:
        """The digest that the folder knows an object by. `save` takes it again."""
        now = take_digest()
        self.watched.append((take_digest, now))
        return self.earlier.get(now, now)

    def save(self) -> None:
        known = {self.earlier.get(before, before) for _, before in self.watched}
        added = {}
        for take_digest, before in self.watched:
            after = take_digest()
            if after != before and after not in known:
                added[after] = self.earlier.get(before, before)
        if added:
            with contextlib.suppress(Exception):  # it must not hide the study's own result or error
                self.store.write(_FILE, json.dumps(self.earlier | added).encode())
