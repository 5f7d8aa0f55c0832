"""Take quantiles from a stored summary."""

import logging
import math
from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from dask_coarsen.arguments import check_levels, check_method
from dask_coarsen.io import Audit, as_cf
from dask_coarsen.jobs.request import Selection
from dask_coarsen.jobs.results import assemble, deliver, destination, keep_result
from dask_coarsen.jobs.running import Facts, Progress, fingerprint, run_segments
from dask_coarsen.jobs.segments import Chunks, Division, Segment
from dask_coarsen.jobs.selecting import locate
from dask_coarsen.labelled.header import Header
from dask_coarsen.labelled.summary import Summary
from dask_coarsen.plan import Plan
from dask_coarsen.plan.memory import result_per_cell
from dask_coarsen.storage.generations import SupersededError
from dask_coarsen.storage.places import PathLike, Place, StorageOptions
from dask_coarsen.storage.summaries import read_summary
from dask_coarsen.storage.workspace import Workspace

logger = logging.getLogger(__name__)

_TASKS_PER_TILE = 12  # To load, select and query it, and to unpack and lay out five arrays.
_ATTEMPTS = 3


def run_query(
    summary: PathLike,
    levels: Sequence[float],
    output: PathLike | None = None,
    *,
    variables: Sequence[str] = (),
    method: str | None = None,
    selections: Sequence[Selection] = (),
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: Progress | None = None,
) -> xr.Dataset | None:
    """Give the quantiles with their bounds, or write them to `output`. All come from one state of the summary."""
    place, asked = Place.of(summary, storage_options), check_levels(list(levels)).tolist()

    def attempt(work: Workspace | None) -> xr.Dataset | None:
        stored = read_summary(place)
        chosen = stored.summary()[list(dict.fromkeys(variables)) or list(stored.grids)]
        for selection in selections:
            chosen = chosen.isel({selection.dim: locate(_positions(chosen, selection), selection)})
        mark = fingerprint(stored.checksum, asked, variables, method, selections)
        return deliver(_answer(chosen, asked, method, work, mark, progress), work, overwrite)

    with destination(output, [place.location], overwrite, storage_options) as work:
        for _ in range(_ATTEMPTS - 1):
            try:
                return attempt(work)
            except SupersededError:
                logger.info("The summary was updated while it was read. Starting again with the new one.")
        return attempt(work)


def _positions(summary: Summary, selection: Selection) -> xr.Dataset:
    """The labels of cells and groups, with positions for the dimensions that have none."""
    summary.isel({selection.dim: slice(None)})  # Refuses a reduced dimension, and says so.
    labelled = summary._header.labelled()
    return labelled.assign_coords(
        {dim: range(n) for dim, n in summary.sizes.items() if dim not in labelled.coords}
    )


def _answer(
    summary: Summary,
    levels: list[float],
    method: str | None,
    work: Workspace | None,
    mark: str,
    progress: Progress | None,
) -> xr.Dataset:
    header, grids = summary._header, summary._grids
    method = check_method(method, header.weights is not None)

    def describe(name: Hashable, chunks: Chunks) -> Plan:
        groups = grids[name].chunks[-1]
        tasks = _TASKS_PER_TILE * math.prod(map(len, chunks.values())) * len(groups)
        size = math.prod(map(sum, chunks.values())) * result_per_cell(sum(groups), len(levels))
        return Plan("query", 1, tasks, bytes_read=0, memory_per_task=0, summary_bytes=0, result_bytes=size)

    def step(segment: Segment, home: Place | None, carried: Facts | None, audit: Audit) -> Facts:
        part = summary[list(segment.names)].isel(segment.cells)
        return keep_result(part.quantile_bounds(levels, method=method), home)

    tiles = {name: dict(zip(header.kept(name), grid.chunks, strict=False)) for name, grid in grids.items()}
    division = Division.of(tiles, (), describe, can_fold=False)
    journal = work.journal(mark) if work and len(division) > 1 else None
    ends, _ = run_segments(division, step, journal, progress)
    result = assemble(ends, header.cells).drop_attrs(deep=False)
    return as_cf(result, header.cells, method=method, epsilon=header.epsilon, **_provenance(header))


def _provenance(header: Header) -> dict[str, Any]:
    dates = next(
        (labels for labels in header.reduced.values() if labels.kind == "date" and labels.size), None
    )
    record = {"weights": header.weights and str(header.weights), "min_value": header.min_value}
    return {
        "dims": list(header.reduced),
        "by": " ".join(map(str, header.groupings)) or None,
        "period": dates and (dates.text(dates.keys[0]), dates.text(dates.keys[-1])),
        "attrs": {key: value for key, value in record.items() if value is not None},
    }
