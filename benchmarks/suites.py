"""The rows of each suite, and the targets that they are held to."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from benchmarks.jobs import Row
from benchmarks.stores import STORES

GIB = 2**30


@dataclass(frozen=True)
class Target:
    """`measure` is at most `limit`, or at most `limit` times that of the row `versus`, which is called `name`."""

    measure: str
    limit: float
    versus: Row | None = None
    name: str = ""
    per_byte: bool = False


class Entry(NamedTuple):
    """A row in a suite. A `brief` one is slow or has no target for its time, and is repeated less."""

    row: Row
    targets: tuple[Target, ...] = ()
    brief: bool = False


def _floor(row: Row, limit: float) -> Target:
    return Target("seconds", limit, row.floor, "max()")


def _peer(row: Row, contender: str, limit: float, measure: str = "seconds") -> Target:
    return Target(measure, limit, replace(row, contender=contender), contender)


def _peak(gib: float = 1) -> Target:
    return Target("peak", gib * GIB)


def _ours(row: Row, *targets: Target) -> list[Entry]:
    return [Entry(row.floor), Entry(row, targets)]


def _peers(row: Row, *contenders: str) -> list[Entry]:
    return [Entry(replace(row, contender=contender), brief=True) for contender in contenders]


CELL, ALL = Row(), Row(job="overall")


def _headline() -> Iterator[Entry]:
    yield from _ours(CELL, _floor(CELL, 1.75), _peer(CELL, "xarray", 1 / 1.5), _peak())
    yield Entry(replace(CELL, contender="xarray"))
    yield from _peers(CELL, "xarray-numbagg", "xarray-no-skipna")
    yield from _ours(ALL, _floor(ALL, 1.3), _peer(ALL, "kll", 1 / 3), _peak())
    yield from _peers(ALL, "xarray", "xarray-numbagg", "dask-percentile", "dask-tdigest", "kll")


def _questions() -> Iterator[Entry]:
    cell, overall = (Target("seconds", 1, row, "the plain job") for row in (CELL, ALL))
    yield from _ours(Row(job="99 levels per cell"), replace(cell, limit=1.2), _peak())
    exact = Row(job="exact per cell")
    beaten = _peer(CELL, "xarray", 1), _peer(CELL, "xarray", 0.5, "peak")
    yield Entry(exact, (replace(cell, limit=2.2), *beaten, _peak(1.3)))
    monthly = Row(job="monthly")
    yield Entry(monthly, (_floor(monthly, 2.5), replace(cell, limit=2), _peak(2)))
    yield from _peers(monthly, "xarray")
    yield Entry(ALL.floor)
    yield Entry(Row(job="99 levels overall"), (replace(overall, limit=1.2), _peak()), brief=True)
    yield Entry(Row(job="exact overall"), (replace(overall, limit=2.2), _peak(1.3)))
    yield Entry(Row(job="area-weighted"), (replace(overall, limit=1.5), _peak()))


def _summaries() -> Iterator[Entry]:
    yield from _ours(Row(contender="summarize"), Target("seconds", 1.5, CELL, "a quantile run"))
    yield Entry(Row(contender="query"), (Target("seconds", 0.2, CELL, "a quantile run"),))


def _parallel() -> Iterator[Entry]:
    alone = Row(on="1 thread")
    yield from _ours(CELL, Target("seconds", 1 / 1.7, alone, "1 thread"))
    yield Entry(alone)
    yield Entry(Row(on="2 workers"), (Target("seconds", 1.3, CELL, "2 threads"), Target("spilled", 0)))
    for job in ("exact per cell", "monthly", "exact overall", "area-weighted"):
        yield Entry(Row(job=job, on="2 workers of 1 GiB"), (Target("workers_lost", 0),), brief=True)


def _layouts() -> Iterator[Entry]:
    for row in (Row("thin 10"), Row("thin 1")):
        yield from _ours(row, _floor(row, 1.75), _peer(row, "xarray", 1 / 1.5), _peak())
        yield from _peers(row, "xarray")
    series, stations = Row("series"), Row("stations")
    yield from _ours(series, _peer(series, "xarray", 1), _peak())
    yield from _peers(series, "xarray", "xarray-numbagg")
    yield from _ours(stations, _peak())
    yield from _peers(stations, "xarray")


def _opening() -> Iterator[Entry]:
    for row in (CELL, ALL, Row("thin 1")):
        yield Entry(row.floor)
        yield from _ours(replace(row, opener="dc"))


def _data() -> Iterator[Entry]:
    for kind in ("rain", "ocean", "float64", "sorted", "outlier"):
        for seasonal in (CELL, ALL):
            row, target = (
                replace(seasonal, store=kind),
                Target("seconds", 1.3, seasonal, "maps", per_byte=True),
            )
            yield Entry(row.floor, brief=True)
            yield Entry(row, (target, _peak()), brief=seasonal is ALL)


def _growth() -> Iterator[Entry]:
    short = Row("long", years=30)
    tenfold = Target("seconds", 11, short, "30 years"), Target("peak", 1.3, short, "30 years")
    for years in (30, 100, 300):
        row = replace(short, years=years)
        yield Entry(row.floor, brief=years > 30)
        yield Entry(row, tenfold if years == 300 else (), brief=years == 100)
        yield from _peers(row, "xarray")


def _climate_tools() -> Iterator[Entry]:
    days = Row("small", "day of year")
    yield from _ours(days, _peer(days, "xclim", 1 / 3), _peer(days, "xclim", 1 / 3, "peak"))
    yield from _peers(days, "xclim")
    yield from _ours(Row("NetCDF", opener="dc"))
    yield from _peers(Row("NetCDF", opener="dc"), "cdo")


def _stream() -> Iterator[Entry]:
    for store in ("stream", "stream of crumbs"):
        row = Row(store, "overall", on="2 workers of 1 GiB")
        yield Entry(row, (Target("workers_lost", 0), Target("spilled", 0)), brief=True)


SUITES = {
    "headline": list(_headline()),
    "questions": list(_questions()),
    "summaries": list(_summaries()),
    "parallel": list(_parallel()),
    "layouts": list(_layouts()),
    "opening": list(_opening()),
    "data": list(_data()),
    "growth": list(_growth()),
    "climate-tools": list(_climate_tools()),
    "stream": list(_stream()),
}


def choose(suites: Collection[str], contenders: Collection[str], repeats: int, brief: int) -> dict[Row, int]:
    """The repeats of each row in `suites`, and of those that they are compared with. `max()` always runs."""
    everywhere = {
        entry.row: brief if entry.brief else repeats for suite in SUITES.values() for entry in suite
    }
    entries = [entry for name in SUITES if name in suites for entry in SUITES[name]]
    entries = [entry for entry in entries if entry.row.contender in contenders]
    wanted = [
        row
        for entry in entries
        for row in (entry.row.floor, *(target.versus for target in entry.targets), entry.row)
        if row in everywhere and row.contender in ("max", *contenders)
    ]
    return {row: everywhere[row] for row in sorted(wanted, key=lambda row: list(STORES).index(row.store))}
