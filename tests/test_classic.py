"""The paper's algorithm and lemmas against a full sort."""

import itertools
import math
from fractions import Fraction

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dask_coarsen as dc
from benchmarks import paper
from dask_coarsen import classic
from dask_coarsen.errors import DtypeError
from tests.oracle import refusing_to_compute

STEPS = 40
LEVELS = np.arange(STEPS + 1) / STEPS
SIDES = ("left", "right")


@pytest.fixture(autouse=True)
def synchronous():
    with dask.config.set(scheduler="sync"):
        yield


def rank_error(ordered, values):
    """How far, at worst, LEVELS are from those at which `values` are quantiles. Rounds only once."""
    below, through = (np.searchsorted(ordered, values, side) * STEPS for side in SIDES)
    wanted = np.arange(STEPS + 1) * ordered.size
    return np.max([below - wanted, wanted - through], initial=0) / (STEPS * ordered.size)


def random_partitions(rng, d):
    """Empty, short and long partitions that overlap, lie apart or tie, some with NaN."""
    sizes = rng.integers(0, rng.choice([3, 12, 80], rng.integers(1, 8)) * d)
    spread, holes = rng.choice([0, 1, 1000]), rng.choice([0, 0, 0.6])
    parts = [rng.normal(rng.normal() * spread, rng.choice([0.01, 1, 50]), size) for size in sizes]
    if rng.random() < 0.3:
        parts = [part.round() for part in parts]
    return [np.where(rng.random(part.size) < holes * rng.random(), np.nan, part) for part in parts]


def valid_sorted(parts):
    x = np.concatenate(parts)
    return np.sort(x[~np.isnan(x)])


@pytest.mark.parametrize(
    ("n", "printed"), [(10**7, "0.05268421"), (2 * 10**7, "0.02566667"), (10**8, "0.005030151")]
)
def test_published_bounds(n, printed):
    assert f"{classic.bound([n // 1000] * 1000, 500):.7g}" == printed


def test_bound_counts_remainders_and_short_partitions_but_not_empty_ones():
    assert classic.bound([103, 57, 4, 0], 10) == pytest.approx(4 / (15 - 3) + 14 / 164)
    assert classic.bound(np.full(4, 2**30, np.int32), np.int8(64)) == 5 / (2**26 - 4)


