"""Replacing xarray's `quantile` by ours changes no dimension, coordinate, dtype or name."""

import numpy as np
import pytest
import xarray as xr
from xarray.groupers import BinGrouper, SeasonGrouper, SeasonResampler, TimeResampler, UniqueGrouper

import dask_coarsen  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:All-NaN slice:RuntimeWarning")  # From NumPy, the oracle.


def cube(calendar="standard"):
    time = xr.date_range("2000-01-01", periods=800, calendar=calendar, use_cftime=calendar != "standard")
    rng = np.random.default_rng(0)
    values = rng.standard_normal((3, 800, 4)).astype("f4")
    values[values > 2] = np.nan
    coords = {
        "time": ("time", time, {"axis": "T"}),
        "lat": ("lat", [10.0, 40.0, 70.0], {"units": "degrees_north"}),
        "lon": [0, 90, 180, 270],
        "height": 2.0,
        "region": (("lat", "lon"), [[1, 1, 2, 2], [1, 5, 5, 2], [5, 5, 5, 5]], {"long_name": "region"}),
        "phase": ("time", rng.choice(["nino", "nina"], 800)),
    }
    return xr.DataArray(values, coords, ("lat", "time", "lon"), "tas", {"units": "K"})


def assert_same(ours, theirs):
    ours = ours.compute(scheduler="synchronous")
    xr.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)
    xr.testing.assert_identical(ours.coords.to_dataset(), theirs.coords.to_dataset())
    pairs = (
        [(ours, theirs)]
        if isinstance(ours, xr.DataArray)
        else [(ours[name], theirs[name]) for name in theirs]
    )
    for a, b in pairs:
        assert (a.dims, a.dtype, a.name, a.attrs) == (b.dims, b.dtype, b.name, b.attrs)
    assert ours.attrs == theirs.attrs


@pytest.mark.parametrize("q", [0.9, [0.9, 0.1], [0.5]])
@pytest.mark.parametrize("dim", [None, ..., "time", ["lon", "lat"], ("time", "lon")])
@pytest.mark.parametrize("chunks", [None, {"time": 300, "lon": 3}])
def test_data_array(q, dim, chunks):
    tas = cube()
    ours = (tas.chunk(chunks) if chunks else tas).dcoarsen.quantile(q, dim, epsilon=0)
    assert (ours.chunks is None) == (chunks is None)
    assert_same(ours, tas.quantile(q, dim))


@pytest.mark.parametrize("method", ["linear", "lower", "inverted_cdf", "midpoint"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "u8"])
def test_dtypes(method, dtype):
    data = xr.DataArray(np.arange(60).reshape(20, 3).astype(dtype), dims=("time", "x"))
    assert_same(
        data.chunk(time=7).dcoarsen.quantile(0.3, "time", method=method),
        data.quantile(0.3, "time", method=method),
    )


@pytest.mark.parametrize("q", [0.9, [0.9, 0.1]])
@pytest.mark.parametrize("dim", [None, "time", "lat"])
def test_dataset(q, dim):
    tas = cube()
    dataset = xr.Dataset(
        {"orog": tas.isel(time=0, drop=True), "tas": tas, "co2": tas[0, :, 0].variable, "g": 9.8}
    )
    dataset.attrs["title"] = "test"
    ours = dataset.chunk(time=300).dcoarsen.quantile(q, dim, epsilon=0)
    assert list(ours) == list(dataset)
    assert_same(ours, dataset.quantile(q, dim))
    bare = dataset.dcoarsen.quantile(q, dim, keep_attrs=False)
    assert bare.attrs == bare.tas.attrs == {}


def test_median_and_skipna():
    tas = cube().astype("f8")
    assert_same(tas.chunk(time=300).dcoarsen.median("time", epsilon=0), tas.median("time"))
    assert_same(
        tas.chunk(lat=1).dcoarsen.quantile(0.5, "lat", skipna=False), tas.quantile(0.5, "lat", skipna=False)
    )


GROUPINGS = {
    "month": "time.month",
    "season": "time.season",
    "year": "time.year",
    "text": "phase",
    "map": "region",
    "two": ["time.season", "time.year"],
    "map and time": ["region", "time.year"],
    "resampled": {"time": TimeResampler("QS-DEC")},
    "bins": {"lat": BinGrouper([0, 20, 30, 80])},
    "overlapping seasons": {"time": SeasonGrouper(["DJFM", "MAMJ", "JJAS", "SOND"])},
    "each season": {"time": SeasonResampler(["DJF", "MAM", "JJA", "SON"])},
    "given labels": {"region": UniqueGrouper(labels=[5, 1])},
}


@pytest.mark.parametrize("grouping", GROUPINGS)
@pytest.mark.parametrize("q", [0.9, [0.9, 0.1]])
@pytest.mark.parametrize("as_dataset", [False, True])
def test_groups(grouping, q, as_dataset):
    data, by = cube().to_dataset() if as_dataset else cube(), GROUPINGS[grouping]
    ours = data.chunk(time=173, lon=3).assign_coords(data.coords).dcoarsen.quantile(q, by=by, epsilon=0)
    assert_same(ours, data.groupby(by).quantile(q))


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian"])
@pytest.mark.parametrize("grouping", ["month", "resampled", "each season"])
def test_groups_on_other_calendars(calendar, grouping):
    data, by = cube(calendar), GROUPINGS[grouping]
    assert_same(data.chunk(time=173).dcoarsen.quantile(0.9, by=by), data.groupby(by).quantile(0.9))


@pytest.mark.parametrize(
    ("by", "dim"), [("time.month", ...), ("time.month", ["time", "lon"]), ("region", ...)]
)
def test_groups_with_more_dimensions_reduced(by, dim):
    data = cube()
    ours = (
        data.chunk(time=173, lat=2)
        .assign_coords(data.coords)
        .dcoarsen.quantile([0.2, 0.7], dim, by=by, epsilon=0)
    )
    assert_same(ours, data.groupby(by).quantile([0.2, 0.7], dim))
