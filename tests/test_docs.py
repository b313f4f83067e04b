"""The manual's code runs, its links lead somewhere, and it names everything public."""

import re
from pathlib import Path

import pytest

import lal_jax as lal

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=lambda page: page.stem)
def test_code_blocks_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in code_blocks(page):
        exec(block, names)
        printed = capsys.readouterr().out.splitlines()
        for claim in re.findall(r"# prints (.*)", block):
            assert claim in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def test_every_public_name_is_in_the_manual():
    text = "".join(page.read_text() for page in PAGES)
    names = [*lal.__all__, *(name for package in lal._SUBPACKAGES for name in getattr(lal, package).__all__)]
    assert [name for name in names if not re.search(rf"`([\w.]+\.)?{name}\b", text)] == []
