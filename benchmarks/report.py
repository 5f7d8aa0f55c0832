"""Turn samples into Markdown tables, and hold them against their targets."""

import os
import platform
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.jobs import Row
from benchmarks.runner import Sample
from benchmarks.suites import Entry, Target

MIB = 2**20
_HEADS = ("Store", "Job", "Contender", "Seconds (range)", "x `max()`", "Peak MiB", "Rank error", "Targets")
_NOUNS = {"seconds": "time", "peak": "memory", "spilled": "bytes spilled", "workers_lost": "workers lost"}


def machine() -> str:
    """The hardware and the versions."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    info = dict(map(str.strip, line.split(":", 1)) for line in lines if ":" in line)
    vectors = next(
        (flag for flag in ("avx512f", "avx2") if flag in info.get("flags", "")), platform.machine()
    )
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "dask", "xarray", "zarr"))
    return (
        f"{info.get('model name', platform.processor())} ({vectors}), {os.cpu_count()} processors, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, {packages}"
    )


def markdown(heads: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    """A table."""
    return "\n".join(f"| {' | '.join(line)} |" for line in (heads, ["---"] * len(heads), *lines))


def brief(sample: Sample) -> str:
    """One run, for the log."""
    if "failure" in sample:
        return sample["failure"]
    figures = f"{sample['seconds']:.2f} s, {sample['cpu']:.2f} s of CPU, {sample['peak'] / MIB:.0f} MiB"
    return figures + ", WRONG" * sample["wrong"]


@dataclass(frozen=True)
class Results:
    """The samples of each row, by its key."""

    samples: Mapping[str, Sequence[Sample]]
    scale: float

    def values(self, row: Row, measure: str) -> list[float]:
        return [sample[measure] for sample in self.samples.get(row.key, ()) if measure in sample]

    def figure(self, row: Row, measure: str) -> float | None:
        """The median of a time, and the worst of anything else."""
        values = self.values(row, measure)
        return (statistics.median if measure.endswith("seconds") else max)(values) if values else None

    def table(self, entries: Sequence[Entry]) -> str:
        """A line for each entry that ran."""
        ran = [entry for entry in dict.fromkeys(entries) if self.samples.get(entry.row.key)]
        return markdown(_HEADS, map(self._line, ran))

    def _line(self, entry: Entry) -> tuple[str, ...]:
        row = entry.row
        store = [row.store, row.years and f"{row.years} years", row.opener == "dc" and "`dc.open_dataset`"]
        names = ", ".join(filter(None, store)), row.job, row.contender + f", {row.on}" * (row.on != Row.on)
        if failures := self.values(row, "failure"):
            return (*names, "", "", "", "", str(failures[0]))
        times, seconds = self.values(row, "seconds"), self.figure(row, "seconds")
        floor = self.figure(row.floor, "seconds")
        remarks = [
            *filter(None, (self._verdict(row, target) for target in entry.targets)),
            *self._extras(row),
        ]
        return (
            *names,
            f"{seconds:.2f}" + f" ({min(times):.2f}-{max(times):.2f})" * (len(times) > 1),
            f"{seconds / floor:.2f}" if floor else "",
            f"{self.figure(row, 'peak') / MIB:.0f}",
            "**wrong**" if self.figure(row, "wrong") else f"{self.figure(row, 'error'):.2g}",
            "; ".join(remarks),
        )

    def _verdict(self, row: Row, target: Target) -> str:
        """The figure and its limit, in bold if it is missed. One that the table shows and that is met is left out."""
        figure, noun = self.figure(row, target.measure), _NOUNS[target.measure]
        if target.versus is None:
            met = figure <= target.limit
            text = (
                f"memory over {target.limit / MIB:.0f}"
                if target.measure == "peak"
                else f"{figure:,.0f} {noun}"
            )
            return f"**{text}**" if not met else "" if target.measure == "peak" else text
        other = self.figure(target.versus, target.measure)
        if other is None:
            return ""
        ratio = (
            figure
            / other
            * (target.versus.nbytes(self.scale) / row.nbytes(self.scale) if target.per_byte else 1)
        )
        text = f"{noun} {ratio:.2f} x {target.name} (≤ {target.limit:.3g})"
        return text if ratio <= target.limit else f"**{text}**"

    def _extras(self, row: Row) -> Iterator[str]:
        if on_disk := self.figure(row, "on_disk"):
            yield f"{on_disk / MIB:.0f} MiB on disk"
        if row.store.startswith("stream"):
            tasks, scheduler = self.figure(row, "tasks"), self.figure(row, "scheduler_seconds")
            gigabytes = row.nbytes(self.scale) / 1e9
            yield f"{gigabytes:.3g} GB at {1e3 * gigabytes / self.figure(row, 'seconds'):.3g} MB/s"
            yield f"{tasks:,} tasks at {1e3 * scheduler / tasks:.2f} ms of the scheduler"
        if worker := self.figure(row, "worker_peak"):
            yield f"largest worker {worker / MIB:.0f} MiB"
