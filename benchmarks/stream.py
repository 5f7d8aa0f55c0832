"""Chunks that cost one addition a value to make, and whose exact quantiles are known without a sort.

Every chunk is the same field of normal noise plus an offset of its own. Both are whole multiples of `_STEP`, so
their sums are exact in float32, and the histogram of the stream is a sum of shifted copies of the field's.
"""

import functools

import dask.array as da
import numpy as np
import xarray as xr

from benchmarks.stores import Store

_STEP = 2.0**-14


@functools.cache
def _field(shape: tuple[int, ...]) -> np.ndarray:
    noise = 285 + 10 * np.random.default_rng(0).standard_normal(shape, np.float32)
    return np.round(noise / _STEP) * _STEP


def _shift(step: int) -> int:
    return step * 7919 % 65536


def _chunk(shape: tuple[int, ...], block_id: tuple[int, ...]) -> np.ndarray:
    return _field(shape)[None] + np.float32(_shift(block_id[0]) * _STEP)


def generate(store: Store) -> xr.DataArray:
    """The stream, one step to a chunk."""
    chunks = da.core.normalize_chunks(store.chunks, store.shape)
    data = da.map_blocks(_chunk, store.shape[1:], chunks=chunks, meta=np.empty((0, 0, 0), np.float32))
    return xr.DataArray(data, dims=("time", "lat", "lon"), name="value")


def histogram(store: Store) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of the stream, and how often each occurs."""
    units, often = np.unique((_field(store.shape[1:]) / _STEP).astype(np.int64), return_counts=True)
    counts = np.zeros(units[-1] + 65536, np.int64)
    for step in range(store.shape[0]):
        counts[units + _shift(step)] += often
    present = np.flatnonzero(counts)
    return present * _STEP, counts[present]
