"""Fold: merge sorted rows into their summaries and coarsen, in one step.

The cost follows the number of entries and not of values. Most new values only raise the ranks of the entries
above them, and one becomes an entry only where a gap would otherwise grow too wide.
"""

from typing import Any

import numpy as np

from dask_coarsen.kernels.compiler import helper, kernel
from dask_coarsen.kernels.rows import Rows
from dask_coarsen.kernels.scratch import Scratch
from dask_coarsen.kernels.tile import Entries, Tile, rank_dtype
from dask_coarsen.kernels.tolerance import reach
from dask_coarsen.kernels.vectors import WINDOW, count_below, count_up_to


def fold(tile: Tile, rows: Rows, epsilon: float, scratch: Scratch | None = None) -> Tile:
    """The summaries of all that an unweighted `tile` and the sorted `rows` hold."""
    count = tile.count + rows.count
    old = tile.entries.with_ranks(rank_dtype(count, weighted=False))
    most = len(old.keys) + rows.count.sum() + 1
    new = Entries.allocate(len(count), most, old.keys.dtype, old.le.dtype, scratch)
    run = np.empty(rows.count.max(initial=0) + 2 * WINDOW, rows.keys.dtype)
    ranks = np.empty(
        (5, np.diff(old.offsets).max(initial=0) + 2), np.int32 if old.le.itemsize == 2 else np.int64
    )
    _fold(old, tile.count, rows.keys, rows.starts, rows.count, float(epsilon), run, ranks, new)
    return Tile(tile.shape, False, count, tile.missing + rows.missing, count.astype(float), new.trimmed())


@kernel
def _fold(
    old: Entries,
    held: np.ndarray,
    keys: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    epsilon: float,
    run: np.ndarray,
    ranks: np.ndarray,
    new: Entries,
) -> None:
    """`ranks` numbers a row's old entries from 1, between one below all keys and one above all.

    Indices are unsigned where speed matters, because Numba tests each signed one for being negative.
    """
    below, up_to, le, lt, limits = ranks[0], ranks[1], ranks[2], ranks[3], ranks[4]
    k, largest = np.uintp(0), np.iinfo(run.dtype).max
    up_to[0] = le[0] = limits[0] = 0
    for row in range(len(held)):
        start, size, total = starts[row], sizes[row], float(held[row] + sizes[row])
        for j in range(size):
            run[j] = keys[np.uintp(start + j)]
        for j in range(2 * WINDOW):
            run[np.uintp(size + j)] = largest
        first, n = old.offsets[row], old.offsets[row + 1] - old.offsets[row]
        window = 0
        for j in range(n):
            i = np.uintp(j + 1)
            window, below[i], up_to[i] = _place(run, window, size, old.keys[np.uintp(first + j)])
        for j in range(n):
            i = np.uintp(j + 1)
            le[i] = old.le[np.uintp(first + j)] + up_to[i]
            lt[i] = old.lt[np.uintp(first + j)] + below[i]
            limits[i] = reach(float(le[i]), total, epsilon, 1.0)
        below[n + 1], lt[n + 1] = size, total

        limit = np.int64(0)
        for j in range(n + 1):  # Entry `j` waits at `k`, to be overwritten if the next one is within reach.
            last, i = np.uintp(j), np.uintp(j + 1)
            keep = (lt[i] > limit) & (j > 0)
            k += np.uintp(keep)
            limit = np.int64(limits[last]) if keep else limit
            if lt[i] > limit:
                old_le, old_lt = le[last] - up_to[last], lt[i] - below[i]
                k, limit = _fill(new, k, run, up_to[last], below[i], old_le, old_lt, limit, total, epsilon)
            if j < n:
                new.keys[k], new.le[k], new.lt[k] = old.keys[np.uintp(first + j)], le[i], lt[i]
        new.offsets[row + 1] = k


@helper
def _place(run: np.ndarray, window: int, size: int, key: int) -> tuple[int, int, int]:
    """Slide `window` up to `key`, and count the keys of the run below it, and those at or below it."""
    window += WINDOW * (run[np.uintp(window + WINDOW - 1)] < key)  # A branch would often be mispredicted.
    ties = window
    while ties < size and run[np.uintp(ties + WINDOW - 1)] <= key:
        window += WINDOW * (run[np.uintp(window + WINDOW - 1)] < key)
        ties += WINDOW
    return window, window + count_below(run, window, key), min(ties + count_up_to(run, ties, key), size)


@helper
def _fill(
    new: Entries,
    k: np.uintp,
    run: np.ndarray,
    start: int,
    stop: int,
    old_le: int,
    old_lt: int,
    limit: Any,
    total: float,
    epsilon: float,
) -> tuple[np.uintp, Any]:
    """Narrow a gap that holds `run[start:stop]`: take the furthest key in reach, until the far side is in reach."""
    while old_lt + stop > limit and start < stop:
        first = last = min(max(limit - old_lt, start), stop - 1)
        key = run[np.uintp(first)]
        while first > start and run[np.uintp(first - 1)] == key:
            first -= 1
        while last + 1 < stop and run[np.uintp(last + 1)] == key:
            last += 1
        start = last + 1
        new.keys[k], new.le[k], new.lt[k] = key, old_le + start, old_lt + first
        limit = np.int64(reach(float(old_le + start), total, epsilon, 1.0))
        k += np.uintp(1)
    return k, limit
