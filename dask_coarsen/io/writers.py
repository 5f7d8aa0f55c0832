"""Write a result as Zarr or NetCDF. A lazy result is computed and written chunk by chunk."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dask_coarsen.io.places import PathLike, Place, StorageOptions
from dask_coarsen.io.roles import BOUNDS, GRID_MAPPING, roles


def write_zarr(result: xr.Dataset, target: Any, *, storage_options: StorageOptions = None) -> None:
    """Write to a path, a URL or a zarr store, where there must be no store yet.

    >>> path = getfixture("tmp_path") / "out.zarr"
    >>> write_zarr(xr.Dataset({"tas": ("x", [1.5])}), path)
    >>> xr.open_zarr(path).tas.values
    array([1.5])
    """
    out = _linked(result)
    for holder in (out, *out.variables.values()):
        holder.attrs = {str(key): _json_value(value) for key, value in holder.attrs.items()}
    if isinstance(target, PathLike.__args__[0] | Place) or hasattr(target, "__fspath__"):
        target = Place.of(target, storage_options).zarr_store(read_only=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        out.to_zarr(target, mode="w-", zarr_format=3, consolidated=True, write_empty_chunks=True)


def write_netcdf(result: xr.Dataset, path: PathLike) -> None:
    """Write a NetCDF 4 file.

    >>> path = getfixture("tmp_path") / "out.nc"
    >>> write_netcdf(xr.Dataset({"tas": ("x", [1.5])}), path)
    >>> xr.load_dataset(path).tas.values
    array([1.5])
    """
    out = _linked(result)
    for holder in (out, *out.variables.values()):
        holder.attrs = {_netcdf_name(key): _netcdf_value(value) for key, value in holder.attrs.items()}
    out.to_netcdf(path, engine="netcdf4")


def _linked(result: xr.Dataset) -> xr.Dataset:
    """Settle how each variable is stored."""
    out = result.copy()
    for name, role in roles(out.variables, out.attrs).items():
        if role in (BOUNDS, GRID_MAPPING) and name in out.coords and name not in out.dims:
            out = out.reset_coords(name)
    return out


def _json_value(value: Any) -> Any:
    return value


def _netcdf_name(key: Hashable) -> str:
    return str(key)


def _netcdf_value(value: Any) -> Any:
    return value
