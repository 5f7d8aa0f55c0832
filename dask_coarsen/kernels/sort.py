"""Sort: many short rows at once, one cell to each slot of a vector."""

import numpy as np

from dask_coarsen.kernels.compiler import helper, kernel
from dask_coarsen.kernels.partition import Batch
from dask_coarsen.kernels.rows import NO_WEIGHTS, Rows, group_steps
from dask_coarsen.kernels.scratch import Scratch
from dask_coarsen.kernels.vectors import VECTOR_BYTES, copy, network, transpose

STRIP = 16
"""Cells that fill whole vectors and cache lines. A batch is best a multiple of this wide."""

_sort_eight = network("02 13 46 57  04 15 26 37  01 23 45 67  24 35  14 36  12 34 56")
_mirror_and_halve = network("07 16 25 34  02 13 46 57  01 23 45 67")
_halve_thrice = network("04 15 26 37  02 13 46 57  01 23 45 67")


def sort(batch: Batch, groups: int, scratch: Scratch | None = None) -> Rows:
    """The rows of an unweighted `batch`, each sorted.

    >>> keys = np.array([[3, 9], [1, 7], [2, 99]], np.int32)
    >>> rows = sort(Batch(keys, top=98, weights=None, codes=None), groups=1)
    >>> [rows.keys[start : start + count].tolist() for start, count in zip(rows.starts, rows.count)]
    [[1, 2, 3], [7, 9]]
    """
    return sort_steps(batch, *group_steps(batch, groups), scratch)


def sort_steps(batch: Batch, order: np.ndarray, edges: np.ndarray, scratch: Scratch | None = None) -> Rows:
    """As `sort`, where group `g` is the steps `order[edges[g] : edges[g + 1]]`. Groups may share steps."""
    source, dtype, groups = np.ascontiguousarray(batch.keys), batch.keys.dtype, len(edges) - 1
    slots, rows = VECTOR_BYTES // dtype.itemsize, source.shape[1] * groups
    if source.shape[1] < slots:
        source = np.pad(source, ((0, 0), (0, slots - source.shape[1])))
    cells, stride = source.shape[1], int(edges[-1]) + slots  # The last vector of a cell may overhang.
    scratch = scratch or Scratch()
    room = scratch("network", dtype, (2 * int(np.diff(edges).max()) + 9) * slots)
    work = room[-room.ctypes.data % VECTOR_BYTES // dtype.itemsize :]
    keys, count = scratch("rows", dtype, cells * stride), np.empty((cells, groups), np.int64)
    _sort(source.ravel(), batch.top, order, edges, work, keys, count)
    starts = np.arange(cells)[:, None] * stride + edges[:-1]
    return Rows(keys, NO_WEIGHTS, *(a.ravel()[:rows] for a in (starts, count, np.diff(edges) - count)))


@kernel
def _sort(
    source: np.ndarray,
    top: int,
    order: np.ndarray,
    edges: np.ndarray,
    work: np.ndarray,
    keys: np.ndarray,
    count: np.ndarray,
) -> None:
    cells, groups = count.shape
    slots, stride = VECTOR_BYTES // work.itemsize, len(keys) // cells
    for next_cell in range(0, cells, slots):
        first = min(next_cell, cells - slots)  # The last vector sorts some cells again.
        for group in range(groups):
            size = edges[group + 1] - edges[group]
            for i in range(size):
                copy(source, order[np.uintp(edges[group] + i)] * cells + first, work, i * slots)
            _bitonic_sort(work, size * slots, slots)
            for i in range(0, size, slots):
                transpose(work, i * slots, keys, first * stride + edges[group] + i, stride)
            for cell in range(first, first + slots):
                start, valid = cell * stride + edges[group], size
                while valid and keys[np.uintp(start + valid - 1)] > top:
                    valid -= 1
                count[cell, group] = valid


@helper
def _bitonic_sort(work: np.ndarray, size: int, slots: int) -> None:
    """Sort each slot of the vectors in `work[:size]`. The steps are the same on any data, so there is no worst case.

    Two sorted halves of a block are merged by comparing them in mirror image, and then at half the distance
    again and again. A comparison that comes twice changes nothing, so the distances can always go in threes.
    """
    padded = 8 * slots
    while padded < size:
        padded *= 2
    largest = np.iinfo(work.dtype).max
    for i in range(size, padded):
        work[np.uintp(i)] = largest
    for start in range(0, size, 8 * slots):
        _sort_eight(work, start, start, slots)
    block = 16 * slots
    while block <= padded:
        for first in range(0, size - block // 2, block):
            stride = block // 8
            for i in range(0, stride, slots):
                _mirror_and_halve(work, first + i, first + stride - slots - i, stride)
            while stride > slots:
                stride = max(stride // 8, slots)
                start, stop = first, min(first + block, size)
                while start < stop:
                    at = start
                    while at < start + stride:
                        _halve_thrice(work, at, at, stride)
                        at += slots
                    start += 8 * stride
        block *= 2
