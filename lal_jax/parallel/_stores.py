"""Where a checkpoint's files lie: in a local folder, or wherever an fsspec URL leads."""

from __future__ import annotations

import contextlib
import os
import re
import uuid
from pathlib import Path
from typing import Any, Protocol, TypeAlias


class RemotePath(Protocol):
    """A path object that prints as a URL, as those of universal_pathlib and etils do."""

    def joinpath(self, *parts: Any) -> Any: ...


Folder: TypeAlias = str | os.PathLike[str] | RemotePath


def open_store(folder: Folder) -> Store:
    if not (isinstance(folder, str | os.PathLike) or hasattr(folder, "joinpath")) or not str(folder):
        raise TypeError(f"checkpoint must be the path or the URL of a folder, got {folder!r}.")
    if "://" in str(folder):
        return RemoteStore(folder)
    path = os.fspath(folder) if isinstance(folder, os.PathLike) else str(folder)
    if re.match(r"[A-Za-z][\w+.-]+:[/\\]", path):
        raise ValueError(
            f"checkpoint is {path}, which looks like a URL that has lost a slash, as pathlib.Path drops it. "
            "Pass the URL as text, or as a upath.UPath."
        )
    return LocalStore(Path(path).expanduser())


class LocalStore:
    """A file is written whole or not at all."""

    def __init__(self, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"checkpoint must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder

    def names(self) -> list[str]:
        return [path.name for path in self.folder.iterdir()]

    def read(self, name: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return (self.folder / name).read_bytes()
        return None

    def remove(self, name: str) -> None:
        (self.folder / name).unlink(missing_ok=True)

    def write(self, name: str, content: bytes, *, replace: bool = True) -> None:
        path, temporary = self.folder / name, self.folder / f"{name}.{uuid.uuid4().hex}.partial"
        try:
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if replace or not _linked(temporary, path):
                temporary.replace(path)
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()


def _linked(source: Path, path: Path) -> bool:
    """Create `path` unless another process has. False if this file system has no links."""
    try:
        os.link(source, path)
    except OSError as error:
        return isinstance(error, FileExistsError)
    return True


class RemoteStore:
    """There is no atomic rename here, so a file may be torn. Its checksums show that."""

    def __init__(self, folder: Folder) -> None:
        try:
            import fsspec
        except ImportError as error:
            raise ImportError(
                "A checkpoint at a URL needs fsspec. Install it, or the `remote` extra."
            ) from error
        self.files, self.path = fsspec.url_to_fs(str(folder), **getattr(folder, "storage_options", {}))
        self.folder = str(folder)
        self.files.invalidate_cache()  # another host may have written since this process last looked
        if self.files.isfile(self.path):
            raise NotADirectoryError(f"checkpoint must be a folder, but {folder} is a file.")

    def names(self) -> list[str]:
        self.files.invalidate_cache()
        with contextlib.suppress(FileNotFoundError):  # a store has no empty folders
            return [path.rstrip("/").rpartition("/")[2] for path in self.files.ls(self.path, detail=False)]
        return []

    def read(self, name: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return self.files.cat_file(f"{self.path.rstrip('/')}/{name}")
        return None

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.files.rm_file(f"{self.path.rstrip('/')}/{name}")

    def write(self, name: str, content: bytes, *, replace: bool = True) -> None:
        path = f"{self.path.rstrip('/')}/{name}"
        if not replace and self.files.exists(path):
            return
        try:
            self.files.pipe_file(path, content)
        except FileNotFoundError:  # file systems need their folders. Making them first could make a bucket
            if not self.files.exists(self.path.lstrip("/").partition("/")[0]) and not self.path.startswith(
                "/"
            ):
                raise
            self.files.makedirs(self.path, exist_ok=True)
            self.files.pipe_file(path, content)


Store: TypeAlias = LocalStore | RemoteStore
