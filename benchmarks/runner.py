"""Run rows in turn, each in a process of its own, and check every answer."""

import itertools
import json
import os
import signal
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import dask_coarsen
from benchmarks import oracle, stores
from benchmarks.jobs import OURS, Row, Setting

ROOT = Path(__file__).resolve().parents[1]
Sample = dict[str, Any]

# xarray and Dask use numbagg and flox whenever they can import them.
_CHILD = """import sys
sys.modules.update(dict.fromkeys({hidden}))
from benchmarks.trial import main
main(*sys.argv[1:])"""
_MEMORY_SHARE = 0.8


def prepare(rows: Iterable[Row], folder: Path, scale: float) -> None:
    """Write the stores and oracles that `rows` need and that are not there yet."""
    for row in rows:
        setting = Setting.of(row, folder, scale)
        stores.write(stores.rehearsal(setting.store), folder)
        if setting.store.kind != "stream":
            stores.write(setting.store, folder)
        oracle.write(setting)


def warm(setting: Setting) -> None:
    """Bring the store into the page cache, so that the first contender does not pay for the disk."""
    for file in stores.files(setting.path):
        file.read_bytes()


def run(
    repeats: Mapping[Row, int], folder: Path, scale: float, timeout: float
) -> Iterator[tuple[Row, Sample]]:
    """Store by store, go round the rows until each has had its repeats or has failed."""
    for store in dict.fromkeys(row.store for row in repeats):
        rows, failed = [row for row in repeats if row.store == store], set()
        warm(Setting.of(rows[0], folder, scale))
        for repeat, row in itertools.product(range(max(repeats.values())), rows):
            if repeat >= repeats[row] or row in failed:
                continue
            sample = _trial(row, folder, scale, timeout)
            if row.contender in OURS and _last_compiled() > sample.get("started", np.inf):
                sample = _trial(row, folder, scale, timeout)
            if "failure" in sample:
                failed.add(row)
            yield row, sample


def _last_compiled() -> float:
    cache = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(dask_coarsen.__file__).parent)
    return max((file.stat().st_mtime for file in cache.rglob("*.nbc")), default=0.0)


def _trial(row: Row, folder: Path, scale: float, timeout: float) -> Sample:
    hidden = ["flox"] if row.contender == "xarray-numbagg" else ["flox", "numbagg"]
    log = folder / "logs" / f"{row.key.replace(' / ', ', ')}.txt"
    log.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as output:
        arguments = [json.dumps(asdict(row)), str(folder), str(scale), output]
        if failure := _supervise(
            [sys.executable, "-c", _CHILD.format(hidden=hidden), *arguments], log, timeout
        ):
            return {"failure": failure}
        sample = json.loads(Path(output, "sample.json").read_text())
        with np.load(Path(output, "answer.npz")) as answer:
            error, holds = oracle.judge(Setting.of(row, folder, scale), dict(answer))
    return sample | {"error": error, "wrong": not holds and row.contender in (*OURS, "max")}


def _supervise(command: list[str], log: Path, timeout: float) -> str | None:
    """Run `command`, and say why if it did not finish."""
    deadline, room = time.monotonic() + timeout, _MEMORY_SHARE * psutil.virtual_memory().available
    with log.open("w") as sink:
        process = psutil.Popen(command, cwd=ROOT, stdout=sink, stderr=sink, start_new_session=True)
    try:
        while process.poll() is None:
            if time.monotonic() > deadline:
                return f"stopped after {timeout:g} s"
            if process.memory_info().rss > room:
                return f"out of memory at {room / 2**30:.0f} GiB"
            time.sleep(0.05)
    finally:
        with suppress(ProcessLookupError):  # The group holds the process and its workers, and nothing else.
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    if not process.returncode:
        return None
    lines = log.read_text().splitlines() if process.returncode > 0 else []
    return lines[-1][:100] if lines else f"ended with status {process.returncode}"
