"""What a Python function or class consists of, and what it reads, without its file or line numbers."""

from __future__ import annotations

import contextlib
import dis
import functools
import importlib.util
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_INSTALLED = {"site-packages", "dist-packages"}
_DEFINED_IN_PYTHON = 1 << 9  # a class's flag
_OWN_PACKAGE = Path(__file__).parents[2]


@functools.cache
def _is_library_file(file: str) -> bool:
    path = Path(file)
    if _INSTALLED & set(path.parts) or file.startswith("<frozen"):
        return True
    return path.is_relative_to(sysconfig.get_path("stdlib")) or path.is_relative_to(_OWN_PACKAGE)


def is_library(module: str | None) -> bool:
    """Whether a module is installed, or Python's own. Others are the user's, who may edit them."""
    package = (module or "__main__").partition(".")[0]
    if package in sys.builtin_module_names:
        return True
    if package == "__main__":
        return False
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    file = file or getattr(sys.modules.get(package), "__file__", None)
    return isinstance(file, str) and _is_library_file(file)


def version_of(module: str) -> object:
    package = sys.modules.get(module.partition(".")[0])
    return None if package is None else str(vars(package).get("__version__"))


def is_library_export(thing: Any) -> bool:
    """Whether a library offers this very object under its name, which then says all about it."""
    module = getattr(thing, "__module__", None)
    name = getattr(thing, "__qualname__", None)
    if not isinstance(module, str) or not isinstance(name, str) or not is_library(module):
        return False
    if isinstance(thing, type):  # one that `exec` made may name the module "builtins"
        return module != "builtins" or not thing.__flags__ & _DEFINED_IN_PYTHON
    return getattr(sys.modules.get(module), "__dict__", {}).get(name) is thing


def instructions_of(code: CodeType) -> list[object]:
    return [code.co_code, code.co_consts, code.co_names, code.co_varnames, code.co_exceptiontable]


def bound_values(function: FunctionType) -> list[object]:
    """Its defaults, and what it closes over."""
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not assigned yet
            cells.append(cell.cell_contents)
    return [function.__defaults__, function.__kwdefaults__, *cells]


def values_read_by(function: FunctionType) -> list[object]:
    """The globals that a user's function names, and what it takes from the user's other modules."""
    if _is_library_file(function.__code__.co_filename):
        return []
    steps = [step for code in _nested(function.__code__) for step in dis.get_instructions(code)]
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}

    read = {name: function.__globals__[name] for name in sorted(names) if name in function.__globals__}
    picks_by_name = bool(names & {"getattr", "vars"})
    modules = [*read.values(), *bound_values(function)]
    in_modules = _attributes_of_modules(modules, None if picks_by_name else attributes)
    return [read, in_modules, [_source_of(name) for name in _imports(steps)]]


def _imports(steps: list[dis.Instruction]) -> Iterator[str]:
    """The modules that the code may import. What it takes from a package may be one too."""
    module = ""
    for step in steps:
        if step.opname == "IMPORT_NAME":
            module = step.argval
            yield module
        elif step.opname == "IMPORT_FROM":
            yield f"{module}.{step.argval}"


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _attributes_of_modules(values: list[object], names: set[str] | None) -> dict[tuple[str, str], object]:
    """Those with these names, or all, of the user's modules among the values."""
    found: dict[tuple[str, str], object] = {}
    waiting = list(values)
    while waiting:
        module = waiting.pop()
        if not isinstance(module, ModuleType) or is_library(module.__name__):
            continue
        own = [name for name in vars(module) if not name.startswith("__")]
        for name in own if names is None else sorted(names.intersection(own)):
            if (module.__name__, name) not in found:
                found[module.__name__, name] = vars(module)[name]
                waiting.append(vars(module)[name])
    return found


def _source_of(module: str) -> bytes | None:
    """A module that a function imports itself may not be loaded yet, so its file stands for it."""
    with contextlib.suppress(Exception):
        package: Any = importlib.util.find_spec(module.partition(".")[0])
        if package.origin is None or not _is_library_file(package.origin):
            spec: Any = importlib.util.find_spec(module)
            return Path(spec.origin).read_bytes()
    return None


def members_of(cls: type) -> dict[str, object]:
    """A class's methods and constants, without what Python itself notes there."""
    members = {}
    for name, member in vars(cls).items():
        if isinstance(member, property):
            member = member.fget
        elif isinstance(member, functools.cached_property):
            member = member.func
        elif isinstance(member, staticmethod | classmethod):
            member = member.__func__
        is_pythons = name.startswith(("__", "_abc_")) or inspect.isdatadescriptor(member)
        if inspect.isfunction(member) or not is_pythons:
            members[name] = member
    return members
