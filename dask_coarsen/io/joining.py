"""Join files along time: in order, with no overlap, on one grid and in one unit."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_coarsen.errors import CoarsenWarning, InputError
from dask_coarsen.io.contents import Contents
from dask_coarsen.io.fields import Field
from dask_coarsen.io.roles import linked
from dask_coarsen.io.times import as_cftime, calendar_of, has_dates, shift_between, time_name
from dask_coarsen.text import printable, unknown

_VERTICAL = {"height", "depth", "lev", "level", "plev", "pressure"}
_UNIT_SPELLINGS = {"kelvin": "K", "degk": "K", "celsius": "degC", "degc": "degC", "degreescelsius": "degC"}
_JOIN_YOURSELF = "To join files in another way, use xarray.open_mfdataset and the .dcoarsen accessor."


def _refuse(first: Contents, second: Contents, fault: str, remedy: str) -> InputError:
    return InputError(f"{first.places[0]} and {second.places[0]} {printable(fault)}. {remedy}")


def join(files: Iterable[Contents], along: str | None) -> Contents:
    """Join each variable's files along `along` (None: time), and put the variables side by side."""
    parts, dim = _gather(files, along)
    if len(parts) == 1:
        return parts[0]
    holders: dict[str, list[int]] = {}
    for i, part in enumerate(parts):
        for name in part.fields:
            holders.setdefault(name, []).append(i)
    for name, indices in holders.items():
        _check_variable(name, [parts[i] for i in indices], dim)
    series = {
        tuple(indices): name
        for name, indices in holders.items()
        if dim in parts[indices[0]].fields[name].dims and name not in parts[indices[0]].large_coords
    }
    for indices in holders.values():
        if len(indices) > 1 and dim is None:
            raise _refuse(
                parts[indices[0]], parts[indices[1]], "have no time to be joined along", _JOIN_YOURSELF
            )
    joined = {name: _join_series([parts[i] for i in indices], str(dim)) for indices, name in series.items()}
    _check_same_steps(joined, str(dim))
    coords = {name: one for part in parts[::-1] for name, one in part.coords.items() if dim not in one.dims}
    for name in _varying_scalars(parts):
        del coords[name]
    fields = {}
    for name, indices in holders.items():
        first = parts[indices[0]].fields[name]
        if dim not in first.dims:
            copies = indices[:1] if name in parts[indices[0]].large_coords else indices
            fields[name] = replace(first, pieces=tuple(parts[i].fields[name].pieces[0] for i in copies))
    for one in reversed(joined.values()):
        coords, fields = coords | one.coords, fields | one.fields
    places = dict.fromkeys(place for one in (*joined.values(), *parts) for place in one.places)
    large = frozenset(name for part in parts for name in part.large_coords if name in fields)
    attrs = next(iter(joined.values()), parts[0]).attrs
    return Contents(
        tuple(places), coords, {name: fields[name] for name in holders if name in fields}, large, attrs
    )


def _gather(files: Iterable[Contents], along: str | None) -> tuple[list[Contents], str | None]:
    """Check each file's grid as it comes, and keep one copy of it, so that memory stays small."""
    parts: list[Contents] = []
    grid: dict[str, Contents] = {}
    sized: dict[str, Contents] = {}
    dim = along
    stream = iter(files)
    opening = list(itertools.islice(stream, 2))
    if len(opening) == 1:
        return opening, dim
    for part in itertools.chain(opening, stream):
        dim = dim or time_name(part.coords, list(part.sizes))
        if dim in part.coords and not part.coords[dim].dims:
            part = _as_one_step(part, dim)
        for name, size in part.sizes.items():
            first = sized.setdefault(name, part)
            is_used = any(name in one.dims for one in part.fields.values())
            if name != dim and size != first.sizes[name]:
                fault = f"are on different grids: {name} has {first.sizes[name]:,} and {size:,} points"
                raise _refuse(first, part, fault, _JOIN_YOURSELF if is_used else "Read them apart.")
        for name, one in part.coords.items():
            if dim not in one.dims and (one.dims or _places_data(name, one)):
                first = grid.setdefault(name, part)
                if not _same(first.coords[name], one):
                    fault = f"are on different grids: their {name} differs"
                    raise _refuse(first, part, fault, f"Regrid them to one grid. {_JOIN_YOURSELF}")
                part.coords[name] = first.coords[name]
        parts.append(part)
    if along and along not in sized:
        raise InputError(unknown("dimension", along, sized))
    return parts, dim


def _as_one_step(part: Contents, dim: str) -> Contents:
    """Make a dimension of a scalar time."""
    names = [dim, *linked(part.coords[dim].attrs, "bounds")]
    coords = {name: one.set_dims((dim, *one.dims)) for name, one in part.coords.items() if name in names}
    fields = {name: part.fields[name] for name in part.data_names}
    fields = {name: replace(one, dims=(dim, *one.dims), axis=0, stacked=True) for name, one in fields.items()}
    return replace(part, coords=part.coords | coords, fields=part.fields | fields)


