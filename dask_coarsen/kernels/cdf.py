"""The share of values at or below a limit, with bounds."""

from typing import Any, NamedTuple

import numpy as np

from dask_coarsen.kernels.compiler import kernel
from dask_coarsen.kernels.encoding import Encoding
from dask_coarsen.kernels.query import SUM_ROUNDING
from dask_coarsen.kernels.tile import Entries, Tile


class Shares(NamedTuple):
    """`lower <= the true share <= upper`, and `value` lies midway. `count` has no axis of limits."""

    value: Any
    lower: Any
    upper: Any
    count: Any  # type: ignore[assignment]


def cdf(tile: Tile, limits: np.ndarray, encoding: Encoding, skipna: bool) -> Shares:
    """The shares at the 1-D `limits`, none of them missing, with shape (limits, *tile.shape)."""
    keys, exists = encoding.floor(limits)
    least, most = np.zeros((2, len(limits), len(tile.count)))
    _count(tile.entries, tile.total, keys.astype(encoding.key_dtype), least, most)
    blank = (tile.count == 0) | ((tile.missing > 0) & (not skipna))
    scale = exists[:, None] / np.where(blank, np.nan, 1.0)
    total = np.where(blank, 1.0, tile.total)
    margin = SUM_ROUNDING * (least < most) * tile.weighted
    lower, upper = least / total * (1 - margin) * scale, np.minimum(most / total * (1 + margin), 1) * scale
    shape = (len(limits), *tile.shape)
    value = (lower + upper) / 2
    return Shares(
        value.reshape(shape), lower.reshape(shape), upper.reshape(shape), tile.count.reshape(tile.shape)
    )


@kernel
def _count(
    entries: Entries, total: np.ndarray, limits: np.ndarray, least: np.ndarray, most: np.ndarray
) -> None:
    for row in range(len(total)):
        first, stop = entries.offsets[row], entries.offsets[row + 1]
        for j in range(len(limits)):
            above = first + np.searchsorted(entries.keys[first:stop], limits[j], side="right")
            least[j, row] = entries.le[above - 1] if above > first else 0.0
            most[j, row] = entries.lt[above] if above < stop else total[row]
