"""What the HTML views say, and what the plots draw."""

import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import PathCollection, QuadMesh
from xarray.groupers import BinGrouper, TimeResampler

import dask_coarsen as dc
from tests.oracle import refusing_to_compute

HOSTILE = "<script>alert('$x^$')</script>\x1b"


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def tas():
    coords = {
        "time": xr.date_range("2001", periods=730, calendar="noleap"),
        "lat": ("lat", [60.0, 50, 40, 30], {"units": "degrees_north"}),
        "lon": ("lon", [350.0, 355, 0, 5, 10], {"units": "degrees_east"}),
    }
    values = np.random.default_rng(0).normal(280, 5, (730, 4, 5))
    return xr.DataArray(values, xr.Coordinates(coords), tuple(coords), "tas", {"units": "K"})


class Page(HTMLParser):
    def __init__(self, obj):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(obj._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def drawn(ax):
    np.ravel(ax)[0].figure.canvas.draw()
    return ax


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_views_give_the_facts_and_read_nothing(tas):
    tas = tas.assign_coords(height=("lat", [1, 2, 3, 4])).chunk(time=100)
    summary, plan = tas.dcoarsen.summarize("time", by="time.month"), tas.dcoarsen.plan(0.5, "time")
    with refusing_to_compute():
        texts, planned = Page(summary).texts, Page(plan).texts
    assert {"dask_coarsen.Summary (lazy)", "lat: 4, lon: 5", "0.005", "(month) 1, 2, …, 12", "K"} <= set(
        texts
    )
    assert planned == ["dask_coarsen.Plan", *(text for row in plan.rows() for text in row)]


def test_text_from_files_stays_text():
    coords, attrs = {HOSTILE: [HOSTILE, "b"]}, {HOSTILE: HOSTILE, "units": HOSTILE, "history": "x" * 10**6}
    data = xr.Dataset({HOSTILE + "1": ((HOSTILE, "time"), np.eye(2), attrs)}, coords, attrs)
    summary = data.dcoarsen.summarize("time")
    for obj in (summary, dc.Plan(HOSTILE, 1, 1, 1, 1, 1, 1, notes=(HOSTILE,))):
        page = Page(obj)
        assert "script" not in page.tags and HOSTILE.replace("\x1b", r"\x1b") in page.texts
        assert len(obj._repr_html_()) < 20_000
    for ax in (summary.plot(), summary.plot(0.5), summary.isel({HOSTILE: 0}).plot()):
        assert r"\$x^\$" in drawn(ax).get_ylabel()


def test_the_curve_lies_in_a_band_that_holds_the_truth(tas):
    cell = tas.chunk(time=100).dcoarsen.summarize("time", epsilon=0.1).sel(lat=50, lon=0)
    ax = drawn(cell.plot(c="red"))
    levels, values = ax.lines[0].get_data()
    np.testing.assert_array_equal(values, cell.quantile(levels))
    x, y = ax.collections[0].get_paths()[0].vertices.T
    lower, upper = np.array([(y[x == level].min(), y[x == level].max()) for level in levels]).T
    exact = np.quantile(tas.sel(lat=50, lon=0), levels)
    assert (lower <= exact + 1e-9).all() and (exact - 1e-9 <= upper).all() and (lower < upper).any()
    assert (ax.get_xlabel(), ax.get_ylabel(), legend(ax)) == (
        "quantile",
        "tas [K]",
        ["answer", "proven band"],
    )
    picked, stated = ax.get_title().split(", rank error ≤ ")
    assert picked == "lat = 50, lon = 0" and ax.lines[0].get_color() == "red"
    assert float(stated.rstrip("%")) >= 100 * cell.quantile_bounds(levels).tas_rank_error.max()


def test_levels_of_one_cell_are_marked_on_its_curve(tas):
    (line,) = drawn(tas.dcoarsen.summarize().plot([0.9, 1 / 3])).lines
    assert line.get_xdata()[line.get_markevery()].tolist() == [1 / 3, 0.9] and line.get_marker() == "o"


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_a_map_has_north_up_and_crosses_the_meridian(tas, order):
    summary = tas.transpose(*order).dcoarsen.summarize("time", epsilon=0)
    ax = drawn(summary.plot(0.9, vmin=270))
    (mesh,) = ax.collections
    np.testing.assert_allclose(mesh.get_array(), tas.quantile(0.9, "time"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon [degrees_east]", "lat [degrees_north]")
    assert (ax.get_xlim(), ax.get_ylim(), mesh.norm.vmin) == ((347.5, 372.5), (25, 65), 270)
    assert (ax.get_title(), mesh.colorbar.ax.get_ylabel()) == ("quantile = 0.9, exact", "tas [K]")
    assert summary.plot().get_title() == "quantile = 0.5, exact"


def test_groups_make_curves_lines_or_maps(tas):
    summary = tas.dcoarsen.summarize("time", by="time.season", epsilon=0)
    names = [f"season = {season}" for season in ("DJF", "JJA", "MAM", "SON")]
    cell, expected = summary.isel(lat=0, lon=0), tas.groupby("time.season").quantile(0.9)
    assert legend(drawn(cell.plot())) == [*names, "proven band"]
    np.testing.assert_allclose(drawn(cell.plot(0.9)).lines[0].get_ydata(), expected[:, 0, 0])
    axes = drawn(summary.plot(0.9))
    assert [ax.get_title() for ax in axes] == names
    assert {ax.collections[0].get_clim() for ax in axes} == {(expected.min().item(), expected.max().item())}
    np.testing.assert_allclose(axes[2].collections[0].get_array(), expected.sel(season="MAM"))


@pytest.mark.parametrize(
    ("by", "first"), [(TimeResampler("MS"), "2001-01-01"), ({"lat": BinGrouper([0, 45, 90])}, "(0, 45]")]
)
def test_labels_that_are_no_numbers(tas, by, first):
    ax = drawn(tas.dcoarsen.summarize(..., by=by).plot([0.1, 0.9]))
    assert ax.get_xticklabels()[0].get_text() == first
    assert legend(ax) == ["quantile = 0.1", "quantile = 0.9", "proven band"]


def test_curvilinear_grids_and_stations(tas):
    y, x = np.mgrid[:4, :5]
    east, north = (178.0 + x + y / 2 + 180) % 360 - 180, 40.0 + y - x / 3
    grid = tas.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    grid = grid.assign_coords(lon=(("y", "x"), east), lat=(("x", "y"), north.T))
    (mesh,) = drawn(grid.dcoarsen.summarize("time").plot(0)).collections
    corners = mesh.get_coordinates()
    assert isinstance(mesh, QuadMesh)
    np.testing.assert_allclose((corners[1:, 1:] + corners[:-1, :-1]) / 2, np.dstack([east % 360, north]))
    stations = grid.stack(station=["y", "x"], create_index=False)
    for data in (stations, grid.assign_coords(lat=grid.lat.where(grid.lat < 43))):
        (dots,) = drawn(data.dcoarsen.summarize("time").plot(0)).collections
        assert isinstance(dots, PathCollection)
        assert [*dots.get_offsets()[1], dots.get_array()[1]] == [179, north[0, 1], tas[:, 0, 1].min()]


def test_stacked_cells(tas):
    summary = tas.stack(cell=["lat", "lon"]).dcoarsen.summarize("time")
    assert drawn(summary.plot()).collections[0].get_offsets()[1].tolist() == [355, 60]
    assert legend(drawn(summary.isel(cell=[0, 1]).plot()))[1] == "cell = (60.0, 355.0)"


@pytest.mark.parametrize("kind", ["missing", "infinite", "bool", "int", "date", "duration"])
def test_every_kind_of_value_is_drawn(tas, kind):
    days = tas.astype(int).astype("m8[D]").astype("m8[s]")
    data = {
        "missing": tas * np.nan,
        "infinite": tas.where(tas < 285, np.inf),
        "bool": tas > 280,
        "int": tas.astype("i2"),
        "date": days + np.datetime64("2001-01-01"),
        "duration": days,
    }[kind]
    summary = data.dcoarsen.summarize("time")
    assert drawn(summary.plot(0.9)).collections[0].get_array().shape == (4, 5)
    assert len(drawn(summary.isel(lat=0, lon=[0]).plot()).lines) == 1
    assert len(drawn(summary.isel(lat=0).plot(0.9)).lines[0].get_ydata()) == 5


def test_plots_share_the_axes_they_are_given(tas):
    _, ax = plt.subplots()
    for year in ("2001", "2002"):
        assert tas.sel(time=year).dcoarsen.summarize().plot(ax=ax, label=year) is ax
    assert sorted(legend(ax)) == ["2001", "2002", "proven band"]


def test_what_cannot_be_drawn_is_refused_before_any_read(tas):
    tas = tas.chunk(time=100)
    summary = tas.dcoarsen.summarize("time", by="time.month")
    with refusing_to_compute():
        with pytest.raises(dc.InputError, match=r"36 maps, along .*month.*\.sel"):
            summary.plot([0.1, 0.5, 0.9])
        with pytest.raises(dc.InputError, match=r"use 0\.95"):
            summary.plot(95)
        with pytest.raises(dc.InputError, match=r"summary\['a'\].plot\(\)`, from: a, b"):
            xr.Dataset({"a": tas, "b": tas}).dcoarsen.summarize().plot()
        assert not plt.get_fignums()
        with pytest.raises(dc.InputError, match="too many for one Axes"):
            summary.plot(ax=plt.gca())


def test_without_matplotlib(tas, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        tas.dcoarsen.summarize().plot()
