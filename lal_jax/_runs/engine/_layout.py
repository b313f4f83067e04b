"""How a job's items are divided into pieces, and a piece among devices and blocks."""

from __future__ import annotations

from typing import NamedTuple

from lal_jax._core import programs

_MOST_PIECES = 128
_PIECE_WORK = 1 << 23  # elements: a few milliseconds on a core
_VECTOR_ELEMENTS = 1 << 12  # smaller arrays spend their time on overhead
_VECTOR_ITEMS = 64


class Layout(NamedTuple):
    """In one piece of the work, each of the devices takes `steps` blocks of `block` items."""

    devices: int
    steps: int
    block: int

    @property
    def per_device(self) -> int:
        return self.steps * self.block

    @property
    def per_piece(self) -> int:
        return self.devices * self.per_device


def largest_block(needs: programs.Needs, batch_size: int | None) -> programs.BlockSize:
    if batch_size is None or not needs.vectorises:
        return programs.block_size_for(needs)
    return programs.BlockSize(batch_size, batch_size)


def layout_for(
    needs: programs.Needs,
    length: int,
    n_devices: int,
    batch_size: int | None,
    *,
    on_cpu: bool,
    fitting: int | None = None,
) -> Layout:
    """The layout of `length` items. `fitting` is the largest block that memory allows, if that is known.

    A block's size changes rounding. So it depends on no earlier call, nor on the cores or a checkpoint.
    """
    per_device = programs.divide_up(length, n_devices)
    block = largest_block(needs, batch_size).on(on_cpu)
    if fitting is not None:
        block = min(block, fitting)
    if on_cpu and batch_size is None:
        block = min(block, programs.divide_up(per_device, _pieces_for_cores(needs, per_device)))
    blocks, block = programs.even_blocks(per_device, block)
    return Layout(n_devices, programs.divide_up(blocks, _MOST_PIECES), block)


def _pieces_for_cores(needs: programs.Needs, length: int) -> int:
    """Into how many pieces the work is worth cutting, so that a CPU's cores can share it."""
    shortest_block = min(max(_VECTOR_ELEMENTS // needs.largest_array, 1), _VECTOR_ITEMS)
    worthwhile = needs.work * length // _PIECE_WORK
    count = max(min(worthwhile, length // shortest_block, _MOST_PIECES), 1)
    power_of_two = 1 << (count.bit_length() - 1)  # which the usual numbers of cores divide
    return power_of_two
