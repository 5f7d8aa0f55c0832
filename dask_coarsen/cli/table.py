"""A result as a table that a person can read."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from dask_coarsen.cli import figures
from dask_coarsen.text import printable

#: A variable with more rows than this is summarised.
MOST_ROWS = 500

_PARTS = ("lower", "upper", "rank_error", "count")
_MOST_LABELS = 3
_LONGEST_TEXT = 100


def columns(rows: Sequence[Sequence[str]], labels: int) -> str:
    """Line up rows of text: the first `labels` columns to the left, the others to the right.

    >>> print(columns([["site", "n"], ["Amos", "120"]], labels=1))
    site    n
    Amos  120
    """
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = "<" * labels + ">" * (len(widths) - labels)
    return "\n".join(
        "  ".join(f"{text:{side}{width}}" for text, side, width in zip(row, sides, widths, strict=True))
        for row in rows
    )


def table(result: xr.Dataset) -> str:
    """Write each variable of a result, with its bounds, under its name and units.

    >>> print(table(xr.Dataset({"pr": ("quantile", [2.5], {"units": "mm"})}, {"quantile": [0.9]})))
    pr [mm]
    quantile  value
    0.9         2.5
    """
    return "\n\n".join(_section(*variable) for variable in _variables(result))


def _variables(result: xr.Dataset) -> Iterator[tuple[str, xr.DataArray, list[np.ndarray]]]:
    """Give each variable, with the level last, and its bounds and count in the same shape."""
    companions: set[str] = set()
    for name in sorted(map(str, result.data_vars), key=len):
        if all(f"{name}_{part}" in result for part in _PARTS) and name not in companions:
            companions.update(f"{name}_{part}" for part in _PARTS)
    for name in (str(name) for name in result.data_vars if name not in companions):
        value = result[name]
        if "quantile" in value.coords and "quantile" not in value.dims:
            value = value.expand_dims("quantile")
        value = value.transpose(..., "quantile", missing_dims="ignore")
        parts = [result[f"{name}_{part}"] for part in _PARTS if f"{name}_{part}" in companions]
        yield name, value, [part.variable.set_dims(value.sizes).values for part in parts]


def _section(name: str, value: xr.DataArray, parts: list[np.ndarray]) -> str:
    body = _every_row(value, parts) if value.size <= MOST_ROWS else _overview(value, parts)
    return f"{_heading(name, value)}\n{body}"


def _heading(name: str, value: xr.DataArray) -> str:
    units, long_name = (_short(value.attrs.get(key, "")) for key in ("units", "long_name"))
    return _short(name) + f" [{units}]" * bool(units) + f": {long_name}" * bool(long_name)


def _short(text: object) -> str:
    shown = printable(text)
    return shown if len(shown) <= _LONGEST_TEXT else shown[:_LONGEST_TEXT] + "..."


def _every_row(value: xr.DataArray, parts: list[np.ndarray]) -> str:
    labels = {name: texts for dim in value.dims for name, texts in _labels(value, dim).items()}
    rows = [[*map(_short, labels), "value", *_PARTS[: len(parts)]]]
    values = value.values
    for at in np.ndindex(value.shape):
        row = [_short(figures.label(texts[at])) for texts in labels.values()]
        if parts:
            lower, upper, error, count = (part[at] for part in parts)
            row += [*figures.bounded(values[at], lower, upper), figures.at_most(error), str(count)]
        else:
            row.append(_exact(values[at]))
        rows.append(row)
    return columns(rows, len(labels))


def _exact(value: object) -> str:
    return figures.bounded(value, value, value)[0]


def _labels(value: xr.DataArray, dim: Hashable) -> dict[Hashable, np.ndarray]:
    """What names a place along `dim`: its index, and a station's name, or else its latitude and longitude."""
    own = value[dim].variable  # Positions, if it has no index.
    others = {
        name: coord.variable for name, coord in value.coords.items() if dim in coord.dims and name != dim
    }
    names = {name: coord for name, coord in others.items() if coord.dtype.kind in "SUTO"}
    extra = (names or others) if dim not in value.coords else (names if own.dtype.kind in "iu" else {})
    chosen = {dim: own, **dict(list(extra.items())[:_MOST_LABELS])}
    return {name: coord.set_dims(value.sizes).values for name, coord in chosen.items()}


def _overview(value: xr.DataArray, parts: list[np.ndarray]) -> str:
    """One row a level, over all cells."""
    levels = value["quantile"].values if "quantile" in value.dims else np.array(["all"])
    values, *bounds = (array.reshape(-1, len(levels)).T for array in (value.values, *parts))
    rows = [["quantile", "least", "median", "greatest", "with_data"]]
    rows[0] += ["widest_bound", "worst_rank_error"] * bool(parts)
    for i, level in enumerate(levels):
        valid = values[i] == values[i]
        ordered = np.sort(values[i][valid])
        row = [_exact(ordered[at]) if len(ordered) else "nan" for at in (0, (len(ordered) - 1) // 2, -1)]
        row.append(str(len(ordered)))
        if parts:
            lower, upper, error, _ = (bound[i][valid] for bound in bounds)
            row += [_widest(lower, upper), figures.at_most(error.max(initial=0))]
        rows.append([figures.label(level), *row])
    shape = ", ".join(f"{_short(dim)}: {size}" for dim, size in value.sizes.items() if dim != "quantile")
    return (
        f"{columns(rows, labels=1)}\n"
        f"Summarised over {values.shape[1]} cells{f' ({shape})' * bool(shape)}. "
        "For every value, add -o OUT.nc, -o OUT.zarr or --json."
    )


def _widest(lower: np.ndarray, upper: np.ndarray) -> str:
    differ = lower != upper
    if not differ.any():
        return "0"
    if lower.dtype.kind in "mM":
        return figures.label((upper[differ] - lower[differ]).max())
    with np.errstate(over="ignore"):
        return figures.at_most((upper[differ].astype(float) - lower[differ].astype(float)).max())
