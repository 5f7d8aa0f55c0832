"""Each contender opens the store and does the job. All of that is timed."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr

import dask_coarsen as dc
from benchmarks.jobs import Setting

Answer = xr.Dataset | xr.DataArray


def peak_memory(process: int | str = "self") -> int:
    """The most memory that a process has had resident, as Linux counts it, or 0 if it has ended."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{process}/status").read_text().split("VmHWM:")[1].split()[0])
    return 0


def _max(setting: Setting) -> Answer:
    return setting.open().max(setting.job.dim).compute()


def lazy_answer(setting: Setting) -> Answer:
    """Our answer with its bounds, not yet computed."""
    data, job = setting.open(), setting.job
    if job.window:
        return data.dcoarsen.doy_quantile(job.levels, window=job.window)
    return data.dcoarsen.quantile_bounds(job.levels, **job.options(data))


def _summarize(setting: Setting) -> Callable[[], Answer]:
    """What is timed is the writing. The answer that proves the summary is asked for afterwards."""
    shutil.rmtree(setting.summary, ignore_errors=True)
    data = setting.open()
    data.dcoarsen.summarize(**setting.job.options(data)).to_zarr(setting.summary)
    return partial(_query, setting)


def _query(setting: Setting) -> Answer:
    return dc.open_summary(setting.summary).quantile_bounds(setting.job.levels).compute()


def _xarray(setting: Setting, skipna: bool = True) -> Answer:
    data, job = setting.open(), setting.job
    if job.by:  # Grouping refuses chunks along time.
        return data.chunk(time=-1, lat="auto").groupby(job.by).quantile(job.levels, skipna=skipna).compute()
    return data.quantile(list(job.levels), job.dim, skipna=skipna).compute()


def _percentile(setting: Setting, method: str) -> Answer:
    percents = 100 * np.array(setting.job.levels)
    found = da.percentile(setting.open().data.ravel(), percents, internal_method=method)
    return xr.DataArray(found.compute(), dims="quantile")


def _kll(setting: Setting) -> Answer:
    """A sketch of each chunk, merged. Its `k` is the least whose stated rank error is within our `epsilon`."""
    from datasketches import kll_floats_sketch as Sketch

    k = next(k for k in range(8, 65536) if Sketch.get_normalized_rank_error(k, False) <= setting.job.epsilon)

    def sketch(chunk: np.ndarray) -> Sketch:
        own = Sketch(k)
        own.update(np.require(chunk.ravel(), requirements="W"))
        return own

    merged = Sketch(k)
    for part in dask.compute(*map(dask.delayed(sketch), setting.open().data.to_delayed().ravel())):
        merged.merge(part)
    return xr.DataArray(merged.get_quantiles(list(setting.job.levels)), dims="quantile")


def _xclim(setting: Setting) -> Answer:
    from xclim.core.calendar import percentile_doy

    percents = [100 * level for level in setting.job.levels]
    found = percentile_doy(setting.open(), window=setting.job.window, per=percents)
    return found.compute().rename(percentiles="quantile")


def _cdo(setting: Setting) -> Answer:
    """`timpctl` takes one level a run, and each cell's extremes as inputs."""
    with tempfile.TemporaryDirectory() as scratch:
        low, high, *outputs = (f"{scratch}/{number}.nc" for number in range(2 + len(setting.job.levels)))
        peaks = [_run_cdo("timmin", setting.path, low), _run_cdo("timmax", setting.path, high)]
        for level, output in zip(setting.job.levels, outputs, strict=True):
            peaks.append(_run_cdo(f"timpctl,{100 * level:g}", setting.path, low, high, output))
        maps = [xr.load_dataset(output, decode_times=False)["value"].values[0] for output in outputs]
    return xr.DataArray(maps, dims=("quantile", "lat", "lon"), attrs={"own_peak": max(peaks)})


def _run_cdo(*words: str | Path) -> int:
    peak = 0
    with subprocess.Popen(["cdo", "--silent", "-P", "2", *words]) as process:
        while process.poll() is None:
            peak = max(peak, peak_memory(process.pid))
            time.sleep(0.005)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return peak


CONTENDERS: dict[str, Callable[[Setting], Answer | Callable[[], Answer]]] = {
    "max": _max,
    "ours": lambda setting: lazy_answer(setting).compute(),
    "summarize": _summarize,
    "query": _query,
    "xarray": _xarray,
    "xarray-numbagg": _xarray,
    "xarray-no-skipna": partial(_xarray, skipna=False),
    "dask-percentile": partial(_percentile, method="dask"),
    "dask-tdigest": partial(_percentile, method="tdigest"),
    "kll": _kll,
    "xclim": _xclim,
    "cdo": _cdo,
}
