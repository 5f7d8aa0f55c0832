"""Small inputs that other quantile tools have got wrong."""

import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.sizeof import sizeof

import dask_coarsen as dc
from tests.oracle import LEVELS, check, compute, series

WAYS = ["in memory", "exact", "approximate"]


def ask(way, x, q, axis=None, *, chunks=2, **options):
    lazy = x if way == "in memory" else da.from_array(x, chunks, asarray=False)
    return compute(dc.quantile_bounds(lazy, q, axis, epsilon=0 if way == "exact" else 0.005, **options))


def test_a_seasonal_cycle_in_chunks_of_a_month():
    x, levels = series("seasonal", 3650, np.random.default_rng(0)), np.array([0.9])
    check(ask("approximate", x, levels, chunks=30), x, levels, None, 0.005)


@pytest.mark.parametrize("order", ["rising", "falling", "zigzag"])
@pytest.mark.parametrize("chunks", [(1, 3, 997, 8999), (8999, 1, 997, 3), (997, 8999, 3, 1)])
@pytest.mark.parametrize("epsilon", [0, 0.005])
def test_very_unequal_chunks(order, chunks, epsilon):
    x = np.arange(1.0, 10_001)
    x = {"rising": x, "falling": x[::-1], "zigzag": np.c_[x[:5000], x[:4999:-1]].ravel()}[order]
    levels = np.linspace(0, 1, 1001)
    bounds = compute(dc.quantile_bounds(da.from_array(x, (chunks,)), levels, epsilon=epsilon))
    check(bounds, x, levels, None, epsilon)


def test_a_median_over_all_dimensions():
    x = np.arange(1000).reshape(10, 10, 10)
    assert ask("exact", x, 0.5, chunks=5).value == 499.5
    check(ask("approximate", x, LEVELS, chunks=5), x, LEVELS, None, 0.005)


@pytest.mark.parametrize("epsilon", [0, 0.005])
def test_no_task_holds_the_whole_array(epsilon):
    x, held = da.random.default_rng(0).random((80, 80, 80), chunks=40), []

    def weigh_inputs(key, graph, state):
        held.append(sum(sizeof(state["cache"][name]) for name in state["dependencies"][key]))

    with Callback(pretask=weigh_inputs):
        compute(dc.quantile(x, 0.5, epsilon=epsilon))
    assert 0 < max(held) < x.nbytes / 4


@pytest.mark.parametrize("way", WAYS)
def test_ties(way):
    assert ask(way, np.repeat([-1.0, 0, 1], [100, 300, 200]), 0.5, chunks=300).value == 0
    x = np.repeat([0.0, 2, 60], [80, 15, 5])
    assert ask(way, x, 0.9, chunks=30).value == 2
    assert ask(way, np.random.default_rng(0).permutation(x), 0.9, chunks=30).value == 2


@pytest.mark.parametrize("way", WAYS)
def test_levels_keep_their_order_and_arguments_are_untouched(way):
    x, levels = np.arange(100.0, -1, -1), [0.9, 0.1, 0.5, 0.1]
    array = np.array(levels)
    for q in (levels, array):
        assert ask(way, x, q, chunks=30).value.tolist() == [90, 10, 50, 10]
    assert levels == array.tolist() == [0.9, 0.1, 0.5, 0.1]
    assert x.tolist() == list(range(100, -1, -1))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("method", "answer"), [(None, 135.1), ("median_unbiased", 135.6333), ("inverted_cdf", 135)]
)
def test_methods_differ(way, method, answer):
    assert ask(way, np.arange(1, 151), 0.9, chunks=40, method=method).value == pytest.approx(answer, abs=1e-4)


