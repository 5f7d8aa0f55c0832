"""The `dask-coarsen` command. It translates arguments and prints; the jobs do the work."""

from dask_coarsen.cli.process import main

__all__ = ["main"]
