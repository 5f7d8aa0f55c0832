"""Merge: the summary of two sets of values, from the summary of each. It drops nothing, and gaps add."""

from collections.abc import Sequence

import numpy as np

from dask_coarsen.kernels.compiler import kernel
from dask_coarsen.kernels.tile import Entries, Tile, rank_dtype


def merge(tiles: Sequence[Tile]) -> Tile:
    """Merge tiles of the same rows, row by row."""
    if len(tiles) == 1:
        return tiles[0]
    a, b = merge(tiles[: len(tiles) // 2]), merge(tiles[len(tiles) // 2 :])
    count = a.count + b.count
    ranks = rank_dtype(count, a.weighted)
    new = Entries.allocate(len(count), len(a.entries.keys) + len(b.entries.keys), a.entries.keys.dtype, ranks)
    _merge(a.entries.with_ranks(ranks), a.total, b.entries.with_ranks(ranks), b.total, new)
    return Tile(a.shape, a.weighted, count, a.missing + b.missing, a.total + b.total, new.used())


@kernel
def _merge(a: Entries, a_total: np.ndarray, b: Entries, b_total: np.ndarray, new: Entries) -> None:
    """For each key, either side gives `le` at its last key up to there, and `lt` at its first from there on."""
    k = 0
    for row in range(len(a_total)):
        i, a_stop = a.offsets[row], a.offsets[row + 1]
        j, b_stop = b.offsets[row], b.offsets[row + 1]
        a_le = b_le = 0.0
        while i < a_stop or j < b_stop:
            from_a = j == b_stop or (i < a_stop and a.keys[i] <= b.keys[j])
            from_b = i == a_stop or (j < b_stop and b.keys[j] <= a.keys[i])
            a_lt = a.lt[i] if i < a_stop else a_total[row]
            b_lt = b.lt[j] if j < b_stop else b_total[row]
            if from_a:
                new.keys[k], a_le = a.keys[i], a.le[i]
                i += 1
            if from_b:
                new.keys[k], b_le = b.keys[j], b.le[j]
                j += 1
            new.le[k], new.lt[k] = a_le + b_le, a_lt + b_lt
            k += 1
        new.offsets[row + 1] = k