def test_the_bound_holds_on_random_partitions():
    rng = np.random.default_rng(0)
    used, refused = [], 0
    for _ in range(1500):
        d = int(rng.integers(1, 9))
        parts = random_partitions(rng, d)
        ordered = valid_sorted(parts)
        sizes = [size for part in parts if (size := np.count_nonzero(~np.isnan(part)))]
        if sizes and sum(size // d for size in sizes) <= len(sizes):
            with pytest.raises(dc.InputError, match="smaller d"):
                classic.quantile(parts, LEVELS, d)
            refused += 1
        elif sizes:
            for side in SIDES:
                value, epsilon = classic.quantile(parts, LEVELS, d, side=side)
                assert epsilon == classic.bound(sizes, d)
                assert np.isin(value, ordered).all()
                used.append(rank_error(ordered, value) / epsilon)
    assert refused > 20
    assert 0.7 < max(used) <= 1  # near 1, so a bound that is much too small would fail


def test_the_bound_holds_for_every_way_to_deal_small_data():
    ordered = np.arange(11)
    for size in range(1, 6):
        for first in map(list, itertools.combinations(ordered, size)):
            parts = [np.array(first), np.delete(ordered, first)]
            for side in SIDES:
                value, epsilon = classic.quantile(parts, LEVELS, 1, side=side)
                assert rank_error(ordered, value) <= epsilon < 1


def test_the_lemmas_hold():
    rng = np.random.default_rng(1)
    for _ in range(150):
        d = int(rng.integers(1, 12))
        x = np.sort(rng.normal(size=rng.integers(2 * d, 30 * d)))
        extra = rng.normal(rng.choice([-99, 0, 99]), size=rng.integers(0, 20))
        both = valid_sorted([x, extra])
        for exact in (classic.left_quantile, classic.right_quantile):
            error = rank_error(both, exact(x, LEVELS))
            assert error <= classic.missing_bound(x.size, extra.size)
            error = rank_error(x, exact(both, LEVELS))
            assert error <= classic.contaminated_bound(both.size, extra.size)
            loss = dc.degree_of_separation(x, exact(x, LEVELS), exact(classic.coarsen(x, d), LEVELS))
            assert loss.max() < classic.coarsened_bound(x.size, d)


@pytest.mark.parametrize("n", [1, 2, 3, 7, 49, 100, 1000])
def test_levels_mean_the_fraction_that_was_typed(n):
    fractions = [Fraction(k, whole) for whole in (n, 100, 3) for k in range(whole + 1)]
    x, levels = np.arange(n, 0, -1), [float(p) for p in fractions]
    assert list(classic.left_quantile(x, levels)) == [max(math.ceil(n * p), 1) for p in fractions]
    assert list(classic.right_quantile(x, levels)) == [min(math.floor(n * p) + 1, n) for p in fractions]


def test_a_level_just_past_a_step_is_past_it():
    assert classic.left_quantile([1, 2], np.nextafter(0.5, 1)) == 2
    assert classic.right_quantile([1, 2], np.nextafter(0.5, 0)) == 1


@pytest.mark.parametrize(
    ("n", "d", "kept"),
    [(12, 3, [3, 6, 9]), (14, 3, [3, 6, 9]), (6, 3, [3]), (5, 3, []), (2, 3, []), (0, 3, []), (3, 1, [1, 2])],
)
def test_coarsen_keeps_the_papers_ranks(n, d, kept):
    assert list(classic.coarsen(np.arange(n, 0, -1), d)) == kept


def test_sides_differ_on_a_step_and_levels_keep_their_shape_and_order():
    x = [np.arange(1, 7), np.arange(11, 17)]  # d=2 keeps 2, 4, 12, 14
    levels = [[0.5, 1], [0, 0.5]]
    assert classic.quantile(x, levels, 2).value.tolist() == [[4, 14], [2, 4]]
    assert classic.quantile(x, levels, 2, side="right").value.tolist() == [[12, 14], [2, 12]]


def lazy_inputs():
    cube = np.random.default_rng(2).normal(size=(20, 9, 8))
    holed = np.where(cube > 1, np.nan, cube)
    holed[:5] = np.nan
    flat = da.from_array(cube.ravel(), chunks=400)
    grid = da.from_array(cube, chunks=(10, 5, 8))
    return {
        "ragged and empty": da.from_array(cube, chunks=((7, 0, 1, 12), (4, 5), (8, 0))),
        "NaN": da.from_array(holed, chunks=(5, 9, 4)),
        "masked": da.from_array(np.ma.masked_greater((cube * 100).astype(">i2"), 50), chunks=(10, 5, 8)),
        "unknown sizes": flat[flat > 0],
        "unknown rows": grid[grid[:, 0, 0] > -1],
        "one chunk": da.from_array(cube > 0, chunks=-1),
        "datetime": da.from_array((holed * 1e6).astype("m8[s]") + np.datetime64("2000-01-01"), chunks=10),
    }


def every_call(x, a, b):
    return [
        classic.coarsen(x, 4),
        *classic.quantile(x, LEVELS, 4),
        *classic.quantile(x, 0.5, 4, side="right"),
        classic.left_quantile(x, LEVELS),
        classic.right_quantile(x, 0.5),
        classic.median_of_medians(x),
        dc.degree_of_separation(x, a, b),
    ]


@pytest.mark.parametrize("name", lazy_inputs())
def test_each_chunk_is_a_partition(name):
    x = lazy_inputs()[name]
    chunks = [np.ma.compressed(chunk) for chunk in dask.compute(*x.to_delayed().ravel())]
    parts = [chunk[~np.isnan(chunk)] for chunk in chunks]
    a, b = valid_sorted(parts)[[10, -10]]
    with refusing_to_compute():
        lazy = every_call(xr.DataArray(x) if name == "NaN" else x, a, b)
    for array, got, expected in zip(lazy, dask.compute(*lazy), every_call(parts, a, b), strict=True):
        np.testing.assert_array_equal(got, expected, strict=True)
        assert (array.dtype, array.ndim) == (expected.dtype, expected.ndim)


def test_a_list_may_mix_lazy_masked_and_empty_partitions():
    parts = [np.arange(40.0), np.ma.masked_less(np.arange(60), 30), [], xr.DataArray(np.arange(20))]
    lazy = classic.quantile([da.from_array(parts[0]), *parts[1:]], 0.5, 2)
    assert dask.compute(*lazy) == classic.quantile(parts, 0.5, 2)
    assert lazy.epsilon.compute() == classic.bound([40, 30, 20], 2)


def test_each_chunk_is_read_once_and_left_alone():
    data, reads = np.arange(400.0)[::-1].copy(), []

    def read(chunk):
        reads.append(chunk[0])
        return chunk

    x = da.from_array(data, chunks=100).map_blocks(read, meta=data[:0])
    dask.compute(*classic.quantile(x, LEVELS, 5))
    assert sorted(reads) == [99, 199, 299, 399]
    every_call(data, 1, 2)
    assert (np.diff(data) == -1).all()


@pytest.mark.parametrize("x", [np.full(50, np.nan), np.array([]), np.full(50, "NaT", "M8[s]")])
def test_no_valid_value_gives_nan(x):
    end = np.zeros((), x.dtype)
    kept, *results = every_call(x, end, end)
    assert kept.size == 0
    assert all(np.isnan(result).all() for result in results)


def test_infinities_and_large_integers_are_values():
    assert list(classic.left_quantile([1, 2, np.inf, -np.inf], [0, 1])) == [-np.inf, np.inf]
    assert classic.median_of_medians([[np.inf, np.inf], [1], [np.inf]]) == np.inf
    x = 2**63 + np.arange(10, dtype=np.uint64)
    assert classic.quantile(x, 0.5, 2).value == 2**63 + 3
    assert dc.degree_of_separation(x, 0, 2**63 + 3) == 0.3


def test_median_of_medians_is_numpys():
    rng = np.random.default_rng(3)
    for m in range(1, 7):
        parts = [rng.integers(-30_000, 30_000, rng.integers(1, 7), np.int16) for _ in range(m)]
        assert classic.median_of_medians(parts) == np.median([np.median(part) for part in parts])


def test_degree_of_separation():
    x = [1, 2, 3, 3, 4, 4, 4, 5, 6, 6, 7, np.nan]
    shares = dc.degree_of_separation(x, [3, 4, 7, 2.5, 4, np.nan, -np.inf], [4, 7, 4, 4.5, 4, 4, np.inf])
    np.testing.assert_array_equal(shares, np.array([0, 3, 3, 5, 0, np.nan, 11]) / 11)
    assert dc.degree_of_separation(np.float32([23.9, 24, 24.3]), 23.9, 24.3) == 1 / 3
    assert dc.degree_of_separation(x, [[1], [2]], [5, 6, 7]).shape == (2, 3)


@pytest.mark.parametrize("lazy_data", [False, True])
def test_degree_of_separation_takes_lazy_ends(lazy_data):
    x = da.arange(1, 101, chunks=50)
    with refusing_to_compute():
        value = classic.quantile(x, [0, 1], 10).value  # 10 and 90
        loss = dc.degree_of_separation(x if lazy_data else np.arange(1, 101), value, x.max())
    assert list(loss.compute()) == [0.89, 0.09]


X = da.arange(100, chunks=50)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: classic.quantile(X, 95, 5), "0.95"),
        (lambda: classic.quantile(X, [0.5, np.nan], 5), "nan"),
        (lambda: classic.left_quantile(X, -0.1), "-0.1"),
        (lambda: classic.quantile(X, [], 5), "No level"),
        (lambda: classic.right_quantile(X, "half"), "half"),
        (lambda: classic.quantile(X, 0.5, 0), "d must be an integer"),
        (lambda: classic.coarsen(X, 2.5), "d must be an integer"),
        (lambda: classic.quantile(X, 0.5, 26), "the largest has 50"),
        (lambda: classic.quantile(X, 0.5, 5, side="up"), "left, right"),
        (lambda: classic.coarsen(xr.Dataset({"tas": ("x", X)}), 5), "Pass one"),
        (lambda: classic.left_quantile(np.ma.masked_all(3, int), 0.5), "no valid value"),
        (lambda: classic.bound([10, 10], 10), "undefined"),
        (lambda: classic.bound([0], 10), "without values"),
        (lambda: classic.bound([100, np.nan], 10), "size must be an integer"),
        (lambda: classic.bound(100, 10), "each partition"),
        (lambda: classic.missing_bound(10, -1), "missing must"),
        (lambda: classic.contaminated_bound(10, 10), "at least 11"),
        (lambda: classic.coarsened_bound(19, 10), "at least 20"),
        (lambda: dc.degree_of_separation(X, [1, 2], [1, 2, 3]), "broadcast"),
        (lambda: dc.degree_of_separation(X, X[X > 1], 3), "known shapes"),
        (lambda: dc.degree_of_separation(X, "a", 3), "dtype"),
    ],
)
def test_bad_input_fails_before_any_read(call, message):
    with refusing_to_compute(), pytest.raises(dc.InputError, match=message):
        call()


@pytest.mark.parametrize("x", [["a"], [1j], [None], [np.zeros(2), np.zeros(2, "M8[s]")]])
def test_values_without_an_order_are_refused(x):
    with pytest.raises(DtypeError, match="dtype"):
        classic.coarsen(x, 1)


def test_the_counterexample():
    rows = paper.counterexample(a=10, b=9)
    assert (rows["median of medians"], rows["exact median"]) == (10, 10**9)
    assert rows["share of values above it"] == (11 * 9 + 10 * 19) / (21 * 19)


def test_a_small_simulation():
    rows = paper.simulation(20_000, m=10, d=50)
    assert 0 < rows["degree of separation"] <= rows["bound"] == 11 / 390


def test_the_station_example(data_dir):
    rows = paper.stations(data_dir / paper.STATIONS.name)
    assert rows["exact 95th percentile"] == pytest.approx(24.3)
    assert (
        rows["degree of separation"]
        <= rows["bound"]
        == classic.bound([23_359, 23_191, 22_259], paper.STATION_D)
    )


def test_the_report_says_why_stations_are_skipped(tmp_path, capsys):
    paper.report_stations(tmp_path / "absent.nc")
    assert "absent.nc is not there" in capsys.readouterr().out
