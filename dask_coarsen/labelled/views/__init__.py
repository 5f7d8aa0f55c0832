"""Summaries as a notebook shows them. Matplotlib is imported only when something is drawn."""

from dask_coarsen.labelled.views.overview import overview
from dask_coarsen.labelled.views.plot import plot

__all__ = ["overview", "plot"]
