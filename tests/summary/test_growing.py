"""Updates and merges: every step counts once, and the guarantee and the size hold."""

import numpy as np
import pytest
import xarray as xr
from xarray.groupers import SeasonResampler, TimeResampler

import dask_coarsen as dc
from tests import oracle
from tests.summary.helpers import answers, check, entries, noise, series


def count(summary):
    return summary.quantile_bounds(0.5).tas_count.values.tolist()


@pytest.mark.parametrize("seed", range(4))
def test_the_guarantee_after_any_history_of_merges_and_updates(seed):
    rng = np.random.default_rng(seed)
    data = series(oracle.table(12_000, 9, rng, "f4"))
    data = data.assign_coords(w=("time", rng.integers(0, 9, 12_000) / 4))
    options = {"epsilon": 0.02, "weights": "w" if seed % 2 else None}
    parts = np.split(np.arange(12_000), np.sort(rng.choice(np.arange(1, 12_000), 29, replace=False)))
    rng.shuffle(parts)
    pool = [data[part].dcoarsen.summarize("time", **options) for part in parts[:15]]
    for part in parts[15:]:
        pool.append(pool.pop(rng.integers(len(pool))).update(data[part].chunk(time=150)).compute())
    while len(pool) > 1:
        pool.append(pool.pop(rng.integers(len(pool))).merge(pool.pop(rng.integers(len(pool)))))
    check(pool[0], data, weights=data.w if seed % 2 else None)
    assert pool[0].update(data) is pool[0]


@pytest.mark.parametrize(("dim", "per_day", "cells"), [("time", 24, 11), (..., 1, 3000)])
def test_365_daily_updates_at_most_double_the_size(dim, per_day, cells):
    rng, steps = np.random.default_rng(0), 365 * per_day
    if dim == "time":
        data = series(np.stack([oracle.series(kind, steps, rng) for kind in oracle.KINDS], axis=1))
    else:
        data = series(oracle.series("seasonal", steps, rng)[:, None] + rng.normal(0, 9, (steps, cells)))
    summary = data[:per_day].dcoarsen.summarize(dim)
    for day in range(1, 365):
        summary = summary.update(data[day * per_day : (day + 1) * per_day])
    at_once = data.dcoarsen.summarize(dim)
    for cell in [{"x": x} for x in range(cells)] if dim == "time" else [{}]:
        assert entries(summary.isel(cell)) <= 2 * entries(at_once.isel(cell))
    check(summary, data, "time" if dim == "time" else data.dims)


def test_a_count_of_ten_thousand_million(tmp_path):
    values = np.random.default_rng(0).permutation(10_000).astype(float)
    summary = series(values).dcoarsen.summarize()
    for _ in range(6):
        twice = summary.merge(summary, allow_overlap=True)
        five = twice.merge(twice, allow_overlap=True).merge(summary, allow_overlap=True)
        summary = five.merge(five, allow_overlap=True)
    summary.update(series(np.array([-1.0]), start="1990-01-01")).to_zarr(tmp_path / "s.zarr")
    summary = dc.open_summary(tmp_path / "s.zarr")
    found = answers(summary)
    assert found.tas_count == 10**10 + 1
    assert summary.cdf(-1).tas_lower == 1 / (10**10 + 1)

    def exact(levels):  # -1, and then each of 0 to 9999 a million times.
        return (np.floor(np.clip(levels, 0, 1) * 1e10) - 1) // 1e6

    levels, error = oracle.LEVELS, found.tas_rank_error.values
    assert np.all(error <= 0.005 * np.minimum(1, 10 * np.minimum(levels, 1 - levels)))
    assert np.all((exact(levels - error) <= found.tas) & (found.tas <= exact(levels + error + 1e-10)))
    assert np.all((found.tas_lower <= exact(levels)) & (exact(levels) <= found.tas_upper))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_twelve_months_one_by_one_and_the_twelfth_again(calendar, tmp_path):
    year, path = noise(calendar=calendar).sel(time="2001"), tmp_path / "s.zarr"
    year.sel(time="2001-01").dcoarsen.summarize("time", by="time.month").to_zarr(path)
    for month in (3, 2, 4, 5, 9, 6, 7, 8, 10, 11, 12, 12):
        dc.open_summary(path).update(year.sel(time=f"2001-{month:02}")).to_zarr(path, overwrite=True)
    summary = dc.open_summary(path)
    xr.testing.assert_identical(answers(summary), answers(year.dcoarsen.summarize("time", by="time.month")))
    assert summary.coverage == [tuple(year.time.values[[0, -1]])]


