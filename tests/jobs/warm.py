"""Imported by the process that jobs are forked from, so that each starts in milliseconds."""

import sys

if "pytest" not in sys.modules:
    import distributed  # noqa: F401
    import netCDF4  # noqa: F401
    import zarr  # noqa: F401

    from tests.cli.helpers import daily

    for _dims in ("time", ...):
        _summary = daily().tas.chunk(time=73).dcoarsen.summarize(_dims, epsilon=0.05)
        _summary.quantile(0.5).compute(scheduler="synchronous")  # No thread may be running at a fork.
