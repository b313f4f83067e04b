"""Compile the kernels. The package's build does so, as does running this file."""

from __future__ import annotations

import contextlib
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).parent
_FLAGS = [
    "-std=c++17",
    "-O3",
    "-g0",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-shared",
    "-fPIC",
    "-fvisibility=hidden",
    "-pthread",
]
_PROBE = b"""#include <variant>
typedef int V __attribute__((vector_size(16)));
V probe(V a, V b) { return __builtin_convertvector(a < b ? a : b, V); }"""
INSTRUCTION_SETS: dict[str, list[str]] = {"baseline": []} | (
    {"avx2": ["-mavx2", "-mfma", "-mpopcnt"]} if platform.machine() == "x86_64" else {}
)


def is_supported() -> bool:
    return (sys.platform, platform.machine()) in {
        ("linux", "x86_64"),
        ("linux", "aarch64"),
        ("darwin", "arm64"),
    }


def system_compiler() -> list[str] | None:
    """The first that takes the kernels' C++. GCC 8 does not, nor the `c++` of a Mac without Xcode."""
    for name in filter(None, (os.environ.get("CXX"), "c++", "g++", "clang++")):
        command = shlex.split(name)
        if shutil.which(command[0]):
            check = [*command, "-std=c++17", "-fsyntax-only", "-x", "c++", "-"]
            if subprocess.run(check, input=_PROBE, capture_output=True).returncode == 0:
                return command
    return None


def compile_library(target: Path, flags: Sequence[str], compiler: Sequence[str] | None = None) -> Path:
    """The headers are those of the installed jaxlib. A library runs on that version and on later ones."""
    command = compiler or system_compiler() or [sys.executable, "-m", "ziglang", "c++", "-mcpu=baseline"]
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise RuntimeError("jaxlib, whose headers the kernels need, is not installed.")
    with tempfile.TemporaryDirectory(
        dir=target.parent
    ) as folder:  # a running program may have the old one open
        built, headers = Path(folder, target.name), Path(jaxlib.origin).with_name("include")
        arguments = [
            *_FLAGS,
            *flags,
            "-isystem",
            str(headers),
            str(HERE / "src/handlers.cc"),
            "-o",
            str(built),
        ]
        done = subprocess.run([*command, *arguments], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{shlex.join(command)} failed:\n{done.stderr[-3000:]}")
        return built.replace(target)


def _compile_portably(target: Path, flags: Sequence[str]) -> Path:
    """Python may have loaded an older libstdc++ than the compiler's, as conda's does, so it is linked in."""
    with contextlib.suppress(RuntimeError):  # not on macOS, nor without the static library
        return compile_library(target, [*flags, "-static-libstdc++", "-Wl,--exclude-libs,ALL"])
    return compile_library(target, flags)


def library_path(instruction_set: str, folder: Path = HERE) -> Path:
    """The name holds a digest of the sources, so that a checkout never loads a library built from others."""
    sources = b"".join(
        path.read_bytes() for path in sorted(HERE.glob("src/*")) if path.suffix in (".h", ".cc")
    )
    return folder / f"kernels-{instruction_set}-{hashlib.sha256(sources).hexdigest()[:8]}.so"


def build(folder: Path = HERE) -> list[Path]:
    """A library for each instruction set. Those that are there already are kept."""
    wanted = {library_path(name, folder): flags for name, flags in INSTRUCTION_SETS.items()}
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda path: path.exists() or _compile_portably(path, wanted[path]), wanted))
    for stale in set(folder.glob("kernels-*.so")) - set(wanted):
        stale.unlink(missing_ok=True)
    return list(wanted)


if __name__ == "__main__":
    print(*build(), sep="\n")
