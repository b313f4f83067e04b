"""The three mixtures of Lei, Robins and Wasserman, section 5."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import stats

import lal_jax as lal

ALPHA = 0.1


class Mixture(NamedTuple):
    """Two equal components with independent coordinates, each stretched and shifted along its own axis."""

    number: int
    n: int

    def parts(self):
        axes = jnp.eye(2, 3 if self.number == 3 else 2)
        centre = 2.2 * math.log(self.n) if self.number == 2 else math.sqrt(2 * math.log(self.n)) - 2
        return centre * axes, 0.5 + 1.5 * axes

    def draw(self, key, size, stretch=1):
        (centres, scales), (pick_key, key) = self.parts(), jax.random.split(key)
        pick = jax.random.randint(pick_key, size, 0, 2)
        noise = (jax.random.laplace if self.number == 2 else jax.random.normal)(key, (size, centres.shape[1]))
        return centres[pick] + stretch * scales[pick] * noise

    def pdf(self, y, stretch=1):
        centres, scales = self.parts()
        family = stats.laplace if self.number == 2 else stats.norm
        return family.pdf(y[:, None], centres, stretch * scales).prod(axis=2).mean(axis=1)

    def ideal(self):
        """The density above which the smallest set lies, and that set's volume."""
        density = self.pdf(self.draw(jax.random.key(0), 10**6))
        level = -lal.limit(-density, ALPHA)
        return level, jnp.mean(jnp.where(density >= level, 1 / density, 0))
