"""Quantiles of chunked climate archives in one pass, with a proven bound on every answer."""

from dask_coarsen import classic
from dask_coarsen.classic import degree_of_separation
from dask_coarsen.errors import CoarsenError, CoarsenWarning, InputError
from dask_coarsen.io import open_dataset
from dask_coarsen.version import __version__

__all__ = [
    "CoarsenError",
    "CoarsenWarning",
    "InputError",
    "__version__",
    "classic",
    "degree_of_separation",
    "open_dataset",
]