def test_only_new_chunks_are_read_and_gaps_are_filled():
    data, read = noise(100).chunk(time=10), []

    def spy(block, block_id=None):
        read.append(block_id[0])
        return block

    summary = data[np.r_[0:30, 50:75]].dcoarsen.summarize("time").compute()
    assert len(summary.coverage) == 2
    whole = summary.update(data.copy(data=data.data.map_blocks(spy, meta=data.data._meta))).compute()
    assert sorted(read) == [3, 4, 7, 8, 9] and len(whole.coverage) == 1
    assert count(summary) == [55] * 3
    check(whole, data)


@pytest.mark.parametrize(
    "respell",
    [
        lambda data: data.transpose(),
        lambda data: data[::-1],
        lambda data: data.astype("f8"),
        lambda data: data.rename(None),
        lambda data: data.assign_attrs(units="kelvin"),
        lambda data: data.to_dataset().assign(other=data + 1),
        lambda data: data.assign_coords(x=data.x.astype("f4")),
        lambda data: data.assign_coords(time=data.time.astype("M8[s]")),
        lambda data: data.assign_coords(time=data.time + np.timedelta64(3, "us")),
        lambda data: data.convert_calendar("proleptic_gregorian", use_cftime=True),
        lambda data: data.assign_coords(expver="0005"),
    ],
)
def test_the_same_data_in_another_spelling_is_recognised(respell):
    data = noise(40).assign_coords(x=[0.1, 0.2, 0.3], expver="0001")
    check(data[:25].dcoarsen.summarize("time").update(respell(data)), data)


def test_one_step_with_a_scalar_time():
    data = noise(5)
    assert (
        count(data[:3].dcoarsen.summarize("time").update(data[4]).update(data[4]).update(data[0])) == [4] * 3
    )


def test_the_same_days_at_noon_are_added_with_a_warning():
    data = noise(30)
    with pytest.warns(dc.CoarsenWarning, match="other stamps"):
        data.dcoarsen.summarize("time").update(data.assign_coords(time=data.time + np.timedelta64(12, "h")))


def test_no_steps_are_nothing_new_and_missing_labels_are_refused():
    data = noise(10)
    summary = data.dcoarsen.summarize("time", by="time.month")
    assert summary.update(data[:0]) is summary
    with pytest.raises(dc.InputError, match="labels of time are missing"):
        data.dcoarsen.summarize("time").update(data.assign_coords(time=data.time.shift(time=1)))


def test_data_without_labels_is_added_whole():
    data = noise(10).drop_vars("time")
    summary = data.dcoarsen.summarize("time")
    assert count(summary.update(data)) == count(summary.merge(summary)) == [20] * 3


@pytest.mark.parametrize(
    "by",
    [
        "time.year",
        "time.season",
        {"time": TimeResampler("MS")},
        {"time": SeasonResampler(["DJF", "JJA"], drop_incomplete=False)},
    ],
)
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_new_groups_appear_in_order(by, calendar, tmp_path):
    data = noise(1100, calendar=calendar)
    data[880:1000].dcoarsen.summarize("time", by=by, epsilon=0).to_zarr(tmp_path / "s.zarr")
    first = data[:70].dcoarsen.summarize("time", by=by, epsilon=0)
    summary = dc.open_summary(tmp_path / "s.zarr").merge(first).update(data[:500]).update(data)
    xr.testing.assert_identical(answers(summary), answers(data.dcoarsen.summarize("time", by=by, epsilon=0)))


def test_regions_and_weights_are_remembered(tmp_path):
    data = noise(300, 6)
    region = xr.DataArray(list("aabbcc"), {"x": data.x}, name="region")
    weights = xr.DataArray([1.0, 2, 3, 1, 0, 5], {"x": data.x})
    data[:100].dcoarsen.summarize(..., by=region, weights=weights).to_zarr(tmp_path / "s.zarr")
    summary = dc.open_summary(tmp_path / "s.zarr").update(data).compute()
    for name in "abc":
        inside = {"x": region == name}
        check(summary.sel(region=name), data[inside], data.dims, weights=weights[inside])


