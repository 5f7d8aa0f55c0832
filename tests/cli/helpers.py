import contextlib
import io
import json
import re
import sys
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_coarsen import CoarsenWarning
from dask_coarsen.cli import main

PROGRAM = [sys.executable, "-m", "dask_coarsen"]


def daily(days=730, seed=0):
    """Synthetic daily temperature and rain on a small grid whose latitude descends."""
    rng = np.random.default_rng(seed)
    shape, dims = (days, 3, 2), ("time", "lat", "lon")
    season = 10 * np.sin(2 * np.pi * np.arange(days) / 365)[:, None, None]
    return xr.Dataset(
        {
            "tas": (dims, (285 + season + rng.normal(0, 3, shape)).astype("f4"), {"units": "K"}),
            "pr": (dims, np.maximum(rng.normal(0, 5, shape), 0).astype("f4"), {"units": "mm day-1"}),
        },
        coords={
            "time": xr.date_range("2001-01-01", periods=days),
            "lat": ("lat", [60.0, 30.0, 0.0], {"units": "degrees_north"}),
            "lon": ("lon", [10.0, 20.0], {"units": "degrees_east"}),
        },
    )


class Run(NamedTuple):
    status: int
    out: str
    err: str


def run(*words):
    """Run the command line in this process. Warnings are printed, as they are for a user."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), warnings.catch_warnings():
        warnings.simplefilter("always", CoarsenWarning)
        status = main([str(word) for word in words])
    return Run(status, out.getvalue(), err.getvalue())


def succeed(*words):
    done = run(*words)
    assert done.status == 0, done.err
    return done


def refuse(*words):
    """Return the message of a command that must fail for bad usage or input."""
    done = run(*words)
    assert (done.status, done.out) == (2, ""), done.err
    assert "Traceback" not in done.err
    return done.err


def strict_loads(text):
    def fail(word):
        raise AssertionError(f"{word} is not JSON")

    return json.loads(text, parse_constant=fail)


def result_of(*words):
    """What a command prints with --json, as a Dataset."""
    result = xr.Dataset.from_dict(strict_loads(succeed(*words, "--json").out))
    return result.map(lambda variable: variable.astype(float), keep_attrs=True)


def rows_of(table):
    """The rows of a printed table of one variable, as dictionaries."""
    _, header, *rows = (re.split(r" {2,}", line.strip()) for line in table.splitlines())
    return [dict(zip(header, row, strict=True)) for row in rows]