def _places_data(name: str, scalar: xr.Variable) -> bool:
    """Whether a scalar coordinate says where the data lies, as a height or a projection does."""
    is_position = name.lower() in _VERTICAL | {"lat", "lon", "latitude", "longitude"}
    return is_position or bool({"grid_mapping_name", "positive", "axis"} & scalar.attrs.keys())


def _same(first: xr.Variable, second: xr.Variable) -> bool:
    """Whether two coordinates agree, to single precision."""
    if "grid_mapping_name" in first.attrs:
        shared = first.attrs.keys() & second.attrs.keys()
        numeric = [
            key for key in shared if not isinstance(first.attrs[key], str) or key == "grid_mapping_name"
        ]
        return all(_close(np.asarray(first.attrs[key]), np.asarray(second.attrs[key])) for key in numeric)
    return first.dims == second.dims and _close(first.values, second.values)


def _close(first: np.ndarray, second: np.ndarray) -> bool:
    kinds = {first.dtype.kind, second.dtype.kind}
    if first.shape != second.shape or "f" not in kinds or not kinds <= set("fiu"):
        return np.array_equal(first, second, equal_nan=kinds == {"M"})
    largest = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, rtol=2e-7, atol=1e-12 * float(largest), equal_nan=True)


def _varying_scalars(parts: Sequence[Contents]) -> set[str]:
    first: dict[str, xr.Variable] = {}
    return {
        name
        for part in parts
        for name, one in part.coords.items()
        if not one.dims and not _same(first.setdefault(name, one), one)
    }


def _unit(attrs: Mapping[str, Any]) -> str:
    """Units, less the differences of spelling."""
    text = " ".join(re.sub(r"\*\*|\^", "", str(attrs.get("units", ""))).split())
    return _UNIT_SPELLINGS.get(re.sub("[ _]", "", text.lower()), text)


def _check_variable(name: str, parts: Sequence[Contents], dim: str | None) -> None:
    first = parts[0].fields[name]
    for part in parts[1:]:
        one = part.fields[name]
        if one.dims != first.dims:
            fault = f"are on different grids: {name} has the dimensions {first.dims} and {one.dims}"
            raise _refuse(parts[0], part, fault, _JOIN_YOURSELF)
        if unlabelled := (part.coords.keys() ^ parts[0].coords.keys()) & set(one.dims) - {dim}:
            fault = f"are on different grids: only one has the coordinate {min(unlabelled)}"
            raise _refuse(parts[0], part, fault, _JOIN_YOURSELF)
        if _unit(one.attrs) != _unit(first.attrs):
            fault = f"have different units for {name}: {first.attrs.get('units')!r} and {one.attrs.get('units')!r}"
            raise _refuse(parts[0], part, fault, "Convert them to one unit.")
        if (one.dtype.kind in "fiub") != (first.dtype.kind in "fiub"):
            raise _refuse(parts[0], part, f"hold {name} as {first.dtype} and {one.dtype}", "Convert one.")


def _join_series(parts: Sequence[Contents], dim: str) -> Contents:
    """Join what runs along `dim` in files that hold the same variable."""
    parts = [part for part in parts if part.sizes[dim]] or parts[:1]
    running = [name for name, one in parts[0].coords.items() if dim in one.dims]
    columns = {name: column for name in running if (column := _comparable(parts, name, dim))}
    key = dim if dim in running else time_name({name: parts[0].coords[name] for name in running}, running)
    order = _order(parts, columns.get(key or ""), dim) if len(parts) > 1 else [0]
    if order is None:
        order, columns = sorted(range(len(parts)), key=lambda i: parts[i].places[0].location), {}
    coords = {name: _concatenate([column[i] for i in order], dim) for name, column in columns.items()}
    parts = [parts[i] for i in order]
    fields: dict[str, Field] = {}
    for name, first in parts[0].fields.items():
        if dim in first.dims and all(name in part.fields for part in parts):
            if any(part.fields[name].stacked != first.stacked for part in parts):
                raise _refuse(
                    parts[0],
                    parts[-1],
                    f"and the files between mix a scalar {dim} with a dimension",
                    _JOIN_YOURSELF,
                )
            pieces = tuple(part.fields[name].pieces[0] for part in parts)
            fields[name] = replace(first, pieces=pieces, axis=first.dims.index(dim))
    return Contents(tuple(part.places[0] for part in parts), coords, fields, frozenset(), parts[0].attrs)


