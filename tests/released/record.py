"""Record what a release offered and stored. Formats 1, 2 and 3 are commits 3c21af2, 55ef4a6 and e7b1d9c.

mkdir build && git archive e7b1d9c lal_jax | tar -x -C build
python build/lal_jax/_core/native/build.py
PYTHONPATH=build:. python tests/released/record.py 3
"""

import dataclasses
import importlib
import inspect
import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp

import lal_jax as lal


def public_objects():
    for package in (lal, *(getattr(lal, name) for name in lal._SUBPACKAGES)):
        for name in package.__all__:
            yield f"{package.__name__}.{name}", getattr(package, name)


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Each function's, constructor's and method's parameters. Other attributes have none."""
    found = {}
    for path, thing in public_objects():
        if inspect.isclass(thing) and issubclass(thing, Warning):
            continue
        found[path] = parameters(thing)
        if inspect.isclass(thing):
            fields = (
                [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            )
            for name in sorted({*vars(thing), *fields}):
                if not name.startswith("_"):
                    member = None if name in fields else getattr(thing, name)
                    found[f"{path}.{name}"] = parameters(member) if callable(member) else []
    return found


def numbers(tree):
    return {
        jax.tree_util.keystr(path): [float(f"{x:.8g}") for x in np.asarray(leaf, float).ravel()]
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def write_json(path, entries):
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    path.write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    jax.config.update("jax_hlo_source_file_canonicalization_regex", ".*/")  # programs name their files
    program = importlib.import_module(f"tests.released.program_{sys.argv[1]}")
    folder = Path(__file__).resolve().with_name(f"format_{sys.argv[1]}")
    folder.mkdir()
    results = program.results()
    stored = program.checkpointed(results)
    write_json(folder / "signatures.json", signatures())
    write_json(folder / "results.json", numbers(stored))
    write_json(folder / "uses.json", numbers(program.uses(stored)))
    (folder / "results.pickle").write_bytes(pickle.dumps(program.pickled(results)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "checkpoint", stored)
    for marker in folder.glob("checkpoint/commit_success.txt"):
        marker.write_text("")  # it names the folder
    if hasattr(program, "long_runs"):
        write_json(folder / "long_runs.json", numbers(program.long_runs(folder / "long_runs")))
    if sys.argv[1] == "2":
        program.sweep_of_rows(folder / "rows")
    if hasattr(program, "objects"):
        objects = program.objects()
        (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
        write_json(folder / "objects.json", numbers(program.read(objects)))
