"""Rerun the experiments of Hosseini's paper and print our figures beside the published ones.

Run with `make paper`. The largest full sort needs 1 GB of memory.
"""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dask_coarsen import classic

STATIONS = Path(__file__).resolve().parents[2] / "shared" / "data" / "ahccd_1950-2013.nc"
STATION_D = 100

# As printed in the paper, in the order of the rows that `counterexample` and `compare` return.
PUBLISHED_COUNTEREXAMPLE = ("b + 1", "10^b", "about 3/4")
PUBLISHED_SIMULATIONS = {
    10**7: ("1.847120", "1.866882", "0.00012", "0.05268421", "186", "6"),
    2 * 10**7: ("1.857168", "1.846463", "-6.475e-05", "0.02566667", "461", "18"),
    10**8: ("NA", "1.846027", "NA", "0.005030151", "NA", "98"),
}
PUBLISHED_STATIONS = ("27", "26.7", "0.001278726", "0.01052189", "486", "449")

Rows = dict[str, float]


def counterexample(a: int, b: int) -> Rows:
    """The paper's 2a + 1 partitions of 2b + 1 values, whose median of medians is near the first quartile."""
    mixed = np.concatenate([np.arange(1, b + 2), np.full(b, 10.0**b)])
    partitions = [mixed] * (a + 1) + [np.full(2 * b + 1, 10.0**b)] * a
    estimate = classic.median_of_medians(partitions)
    return {
        "median of medians": estimate,
        "exact median": classic.left_quantile(partitions, 0.5),
        "share of values above it": classic.degree_of_separation(partitions, estimate, np.inf),
    }


def simulation(n: int, m: int = 1000, d: int = 500) -> Rows:
    """The median of `m` partitions of unit normal values, whose means have standard deviation 100."""
    x = da.map_blocks(_draw, n // m, chunks=((n // m,) * m,), meta=np.empty(0))
    return compare(x, 0.5, d, "median")


def _draw(size: int, block_id: tuple[int]) -> np.ndarray:
    rng = np.random.default_rng(block_id)
    return rng.normal(rng.normal(0, 100), 1, size)


def stations(path: Path) -> Rows:
    """The 95th percentile of daily maximum temperature, with each station a partition."""
    with xr.open_dataset(path, decode_times=False) as dataset:
        x = dataset["tasmax"].chunk(location=1, time=-1).data
        return compare(x, 0.95, STATION_D, "95th percentile")


def compare(x: da.Array, p: float, d: int, name: str) -> Rows:
    """Run a full sort and the algorithm. As in the paper, both times include making or reading the data."""
    with dask.config.set(scheduler="sync"):
        exact, sort_seconds = _timed(lambda: _full_sort(x, p))
        (value, epsilon), seconds = _timed(lambda: dask.compute(*classic.quantile(x, p, d)))
        loss = classic.degree_of_separation(x, value, exact).compute()
    return {
        f"exact {name}": exact,
        f"algorithm's {name}": value,
        "degree of separation": loss,
        "bound": epsilon,
        "seconds, full sort": sort_seconds,
        "seconds, algorithm": seconds,
    }


def _full_sort(x: da.Array, p: float) -> float:
    """The left quantile by NumPy alone, on one copy of the data."""
    values = np.empty(x.shape, x.dtype)
    x.store(values, lock=False)
    values = values.ravel()
    values.sort()
    valid = np.searchsorted(values, np.nan)  # NaN sorts last
    return values[int(np.ceil(valid * p)) - 1]


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return run(), round(time.process_time() - start, 3)


def show(title: str, rows: Rows, published: Sequence[str]) -> None:
    """Print one experiment as a table."""
    print(f"\n{title}\n  {'':30}{'ours':>14}{'published':>14}")
    for (label, ours), theirs in zip(rows.items(), published, strict=True):
        print(f"  {label:30}{float(ours):>14.7g}{theirs:>14}", flush=True)


def report_stations(path: Path) -> None:
    """Print the station example, or why it cannot run."""
    if not path.is_file():
        print(f"\nThe station example is skipped: {path} is not there.")
        print("That file is data/sdba/ahccd_1950-2013.nc in github.com/Ouranosinc/xclim-testdata.")
        return
    title = f"Daily maximum in degC at 3 AHCCD stations, d={STATION_D} (published: 25 stations in Alberta)"
    show(title, stations(path), PUBLISHED_STATIONS)


def main() -> None:
    """Run every experiment."""
    print("Only the simulations' bounds can match: the paper's random draws and stations are not available.")
    print("Our times are CPU seconds on one thread. The published ones are of R on a 1.5 GHz laptop.")
    show("Median of medians, a=500, b=100", counterexample(500, 100), PUBLISHED_COUNTEREXAMPLE)
    simulation(10_000, m=10)  # keeps Dask's first-use imports out of the times
    for n, published in PUBLISHED_SIMULATIONS.items():
        show(f"Simulation, n={n:,}, m=1000, d=500", simulation(n), published)
    report_stations(STATIONS)


if __name__ == "__main__":
    main()
