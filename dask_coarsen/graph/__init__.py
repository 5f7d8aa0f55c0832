"""The Dask graph: a task for each partition, lanes and a tree that merge summaries, and a task that answers."""

from dask_coarsen.graph.grid import TileGrid
from dask_coarsen.graph.problem import Problem
from dask_coarsen.graph.solve import quantile_bounds, summarize

__all__ = ["Problem", "TileGrid", "quantile_bounds", "summarize"]
