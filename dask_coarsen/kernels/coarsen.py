"""Coarsen: drop every entry whose neighbours stay within reach of each other."""

from dataclasses import replace

import numpy as np

from dask_coarsen.kernels.compiler import kernel
from dask_coarsen.kernels.tile import Entries, Tile
from dask_coarsen.kernels.tolerance import reach


def coarsen(tile: Tile, epsilon: float) -> Tile:
    """The fewest entries of each row that still answer every level within `epsilon`."""
    old = tile.entries
    new = Entries.allocate(len(tile.count), len(old.keys), old.keys.dtype, old.le.dtype)
    _coarsen(old, tile.total, float(epsilon), tile.unit, new)
    return replace(tile, entries=new.trimmed())


@kernel
def _coarsen(old: Entries, total: np.ndarray, epsilon: float, unit: float, new: Entries) -> None:
    k = 0
    for row in range(len(total)):
        first, last = old.offsets[row], old.offsets[row + 1] - 1
        limit = 0.0
        for i in range(first, last + 1):
            if i in (first, last) or old.lt[i + 1] > limit:
                new.keys[k], new.le[k], new.lt[k] = old.keys[i], old.le[i], old.lt[i]
                limit = reach(float(old.le[i]), total[row], epsilon, unit)
                k += 1
        new.offsets[row + 1] = k
