from decimal import Decimal

import cftime
import numpy as np
import pytest
import xarray as xr

from dask_coarsen.cli import figures, strict_json
from dask_coarsen.cli.table import MOST_ROWS, table
from tests.cli.helpers import rows_of, strict_loads


def with_bounds(value, name="tas", spread=1):
    cells = value.isel(quantile=0, drop=True)
    return xr.Dataset(
        {
            name: value,
            f"{name}_lower": value - spread,
            f"{name}_upper": value + spread,
            f"{name}_rank_error": xr.full_like(value, 0.001, float),
            f"{name}_count": xr.full_like(cells, 7, int),
        }
    )


def along_x(values, **coords):
    return xr.DataArray([values], dims=("quantile", "x"), coords={"quantile": [0.5], **coords})


def test_printed_bounds_hold_the_proven_ones():
    rng = np.random.default_rng(0)
    for middle in rng.normal(size=2000) * 10.0 ** rng.integers(-300, 300, 2000):
        lower, value, upper = middle + abs(middle) * 10.0 ** -rng.integers(1, 14) * np.array([-1, 0, 1])
        shown = [float(text) for text in figures.bounded(value, lower, upper)]
        assert shown[1] <= lower < upper <= shown[2]
        assert shown[1] <= shown[0] <= shown[2]
        assert float(figures.at_most(abs(middle))) >= abs(middle)


def test_float32_data_and_large_integers_keep_their_digits():
    assert figures.bounded(*np.float32([23.9, 23.8, 24]).astype(float)) == ("23.9", "23.8", "24")
    assert figures.bounded(*np.full(3, 2**62 + 1)) == (str(2**62 + 1),) * 3
    assert Decimal(figures.bounded(*np.full(3, 1e12 + 1))[0]) == 10**12 + 1
    assert figures.bounded(np.nan, np.nan, np.nan) == ("nan",) * 3
    assert figures.bounded(0.1, -np.inf, np.inf) == ("0.1", "-inf", "inf")


def test_rows_are_labelled_with_the_level_innermost():
    coords = {"quantile": [0.1, 0.9], "site": ["Amos", "Montréal"]}
    value = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], coords, attrs={"units": "K", "long_name": "Heat"})
    assert table(with_bounds(value)).splitlines() == [
        "tas [K]: Heat",
        "site      quantile  value  lower  upper  rank_error  count",
        "Amos      0.1           1      0      2       0.001      7",
        "Amos      0.9           3      2      4       0.001      7",
        "Montréal  0.1           2      1      3       0.001      7",
        "Montréal  0.9           4      3      5       0.001      7",
    ]


@pytest.mark.parametrize(
    ("coords", "labels"),
    [
        ({}, {"x": "0"}),
        ({"name": ("x", [b"Amos"]), "lat": ("x", [48.5])}, {"x": "0", "name": "Amos"}),
        ({"x": [7060], "name": ("x", ["Amos"])}, {"x": "7060", "name": "Amos"}),
        ({"lat": ("x", [48.5]), "lon": ("x", [-78.0])}, {"x": "0", "lat": "48.5", "lon": "-78"}),
        ({"x": [cftime.Datetime360Day(2001, 2, 30)]}, {"x": "2001-02-30"}),
        ({"x": np.array(["2001-02-03T06:00"], "M8[ns]")}, {"x": "2001-02-03T06:00"}),
    ],
)
def test_stations_and_dates_are_named(coords, labels):
    assert rows_of(table(along_x([1.0], **coords).to_dataset(name="tas"))) == [
        {**labels, "quantile": "0.5", "value": "1"}
    ]


def test_a_variable_named_like_a_bound_gets_its_own_table():
    result = xr.merge(
        [with_bounds(along_x([1.0]), "cloud"), with_bounds(along_x([5.0]), "cloud_cover_upper")]
    )
    assert [section.split()[0] for section in table(result).split("\n\n")] == ["cloud", "cloud_cover_upper"]


@pytest.mark.parametrize("cells", [2, MOST_ROWS + 1])
def test_text_from_a_file_cannot_steer_the_terminal(cells, capsys):
    evil = "a\x1b]0;title\x07\x9b2J\r\n\u202e"
    value = xr.DataArray(np.ones((1, cells)), {"quantile": [0.5], evil: [evil] * cells})
    result = with_bounds(value.assign_attrs(units=evil, long_name=evil), name=evil)
    assert all(line.isprintable() for line in table(result).split("\n"))
    strict_json.echo(result.to_dict(data="array"))
    assert capsys.readouterr().out.removesuffix("\n").isprintable()


def test_a_large_result_is_summarised():
    text = table(with_bounds(along_x([*np.arange(1001.0), np.nan])))
    *rows, hint = text.splitlines()
    assert rows_of("\n".join(rows)) == [
        {
            "quantile": "0.5",
            "least": "0",
            "median": "500",
            "greatest": "1000",
            "with_data": "1001",
            "widest_bound": "2",
            "worst_rank_error": "0.001",
        }
    ]
    assert "1002 cells" in hint
    assert "-o" in hint


def test_a_large_result_with_no_data_or_of_dates():
    assert "nan" in table(with_bounds(along_x(np.full(1000, np.nan))))
    dates = np.datetime64("2001-01-01", "s") + np.arange(1000) * np.timedelta64(1, "D")
    assert "2003-09-27" in table(with_bounds(along_x(dates), spread=np.timedelta64(1, "D")))


def test_json_is_strict_and_loses_nothing(capsys):
    tree = {
        "floats": np.array([[0.1, np.nan], [np.inf, -np.inf]]),
        "scalar": np.array(np.nan),
        "big": np.array([2**62 + 1]),
        "dates": np.array(["2001-01-01T06:00", "NaT"], "M8[ns]"),
        "calendar": np.array([cftime.DatetimeNoLeap(1, 2, 3)]),
        "attrs": {"fill": np.float32("nan"), "name": np.bytes_(b"Amos"), "flag": np.True_},
    }
    strict_json.echo(tree)
    assert strict_loads(capsys.readouterr().out) == {
        "floats": [[0.1, None], ["Infinity", "-Infinity"]],
        "scalar": None,
        "big": [2**62 + 1],
        "dates": ["2001-01-01T06:00", None],
        "calendar": ["0001-02-03"],
        "attrs": {"fill": None, "name": "Amos", "flag": True},
    }


@pytest.mark.parametrize("shape", [(70_000,), (2, 70_000), (40_000, 2), (0, 3), (3, 0)])
def test_json_of_a_large_array_is_written_in_pieces(shape, capsys):
    values = np.arange(np.prod(shape)).reshape(shape)
    strict_json.echo({"data": values})
    assert strict_loads(capsys.readouterr().out) == {"data": values.tolist()}
