"""The options that all benchmark commands share."""

import tempfile
from pathlib import Path

import click


def store_options(command):
    """Add `--folder` and `--scale`."""
    folder = click.option(
        "--folder",
        type=click.Path(file_okay=False, path_type=Path),
        default=Path(tempfile.gettempdir(), "dask-coarsen-bench"),
        help="Where the stores (about 25 GB) and the samples are kept.",
    )
    scale = click.option("--scale", default=1.0, help="The size of the stores, as a share of the full one.")
    return folder(scale(command))
