"""The paper's loss function, which judges an approximate quantile by rank and not by units."""

from typing import Any

import dask
import dask.array as da
import numpy as np

from dask_coarsen.classic.partitions import Partitions, as_array, common_dtype, is_missing
from dask_coarsen.errors import InputError


def degree_of_separation(x: Any, a: Any, b: Any) -> Any:
    """The share of the valid values of `x` that lie strictly between `a` and `b`, in either order.

    `x` is read as in `dask_coarsen.classic`. `a` and `b` broadcast against each other and give the
    result its shape. It is lazy if any argument is, and NaN if `a` or `b` is missing or `x` has no
    valid value. Compute ends that come from a large `x` first, or Dask holds all of `x` meanwhile.

    >>> float(degree_of_separation([1, 2, 3, 3, 4, 4, 4, 5, 6, 6, 7], 4, 7)) == 3 / 11
    True
    """
    ends = [as_array(a), as_array(b)]
    partitions = Partitions.of(x, lazy=any(isinstance(end, da.Array) for end in ends))
    common_dtype([partitions, *ends])
    if partitions.dtype.kind == "f":
        # As in NumPy's `x > 23.9`, a Python float takes the precision of the data.
        with np.errstate(over="ignore"):
            ends = [
                end.astype(partitions.dtype) if type(given) is float else end
                for given, end in zip((a, b), ends, strict=True)
            ]
    try:
        shape = np.broadcast_shapes(*(end.shape for end in ends))
    except (TypeError, ValueError):
        shapes = " and ".join(str(end.shape) for end in ends)
        raise InputError(f"a and b must have known shapes that broadcast together, not {shapes}.") from None
    pairs = dask.delayed(_pairs, pure=True)(*ends) if partitions.lazy else _pairs(*ends)
    counts = partitions.map(_count_between, pairs)
    return partitions.finish(_share, counts, pairs, shape, outputs=[(shape, float)])[0]


def _pairs(a: np.ndarray, b: np.ndarray) -> list[list[Any] | None]:
    """The lower and upper end for each entry of the result, or None where one is missing."""
    entries = np.broadcast(np.ma.getdata(a), np.ma.getdata(b), is_missing(a) | is_missing(b))
    return [None if missing else sorted(ends) for *ends, missing in entries]


def _count_between(values: np.ndarray, pairs: list) -> tuple[list[int], int]:
    between = [np.count_nonzero((pair[0] < values) & (values < pair[1])) if pair else 0 for pair in pairs]
    return [int(count) for count in between], values.size


def _share(counts: np.ndarray, pairs: list, shape: tuple[int, ...]) -> tuple[np.ndarray]:
    n = sum(size for _, size in counts)
    totals = np.sum([between for between, _ in counts], axis=0)
    shares = [total / n if n and pair else np.nan for total, pair in zip(totals, pairs, strict=True)]
    return (np.array(shares, float).reshape(shape),)
