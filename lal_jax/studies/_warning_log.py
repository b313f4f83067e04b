"""The warnings of a plain trial's runs, caught alike in this process, on threads and in other processes."""

from __future__ import annotations

import contextlib
import pickle
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

Filter = tuple[str, Any, type[Warning], Any, int]


class Filters:
    """The caller's filters and NumPy's, so that a worker ignores and raises what the caller would."""

    def __init__(self, rules: list[Filter], floating_point: dict[str, Any]) -> None:
        self.rules = rules
        self.floating_point = floating_point

    @classmethod
    def current(cls) -> Filters:
        modes = {kind: mode for kind, mode in np.geterr().items() if mode in ("ignore", "warn", "raise")}
        return cls(list(warnings.filters), modes)  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[Any, ...]:
        """A category that a worker cannot import is one that the trial cannot give there."""
        pickled = []
        for rule in self.rules:
            with contextlib.suppress(Exception):
                pickled.append(pickle.dumps(rule))
        return _unpickled, (pickled, self.floating_point)

    def install(self) -> None:
        """Python would show a warning only once, but each run's must be counted."""
        warnings.resetwarnings()
        for action, message, category, module, line in self.rules:
            counted: Any = action if action in ("ignore", "error") else "always"
            warnings.filterwarnings(counted, _pattern(message), category, _pattern(module), line, append=True)
        warnings.simplefilter("always", append=True)


def _unpickled(pickled: list[bytes], floating_point: dict[str, Any]) -> Filters:
    rules = []
    for rule in pickled:
        with contextlib.suppress(Exception):
            rules.append(pickle.loads(rule))
    return Filters(rules, floating_point)


def _pattern(matcher: re.Pattern[str] | str | None) -> str:
    """Python's own default filters hold plain text."""
    if isinstance(matcher, str):
        return re.escape(matcher) + r"\Z"
    return "" if matcher is None else matcher.pattern


class _Hook:
    """Warnings belong to the process. So the first thread in sets them up, and the last restores them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.scope = contextlib.ExitStack()
        self.thread = threading.local()

    def enter(self, filters: Filters) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1:
                self.scope.enter_context(warnings.catch_warnings())
                self.show_as_usual = warnings.showwarning
                warnings.showwarning = self._show
                filters.install()
                self.filters = filters
                self.installed = list(warnings.filters)

    def undo_changes(self) -> None:
        """One run's filters must not reach the next. Other threads' runs may still need theirs."""
        if self.users == 1 and warnings.filters != self.installed:
            with self.lock:
                self.filters.install()

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.scope.close()

    def _show(self, message: Warning | str, category: type[Warning], *place: Any, **named: Any) -> None:
        log = getattr(self.thread, "log", None)
        if log is None:
            self.show_as_usual(message, category, *place, **named)
        else:
            log.texts.append(f"{category.__name__}: {message}")


_hook = _Hook()


class Log:
    def __init__(self) -> None:
        self.texts: list[str] = []

    def take(self) -> list[str]:
        """The distinct texts of the run that has just ended."""
        _hook.undo_changes()
        texts = list(dict.fromkeys(self.texts))
        self.texts.clear()
        return texts


@contextlib.contextmanager
def logged_warnings(filters: Filters) -> Iterator[Log]:
    """This thread's warnings go to the log, and are not shown."""
    outer = getattr(_hook.thread, "log", None)
    _hook.enter(filters)
    _hook.thread.log = Log()
    try:
        with np.errstate(**filters.floating_point):
            yield _hook.thread.log
    finally:
        _hook.thread.log = outer
        _hook.leave()
