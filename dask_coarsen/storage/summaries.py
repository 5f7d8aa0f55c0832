"""Store and open summaries, in format version 1."""

import contextlib
import secrets
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da

from dask_coarsen.errors import CoarsenError, InputError
from dask_coarsen.graph import TileGrid
from dask_coarsen.graph.tiles import gather
from dask_coarsen.kernels.encoding import Encoding
from dask_coarsen.labelled.header import Header
from dask_coarsen.labelled.subset import all_sizes
from dask_coarsen.labelled.summary import IN_PROCESS, Summary
from dask_coarsen.plan import Chunks
from dask_coarsen.storage.generations import Draft, check_free, open_current
from dask_coarsen.storage.headers import decode_header, encode_header
from dask_coarsen.storage.labels import Arrays
from dask_coarsen.storage.places import PathLike, Place, StorageOptions, writing
from dask_coarsen.storage.sealed import damaged, seal
from dask_coarsen.storage.tiles import read_tiles, write_tiles
from dask_coarsen.storage.workspace import Workspace, resolve, workspace
from dask_coarsen.text import unknown

_LABELS = "labels"


class Tiling(NamedTuple):
    """How a variable is cut into tiles, and about how many values each of its cells has had."""

    chunks: Chunks
    length: int


class Stored(NamedTuple):
    """A summary as it was opened. Equal `checksum`s mean equal summaries."""

    header: Header
    grids: dict[Hashable, TileGrid]
    checksum: str

    def summary(self) -> Summary:
        """The lazy summary."""
        return Summary(self.header, self.grids, lazy=True)


def open_summary(
    path: PathLike, *, chunks: Mapping[Any, int] | None = None, storage_options: StorageOptions = None
) -> Summary:
    """Open a stored summary, lazily. Each tile is verified against its checksum when it is read.

    It stays the summary that was opened, whatever updates follow. `chunks` gives kept dimensions other chunk
    sizes than the stored ones, which changes no answer.

    >>> import xarray as xr
    >>> path = getfixture("tmp_path") / "summary.zarr"
    >>> xr.DataArray([1, 2, 10]).dcoarsen.summarize().to_zarr(path)
    >>> open_summary(path).quantile(1).compute().item()
    10.0
    """
    stored = read_summary(Place.of(path, storage_options))
    header, wanted = stored.header, dict(chunks or {})
    for dim, size in wanted.items():
        if dim not in all_sizes(header):
            raise InputError(unknown("dimension", dim, all_sizes(header)))
        if not isinstance(size, int) or (size < 1 and size != -1):
            raise InputError(f"A chunk size is a whole number of at least 1, or -1 for all, not {size!r}.")
    grids = {}
    for name, grid in stored.grids.items():
        dims = (*header.kept(name), header.factors[0].name if len(header.factors) == 1 else None)
        sizes = tuple(wanted.get(dim, own) for dim, own in zip(dims, grid.chunks, strict=True))
        grids[name] = grid.take(chunks=da.core.normalize_chunks(sizes, grid.shape))
    return stored._replace(grids=grids).summary()


def read_summary(place: Place, *, pin: bool = True) -> Stored:
    """Open the current generation, and verify all of it but the tiles."""
    generation, root = open_current(place, pin=pin)
    try:
        checksums, document = root.groups(), root.attributes["summary"]
        header, grids = decode_header(document, generation.arrays(_LABELS, checksums[_LABELS])), {}
        for number, one in enumerate(document["variables"]):
            name, chunks = one["name"], tuple(map(tuple, one["tiles"]))
            if tuple(map(sum, chunks)) != header.shape(name):
                raise ValueError(f"the tiles of {name} do not cover it")
            fields: dict[str, Any] = {"chunks": chunks, "length": one["length"], "epsilon": header.epsilon}
            fields |= {"encoding": Encoding(header.variables[name].dtype), "weighted": bool(header.weights)}
            grids[name] = read_tiles(generation, number, checksums, **fields)
    except CoarsenError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(generation.place, f"does not follow the format ({error!r})") from None
    return Stored(header, grids, root.checksum)


def publish_summary(
    draft: Draft, header: Header, tilings: Mapping[Hashable, Tiling], tiles: Mapping[str, str]
) -> None:
    """Finish a generation whose `tiles` (name: digest) are stored, and make it the current one."""
    arrays: Arrays = {}
    document = encode_header(header, arrays)
    for described, name in zip(document["variables"], header.variables, strict=True):
        described |= {"tiles": [list(map(int, sizes)) for sizes in tilings[name].chunks]}
        described |= {"length": int(tilings[name].length)}
    groups = {_LABELS: seal(draft.place / _LABELS, arrays=arrays)} | dict(sorted(tiles.items()))
    draft.publish(seal(draft.place, groups=groups, attributes={"summary": document}))


@contextlib.contextmanager
def drafting(work: Workspace, fingerprint: str) -> Iterator[Draft]:
    """The next generation. If the block fails with no segment finished, nothing of it is left."""
    draft = Draft.of(work, fingerprint)
    try:
        draft.begin()
        yield draft
    except BaseException:
        with contextlib.suppress(OSError, CoarsenError):  # The first error is the one to report.
            if draft.journal.recall(0) is None:
                draft.discard()
        raise


def save_summary(
    summary: Summary, path: PathLike, *, overwrite: bool, storage_options: StorageOptions
) -> None:
    """What `Summary.to_zarr` does."""
    place = resolve(Place.of(path, storage_options))
    check_free(place, overwrite=overwrite)
    if not place.is_remote:
        with writing(place):
            place.parent.path.mkdir(parents=True, exist_ok=True)
    with workspace(place) as work:
        check_free(place, overwrite=overwrite)
        write_summary(summary, work, secrets.token_hex(6))


def write_summary(summary: Summary, work: Workspace, fingerprint: str) -> None:
    """Compute a summary in one graph, and publish it."""
    header, grids = replace(summary._header, cells=summary._header.cells.compute()), summary._grids
    encode_header(header, {})  # Refuse what cannot be stored before any data is read.
    with drafting(work, fingerprint) as draft:
        tasks = [write_tiles(grid, draft.place, number) for number, grid in enumerate(grids.values())]
        stored = gather(tasks, **({} if summary._lazy else IN_PROCESS))
        tilings = {name: Tiling(grid.chunks, grid.length) for name, grid in grids.items()}
        publish_summary(draft, header, tilings, dict(pair for pairs in stored for pair in pairs))
