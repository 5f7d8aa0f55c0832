"""Hold the planner's `memory_per_task` against the largest task: `python -m benchmarks.task_memory --help`."""

import sys
import tracemalloc

import click
import dask
from dask.callbacks import Callback
from dask.sizeof import sizeof

from benchmarks import runner
from benchmarks.contenders import lazy_answer
from benchmarks.jobs import Row, Setting
from benchmarks.options import store_options
from benchmarks.report import MIB, markdown
from benchmarks.trial import rehearse

ROWS = (
    *(
        Row(job=job)
        for job in ("per cell", "overall", "99 levels per cell", "exact per cell", "exact overall")
    ),
    *(Row(job=job) for job in ("monthly", "area-weighted")),
    *(Row(store) for store in ("thin 10", "series", "stations", "float64", "sorted")),
)


class LargestTask(Callback):
    """The most that one task held: its inputs, and all that it allocated. Tasks must run one at a time."""

    peak = 0

    def _pretask(self, key, graph, state):
        inputs = sum(sizeof(state["cache"][name]) for name in state["dependencies"][key])
        tracemalloc.reset_peak()
        self._others = tracemalloc.get_traced_memory()[0] - inputs

    def _posttask(self, key, result, graph, state, worker):
        self.peak = max(self.peak, tracemalloc.get_traced_memory()[1] - self._others)


def measure(setting: Setting) -> tuple[int, int]:
    """The planned bytes and the measured ones."""
    rehearse(setting)
    data, answer = setting.open(), lazy_answer(setting)
    plan = data.dcoarsen.plan(setting.job.levels, **setting.job.options(data))
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"), LargestTask() as largest:
        answer.compute()
    tracemalloc.stop()
    return plan.memory_per_task, largest.peak


@click.command()
@store_options
def main(folder, scale):
    """Print both figures for each job. A plan below its measured peak exits 1."""
    runner.prepare(ROWS, folder, scale)
    figures = {row: measure(Setting.of(row, folder, scale)) for row in ROWS}
    lines = [(row.store, row.job, *(f"{size / MIB:.0f}" for size in both)) for row, both in figures.items()]
    click.echo(markdown(("Store", "Job", "Planned MiB", "Measured MiB"), lines))
    sys.exit(any(planned < measured for planned, measured in figures.values()))


if __name__ == "__main__":
    main()
