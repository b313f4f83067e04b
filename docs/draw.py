"""Run the manual's code, and save each picture that follows a block. The examples draw the other two."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

PAGES = sorted(Path(__file__).resolve().parent.rglob("*.md"))


def blocks_of(page):
    """Each block's code, and the path of the picture that follows it, if one does."""
    return re.findall(
        r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([^)]*)\))?", page.read_text("utf-8"), re.S | re.M
    )


if __name__ == "__main__":
    plt.rcParams["figure.figsize"] = 6.4, 3.8
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in PAGES:
            names = {}
            for code, picture in blocks_of(page) if any(picture for _, picture in blocks_of(page)) else []:
                exec(code, names)
                if picture:
                    plt.savefig(page.parent / picture, dpi=100)
                plt.close("all")
