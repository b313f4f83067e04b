"""Peers that may not be installed. A row is timed beside those that are."""

import importlib
import importlib.util

PACKAGES = ["arch", "crepes", "faiss", "KDEpy", "mapie", "numba", "scoringrules", "statsmodels"]


class NotInstalledError(Exception):
    pass


class Absent:
    """Stands for a missing module and all that is in it, until something of it is called."""

    def __init__(self, package):
        self._package = package

    def __getattr__(self, name):
        return self

    def __call__(self, *arguments, **options):
        raise NotInstalledError(self._package)


def is_installed(package):
    return importlib.util.find_spec(package) is not None


def require(package):
    if not is_installed(package):
        raise NotInstalledError(package)


def module(name):
    package = name.partition(".")[0]
    return importlib.import_module(name) if is_installed(package) else Absent(package)


def lacking():
    return [package for package in PACKAGES if not is_installed(package)]
