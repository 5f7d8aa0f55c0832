"""Fold: merge sorted rows into their summaries and coarsen, for a vector of cells at once and without branches.

The result is that of `merge` and then `coarsen`. Each key carries a *rise*: how much it adds to the `le` of the
entries from it on, and to the `lt` of those after it. A new value adds one to both. So merging is sorting the keys
with their rises, and the ranks are running sums. One word holds both, `le` in its upper half.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_coarsen.kernels.compiler import helper, kernel
from dask_coarsen.kernels.rows import Rows
from dask_coarsen.kernels.scratch import Scratch
from dask_coarsen.kernels.sort import halve, padded
from dask_coarsen.kernels.tile import Entries, Tile, rank_dtype
from dask_coarsen.kernels.tolerance import reach
from dask_coarsen.kernels.vectors import SLOTS, bits, count_bits, floats, load, loader, store, where

MOST_FOLDED = 2**32 - 1
"""The largest count whose two ranks fit one word."""

_MARKS = 64
_load_marks = loader(_MARKS)


class _Work(NamedTuple):
    """One vector of cells, interleaved. Group `g` has the vectors from `edges[g]` up to `edges[g + 1]`."""

    edges: np.ndarray
    keys: np.ndarray
    ranks: np.ndarray
    """Rises at first, and then their sums."""
    marks: np.ndarray
    """For each vector, a bit for each slot that is kept."""
    sizes: np.ndarray
    """For each slot, how many values are new."""
    totals: np.ndarray


def fold(tile: Tile, rows: Rows, groups: int, epsilon: float, scratch: Scratch | None = None) -> Tile:
    """The summaries of all that an unweighted `tile` holds, and of the `rows` that `sort` gave.

    Their entries lie in `scratch`, where the next fold overwrites them.
    """
    count, scratch = tile.count + rows.count, scratch or Scratch()
    old = tile.entries.with_ranks(rank_dtype(count, weighted=False))
    old = old.trimmed() if scratch.holds(old.keys) else old
    most = len(old.keys) + rows.count.sum()
    new = Entries.allocate(len(count), most, old.keys.dtype, old.le.dtype, scratch)
    longest = np.diff(old.offsets).reshape(-1, groups).max(0) + rows.count.reshape(-1, groups).max(0)
    room = SLOTS * (longest.sum() + 1) + padded(SLOTS * longest.max())
    word = f"u{2 * old.le.itemsize}"
    work = _Work(
        np.zeros(groups + 1, np.int64),
        scratch("merged keys", old.keys.dtype, room),
        scratch("merged ranks", word, room),
        scratch("marks", np.uint8, room // SLOTS + _MARKS),
        np.zeros(SLOTS, word),
        np.zeros(SLOTS),
    )
    _fold(old, rows, count, float(epsilon), work, new)
    return Tile(tile.shape, False, count, tile.missing + rows.missing, count.astype(float), new.used())


@kernel
def _fold(old: Entries, rows: Rows, count: np.ndarray, epsilon: float, work: _Work, new: Entries) -> None:
    groups = len(work.edges) - 1
    for first in range(0, len(count), SLOTS * groups):
        stop = min(first + SLOTS * groups, len(count))
        for group in range(groups):
            steps = entries = int(np.int64(0))  # For a literal, Numba would compile the helpers twice.
            for slot in range(SLOTS):
                row = min(first + slot * groups, stop - groups) + group
                work.sizes[slot], work.totals[slot] = rows.count[row], count[row]
                steps = max(steps, rows.count[row])
                entries = max(entries, old.offsets[row + 1] - old.offsets[row])
            start, size = work.edges[group] * SLOTS, (steps + entries) * SLOTS
            work.edges[group + 1] = work.edges[group] + steps + entries
            _lay_falling(rows.keys, rows.starts[first + group], steps, work, start)
            _lay_rising(old, first + group, stop, groups, work, start + steps * SLOTS, start + padded(size))
            halve((work.keys, work.ranks), start, start + size, padded(size))
            _mark(work, work.edges[group], work.edges[group + 1], epsilon)
        for row in range(first, stop):
            slot, group = divmod(row - first, groups)
            new.offsets[row + 1] = _keep(
                work, slot, work.edges[group], work.edges[group + 1], new, new.offsets[row]
            )


@helper
def _half(ranks: np.ndarray) -> Any:
    """The bits of half a word."""
    return ranks.dtype.type(np.iinfo(ranks.dtype).bits // 2)


@helper
def _lay_falling(run: np.ndarray, first: int, steps: int, work: _Work, start: int) -> None:
    """Lay the new values out, largest first. Missing ones get no rise."""
    sizes, both = load(work.sizes, 0), work.ranks.dtype.type((1 << _half(work.ranks)) + 1)
    for step in range(steps):
        at = start + (steps - 1 - step) * SLOTS
        store(work.keys, at, load(run, first + step * SLOTS))
        store(work.ranks, at, where(sizes > step, both, 0))


@helper
def _lay_rising(old: Entries, row: int, rows: int, groups: int, work: _Work, start: int, stop: int) -> None:
    """Lay the entries of every `groups`-th row out, and fill up to `stop` with keys that sort last and have no rise."""
    keys, ranks, half = work.keys, work.ranks, _half(work.ranks)
    for at in range(start, stop, SLOTS):
        store(keys, at, np.iinfo(keys.dtype).max)
        store(ranks, at, 0)
    offsets, old_keys, le, lt = old
    for own in range(row, rows, groups):
        place, before, last = np.uintp(start), np.uint64(0), offsets[own + 1] - 1
        for i in range(offsets[own], last):
            through = np.uint64(le[np.uintp(i)]) << half | np.uint64(lt[np.uintp(i + 1)])
            keys[place], ranks[place] = old_keys[np.uintp(i)], through - before
            place, before = place + np.uintp(SLOTS), through
        if offsets[own] <= last:  # Past the maximum, `lt` is the total too.
            through = np.uint64(le[last]) << half | np.uint64(le[last])
            keys[place], ranks[place] = old_keys[last], through - before
        start += 1


@helper
def _mark(work: _Work, start: int, stop: int, epsilon: float) -> None:
    """Sum the rises, and mark each key whose successor is out of reach of the last one marked.

    Of equal keys only the last can be marked, and it takes the `lt` of the first.
    """
    keys, ranks, half = work.keys, work.ranks, _half(work.ranks)
    lower_half, totals = (1 << half) - 1, load(work.totals, 0)
    sums = lt = load(ranks, 0) * 0
    limit = totals * 0
    for i in range(start, stop):
        at = i * SLOTS
        sums = sums + load(ranks, at)
        next_lt = sums & lower_half
        ends_ties = (load(keys, at) != load(keys, at + SLOTS)) | (i == stop - 1)
        kept = ends_ties & (floats(next_lt) > limit)
        store(ranks, at, sums - next_lt + lt)
        work.marks[np.uintp(i)] = bits(kept)
        limit = where(kept, reach(floats(sums >> half), totals, epsilon, 1.0), limit)
        lt = where(ends_ties, next_lt, lt)


@helper
def _keep(work: _Work, slot: int, start: int, stop: int, new: Entries, k: int) -> int:
    """Write the marked keys of one slot as entries from `k` on, and return where they end."""
    keys, ranks, half, one = work.keys, work.ranks, _half(work.ranks), np.uint64(1)
    for first in range(start, stop, _MARKS):
        marks = bits(_load_marks(work.marks, first) & (1 << slot) != 0)
        marks &= ~np.uint64(0) >> np.uint64(max(first + _MARKS - stop, 0))
        while marks:
            at, entry = np.uintp((first + count_bits(~marks & (marks - one))) * SLOTS + slot), np.uintp(k)
            new.keys[entry], new.le[entry], new.lt[entry] = keys[at], ranks[at] >> half, ranks[at]
            marks, k = marks & (marks - one), k + 1
    return k
