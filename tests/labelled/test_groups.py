"""Groups and weights against NumPy, on every shape of graph, and what they refuse."""

import numpy as np
import pytest
import xarray as xr
from xarray.groupers import BinGrouper, SeasonGrouper, TimeResampler, UniqueGrouper

import dask_coarsen as dc
from tests.oracle import LEVELS, METHODS, check, compute, ragged, refusing_to_compute, table

FIELDS = ["x", "x_lower", "x_upper", "x_rank_error", "x_count"]
SEEDS = range(60)


def draw(seed):
    """Data in memory and in chunks, labels from -1 up, and options. Labels and weights may be lazy."""
    rng = np.random.default_rng(seed)
    (lat, lon), n = [(1, 2), (2, 9), (3, 6)][seed % 3], int(rng.integers(1500, 4000))
    values = table(n, lat * lon, rng, rng.choice(["f4", "f8"])).reshape(n, lat, lon)
    data = xr.DataArray(values, dims=("time", "lat", "lon"), name="x").transpose(
        *rng.permutation(["time", "lat", "lon"])
    )

    def random(dims, make):
        return xr.DataArray(make([data.sizes[dim] for dim in dims]), dims=dims)

    def maybe_lazy(array):
        return array.chunk({array.dims[0]: 700}) if rng.random() < 0.25 else array

    steps = xr.DataArray(np.arange(n), dims="time")
    labels = [
        steps // 30 % 3,
        steps * 4 // n,
        3 - steps * 5 // n,
        random(["time"], lambda shape: rng.integers(-1, 3, shape)),
        random(["lon", "lat"], lambda shape: rng.integers(-1, 3, shape)),
        random(["lat", "time"], lambda shape: rng.integers(-1, 2, shape)),
    ][rng.integers(6)].rename("label")
    dims = [dim for dim in data.dims if dim in labels.dims or dim == "time" or rng.random() < 0.15]
    along = [dim for dim in data.dims if rng.random() < 0.6] or ["time"]
    weights = random(along, lambda shape: rng.integers(0, 5, shape) * rng.choice([1, 0.25, 2.0**-40]))
    weights = weights if rng.random() < 0.4 else None
    chunks = {"time": ragged(n, rng) if rng.random() < 0.5 else int(rng.integers(100, 900))}
    chunks |= {"lon": ragged(lon, rng, 2)} if rng.random() < 0.3 else {}
    options = {
        "dim": dims,
        "by": (maybe_lazy(labels), UniqueGrouper(labels=[0, 1, 2, 3])),
        "weights": None if weights is None else maybe_lazy(weights),
        "epsilon": rng.choice([0, 0.01, 0.1]),
        "method": METHODS[seed % 13] if weights is None else "inverted_cdf",
        "memory": rng.choice(["512MiB", "8MiB", "512KiB", "64KiB"]),
    }
    return data, data.chunk(chunks), labels, weights, options


@pytest.mark.parametrize("seed", SEEDS)
def test_the_guarantee_holds_in_every_group(seed):
    data, lazy, labels, weights, options = draw(seed)
    levels = LEVELS[:: 1 if options["epsilon"] else 9]
    with refusing_to_compute():
        result = lazy.dcoarsen.quantile_bounds(levels, **options)
    result = compute(result).transpose("label", "quantile", *data.dims, missing_dims="ignore")
    axes = data.get_axis_num(options["dim"])
    shares = None if weights is None else weights.broadcast_like(data).transpose(*data.dims).values
    for label in range(4):
        bounds = dc.QuantileBounds(*(result[name].values[label] for name in FIELDS))
        members = data.where(labels == label).values
        check(bounds, members, levels, axes, options["epsilon"], options["method"], shares)


def test_the_draws_reach_every_kind_of_graph():
    plans = [lazy.dcoarsen.plan(0.5, **options) for _, lazy, _, _, options in map(draw, SEEDS)]
    kinds = {(plan.strategy, plan.passes) for plan in plans}
    assert kinds == {("direct", 1), ("tree", 1), ("tree", 2), ("lanes", 1), ("lanes", 2)}


