"""The second pass of an exact answer: keep what lies strictly inside the brackets, and only count the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_coarsen.kernels.buckets import summarize_rows
from dask_coarsen.kernels.compiler import kernel
from dask_coarsen.kernels.partition import Batch
from dask_coarsen.kernels.rows import Rows, arrange
from dask_coarsen.kernels.scratch import Scratch
from dask_coarsen.kernels.tile import Tile
from dask_coarsen.kernels.vectors import bits, count_bits, loader

_WINDOW = 16  # Bracket ends that are compared with a key at once.
_load_ends = loader(_WINDOW)


class Brackets(NamedTuple):
    """Each row's sorted bracket ends, and whether the stretch below each end lies inside a bracket.

    Both are padded to whole vectors, with at least one end above all keys.
    """

    ends: np.ndarray
    inside: np.ndarray

    @classmethod
    def between(cls, lower: np.ndarray, upper: np.ndarray) -> "Brackets":
        """From keys of shape (rows, levels). Brackets may overlap."""
        rows, levels = lower.shape
        both = np.concatenate([lower, upper], axis=1)
        order = np.argsort(both, axis=1, kind="stable")
        ends = np.full((rows, (2 * levels // _WINDOW + 1) * _WINDOW), np.iinfo(both.dtype).max, both.dtype)
        ends[:, : 2 * levels] = np.take_along_axis(both, order, axis=1)
        inside = np.zeros((rows, 2 * levels + 1), bool)
        inside[:, 1:] = np.cumsum(np.where(order < levels, 1, -1), axis=1) > 0
        return cls(ends, inside)


class Kept(NamedTuple):
    """Values inside brackets. `weights` is empty if there are none."""

    rows: np.ndarray
    keys: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Sifted:
    """What the second pass has seen: `tally[row, i]` weighs what was not kept, up to and with end `i`."""

    tally: np.ndarray
    kept: tuple[Kept, ...]
    digest: int

    @classmethod
    def combine(cls, parts: Sequence["Sifted"]) -> "Sifted":
        """All that `parts` have seen."""
        kept = tuple(kept for part in parts for kept in part.kept)
        tally = sum((part.tally for part in parts[1:]), parts[0].tally)
        return cls(tally, kept, sum(part.digest for part in parts))

    def __sizeof__(self) -> int:
        return self.tally.nbytes + sum(array.nbytes for kept in self.kept for array in kept)


def sift(rows: Rows, brackets: Brackets, first: int, tally: np.ndarray, scratch: Scratch) -> Kept:
    """Sift `rows`, which are those from number `first` on, and add what is not kept to `tally`."""
    room = int(rows.count.sum()) + 1
    weights = scratch("kept weights", float, room if len(rows.weights) else 0)
    kept = Kept(scratch("kept rows", np.int32, room), scratch("kept keys", rows.keys.dtype, room), weights)
    if rows.stride > 1:  # Only `sort` interleaves rows.
        size = _sift_sorted(rows, brackets, first, tally, kept)
    else:
        size = _sift(rows, brackets.ends.ravel(), brackets.inside, first, tally, kept)
    return Kept(*(array[:size].copy() for array in kept))


@kernel
def _sift(rows: Rows, ends: np.ndarray, inside: np.ndarray, first: int, tally: np.ndarray, kept: Kept) -> int:
    k, padded = 0, len(ends) // len(inside)
    for row in range(first, first + len(rows.count)):
        start, base = rows.starts[row - first], row * padded
        for at in range(start, start + rows.count[row - first]):
            key, end = rows.keys[np.uintp(at)], base
            for window in range(base, base + padded, _WINDOW):
                end += count_bits(bits(_load_ends(ends, window) < key))
            slot = np.uintp(end - base)
            if inside[row, slot] and ends[np.uintp(end)] != key:
                kept.rows[k], kept.keys[k] = row, key
                if len(rows.weights):
                    kept.weights[k] = rows.weights[at]
                k += 1
            elif len(rows.weights):
                tally[row, slot] += rows.weights[np.uintp(at)]
            else:
                tally[row, slot] += 1
    return k


@kernel
def _sift_sorted(rows: Rows, brackets: Brackets, first: int, tally: np.ndarray, kept: Kept) -> int:
    """As `_sift`, for the rows that `sort` gives: the cost follows the ends, and not the values."""
    (ends, inside), keys, stride, k = brackets, rows.keys, rows.stride, 0
    for row in range(first, first + len(rows.count)):
        start, size, done = rows.starts[row - first], rows.count[row - first], 0
        for slot in range(inside.shape[1]):
            end, stop, span = ends[row, slot], done, size - done
            while span:  # Bisect for the first key above the end.
                stop += (span + 1) // 2 * (keys[np.uintp(start + (stop + (span - 1) // 2) * stride)] <= end)
                span //= 2
            while inside[row, slot] and done < stop and keys[start + done * stride] != end:
                kept.rows[k], kept.keys[k] = row, keys[start + done * stride]
                k, done = k + 1, done + 1
            tally[row, slot] += stop - done
            done = stop
    return k


def settle(sifted: Sifted, brackets: Brackets, first_pass: Tile) -> Tile:
    """Summaries that are exact inside the brackets: each end stands in for the values tallied with it."""
    rows, ends = sifted.tally.shape
    codes = np.concatenate([np.repeat(np.arange(rows, dtype=np.int32), ends), *(k.rows for k in sifted.kept)])
    keys = np.concatenate([brackets.ends[:, :ends].ravel(), *(k.keys for k in sifted.kept)])
    weights = np.ones(len(keys))
    weights[: rows * ends] = sifted.tally.ravel()
    if first_pass.weighted and sifted.kept:
        weights[rows * ends :] = np.concatenate([k.weights for k in sifted.kept])
    batch = Batch(keys[:, None], int(np.iinfo(keys.dtype).max), weights[:, None], codes)
    tile = summarize_rows(arrange(batch, rows), 0.0, first_pass.weighted)
    return replace(tile, shape=first_pass.shape, count=first_pass.count, missing=first_pass.missing)


def digest(rows: Rows, first: int) -> int:
    """A checksum of which row holds which values. Those of two sets of values add up, modulo 2**64."""
    return int(_digest(rows, rows.weights.view(np.uint64), first))


@kernel
def _digest(rows: Rows, weights: np.ndarray, first: int) -> np.uint64:
    whole, odd = np.uint64(0), np.uint64(0x9E3779B97F4A7C15)
    for row in range(len(rows.count)):
        part = np.uint64(rows.missing[row])
        for i in range(rows.count[row]):
            at = np.uintp(rows.starts[row] + i * rows.stride)
            mixed = (np.uint64(rows.keys[at]) + odd) * odd
            if len(weights):
                mixed = (mixed ^ (mixed >> np.uint64(32)) ^ weights[at]) * odd
            part += mixed ^ (mixed >> np.uint64(29))
        whole += part * np.uint64(2 * (first + row) + 1)
    return whole
