"""Where a checkpoint's files lie: in a local folder, or wherever an fsspec URL leads."""

from __future__ import annotations

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol, TypeAlias


class RemotePath(Protocol):
    """A path object that prints as a URL, as those of universal_pathlib and etils do."""

    def joinpath(self, *parts: Any) -> Any: ...


Folder: TypeAlias = str | os.PathLike[str] | RemotePath
_IS_WHOLE = "The finished work in it is whole"


def open_store(folder: Folder) -> Store:
    is_path = isinstance(folder, str | os.PathLike) or hasattr(folder, "joinpath")
    if not is_path or not str(folder):
        raise TypeError(f"checkpoint must be the path or the URL of a folder, got {folder!r}.")
    if "://" in str(folder):
        return Store(_RemoteFiles(folder))
    path = os.fspath(folder) if isinstance(folder, os.PathLike) else str(folder)
    if re.match(r"[A-Za-z][\w+.-]+:[/\\]", path):
        raise ValueError(
            f"checkpoint is {path}, which looks like a URL that has lost a slash, as pathlib.Path drops it. "
            "Pass the URL as text, or as a upath.UPath."
        )
    return Store(_LocalFiles(Path(path).expanduser()))


class Store:
    """A folder's files. Whatever goes wrong with them, the error says that nothing is lost."""

    def __init__(self, files: _LocalFiles | _RemoteFiles) -> None:
        self.files = files
        self.folder = str(files.folder)

    def names(self) -> list[str]:
        with _reassuring(self.folder):
            return self.files.names()

    def read(self, name: str) -> bytes | None:
        """None if there is no such file."""
        with _reassuring(self.folder):
            return self.files.read(name)

    def remove(self, name: str) -> None:
        with _reassuring(self.folder):
            self.files.remove(name)

    def write(self, name: str, content: bytes, *, replace: bool = True) -> None:
        try:
            self.files.write(name, content, replace=replace)
        except OSError as error:
            message = (
                f"The checkpoint could not be written ({error.strerror or error}). {_IS_WHOLE}: "
                "put that right, and run again"
            )
            raise OSError(error.errno, message, self.folder) from error
        except Exception:
            with _reassuring(self.folder):
                raise

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self.folder} cannot be used: {reason}. It is left as it is; "
            "use another folder."
        )


@contextlib.contextmanager
def _reassuring(folder: str) -> Iterator[None]:
    """A store's client raises errors of its own, which callers may catch, so they keep their type."""
    try:
        yield
    except Exception as error:
        error.add_note(
            f"The checkpoint in {folder} could not be reached. {_IS_WHOLE}: run again once it can be."
        )
        raise


class _LocalFiles:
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
        path = self.folder / name
        temporary = self.folder / f"{name}.{uuid.uuid4().hex}.partial"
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


class _RemoteFiles:
    """There is no atomic rename here, so a file may be torn. Its checksums show that."""

    def __init__(self, folder: Folder) -> None:
        try:
            import fsspec
        except ImportError as error:
            message = "A checkpoint at a URL needs fsspec. Install it, or the `remote` extra."
            raise ImportError(message) from error
        self.folder = str(folder)
        self.system, self.path = fsspec.url_to_fs(self.folder, **getattr(folder, "storage_options", {}))
        self.system.invalidate_cache()  # another host may have written since this process last looked
        with _reassuring(self.folder):
            is_file = self.system.isfile(self.path)
        if is_file:
            raise NotADirectoryError(f"checkpoint must be a folder, but {folder} is a file.")

    def names(self) -> list[str]:
        self.system.invalidate_cache()
        try:
            paths = self.system.ls(self.path, detail=False)
        except FileNotFoundError:  # a store has no empty folders
            return []
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    def read(self, name: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return self.system.cat_file(self._path_of(name))
        return None

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.system.rm_file(self._path_of(name))

    def write(self, name: str, content: bytes, *, replace: bool = True) -> None:
        path = self._path_of(name)
        if not replace and self.system.exists(path):
            return
        try:
            self.system.pipe_file(path, content)
        except FileNotFoundError:  # file systems need their folders. Making them first could make a bucket
            if self._lacks_its_bucket():
                raise
            self.system.makedirs(self.path, exist_ok=True)
            self.system.pipe_file(path, content)

    def _path_of(self, name: str) -> str:
        return f"{self.path.rstrip('/')}/{name}"

    def _lacks_its_bucket(self) -> bool:
        bucket = self.path.partition("/")[0]
        return bool(bucket) and not self.system.exists(bucket)
