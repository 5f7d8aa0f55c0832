"""Merge stored summaries into one."""

from collections.abc import Sequence

from dask_coarsen.errors import InputError
from dask_coarsen.jobs.running import Progress, fingerprint, watching
from dask_coarsen.labelled.coverage import MismatchError, OverlapError
from dask_coarsen.labelled.summary import Summary
from dask_coarsen.storage.generations import check_free
from dask_coarsen.storage.outputs import check_apart
from dask_coarsen.storage.places import PathLike, Place, StorageOptions
from dask_coarsen.storage.summaries import read_summary, write_summary
from dask_coarsen.storage.workspace import resolve, workspace


def run_merge(
    summaries: Sequence[PathLike],
    output: PathLike,
    *,
    allow_overlap: bool = False,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: Progress | None = None,
) -> None:
    """Write the summary of all that `summaries` hold. With `overwrite`, `output` may be one of them."""
    places = [resolve(Place.of(summary, storage_options)) for summary in summaries]
    target = resolve(Place.of(output, storage_options))
    if not places:
        raise InputError("There is nothing to merge. Name two or more summaries.")
    check_apart(target, [place.location for place in places if place != target])
    check_free(target, overwrite=overwrite)
    with workspace(target) as work:
        check_free(target, overwrite=overwrite)
        stored = [read_summary(place, pin=place != target) for place in places]
        merged = stored[0].summary()
        for place, one in zip(places[1:], stored[1:], strict=True):
            try:
                merged = _merged(merged, one.summary(), allow_overlap)
            except (MismatchError, OverlapError) as error:
                earlier = places[0] if place is places[1] else "the summaries before it"
                raise type(error)(f"Cannot merge {place} with {earlier}. {error}") from None
        with watching(progress):
            write_summary(merged, work, fingerprint([one.checksum for one in stored], allow_overlap))


def _merged(ours: Summary, theirs: Summary, allow_overlap: bool) -> Summary:
    merged = ours.merge(theirs, allow_overlap=allow_overlap)
    dim = merged._header.append_dim
    if not allow_overlap and (
        dim is None or not all(one._header.reduced[dim].known for one in (ours, theirs))
    ):
        raise OverlapError(
            "They have no time coordinate, so whether they hold the same data cannot be told. "
            "If they do not, pass --allow-overlap."
        )
    return merged
