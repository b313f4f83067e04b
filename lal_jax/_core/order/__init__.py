"""Sorting, selection and counting along the last axis, on any device."""

from lal_jax._core.order._prefixes import running_counts, running_order_statistics
from lal_jax._core.order._sorting import argsort, count_at_most, order_statistics, sort
