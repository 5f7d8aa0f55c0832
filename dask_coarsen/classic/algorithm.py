"""Sort each partition, coarsen it, stack what is kept, and read the quantile off the stack."""

from bisect import bisect_left, bisect_right
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dask_coarsen.arguments import check_levels
from dask_coarsen.classic.bounds import bound, whole
from dask_coarsen.classic.partitions import Partitions
from dask_coarsen.errors import InputError
from dask_coarsen.text import unknown

_SIDES = {"left": bisect_left, "right": bisect_right}


class Estimate(NamedTuple):
    """A `value` for each level, and the one `epsilon` that bounds the rank error of them all.

    >>> quantile(np.arange(1, 1011), 0.5, 10)
    Estimate(value=np.int64(500), epsilon=np.float64(0.02))
    """

    value: Any
    epsilon: Any


def coarsen(x: Any, d: int) -> Any:
    """Keep every `d`-th value of each sorted partition, and stack the partitions in one vector.

    A partition `y` of `c * d + r` valid values gives `y[d], y[2d], ..., y[(c-1)d]`, counted from 1,
    so one shorter than `2 * d` gives none. A lazy result has one chunk of unknown size for each partition.

    >>> coarsen(np.arange(1, 13), 3)
    array([3, 6, 9])
    >>> coarsen([np.arange(1, 13), np.arange(101, 108)], 3)
    array([  3,   6,   9, 103])
    """
    partitions = Partitions.of(x)
    summaries = partitions.map(_coarsen, whole("d", d, 1))
    if not partitions.lazy:
        return _stack(summaries)
    sizes = (np.nan,) * summaries.npartitions
    return summaries.map_blocks(_stack, chunks=(sizes,), meta=np.empty(0, partitions.dtype))


def quantile(x: Any, p: ArrayLike, d: int, *, side: Literal["left", "right"] = "left") -> Estimate:
    """The d-coarsening algorithm: the left or right quantile of `coarsen(x, d)`, and its bound.

    `value`, shaped like `p`, is a quantile of the valid values at some level within `epsilon` of `p`.
    `epsilon` is `bound` of the partitions' valid counts. Levels 0 and 1 are no more exact than others.
    Compute a lazy pair together, with `dask.compute(value, epsilon)`, to read the data once.

    Without any valid value both are NaN. Raises `InputError` where `bound` is undefined, which for
    lazy input may show only on computing.

    >>> import dask, dask.array as da
    >>> value, epsilon = dask.compute(*quantile(da.arange(1, 10_001, chunks=2500), [0.5, 0.9], 10))
    >>> value, round(float(epsilon), 4)
    (array([4990, 9000]), 0.005)
    """
    levels, d = check_levels(p), whole("d", d, 1)
    if side not in list(_SIDES):
        raise InputError(unknown("side", side, _SIDES))
    partitions = Partitions.of(x)
    if 0 < (largest := partitions.largest()) < 2 * d:
        raise InputError(
            f"With d={d} a partition needs {2 * d} values to keep one, and the largest has {largest:.0f}. "
            "Choose a smaller d or larger partitions."
        )
    outputs = [(levels.shape, partitions.dtype), ((), float)]
    summaries = partitions.map(_coarsen, d)
    return Estimate(*partitions.finish(_query, summaries, levels, d, side, outputs=outputs))


def left_quantile(x: Any, p: ArrayLike) -> Any:
    """The least value `v` with `F(v) >= p`, where `F` is the share of the valid values up to `v`.

    It is exact, by a full sort: one task holds all of `x`. Level 0 gives the minimum.

    >>> left_quantile([1, 2, 3, 4], [0, 0.5, 1])
    array([1, 2, 4])
    """
    return _exact(x, p, "left")


def right_quantile(x: Any, p: ArrayLike) -> Any:
    """The least value `v` with `F(v) > p`. Otherwise as `left_quantile`. Level 1 gives the maximum.

    >>> right_quantile([1, 2, 3, 4], [0, 0.5, 1])
    array([1, 3, 4])
    """
    return _exact(x, p, "right")


def median_of_medians(x: Any) -> Any:
    """The median of the partitions' medians. The paper shows that it can be a quartile of the data.

    An even count gives the midpoint of the middle two, so numbers come back as float64.

    >>> float(median_of_medians([[1, 2, 100], [1, 2, 100], [100, 100, 100]]))  # the median is 100
    2.0
    """
    partitions = Partitions.of(x)
    dtype = partitions.dtype if partitions.dtype.kind in "mM" else np.dtype(float)
    medians = partitions.map(_median, dtype)
    return partitions.finish(_median_of_medians, medians, dtype, outputs=[((), dtype)])[0]


def _coarsen(values: np.ndarray, d: int) -> tuple[np.ndarray, int]:
    """One partition's summary: its kept values, and its valid count, which the bound needs."""
    values.sort()
    kept = max(values.size // d - 1, 0)
    return values[d - 1 : kept * d : d].copy(), values.size


def _stack(summaries: np.ndarray) -> np.ndarray:
    return np.concatenate([kept for kept, _ in summaries])


def _query(summaries: np.ndarray, levels: np.ndarray, d: int, side: str) -> tuple[np.ndarray, np.ndarray]:
    sizes = [size for _, size in summaries]
    epsilon = bound(sizes, d) if any(sizes) else np.nan
    return _select(_stack(summaries), levels, side), np.array(epsilon)


def _select(values: np.ndarray, levels: np.ndarray, side: str) -> np.ndarray:
    """The left or right quantiles of `values`, which are sorted in place."""
    n = values.size
    if not n:
        return _no_value(levels.shape, values.dtype)
    values.sort()
    # Comparing rank / n with p makes 0.07 the 7th of 100 values. Rounding n * p up would make it the 8th.
    below = [_SIDES[side](range(1, n), p, key=lambda rank: rank / n) for p in levels.flat]
    return values[np.array(below, np.intp)].reshape(levels.shape)


def _no_value(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if dtype.kind not in "fmM":
        raise InputError(f"There is no valid value, and {dtype} has no NaN to say so. Convert to float.")
    return np.full(shape, "NaN" if dtype.kind == "f" else "NaT", dtype)


def _exact(x: Any, p: ArrayLike, side: str) -> Any:
    levels, partitions = check_levels(p), Partitions.of(x)
    outputs = [(levels.shape, partitions.dtype)]
    return partitions.finish(_select_from_all, partitions.map(np.ravel), levels, side, outputs=outputs)[0]


def _select_from_all(partitions: np.ndarray, levels: np.ndarray, side: str) -> tuple[np.ndarray]:
    return (_select(np.concatenate(list(partitions)), levels, side),)


def _median(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The median as a vector of one value, or of none if there are no `values`."""
    values = np.sort(values).astype(dtype, copy=False)
    low, high = values[(values.size - 1) // 2 :][:1], values[values.size // 2 :][:1]
    if dtype.kind in "mM":
        return low + (high - low) // 2
    with np.errstate(invalid="ignore"):  # between -inf and inf lies NaN
        return np.where(low == high, low, low / 2 + high / 2)


def _median_of_medians(medians: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray]:
    median = _median(np.concatenate(list(medians)), dtype)
    return (median.reshape(()) if median.size else _no_value((), dtype),)
