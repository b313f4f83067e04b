import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").rglob("[a-z]*.py"))
ALWAYS = {"quickstart", "certify_threshold", "housing", "predict_label_sets", "stop_with_nnx", "watch_digits"}


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=pytest.mark.slow if path.stem in ALWAYS else pytest.mark.exhaustive)
        for path in EXAMPLES
    ],
    ids=lambda path: path.stem,
)
def test_quick_mode_prints_figures_and_saves_its_picture(path, request, monkeypatch, tmp_path, capsys):
    source = path.read_text()
    if re.search(r"import .*\bload(_mnist|_airfoil)?\b", source):
        request.getfixturevalue("data_folder")
    monkeypatch.setattr(sys, "argv", [str(path), "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert any(character.isdigit() for character in printed) and "nan" not in printed.split()
    if "save(arguments)" in source:
        assert plt.imread(tmp_path / f"{path.stem}.png").std() > 0
