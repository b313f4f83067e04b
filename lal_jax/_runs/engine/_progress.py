"""A progress bar that is there from the start, and says when the wait is for the compiler."""

from __future__ import annotations

import jax


class Progress:
    def __init__(self, total: int, wanted: bool, unit: str, status: str = "compiling") -> None:
        self.bar = None
        self.status = status
        if wanted and jax.process_index() == 0:
            from tqdm.auto import tqdm

            self.bar = tqdm(total=total, unit=unit, desc=status)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def say(self, status: str) -> None:
        if self.bar is not None and status != self.status:
            self.bar.set_description_str(status)
        self.status = status

    def advance(self, count: int, status: str = "") -> None:
        self.say(status)
        if self.bar is not None:
            self.bar.update(count)