@pytest.mark.parametrize("way", WAYS)
def test_each_cell_has_its_own_count(way):
    x = np.full((132, 3), np.nan)
    x[:33, 0], x[66:, 0], x[70, 2] = np.arange(1, 34), np.arange(34, 100), 7
    bounds = ask(way, x, 0.5, 0, chunks=33)
    np.testing.assert_array_equal(bounds.value, [50, np.nan, 7])
    assert bounds.count.tolist() == [99, 0, 1]
    strict = ask(way, np.c_[x, np.arange(132)], 0.5, 0, chunks=33, skipna=False)
    for array in strict[:3]:
        np.testing.assert_array_equal(array, [np.nan, np.nan, np.nan, 65.5])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("dtype", ["f4", "i2", "i8"])
def test_masked_entries_are_missing(way, dtype):
    x = np.ma.array([1, 100, 2, 100, 3], dtype, mask=[0, 1, 0, 1, 0])
    bounds = ask(way, x, 0.5)
    assert (bounds.value, bounds.count) == (2, 3)
    assert np.isnan(ask(way, x, 0.5, skipna=False, method="lower").value)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("values", "dtype", "levels", "answers"),
    [
        ([-30000, 30000], "i2", [0.5], [0]),
        ([-(2**63), 2**63 - 1], "i8", [0, 0.5, 0.75], [-(2.0**63), 0, 2.0**62]),
        ([0, 2**64 - 1], "u8", [0.5, 1], [2.0**63, 2.0**64]),
        ([False, True], "?", [0.25], [0.25]),
        ([-60000, 60000], "f2", [0.5, 0.75], [0, 30000]),
        ([-(2.0**127), 2.0**127], "f4", [0.5, 0.75], [0, 2.0**126]),
        ([-(2.0**1023), 2.0**1023], "f8", [0.5, 0.75], [0, 2.0**1022]),
        ([0, 1e-323], "f8", [0.5], [5e-324]),
        ([1, 2, 3, np.inf, np.inf], "f8", [0.5, 0.6, 0.9, 1], [3, np.inf, np.inf, np.inf]),
        ([-np.inf, -np.inf, 3], "f4", [0, 0.25, 0.9, 1], [-np.inf, -np.inf, -np.inf, 3]),
    ],
)
def test_interpolation_neither_overflows_nor_makes_nan(way, values, dtype, levels, answers):
    for array in ask(way, np.array(values, dtype), levels, chunks=1)[:3]:
        assert array.tolist() == answers


@pytest.mark.parametrize("way", WAYS)
def test_dates_keep_their_dtype(way):
    x = np.array(["2000-01-01T10:00", "2000-01-01T12:00", "NaT", "NaT"], "M8[ns]")
    bounds = ask(way, x, 0.5)
    assert (bounds.value, bounds.value.dtype, bounds.count) == (np.datetime64("2000-01-01T11:00"), x.dtype, 2)
    assert ask(way, x - x[0], 0.5).value == np.timedelta64(1, "h")
    assert np.isnat(ask(way, x[2:], 0.5, chunks=1).value)
    centuries = np.array(["1700-01-01", "2200-01-01"], "M8[ns]")  # Their difference overflows int64.
    assert ask(way, centuries, 0.5, chunks=1).value == np.datetime64("1950-01-01T12:00")


@pytest.mark.parametrize("way", WAYS)
def test_a_heavy_value_does_not_hide_the_extremes(way):
    assert ask(way, np.array([2, 4, 50]), [0, 0.5, 1], weights=[4, 4, 1]).value.tolist() == [2, 4, 50]
    assert ask(way, np.array([2, 4, 50]), [0, 1], weights=[1e-30, 1, 1e-30]).value.tolist() == [2, 50]


@pytest.mark.parametrize("way", WAYS[:2])
def test_wet_days(way):
    rain = np.random.default_rng(0).permutation(np.r_[np.zeros(900), 1:101])
    np.testing.assert_allclose(ask(way, rain, [0.5, 0.95], chunks=70).value, [0, 50.05])
    wet = ask(way, np.where(rain >= 1, rain, np.nan), 0.95, chunks=70)
    assert (wet.value, wet.count) == (pytest.approx(95.05), 100)
