"""Find the inputs, and tell each one's format by its content."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
from collections.abc import Iterable, Iterator

from dask_coarsen.errors import InputError, MissingPathError
from dask_coarsen.io import netcdf3
from dask_coarsen.io.stored import ZARR_MARKERS, Header, corrupt
from dask_coarsen.storage.places import PathLike, Place, StorageOptions

Inputs = PathLike | Iterable[PathLike]

_DATA_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".zarr", ".zarr.zip")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_NETCDF3 = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HEAD = 4096 + len(_HDF5)

_CSV_RECIPE = """\
    import dask.dataframe as dd, dask_coarsen as dc
    values = dd.read_csv({path!r})["COLUMN"].to_dask_array()
    print(dc.quantile(values, [0.5, 0.95]).compute())"""

_OTHER_FORMATS = {
    rb"(?s)(.{0,200}[\r\n\0])?GRIB...[\x01\x02]": (
        "a GRIB file. Convert it with `cdo -f nc4 copy IN OUT.nc`, or open it with xarray's cfgrib engine "
        "and use the .dcoarsen accessor"
    ),
    rb"II[*+]\0|MM\0[*+]": (
        "a TIFF or GeoTIFF image. Convert it with `gdal_translate -of netCDF IN OUT.nc`, or open it with "
        "rioxarray and use the .dcoarsen accessor"
    ),
    rb"(?is)(\xef\xbb\xbf)?\s*<(!doctype|!--|html|head|body|title|h1|\?xml|error)": (
        "an HTML or XML page, most likely a server's error or login page. Download the data again"
    ),
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with `git lfs pull`",
    rb"\x1f\x8b|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd": "a compressed file (gzip, bzip2, xz or zstd). Decompress it",
    rb"(?s).{257}ustar": "a tar archive. Unpack it",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it to NetCDF, for example with `h4tonccf_nc4`",
    rb"PAR1": "a Parquet table. Pass a column of dask.dataframe.read_parquet to dc.quantile in Python",
    rb"\x93NUMPY": "a NumPy array. Pass numpy.load(PATH, mmap_mode='r') to dc.quantile in Python",
    rb"netcdf .*\{": "CDL text. Turn it into NetCDF with `ncgen -o OUT.nc IN`",
    rb"\s*\{": (
        "JSON text: a server's error message, or metadata. Download the data again, "
        "or for a Zarr store give its folder"
    ),
}


def find(inputs: Inputs, storage_options: StorageOptions) -> list[Place]:
    """The files and stores that paths, globs and folders of files stand for."""
    given = (
        [inputs]
        if isinstance(inputs, str | bytes | os.PathLike) or not isinstance(inputs, Iterable)
        else inputs
    )
    places = [found for one in given for found in _expand(one, storage_options)]
    if not places:
        raise InputError("No input was given. Give a Zarr store, NetCDF files or a glob.")
    return places


def _expand(given: PathLike, storage_options: StorageOptions) -> list[Place]:
    if isinstance(given, str) and not given:
        raise MissingPathError("An input's path is empty. Give a Zarr store, NetCDF files or a glob.")
    place = Place.of(given, storage_options)
    if place.exists():  # So a name with brackets in it is no pattern.
        return [place] if place.size() is not None or _is_store(place) else _inside(place)
    if not glob.has_magic(place.location):
        raise MissingPathError(f"There is no file or store {place}. Check the path.")
    matches = list(_matches(place))
    if not matches:
        raise MissingPathError(f"No file matches {place}. Check the folder and the pattern.")
    return matches


def _matches(pattern: Place) -> Iterator[Place]:
    """Match a glob one level at a time, so that a folder which exists is taken literally."""
    if not glob.has_magic(pattern.location) or pattern.parent == pattern or pattern.exists():
        yield from [pattern] * pattern.exists()
        return
    for folder in _matches(pattern.parent):
        if pattern.name == "**":
            yield from _folders(folder)
            continue
        names = folder.children()
        if pattern.name in names:
            yield folder / pattern.name
            continue
        visible = [name for name in names if pattern.name.startswith(".") or not name.startswith(".")]
        yield from (folder / name for name in visible if fnmatch.fnmatchcase(name, pattern.name))


def _folders(top: Place) -> Iterator[Place]:
    yield top
    for name in top.children():
        child = top / name
        is_link = not child.is_remote and child.path.is_symlink()
        if not name.startswith(".") and not is_link and child.size() is None and not _is_store(child):
            yield from _folders(child)


def _is_store(place: Place) -> bool:
    return any((place / marker).size() is not None for marker in ZARR_MARKERS)


def _inside(folder: Place) -> list[Place]:
    """The data in a folder that is not a store."""
    if not folder.is_remote and not folder.path.is_dir():
        raise InputError(f"{folder} is a pipe, a device or a broken link. Give a regular file.")
    names = [name for name in folder.children() if not name.startswith(".")]
    found = [
        folder / name
        for name in names
        if name.lower().endswith(_DATA_SUFFIXES)
        or ("." not in name and _head(folder / name).startswith((_HDF5, *_NETCDF3)))
    ]
    if found:
        return found
    if {"repo", "snapshots", "manifests"} & set(names):
        raise InputError(
            f"{folder} looks like an Icechunk repository. Open it with icechunk and xarray, "
            "and use the .dcoarsen accessor."
        )
    what = (
        "a folder with no NetCDF file and no Zarr metadata (zarr.json or .zgroup)"
        if names
        else "an empty folder"
    )
    raise InputError(f"{folder} is {what}. Give a Zarr store, NetCDF files or a glob.")


def _head(place: Place) -> bytes:
    size = place.size()
    return place.read(0, min(size, _HEAD)) if size else b""


def read_header(place: Place, group: str | None) -> Header:
    """Read the metadata of a file or store of any format."""
    is_file, head = place.size() is not None, _head(place)
    if head.startswith(_NETCDF3):
        return netcdf3.read_header(place, group)
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        from dask_coarsen.io import netcdf4

        return netcdf4.read_header(place, group)
    if head.startswith(b"PK") and head[2:4] in (b"\3\4", b"\5\6") if is_file else _is_store(place):
        from dask_coarsen.io import zarr_stores

        if is_file and place.is_remote:
            raise InputError(f"{place} is a zip archive in an object store. Download it, and give its path.")
        return zarr_stores.read_header(place, group, zipped=is_file)
    if not is_file:
        raise InputError(f"{place} is neither a file nor a Zarr store. Give stores or NetCDF files only.")
    raise _refusal(place, head)


def _refusal(place: Place, head: bytes) -> InputError:
    """Say what a file is that we cannot read, and what to do about it."""
    if not head:
        return InputError(f"{place} is an empty file. Copy, download or write it again.")
    if _HDF5.startswith(head) or b"CDF".startswith(head):
        return corrupt(place, f"it has only {len(head)} bytes")
    for signature, advice in _OTHER_FORMATS.items():
        if re.match(signature, head):
            return InputError(f"{place} is {advice}.")
    first_line = head.decode("utf-8-sig", errors="replace").splitlines()[:1]
    if b"\0" not in head and (
        re.search("[,;\t]", "".join(first_line)) or place.name.lower().endswith(".csv")
    ):
        recipe = _CSV_RECIPE.format(path=str(place))
        return InputError(
            f"{place} is a CSV table. The command line reads Zarr and NetCDF; "
            f"in Python, with the name of your column:\n\n{recipe}"
        )
    what = "a file of unknown format" if b"\0" in head else "plain text"
    return InputError(f"{place} is {what}, not NetCDF or Zarr. Convert it, or download it again.")
