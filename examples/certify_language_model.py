"""Certify the narrowest weights with which DistilGPT2 keeps 75% of its per-token losses under 8 nats.

The documents are the docstrings of Python's own modules. --quick uses tiny random weights, with no download.
"""

import ast
import math
import sysconfig
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import lal_jax as lal
from _gpt2 import GPT2, pretrained
from _report import options, table

arguments = options(__doc__)
ALPHA, BETA, LIMIT, LENGTH = 0.05, 0.75, 8.0, 48
if arguments.quick:
    model = GPT2(vocabulary=256, width=16, layers=1, heads=2)
    params, encode = model.init(jax.random.key(0), jnp.zeros(1, int)), lambda text: list(text.encode())
else:
    model, (params, encode) = GPT2(), pretrained("distilbert/distilgpt2")

sources = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))[: 40 if arguments.quick else None]
texts = filter(None, (ast.get_docstring(ast.parse(path.read_bytes())) for path in sources))
documents = [ids[: LENGTH + 1] for text in texts if len(ids := encode(" ".join(text.split()))) > 8]
tokens = np.array([ids + [0] * (LENGTH + 1 - len(ids)) for ids in documents])
real = np.arange(LENGTH) < np.array([[len(ids) - 1] for ids in documents])


def quantized(path, weights, bits):
    """Each column of a layer's matrix is rounded to its own grid."""
    if path[-1].key != "kernel":
        return weights
    step = jnp.abs(weights).max(axis=0) / (2.0 ** (bits - 1) - 1)
    return jnp.round(weights / step) * step


def token_losses(point, params, tokens):
    narrow = jax.tree.map_with_path(lambda *leaf: quantized(*leaf, point["bits"]), params)

    def of_document(ids):
        return lal.scores.log_categorical(ids[1:], model.apply(narrow, ids[:-1]))

    return jax.lax.map(of_document, tokens, batch_size=4)


grid = lal.grid(bits=[8, 6, 5, 4, 3])  # the safest first
losses = lal.sweep(token_losses, grid, params, tokens)  # (widths, documents, tokens)
by_document = {"beta": BETA, "clusters": "rows", "where": real}
certificate = lal.risk.certify(losses, LIMIT, ALPHA, procedure="fixed_sequence", **by_document)
limits = lal.cluster_limit(losses, ALPHA, m=math.inf, **by_document)

print(f"{len(documents)} documents with {real.sum():,} tokens")
rows = zip(grid["bits"], losses.mean(axis=(1, 2), where=real), limits, *certificate[::-1], strict=True)
table(
    ["bits", "mean loss", f"limit for {BETA:.0%}", "p-value", "certified"],
    *([bits, f"{mean:.2f}", f"{limit:.2f}", f"{p:.2g}", passed] for bits, mean, limit, p, passed in rows),
)
print(f"The narrowest certified weights have {grid['bits'][certificate.certified].min()} bits.")
