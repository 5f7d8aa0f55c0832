"""The synthetic stores. Each is written once and then reused."""

import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from zarr.codecs import ZstdCodec

YEAR = 365
SAMPLED_CELLS = 64


@dataclass(frozen=True)
class Store:
    """Values of one `kind` along (time, lat, lon), in `chunks`, where -1 is the whole axis."""

    kind: str = "temperature"
    shape: tuple[int, int, int] = (30 * YEAR, 180, 240)
    chunks: tuple[int, int, int] = (YEAR, -1, -1)
    suffix: str = ".zarr"

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("f8" if self.kind == "float64" else "f4")

    @property
    def content(self) -> str:
        """A name shared by the stores that hold the same values."""
        return f"{self.kind}-{'x'.join(map(str, self.shape))}"

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return tuple(n if c < 0 else min(c, n) for c, n in zip(self.chunks, self.shape, strict=True))

    @property
    def latitudes(self) -> np.ndarray:
        return (np.arange(self.shape[1]) + 0.5) * 180 / self.shape[1] - 90

    def path(self, folder: Path) -> Path:
        return folder / f"{self.content}-in-{'x'.join(map(str, self.chunk_shape))}{self.suffix}"

    def scaled(self, scale: float) -> "Store":
        """About `scale` times as large: a grid gets fewer cells, and stations and streams fewer steps."""
        steps, rows, columns = self.shape
        if self.kind in ("stations", "stream"):
            return replace(self, shape=(max(round(steps * scale), 2), rows, columns))
        side = math.sqrt(scale)
        return replace(self, shape=(steps, max(round(rows * side), 2), max(round(columns * side), 2)))


STORES = {
    "maps": Store(),
    "thin 10": Store(chunks=(10, -1, -1)),
    "thin 1": Store(chunks=(1, -1, -1)),
    "series": Store(chunks=(-1, 20, 20)),
    "stations": Store("stations", (100 * YEAR * 1440, 1, 3), (10 * YEAR * 1440, 1, 1)),
    **{kind: Store(kind) for kind in ("rain", "ocean", "float64", "sorted", "outlier")},
    "long": Store(shape=(300 * YEAR, 90, 120)),
    "small": Store(shape=(30 * YEAR, 60, 80)),
    "NetCDF": Store(shape=(30 * YEAR, 60, 80), chunks=(1, -1, -1), suffix=".nc"),
    "stream": Store("stream", (3000, 2048, 4096), (1, -1, -1)),
    "stream of crumbs": Store("stream", (5000, 32, 32), (1, -1, -1)),
}


def rehearsal(store: Store) -> Store:
    """A store so small that a job on it does little but load code."""
    return Store(shape=(4 * YEAR, 4, 8), suffix=store.suffix)


def sampled_cells(cells: int) -> np.ndarray:
    """The cells whose answers are checked: the first, the last, and others drawn with a fixed seed."""
    drawn = np.random.default_rng(0).permutation(np.arange(1, cells - 1))[: SAMPLED_CELLS - 2]
    return np.unique(np.r_[0, drawn, cells - 1])


def values(store: Store) -> da.Array:
    """The values of `store`, which do not depend on its chunks."""
    steps = store.chunks[0] if store.kind == "stations" else YEAR
    chunks = da.core.normalize_chunks((steps, -1, -1), store.shape)
    return da.map_blocks(_block, store, chunks=chunks, meta=np.empty((0, 0, 0), store.dtype))


def _block(store: Store, block_info: dict) -> np.ndarray:
    (start, stop), *_ = block_info[None]["array-location"]
    rng, shape = np.random.default_rng(start), (stop - start, *store.shape[1:])
    if store.kind == "rain":
        return rng.standard_gamma(0.7, shape, np.float32) * 6 * (rng.random(shape, np.float32) >= 0.6)
    if store.kind == "sorted":
        ends = 240 + 80 * np.array([start, stop]) / store.shape[0]
        return np.linspace(*ends, math.prod(shape), endpoint=False, dtype=np.float32).reshape(shape)
    days = np.arange(start, stop)[:, None, None] / (1440 if store.kind == "stations" else 1)
    latitudes = np.deg2rad(store.latitudes)[:, None]
    season = (3 + 12 * np.sin(latitudes)) * np.sin(2 * np.pi * days / YEAR)
    block = 3 * rng.standard_normal(shape, store.dtype)
    block += (260 + 38 * np.cos(latitudes) + season).astype(store.dtype)
    if store.kind == "ocean":
        block[:, :, : round(0.3 * shape[2])] = np.nan
    if store.kind == "outlier" and start == 0:
        block[100, 0, 0] = 1e30
    return block


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A place to write that becomes `path` at the end, so that an interrupted write is never reused."""
    draft = path.with_name(f"draft-{path.name}")
    shutil.rmtree(draft, ignore_errors=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    yield draft
    draft.rename(path)


def write(store: Store, folder: Path) -> None:
    """Write `store` unless it is there: Zarr with zstd, or NetCDF 4 without compression."""
    if store.path(folder).exists():
        return
    steps, _, columns = store.shape
    coords = {
        "lat": ("lat", store.latitudes, {"units": "degrees_north"}),
        "lon": ("lon", np.arange(columns) * 360 / columns, {"units": "degrees_east"}),
    }
    if store.kind != "stations":
        coords["time"] = (
            "time",
            np.arange(steps, dtype="i4"),
            {"units": "days since 1961-01-01", "calendar": "noleap"},
        )
    data = values(store)
    if store.chunks[0] != YEAR:  # Write many whole chunks at a time.
        data = data.rechunk((max(store.chunk_shape[0], 360), *store.chunk_shape[1:]))
    dataset = xr.Dataset({"value": (("time", "lat", "lon"), data, {"units": "K"})}, coords)
    with drafting(store.path(folder)) as draft:
        if store.suffix == ".nc":
            dataset.to_netcdf(draft, engine="netcdf4", encoding={"value": {"chunksizes": store.chunk_shape}})
        else:
            encoding = {"value": {"chunks": store.chunk_shape, "compressors": [ZstdCodec()]}}
            dataset.to_zarr(draft, encoding=encoding, consolidated=False)


def files(path: Path) -> list[Path]:
    """The file `path`, or the files below it."""
    return [file for file in (path, *path.rglob("*")) if file.is_file()]
