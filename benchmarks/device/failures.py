"""A row that fails gets a line in its table, and the other rows go on."""

import sys
import traceback

LONGEST = 200


def describe(name, error):
    """A table's cell. The whole traceback goes to stderr, so that stdout stays Markdown."""
    print(f"{name} failed:", file=sys.stderr)
    traceback.print_exception(error)
    text = " ".join(str(error).split()).replace("|", "\\|")
    return f"**failed**: {type(error).__name__}: {text[:LONGEST]}"
