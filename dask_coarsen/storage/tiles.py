"""A grid of tiles in storage: one sealed group for each tile, written and read by the task that needs it."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from dask_coarsen.graph import TileGrid
from dask_coarsen.graph.tasks import Graph, Index, block, indices
from dask_coarsen.kernels.encoding import Encoding
from dask_coarsen.kernels.tile import Entries, Tile, rank_dtype
from dask_coarsen.plan import Chunks
from dask_coarsen.storage.generations import Generation, require_draft
from dask_coarsen.storage.places import Place
from dask_coarsen.storage.sealed import damaged, seal


def tile_name(variable: int, index: Sequence[int]) -> str:
    """The group of a tile of the variable with this number.

    >>> tile_name(0, (3, 1, 0))
    'tile-0-3-1-0'
    """
    return "-".join(map(str, ("tile", variable, *index)))


def write_tiles(grid: TileGrid, folder: Place, variable: int, corner: Index | None = None) -> da.Array:
    """Tasks that store each tile and give its name and digest. `corner` is the index of the first tile."""
    graph = Graph(tokenize(grid.tiles.name, folder.location, variable, corner))
    graph.use(grid.tiles)
    blocks = {}
    for index in indices(grid.chunks):
        name = tile_name(variable, np.add(index, corner or 0).tolist())
        store = functools.partial(_store, folder, name, grid.encoding)
        blocks[index] = graph.add("store-tile", index, store, block(grid.tiles, index))
    return graph.objects("stored", blocks, grid.chunks)


def _store(folder: Place, name: str, encoding: Encoding, tile: Tile) -> tuple[str, str]:
    require_draft(folder)
    entries, values = tile.entries, encoding.decode(tile.entries.keys)
    arrays = {
        "count": tile.count,
        "missing": tile.missing,
        "total": tile.total,
        "size": np.diff(entries.offsets),
        "value": values.view(np.int64) if values.dtype.kind in "mM" else values,
        "le": entries.le,
        "lt": entries.lt,
    }
    return name, seal(folder / name, arrays=arrays)


def read_tiles(
    generation: Generation, variable: int, checksums: Mapping[str, str], **fields: Any
) -> TileGrid:
    """The lazy grid of a variable's stored tiles. `fields` are those of `TileGrid`."""
    chunks: Chunks = fields["chunks"]
    names = {index: tile_name(variable, index) for index in indices(chunks)}
    reader = _Reader(generation, fields["encoding"], fields["weighted"])
    graph = Graph(tokenize(generation.place.location, variable, [checksums[name] for name in names.values()]))
    blocks = {}
    for index, name in names.items():
        shape = tuple(sizes[i] for sizes, i in zip(chunks, index, strict=True))
        blocks[index] = graph.add("load-tile", index, reader.load, name, checksums[name], shape)
    return TileGrid(graph.objects("summary", blocks, chunks), **fields)


@dataclass(frozen=True)
class _Reader:
    generation: Generation
    encoding: Encoding
    weighted: bool

    def load(self, name: str, checksum: str, shape: tuple[int, ...]) -> Tile:
        arrays = self.generation.arrays(name, checksum)
        if not self._is_consistent(arrays, math.prod(shape)):  # The kernels do not check their bounds.
            raise damaged(self.generation.place / name, "does not follow the format")
        count, missing, size = (
            arrays[key].astype(np.int64, copy=False) for key in ("count", "missing", "size")
        )
        keys = self.encoding.encode(arrays["value"].view(self.encoding.dtype))
        entries = Entries(np.cumulative_sum(size, include_initial=True), keys, arrays["le"], arrays["lt"])
        ranked = entries.with_ranks(rank_dtype(count, self.weighted))
        return Tile(
            shape, self.weighted, count, missing, arrays["total"].astype(np.float64, copy=False), ranked
        )

    def _is_consistent(self, arrays: Mapping[str, np.ndarray], rows: int) -> bool:
        if [len(arrays.get(key, ())) for key in ("count", "missing", "total", "size")] != [rows] * 4:
            return False
        size, dtype = arrays["size"], self.encoding.dtype
        return (
            all(key in arrays and len(arrays[key]) == size.sum() for key in ("value", "le", "lt"))
            and arrays["value"].dtype == (np.int64 if dtype.kind in "mM" else dtype)
            and bool(
                np.all((size >= 0) & (size <= len(arrays["value"])) & ((size > 0) == (arrays["count"] > 0)))
            )
        )
