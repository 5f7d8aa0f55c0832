"""JSON that every parser accepts, which rules out NaN and Infinity as bare words."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import click
import numpy as np

from dask_coarsen.cli.figures import label

_VALUES_AT_ONCE = 2**16  # As Python objects and as text, numbers take ten times their room in an array.


def echo(tree: Any) -> None:
    """Print nested values and arrays. What is missing becomes null, and an infinity a string.

    >>> echo({"data": np.array([1.5, np.nan, -np.inf])})
    {"data": [1.5, null, "-Infinity"]}
    """
    for piece in _pieces(tree):
        click.echo(piece, nl=False)
    click.echo()


def _pieces(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        yield "{"
        for i, (key, item) in enumerate(value.items()):
            yield ", " * (i > 0) + json.dumps(str(key)) + ": "
            yield from _pieces(item)
        yield "}"
    elif isinstance(value, np.ndarray) and value.size > _VALUES_AT_ONCE:
        rows = _VALUES_AT_ONCE // np.size(value[0])
        for start in range(0, len(value), rows or 1):
            yield ", " if start else "["
            yield from [_text(value[start : start + rows])[1:-1]] if rows else _pieces(value[start])
        yield "]"
    else:
        yield _text(value)


def _text(value: Any) -> str:
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biuf" and np.isfinite(value).all():
            return value.tolist()
        return _plain(list(value) if value.ndim else value[()])
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.datetime64 | np.timedelta64):
        return None if np.isnat(value) else label(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value if value is None or isinstance(value, str | int | float) else label(value)
