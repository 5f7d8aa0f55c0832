"""Fold: merge sorted rows into their summaries and coarsen, in one step.

The cost follows the number of entries and not of values. Most new values only raise the ranks of the entries
above them, and one becomes an entry only where a gap would otherwise grow too wide.
"""

import numpy as np

from dask_coarsen.kernels.compiler import helper, kernel
from dask_coarsen.kernels.rows import Rows
from dask_coarsen.kernels.tile import Entries, Tile, rank_dtype
from dask_coarsen.kernels.tolerance import reach
from dask_coarsen.kernels.vectors import WIDTH, leading_below, leading_up_to


def fold(tile: Tile, rows: Rows, epsilon: float) -> Tile:
    """The summaries of all that an unweighted `tile` and the sorted `rows` hold."""
    count = tile.count + rows.count
    old = tile.entries.with_ranks(rank_dtype(count, weighted=False))
    new = Entries.allocate(len(count), len(old.keys) + rows.count.sum() + 1, old.keys.dtype, old.le.dtype)
    _fold(old, tile.count, rows.keys, rows.starts, rows.count, float(epsilon), new)
    return Tile(tile.shape, False, count, tile.missing + rows.missing, count.astype(float), new.trimmed())


@kernel
def _fold(
    old: Entries,
    held: np.ndarray,
    run: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    epsilon: float,
    new: Entries,
) -> None:
    k = 0
    for row in range(len(held)):
        start, stop, total = starts[row], starts[row] + sizes[row], float(held[row] + sizes[row])
        window = passed = start  # The run before `passed` is at or below the previous old entry.
        old_le, limit = np.int64(0), 0.0
        waiting, its_limit = False, 0.0  # The previous old entry waits at `k` to be kept or overwritten.
        end = old.offsets[row + 1]
        for i in range(old.offsets[row], end + 1):  # The last round stands for an entry above all keys.
            below = up_to = stop
            old_lt = held[row]
            if i < end:
                window, below, up_to = _place(run, window, stop, old.keys[np.uintp(i)])
                old_lt = np.int64(old.lt[np.uintp(i)])
            lt = old_lt + below - start
            keep = lt > limit
            k += keep & waiting
            limit = its_limit if keep else limit
            while lt > limit and passed < below:  # Still too wide: take the furthest key of the run in reach.
                first = last = min(max(start + int(limit) - old_lt, passed), below - 1)
                while first > passed and run[np.uintp(first - 1)] == run[np.uintp(last)]:
                    first -= 1
                while last + 1 < below and run[np.uintp(last + 1)] == run[np.uintp(first)]:
                    last += 1
                passed = last + 1
                le = old_le + passed - start
                _write(new, k, run[np.uintp(first)], le, old_lt + first - start)
                limit = reach(float(le), total, epsilon, 1.0)
                k += 1
            if i < end:
                old_le, passed = np.int64(old.le[np.uintp(i)]), up_to
                le = old_le + up_to - start
                _write(new, k, old.keys[np.uintp(i)], le, lt)
                waiting, its_limit = True, reach(float(le), total, epsilon, 1.0)
        new.offsets[row + 1] = k


@helper
def _place(run: np.ndarray, window: int, stop: int, key: int) -> tuple[int, int, int]:
    """Slide `window` up to `key`, and find where the run stops being below it, and where at or below it."""
    while window + WIDTH <= stop and run[np.uintp(window + WIDTH - 1)] < key:
        window += WIDTH
    below = window + leading_below(run, window, key)
    ties = window
    while ties + WIDTH <= stop and run[np.uintp(ties + WIDTH - 1)] <= key:
        ties += WIDTH
    return window, min(below, stop), min(ties + leading_up_to(run, ties, key), stop)


@helper
def _write(new: Entries, k: int, key: int, le: int, lt: int) -> None:
    new.keys[np.uintp(k)], new.le[np.uintp(k)], new.lt[np.uintp(k)] = key, le, lt