@pytest.mark.parametrize("epsilon", [0, 0.02])
@pytest.mark.parametrize("memory", ["512MiB", "64KiB"])
def test_values_in_two_seasons_count_in_both(epsilon, memory):
    time = xr.date_range("2000", periods=3000, calendar="360_day")
    data = xr.DataArray(table(3000, 9, np.random.default_rng(0), "f4"), {"time": time}, ("time", "cell"), "x")
    seasons = {"DJFM": [12, 1, 2, 3], "MAMJ": [3, 4, 5, 6], "JJA": [6, 7, 8]}
    options = {"by": SeasonGrouper(list(seasons)), "epsilon": epsilon, "memory": memory}
    result = compute(data.chunk(time=250).dcoarsen.quantile_bounds(LEVELS, **options)).transpose(..., "cell")
    for season, months in seasons.items():
        bounds = dc.QuantileBounds(*(result[name].sel(season=season).values for name in FIELDS))
        check(bounds, data.values[np.isin(time.month, months)], LEVELS, 0, epsilon)


@pytest.mark.parametrize("epsilon", [0, 0.1])
@pytest.mark.parametrize("along", [["time"], ["lat"], ["time", "lon"]])
@pytest.mark.parametrize("memory", ["512MiB", "64KiB"])
def test_thin_chunks_with_groups_and_weights(epsilon, along, memory):
    rng = np.random.default_rng(1)
    data = xr.DataArray(rng.random((90, 4, 20)), dims=("time", "lat", "lon"), name="x")
    labels = xr.DataArray(np.arange(90) // 7 % 2, dims="time", name="label")
    weights = xr.DataArray(rng.integers(0, 4, [data.sizes[dim] for dim in along]), dims=along)
    options = {"by": labels, "weights": weights, "epsilon": epsilon, "memory": memory}
    lazy = data.chunk(time=(1, 1, 0, 3, 1, 9) * 6, lat=2).dcoarsen.quantile_bounds(
        LEVELS[::6], ["time", "lat"], **options
    )
    result, shares = compute(lazy).transpose("label", ..., "lon"), weights.broadcast_like(data).values
    for label in range(2):
        bounds = dc.QuantileBounds(*(result[name].values[label] for name in FIELDS))
        check(
            bounds, data.where(labels == label).values, LEVELS[::6], (0, 1), epsilon, "inverted_cdf", shares
        )


@pytest.mark.parametrize("epsilon", [0, 0.005])
def test_months_that_cut_across_chunks(epsilon):
    time = xr.date_range("2001", periods=730)
    data = xr.DataArray(time.month, {"time": time}).chunk(time=73)
    assert compute(data.dcoarsen.median(by="time.month", epsilon=epsilon)).values.tolist() == list(
        range(1, 13)
    )


@pytest.mark.parametrize("epsilon", [0, 0.005])
def test_a_group_with_no_valid_value(epsilon):
    data = xr.DataArray([1, 2, 3, *[np.nan] * 3, 7, 8, 9], {"g": ("t", np.repeat([0, 1, 2], 3))}, "t", "x")
    result = compute(data.chunk(t=2).dcoarsen.quantile_bounds(0.5, by=data.g, epsilon=epsilon))
    np.testing.assert_array_equal(result.x, [2, np.nan, 8])
    assert result.x_count.values.tolist() == [3, 0, 3]


@pytest.mark.parametrize("epsilon", [0, 0.005])
def test_a_lazy_map_of_regions_with_unlabelled_cells(epsilon):
    regions = np.random.default_rng(0).choice([1, 2, 5, np.nan], (6, 8))
    regions = xr.DataArray(regions, dims=("lat", "lon"), name="region")
    data = (10 * regions).fillna(-999).expand_dims(time=20).rename("x").chunk(time=7, lat=4, lon=3)
    by = (regions.chunk(lat=1, lon=5), UniqueGrouper(labels=[1, 2, 5]))
    with refusing_to_compute():
        result = data.dcoarsen.quantile([0, 1], ..., by=by, epsilon=epsilon)
    assert compute(result).values.tolist() == [[10, 10], [20, 20], [50, 50]]


def test_only_missing_values_of_the_group_and_with_weight_spoil_it():
    data = xr.DataArray([1, np.nan, 3, np.nan, 5, np.nan], dims="t")
    by, weights = xr.DataArray([0, 0, 1, 1, 2, np.nan], dims="t"), xr.DataArray([1, 1, 1, 0, 1, 1], dims="t")
    for given in (data, data.chunk(t=3)):
        median = given.dcoarsen.median(by=by, weights=weights, skipna=False)
        np.testing.assert_array_equal(compute(median), [np.nan, 3, 5])


def small():
    coords = {"time": xr.date_range("2000", periods=60), "lat": [10.0, 50.0]}
    return xr.DataArray(np.arange(120.0).reshape(60, 2), coords, name="x").chunk(time=20)


def test_weights_by_name():
    data = small()
    months = data.time.dt.days_in_month
    for name, weights in (("lat", data.lat), ("time.days_in_month", months)):
        expected = np.quantile(
            data.values, 0.3, method="inverted_cdf", weights=weights.broadcast_like(data).values
        )
        assert compute(data.dcoarsen.quantile(0.3, weights=name, epsilon=0)) == expected


def test_a_variable_that_lacks_a_dimension_of_the_weights_counts_as_repeated_along_it():
    data = small()
    weights = xr.DataArray(np.random.default_rng(0).integers(0, 9, data.shape), data.coords)
    series = data.isel(lat=0, drop=True)
    ours = xr.Dataset({"x": data, "series": series}).dcoarsen.quantile(LEVELS, weights=weights, epsilon=0)
    spread = series.broadcast_like(data).values
    np.testing.assert_array_equal(
        ours.series, np.quantile(spread, LEVELS, method="inverted_cdf", weights=weights.values)
    )


LAT = small().lat


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": "tiem"}, "Did you mean 'time'.*time, lat"),
        ({"q": [[0.5]]}, "flat list"),
        ({"q": 95}, "0.95"),
        ({"by": "region"}, "Unknown coordinate 'region'.*time, lat"),
        ({"by": "time.mnth"}, "Did you mean 'month'"),
        ({"by": "lat.month"}, "needs dates"),
        ({"by": []}, "one or more"),
        ({"by": ["lat", "lat"]}, "names of their own"),
        ({"by": np.zeros(60)}, "Cannot group by a ndarray"),
        ({"by": {"time": "MS"}}, "must be xarray Groupers"),
        ({"by": TimeResampler("fortnight")}, "Cannot group by 'time'"),
        ({"by": BinGrouper([0, 90])}, "Say what the BinGrouper groups"),
        ({"by": {"lat": UniqueGrouper(labels=[])}}, "one or more"),
        ({"by": {"lat": UniqueGrouper(labels=[10, 10])}}, "listed once"),
        ({"by": LAT[:1]}, "do not align.*length 1 there and 2"),
        ({"by": LAT[::-1]}, r"coordinates differ along \['lat'\]"),
        ({"by": xr.DataArray([0, 1], dims="lat").chunk()}, r"lazy.*UniqueGrouper\(labels="),
        ({"by": "lat", "dim": "time"}, "must be reduced too"),
        ({"weights": -LAT}, "must not be negative"),
        ({"weights": LAT.where(LAT > 20)}, "NaN"),
        ({"weights": LAT[::-1]}, "coordinates differ"),
        ({"weights": LAT.rename(lat="latitude")}, "do not align.*Unknown dimension 'latitude'"),
        ({"weights": np.ones(2)}, "broadcast by name"),
        ({"weights": "time"}, "real numbers"),
        ({"weights": LAT, "method": "linear"}, "cannot take weights"),
    ],
)
def test_bad_input_fails_before_any_read(options, message):
    accessor = small().dcoarsen
    for call in (accessor.quantile, accessor.quantile_bounds, accessor.plan):
        with refusing_to_compute(), pytest.raises(dc.InputError, match=message):
            call(**{"q": 0.5} | options)


def test_arrays_with_units_are_refused_and_not_loaded():
    pint = pytest.importorskip("pint")
    data = xr.DataArray(pint.Quantity(small().data, "K"))
    for call in (data.dcoarsen.median, lambda: dc.quantile(data, 0.5)):
        with refusing_to_compute(), pytest.raises(TypeError, match="dequantify"):
            call()