def test_members_share_dates_only_when_that_is_meant():
    members = xr.concat(
        [noise(50, seed=seed).assign_coords(member=f"r{seed}") for seed in range(3)], "member"
    )
    a, b = (members[i].dcoarsen.summarize("time") for i in range(2))
    with pytest.raises(dc.InputError, match=r"overlap in time \(2001-01-01 to 2001-02-19.*allow_overlap"):
        a.merge(b)
    check(a.merge(b, allow_overlap=True).update(members[2], allow_overlap=True), members, ["member", "time"])
    pooled = members[:1].dcoarsen.summarize(["member", "time"]).update(members, append_dim="member")
    check(pooled.update(members), members, ["member", "time"])


def test_a_merge_has_the_coarser_epsilon():
    data = noise(6000)
    merged = data[:3000].dcoarsen.summarize("time", epsilon=0).merge(data[3000:].dcoarsen.summarize("time"))
    assert merged.epsilon == 0.005
    check(merged, data)


def test_a_variable_without_time_is_counted_once():
    data = noise(20).to_dataset().assign(height=("x", [1.0, 2.0, 3.0]))
    first, rest = data.isel(time=slice(10)).dcoarsen.summarize(), data.isel(time=slice(10, None))
    for summary in (first.update(data), first.merge(rest.dcoarsen.summarize())):
        found = summary.quantile_bounds(0.5)
        assert (found.tas_count, found.height_count) == (60, 3)


DIFFERENCES = [
    (lambda data: data.assign_coords(x=data.x + 0.25), r"grids \(the coordinate x\).*0.0 and 0.25"),
    (lambda data: data[:, ::-1], "grids.*x"),
    (lambda data: data[:, :2], "grids.*x has length 3 and 2"),
    (lambda data: data.rename(x="y"), r"grids.*\(time, x\) and \(time, y\)"),
    (lambda data: data.assign_attrs(units="degC"), "units of tas differ: 'K' and 'degC'"),
    (lambda data: data.convert_calendar("noleap"), "calendars of time differ: 'standard' and 'noleap'"),
    (lambda data: data.assign_coords(time=np.arange(10)), "labels of time differ"),
    (lambda data: data.rename("pr"), r"variables differ: \(tas\) and \(pr\)"),
    (lambda data: data.assign_coords(height=10.0), "height.*2.0 and 10.0"),
    (lambda data: data.assign_coords(level=850), "level.*500 and 850"),
    (lambda data: data.astype("i8").astype("m8[s]"), "dtypes"),
]


@pytest.mark.parametrize(("change", "words"), DIFFERENCES)
def test_other_data_is_refused_by_its_difference(change, words):
    data = noise(20).assign_coords(height=2.0, level=500)
    summary, other = data[:10].dcoarsen.summarize("time"), change(data[10:])
    with pytest.raises(dc.InputError, match=words):
        summary.update(other)
    with pytest.raises(dc.InputError, match=words):
        summary.merge(other.dcoarsen.summarize("time"))


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        ({"by": "time.month"}, {}, "groupings differ: by time.month and none"),
        ({"by": "time.month"}, {"by": "time.season"}, "groupings differ: by time.month and by time.season"),
        ({"by": TimeResampler("MS")}, {"by": TimeResampler("YS")}, "groupings differ.*MS.*YS"),
        ({"weights": "x"}, {}, "weights differ: x and none"),
        ({"weights": "x"}, {"weights": xr.DataArray([1, 1, 2], dims="x")}, "weights differ"),
        ({"skipna": False}, {}, "skipna differ"),
        ({"dim": "time"}, {}, "reduced dimensions differ"),
    ],
)
def test_another_treatment_is_refused_by_its_difference(ours, theirs, words):
    data = noise(20)
    with pytest.raises(dc.InputError, match=words):
        data[:10].dcoarsen.summarize(**{"dim": ...} | ours).merge(data[10:].dcoarsen.summarize(..., **theirs))


def test_another_projection_is_another_grid():
    def rotated(latitude, days):
        pole = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": latitude}
        return noise(days).to_dataset().assign(crs=((), 0, pole))

    summary = rotated(39.25, 10).dcoarsen.summarize("time")
    assert count(summary.update(rotated(np.float32(39.25), 20))) == [20] * 3
    with pytest.raises(dc.InputError, match=r"grid_north_pole_latitude of crs\) differ: 39.25 and 42.5"):
        summary.update(rotated(42.5, 20))


def test_a_pooled_grid_must_be_the_same_too():
    data = noise(20)
    with pytest.raises(dc.InputError, match="grids along x differ"):
        data[:10].dcoarsen.summarize().update(data[10:, :2])
