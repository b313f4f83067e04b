"""The classes of results: pytrees that print readably."""

from lal_jax._core.results._printing import is_readable, printable
from lal_jax._core.results._pytree import pytree, static_field
