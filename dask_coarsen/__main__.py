"""`python -m dask_coarsen` is the `dask-coarsen` command."""

import sys

from dask_coarsen.cli import main

if __name__ == "__main__":
    sys.exit(main())
