"""Arrays as the generated code wants them: in blocks of one vector's lanes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from .ir import LANES


def room_for(count: int, blocks: int = 1) -> Array:
    """Room for vectors, aligned to cache lines."""
    raw = np.empty((blocks * count + 1) * LANES)
    return raw[-raw.ctypes.data % 64 // 8 :][: blocks * count * LANES].reshape(blocks, count, LANES)


def shared_room(name: str, counts: Mapping[str, int]) -> dict[str, Array | int]:
    """Return the addresses of room for so many vectors each, and under `name` the one array that holds them all."""
    whole = room_for(sum(counts.values()))
    arguments: dict[str, Array | int] = {name: whole}
    address = whole.ctypes.data
    for part, count in counts.items():
        arguments[part] = address
        address += count * LANES * whole.itemsize
    return arguments


def by_block(array: Array) -> Array:
    """(lanes, n) as (blocks, n, LANES). The last lane fills up its block."""
    padded = np.concatenate([array, np.repeat(array[-1:], -len(array) % LANES, axis=0)])
    blocks = room_for(array.shape[1], len(padded) // LANES)
    blocks[...] = padded.reshape(len(blocks), LANES, array.shape[1]).transpose(0, 2, 1)
    return blocks


def by_lane(blocks: Array, lanes: int) -> Array:
    return blocks.transpose(0, 2, 1).reshape(len(blocks) * LANES, blocks.shape[1])[:lanes]
