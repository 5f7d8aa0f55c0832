"""Time one row once. This runs in a process of its own, which `runner` starts."""

import json
import os
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from benchmarks.contenders import CONTENDERS, Answer, peak_memory
from benchmarks.jobs import Row, Setting
from benchmarks.stores import files, rehearsal, sampled_cells

_THREADS = {"1 thread": 1, "2 threads": 2}
_WORKER_MEMORY = {"2 workers": "4GiB", "2 workers of 1 GiB": "1GiB"}


def rehearse(setting: Setting) -> None:
    """Do the job on a tiny store, so that no contender is timed while it imports or compiles."""
    with dask.config.set(scheduler="synchronous"):
        CONTENDERS[setting.row.contender](replace(setting, store=rehearsal(setting.store)))


def _timed(setting: Setting) -> tuple[Any, dict[str, Any]]:
    started, clock, cpu = time.time(), time.perf_counter(), time.process_time()
    answer = CONTENDERS[setting.row.contender](setting)
    times = {"seconds": time.perf_counter() - clock, "cpu": time.process_time() - cpu, "started": started}
    return answer, times | {"peak": peak_memory()}


def _on_threads(setting: Setting) -> tuple[Any, dict[str, Any]]:
    rehearse(setting)
    with dask.config.set(scheduler="threads", num_workers=_THREADS[setting.row.on]):
        return _timed(setting)


def _on_workers(setting: Setting) -> tuple[Any, dict[str, Any]]:
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=_WORKER_MEMORY[setting.row.on],
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        )
        client = stack.enter_context(Client(stack.enter_context(cluster)))
        before = client.run(os.getpid)
        client.run(rehearse, setting)
        setting.open()
        answer, sample = _timed(setting)
        peaks = client.run(peak_memory).values()
        return answer, sample | {
            "peak": sample["peak"] + sum(peaks),
            "worker_peak": max(peaks),
            "spilled": sum(client.run(_spilled).values()),
            "workers_lost": len(set(before.values()) - set(client.run(os.getpid).values())),
            "tasks": client.run_on_scheduler(_tasks),
            "scheduler_seconds": sample["cpu"],
        }


def _spilled(dask_worker: Any) -> float:
    return dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)


def _tasks(dask_scheduler: Any) -> int:
    return dask_scheduler.n_tasks


def _sample_of(answer: Answer) -> dict[str, np.ndarray]:
    """The arrays of `answer` along (groups, sampled cells, levels)."""
    arrays = answer if isinstance(answer, xr.Dataset) else answer.to_dataset(name="value")
    sample = {}
    for name, array in arrays.data_vars.items():
        cells = array.sizes.get("lat", 1) * array.sizes.get("lon", 1)
        ordered = array.transpose(..., "lat", "lon", "quantile", missing_dims="ignore")
        table = ordered.values.reshape(-1, cells, array.sizes.get("quantile", 1))
        sample[str(name)] = table[:, sampled_cells(cells)]
    return sample


def main(row: str, folder: str, scale: str, output: str) -> None:
    """Leave the measurements and the sampled answer in the folder `output`."""
    setting = Setting.of(Row(**json.loads(row)), Path(folder), float(scale))
    answer, sample = (_on_threads if setting.row.on in _THREADS else _on_workers)(setting)
    if callable(answer):
        answer = answer()
        sample["on_disk"] = sum(file.stat().st_size for file in files(setting.summary))
    sample["peak"] = answer.attrs.get("own_peak", sample["peak"])
    np.savez(Path(output, "answer.npz"), **_sample_of(answer))
    Path(output, "sample.json").write_text(json.dumps(sample))
