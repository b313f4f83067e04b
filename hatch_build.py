"""Put the CPU kernels into the wheel. If they cannot be built, the package runs on XLA alone."""

import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import sys_tags

PACKAGE = "lal_jax/_core/native"
kernels = runpy.run_path(str(Path(__file__).parent / PACKAGE / "build.py"))


class KernelsHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return ["ziglang>=0.13"] if kernels["is_supported"]() and not kernels["system_compiler"]() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.folder = Path(tempfile.mkdtemp())
        if not kernels["is_supported"]():
            return
        try:
            libraries = kernels["build"](kernels["HERE"] if version == "editable" else self.folder)
        except (RuntimeError, OSError) as error:
            self.app.display_warning(f"The CPU kernels could not be built: {error}")
            return
        if version != "editable":
            build_data["force_include"].update({str(path): f"{PACKAGE}/{path.name}" for path in libraries})
            system = next(
                tag.platform
                for tag in sys_tags()
                if "manylinux" not in tag.platform and "musl" not in tag.platform
            )
            build_data.update(pure_python=False, tag=f"py3-none-{system}")  # they use no Python API

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self.folder)
