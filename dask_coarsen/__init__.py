"""Quantiles of chunked climate archives in one pass, with a proven bound on every answer."""

from dask_coarsen.errors import CoarsenError, CoarsenWarning, InputError
from dask_coarsen.version import __version__

__all__ = ["CoarsenError", "CoarsenWarning", "InputError", "__version__"]
