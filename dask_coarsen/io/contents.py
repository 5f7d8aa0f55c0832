"""The contents of one file, or of many joined: coordinates in memory, and fields that are still unread."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dask_coarsen.errors import CoarsenWarning
from dask_coarsen.io.decoding import STORAGE_ATTRS, Decoder, decoder_for
from dask_coarsen.io.fields import Field, Piece
from dask_coarsen.io.roles import linked, roles
from dask_coarsen.io.stored import Header, Stored, corrupt
from dask_coarsen.io.times import counts_time, decode_times, time_name
from dask_coarsen.storage.places import Place
from dask_coarsen.text import printable

_LARGEST_LOADED = 2**25
"""Bytes. A larger coordinate is read when it is needed, unless it indexes a dimension."""


@dataclass(frozen=True)
class Contents:
    """`large_coords` names the fields that are coordinates."""

    places: tuple[Place, ...]
    coords: dict[str, xr.Variable]
    fields: dict[str, Field]
    large_coords: frozenset[str]
    attrs: dict[str, Any]
    doubtful: tuple[tuple[str, Stored], ...] = ()
    """Zarr coordinates that hold their fill value so often that chunks of them may be absent."""

    @property
    def data_names(self) -> list[str]:
        """The fields that are data."""
        return [name for name in self.fields if name not in self.large_coords]

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        everything: list[Any] = [*self.fields.values(), *self.coords.values()]
        return {dim: size for one in everything for dim, size in zip(one.dims, one.shape, strict=True)}

    def indexed(self) -> Contents:
        """The same with the index of each dimension built, so that all datasets made from it share that."""
        indexes = {name: one.to_index_variable() for name, one in self.coords.items() if one.dims == (name,)}
        return replace(self, coords=self.coords | indexes)

    def keeping(self, names: Collection[str]) -> Contents:
        """The same with only these data variables, and every coordinate."""
        fields = {
            name: one for name, one in self.fields.items() if name in names or name in self.large_coords
        }
        return replace(self, fields=fields)


def read_contents(
    header: Header,
    wanted: Collection[str] | None,
    labels: Collection[str],
    valid_range: bool,
    missing_value: Sequence[float],
) -> Contents:
    """Load a file's coordinates, and prepare its `wanted` data variables (None: all) for reading.

    Those of `labels` that are text become coordinates.
    """
    texts = {name for name, one in header.variables.items() if name in labels and one.dtype.kind in "OSU"}
    described = roles(header.variables, header.attrs).keys() | texts
    dims = {dim for one in header.variables.values() for dim in one.dims}
    variables = {
        name: one
        for name, one in header.variables.items()
        if wanted is None or name in wanted or name in described
        # xarray cannot hold a variable with a dimension twice, or a scalar that is named as a dimension.
        if len(set(one.dims)) == len(one.dims) and (one.dims or name not in dims)
    }
    _check_sizes(header.place, variables)
    coords, fields, doubtful = {}, {}, []
    for name, one in variables.items():
        is_small = math.prod(one.shape) * one.dtype.itemsize <= _LARGEST_LOADED
        if name in described and (is_small or one.dims == (name,) or one.dtype.kind not in "fiu"):
            raw = one.load()
            if one.dims == (name,) and _repeats_fill(one, raw):
                doubtful.append((name, one))
            coords[name] = _coordinate(name, one, raw)
            continue
        if name in described:
            decoder = _coordinate_decoder(name, one)
        else:
            decoder = decoder_for(one, name, valid_range=valid_range, missing_value=missing_value)
            _warn_of_masked_zeros(name, one)
        fields[name] = Field(name, one.dims, _plain(one.attrs), (Piece.of(one, decoder),))
    attrs = {key: value for key, value in header.attrs.items() if key != "coordinates"}
    large = frozenset(fields.keys() & described)
    return Contents(
        (header.place,), _with_fixed_grid(_with_dates(coords)), fields, large, attrs, tuple(doubtful)
    )


def _repeats_fill(one: Stored, raw: np.ndarray) -> bool:
    if one.absent_value is None or raw.dtype.kind not in "fiu":
        return False
    return bool(np.isnan(raw).any() or np.count_nonzero(raw == one.absent_value) > 1)


def _warn_of_masked_zeros(name: str, one: Stored) -> None:
    if one.has_default_zero:
        warnings.warn(
            f"{printable(name)} in {one.reader.place} has the fill value 0, which in Zarr format 2 is also "
            'the missing value, so zeros are left out. If they are data, set "fill_value" to null in '
            "its .zarray.",
            CoarsenWarning,
            stacklevel=2,
        )


def _check_sizes(place: Place, variables: dict[str, Stored]) -> None:
    first: dict[str, tuple[str, int]] = {}
    for name, one in variables.items():
        for dim, size in zip(one.dims, one.shape, strict=True):
            other, expected = first.setdefault(dim, (name, size))
            if size != expected:
                reason = (
                    f"{dim} has {expected:,} steps in {other} and {size:,} in {name}; is it being written?"
                )
                raise corrupt(place, reason)


def _plain(attrs: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key not in STORAGE_ATTRS}


def _coordinate(name: str, one: Stored, raw: np.ndarray) -> xr.Variable:
    dims = one.dims
    if raw.dtype == "S1" and dims and dims != (name,):
        width = raw.shape[-1]
        raw = np.ascontiguousarray(raw).view(f"S{width}")[..., 0] if width else np.zeros(raw.shape[:-1], "S1")
        dims = dims[:-1]
    if raw.dtype.kind == "S":
        raw = np.char.rstrip(np.char.decode(raw, "utf-8", "replace"))
    elif raw.dtype == object and all(isinstance(label, str) for label in raw.flat):
        raw = raw.astype(str)
    elif raw.dtype.kind in "fiu":
        raw = _decode_numbers(name, one, raw)
    return xr.Variable(dims, raw, _plain(one.attrs))


def _coordinate_decoder(name: str, one: Stored) -> Decoder:
    """A coordinate's valid range is ignored, for many a longitude breaks its own."""
    if one.has_default_zero:  # The equator is not missing.
        one = replace(one, attrs={key: value for key, value in one.attrs.items() if key != "_FillValue"})
    return decoder_for(one, name, valid_range=False)


