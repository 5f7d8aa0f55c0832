"""Files and object stores: reading inputs, writing results and keeping summaries."""

from dask_coarsen.io.audit import Audit, describe_findings, merge_findings
from dask_coarsen.io.choosing import Choice, choose_variables
from dask_coarsen.io.opening import open_dataset, open_source
from dask_coarsen.io.results import as_cf
from dask_coarsen.io.source import Source
from dask_coarsen.io.stored import CorruptDataError
from dask_coarsen.io.times import require_dates
from dask_coarsen.io.writers import write_netcdf, write_zarr

__all__ = [
    "Audit",
    "Choice",
    "CorruptDataError",
    "Source",
    "as_cf",
    "choose_variables",
    "describe_findings",
    "merge_findings",
    "open_dataset",
    "open_source",
    "require_dates",
    "write_netcdf",
    "write_zarr",
]
