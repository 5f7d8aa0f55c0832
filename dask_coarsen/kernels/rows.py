"""Lay a batch out with the valid keys of each row (one cell and one group) side by side."""

from typing import NamedTuple

import numpy as np

from dask_coarsen.kernels.compiler import kernel
from dask_coarsen.kernels.partition import Batch
from dask_coarsen.kernels.scratch import Scratch

NO_WEIGHTS = np.empty(0)
"""Of the same type as weights, so that one compiled kernel serves with and without them."""


class Rows(NamedTuple):
    """Row `r` is `count[r]` keys from `starts[r]` on, `stride` apart, and the same `weights` unless there are none."""

    keys: np.ndarray
    weights: np.ndarray
    starts: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    missing: np.ndarray
    stride: int = 1


def group_steps(batch: Batch, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps in order of group, and where in that order each group starts and the last one ends."""
    if batch.codes is None:
        return np.arange(len(batch.keys), dtype=np.int32), np.array([0, len(batch.keys)])
    order, edges = np.empty(len(batch.codes), np.int32), np.zeros(groups + 2, np.int64)
    _counting_sort(batch.codes, order, edges)
    return order, edges[:-1]


@kernel
def _counting_sort(codes: np.ndarray, order: np.ndarray, edges: np.ndarray) -> None:
    for code in codes:
        if code >= 0:
            edges[code + 2] += 1
    for group in range(2, len(edges)):
        edges[group] += edges[group - 1]
    for step in range(len(codes)):
        if codes[step] >= 0:
            order[edges[codes[step] + 1]] = step
            edges[codes[step] + 1] += 1


def _allocate(batch: Batch, edges: np.ndarray, scratch: Scratch) -> Rows:
    """Room for every step of every cell."""
    cells, steps = batch.keys.shape[1], int(edges[-1])
    starts = (np.arange(cells)[:, None] * steps + edges[:-1]).ravel()
    weights = NO_WEIGHTS if batch.weights is None else scratch("row weights", float, cells * steps)
    keys = scratch("rows", batch.keys.dtype, cells * steps)
    return Rows(keys, weights, starts, np.zeros_like(starts), np.zeros_like(starts))


def arrange(batch: Batch, groups: int, scratch: Scratch | None = None) -> Rows:
    """The rows of `batch`, unsorted. Values of weight zero or of no group are left out."""
    keys, weights = batch.keys, batch.weights
    single = keys.shape[1] == 1 and batch.codes is None
    if single and keys.max() <= batch.top and (weights is None or weights.min() > 0):
        flat = NO_WEIGHTS if weights is None else weights.ravel()
        return Rows(keys.ravel(), flat, np.array([0]), np.array([len(keys)]), np.array([0]))
    order, edges = group_steps(batch, groups)
    rows = _allocate(batch, edges, scratch or Scratch())
    table = NO_WEIGHTS.reshape(0, 0) if weights is None else np.ascontiguousarray(weights)
    step_stride, cell_stride = (stride // keys.itemsize for stride in keys.strides)
    _arrange(
        keys.ravel("K"), keys.shape[1], step_stride, cell_stride, batch.top, table, order, edges, *rows[:5]
    )
    return rows


@kernel
def _arrange(
    source: np.ndarray,
    cells: int,
    step_stride: int,
    cell_stride: int,
    top: int,
    table: np.ndarray,
    order: np.ndarray,
    edges: np.ndarray,
    keys: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    count: np.ndarray,
    missing: np.ndarray,
) -> None:
    groups = len(edges) - 1
    for row in range(cells * groups):
        cell, group = divmod(row, groups)
        at, present = starts[row], 0
        for step in order[edges[group] : edges[group + 1]]:
            key = source[np.uintp(step * step_stride + cell * cell_stride)]
            counts = True
            if len(table):
                weights[np.uintp(at)] = table[step, min(cell, table.shape[1] - 1)]
                counts = weights[np.uintp(at)] > 0
            keys[np.uintp(at)] = key
            present += counts
            at += counts & (key <= top)
        count[row] = at - starts[row]
        missing[row] = present - count[row]
