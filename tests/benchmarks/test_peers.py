"""`python -m benchmarks` runs with the peers that it finds."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks import harness, optional


def test_a_missing_peer_is_named_and_the_others_are_timed(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    monkeypatch.setattr(harness, "medians", lambda calls: [1.0] * len(calls))
    missing = optional.module("not_a_package.models")
    peers = [
        harness.Peer("Missing", lambda: missing.Model().fit()),
        harness.Peer("NumPy", lambda: np.ones(1)),
    ]
    row = harness.Row("Ones", lambda: np.ones(1), (), peers, harness.close(), jit=False)
    assert [cells[4] for cells in harness.measure(row)] == ["NumPy", "Missing: lacks `not_a_package`"]


@pytest.mark.exhaustive
def test_every_group_builds_its_rows_with_no_peer(monkeypatch):
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # the command refuses them
        monkeypatch.delenv(name, raising=False)
    code = """
import runpy, sys
from benchmarks import optional
sys.modules.update(dict.fromkeys(optional.PACKAGES))
sys.argv[1:] = ["--only", "zeros and ones, no jit"]
runpy.run_module("benchmarks", run_name="__main__")
"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2], text=True)
    assert ", ".join(optional.PACKAGES) in printed
    assert "SciPy's binomial tail" in printed