def _decode_numbers(name: str, one: Stored, raw: np.ndarray) -> np.ndarray:
    """Integers stay integers unless one of them is missing."""
    decoder = _coordinate_decoder(name, one)
    if decoder.stored.kind in "iu" and (decoder.scale, decoder.offset) == (1, 0):
        integers = raw.astype(one.dtype, copy=False).view(decoder.stored)
        if not one.dims or not np.isin(integers, np.array(decoder.missing, decoder.stored)).any():
            return integers
    return decoder(raw)[0]


def _with_dates(coords: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Decode the times. Bounds take the units and calendar of their coordinate."""
    for name, one in coords.items():
        if counts_time(one):
            shared = {key: one.attrs[key] for key in ("units", "calendar") if key in one.attrs}
            for bounds in {*linked(one.attrs, "bounds"), *linked(one.attrs, "climatology"), f"{name}_bnds"}:
                if bounds in coords:
                    coords[bounds].attrs = shared | coords[bounds].attrs
    return {name: decode_times(one) for name, one in coords.items()}


def _with_fixed_grid(coords: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """WRF repeats its latitudes at every step. Keep one copy, or a quantile over time would lose them."""

    def fixed(one: xr.Variable) -> xr.Variable:
        is_series_of_maps = (
            one.ndim == 3 and one.size and time_name(coords, [str(one.dims[0])]) == one.dims[0]
        )
        return one[0].copy() if is_series_of_maps and (one.values == one.values[0]).all() else one

    return {name: fixed(one) for name, one in coords.items()}
