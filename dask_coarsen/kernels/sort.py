"""Sort: many short rows at once, one cell to each slot of a vector."""

import numpy as np

from dask_coarsen.kernels.compiler import helper, kernel
from dask_coarsen.kernels.partition import Batch
from dask_coarsen.kernels.rows import Rows, allocate_rows, group_steps
from dask_coarsen.kernels.vectors import WIDTH, exchange

_CACHE_LINE = 64


def sort(batch: Batch, groups: int) -> Rows:
    """The rows of an unweighted `batch`, each sorted. A vector may be read from any key on.

    >>> keys = np.array([[3, 9], [1, 7], [2, 99]], np.int32)
    >>> rows = sort(Batch(keys, top=98, weights=None, codes=None), groups=1)
    >>> [rows.keys[start : start + count].tolist() for start, count in zip(rows.starts, rows.count)]
    [[1, 2, 3], [7, 9]]
    """
    return sort_steps(batch, *group_steps(batch, groups))


def sort_steps(batch: Batch, order: np.ndarray, edges: np.ndarray) -> Rows:
    """As `sort`, where group `g` is the steps `order[edges[g] : edges[g + 1]]`. Groups may share steps."""
    rows = allocate_rows(batch, edges, spare=WIDTH)
    room = np.zeros((np.diff(edges).max() + 2) * WIDTH, batch.keys.dtype)
    work = room[-room.ctypes.data % _CACHE_LINE // room.itemsize :]
    keys = np.ascontiguousarray(batch.keys)
    _sort(keys, batch.top, order, edges, work, rows.keys, rows.starts, rows.count, rows.missing)
    return rows


@kernel
def _sort(
    source: np.ndarray,
    top: int,
    order: np.ndarray,
    edges: np.ndarray,
    work: np.ndarray,
    keys: np.ndarray,
    starts: np.ndarray,
    count: np.ndarray,
    missing: np.ndarray,
) -> None:
    cells, groups = source.shape[1], len(edges) - 1
    for first in range(0, cells, WIDTH):
        width = min(WIDTH, cells - first)
        for group in range(groups):
            size = edges[group + 1] - edges[group]
            for i in range(size):
                step = np.uintp(order[edges[group] + i])
                for slot in range(width):
                    work[np.uintp(i * WIDTH + slot)] = source[step, np.uintp(first + slot)]
            _merge_exchange(work, size)
            for slot in range(width):
                row, valid = (first + slot) * groups + group, size
                while valid and work[(valid - 1) * WIDTH + slot] > top:
                    valid -= 1
                start = starts[row]
                for i in range(valid):
                    keys[np.uintp(start + i)] = work[np.uintp(i * WIDTH + slot)]
                count[row], missing[row] = valid, size - valid


@helper
def _merge_exchange(work: np.ndarray, size: int) -> None:
    """Batcher's sorting network on `size` vectors. It does the same steps on any data, so it has no worst case."""
    half = 1
    while 2 * half < size:
        half *= 2
    bit = half
    while bit:
        span, side, distance = half, 0, bit
        while True:
            i = side  # Runs over the indices whose `bit` equals `side`.
            while i + distance < size:
                exchange(work, i * WIDTH, (i + distance) * WIDTH)
                i = (((i | bit) + 1) & ~bit) | side
            if span == bit:
                break
            span, side, distance = span // 2, bit, span - bit
        bit //= 2
