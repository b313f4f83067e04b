"""Time and memory at two sizes, each in a process of its own, with the first call's compilation.

python -m benchmarks.scale
"""

import resource
import subprocess
import sys
import time

import jax
import numpy as np

import lal_jax as lal

WORK = {
    "Gaussian p-values, d = 2": (2, lambda x, q: lal.density.fit(x, 0.03).p_value(q)),
    "Neighbour p-values, d = 2": (2, lambda x, q: lal.density.fit_neighbors(x, 10).p_value(q)),
    "Least squares, d = 20": (20, lambda x, y: lal.least_squares.fit(x, y).limit(0.1)),
}


def measure(name, n):
    (d, work), rng = WORK[name], np.random.default_rng(0)
    data = rng.standard_normal((n, d), np.float32), rng.standard_normal((n, d) if d == 2 else n, np.float32)
    start = time.perf_counter()
    jax.block_until_ready(work(*data))
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"| {name} | {n:,} | {seconds:.1f} | {peak / 1000:,.0f} |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        print("| Work | Rows, and queries | Seconds | The process's peak, MB |")
        print("| --- | ---: | ---: | ---: |", flush=True)
        for name in WORK:
            for n in (10**6, 10**7):
                subprocess.run([sys.executable, "-m", "benchmarks.scale", name, str(n)], check=True)
