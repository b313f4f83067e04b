"""Compare the default device's answers with the CPU's, and time it. The output is Markdown."""

import argparse
import re
import time

import jax

from benchmarks.device import agreement, cases, libraries, machine, timing, work


def pattern(text):
    try:
        return re.compile(text, re.IGNORECASE)
    except re.error as error:
        raise argparse.ArgumentTypeError(f"{text!r} is no regular expression: {error}") from None


def make_parser():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("part", nargs="?", choices=["compare", "time"], help="both by default")
    parser.add_argument("--only", type=pattern, default="", help="run the rows whose name has this pattern")
    parser.add_argument("--small", action="store_true", help="time at a CPU's sizes, for a small device")
    return parser


def main(argv=None):
    """The exit status: 1 if any row failed."""
    start = time.perf_counter()
    parser = make_parser()
    options = parser.parse_args(argv)
    device = jax.devices()[0]
    sizes = work.SMALL if options.small or device.platform == "cpu" else work.LARGE

    to_compare = [] if options.part == "time" else cases.all_cases()
    to_compare = [case for case in to_compare if options.only.search(case.name)]
    to_time = [] if options.part == "compare" else work.all_work(sizes)
    to_time = [item for item in to_time if options.only.search(item.name)]
    if not to_compare and not to_time:
        parser.error(f"no row's name has the pattern {options.only.pattern!r}")

    lack_of_kernels = machine.provide_kernels()
    machine.print_description(device, lack_of_kernels)
    failed = []
    if to_compare:
        sides = agreement.sides_for(device, has_kernels=lack_of_kernels is None)
        failed += agreement.print_table(to_compare, *sides)
    if to_time:
        failed += timing.print_table(to_time, device, *libraries.find(device))

    outcome = f"**Failed: {'; '.join(failed)}.**" if failed else "Nothing failed."
    print(f"\n{outcome} The command took {time.perf_counter() - start:.0f} s.")
    return 1 if failed else 0
