"""The options, tables and pictures that the examples share."""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt


def options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a smaller run, where the full one is long")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="the folder for the picture")
    return parser.parse_args()


def panels(count=1, width=5.0):
    """One axes, or a row of them."""
    return plt.subplots(1, count, figsize=(width * count + 0.8, 4.0), layout="constrained")[1]


def table(header, *rows):
    widths = [max(len(str(cell)) for cell in column) for column in zip(header, *rows, strict=True)]
    for first, *rest in (header, *rows):
        cells = [f"{cell!s:>{width}}" for cell, width in zip(rest, widths[1:], strict=True)]
        print(f"{first!s:<{widths[0]}}", *cells, sep="   ")
    print()


def save(arguments):
    """Save the current figure under the running example's name."""
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / f"{Path(sys.argv[0]).stem}.png"
    plt.savefig(path, dpi=100)
    plt.close()
    print(f"Saved {path}")