def _concatenate(column: Sequence[xr.Variable], dim: str) -> xr.Variable:
    first = column[0]
    values = np.concatenate([one.values for one in column], axis=first.get_axis_num(dim))
    # The first file's units and type need not suit the later files' dates.
    encoding = {key: value for key, value in first.encoding.items() if key == "calendar"}
    return xr.Variable(first.dims, values, first.attrs, encoding)


def _comparable(parts: Sequence[Contents], name: str, dim: str) -> list[xr.Variable] | None:
    """Each file's share of a coordinate, on one scale. None if there is no such scale."""
    column = [part.coords[name] for part in parts if name in part.coords]
    first = column[0]
    if len(column) < len(parts) or any(one.dims != first.dims for one in column):
        return None
    if all(map(has_dates, column)):
        dated = [(part, one) for part, one in zip(parts, column, strict=True) if one.dtype == object]
        if not dated:
            return column
        reference, calendar = dated[0][0], calendar_of(dated[0][1])
        for part, one in zip(parts, column, strict=True):
            pair = {calendar, calendar_of(one)}
            if len(pair) > 1 and (one.dtype == object or pair != {"standard", "proleptic_gregorian"}):
                fault = f"have different calendars: {calendar} and {calendar_of(one)}"
                raise _refuse(reference, part, fault, "Convert them to one calendar.")
        return [as_cftime(one, calendar) for one in column]
    if any(map(has_dates, column)) or len({one.dtype.kind in "fiu" for one in column}) > 1:
        return None
    shifts = [shift_between(str(one.attrs.get("units")), str(first.attrs.get("units"))) for one in column]
    if None in shifts:
        return None
    return [_shifted(one, shift, first) for one, shift in zip(column, shifts, strict=True)]


def _shifted(one: xr.Variable, shift: Any, first: xr.Variable) -> xr.Variable:
    return xr.Variable(one.dims, one.values.astype(float) + shift, first.attrs) if shift else one


def _order(parts: Sequence[Contents], column: Sequence[xr.Variable] | None, dim: str) -> list[int] | None:
    """The files from first to last. None, with a warning, if their coordinate cannot tell."""
    for first, second in itertools.pairwise(sorted(parts, key=lambda part: part.places[0].location)):
        if first.places == second.places:
            raise _refuse(first, second, "are the same file, so they overlap", "Give each file once.")
    known = [one.values[one.notnull().values] for one in column or ()]
    if column and all(values.size for values in known):
        spans = [np.sort(values)[[0, -1]] for values in known]
        order = sorted(range(len(parts)), key=lambda i: spans[i][0])
        clash = _overlap(order, spans, known, is_time=time_name({dim: column[0]}, [dim]) is not None)
        if clash is None:
            return order
        # Bare numbers that start again in every file are counters, not times.
        is_counter = "units" not in column[0].attrs and column[0].dtype.kind in "fiu"
        if not (is_counter and all(span[0] == spans[0][0] and span[0] in (0, 1) for span in spans)):
            i, j = clash
            shown = [" to ".join(_show(end) for end in spans[k]) for k in clash]
            fault = f"overlap in {dim}: {shown[0]} and {shown[1]}"
            raise _refuse(parts[i], parts[j], fault, f"Leave one out, or cut it. {_JOIN_YOURSELF}")
    warnings.warn(
        f"The files' {printable(dim)} coordinates are missing or cannot be compared, so the files are joined "
        "in the order of their names, and an overlap would go unnoticed.",
        CoarsenWarning,
        stacklevel=2,
    )
    return None


def _overlap(
    order: Sequence[int], spans: Sequence[np.ndarray], labels: Sequence[np.ndarray], is_time: bool
) -> tuple[int, int] | None:
    """Two files that overlap: in their spans of time, or in any label of another dimension."""
    if is_time:
        return next(((i, j) for i, j in itertools.pairwise(order) if spans[j][0] <= spans[i][1]), None)
    owner: dict[Any, int] = {}
    shared = ((owner[label], i) for i in order for label in labels[i] if owner.setdefault(label, i) != i)
    return next(shared, None)


def _show(value: Any) -> str:
    return str(value.astype("M8[s]") if isinstance(value, np.datetime64) else value)


def _check_same_steps(joined: Mapping[str, Contents], dim: str) -> None:
    """Variables that come from different files must share their times."""
    for (name, first), (other, second) in itertools.pairwise(joined.items()):
        steps = [one.coords.get(dim) for one in (first, second)]
        is_same = first.sizes[dim] == second.sizes[dim]
        if is_same and steps[0] is not None and steps[1] is not None:
            try:
                is_same = np.array_equal(steps[0].values, steps[1].values)
            except TypeError:  # Dates of two calendars.
                is_same = False
        if not is_same:
            raise InputError(
                printable(
                    f"The files of {name} (from {first.places[0]}) and of {other} (from {second.places[0]}) "
                    f"cover different steps of {dim}. Take one variable at a time, with --var (variables= in Python)."
                )
            )
