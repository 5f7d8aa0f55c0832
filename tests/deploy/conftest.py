import numpy as np
import pytest
import xarray as xr

from tests.cli.helpers import daily


class Archive:
    """A store that grows by the night, and the three paths that every example takes."""

    def __init__(self, folder):
        self.data = daily(days=120)
        self.days = 0
        self.paths = {
            "INPUT": str(folder / "the archive.zarr"),
            "SUMMARY": str(folder / "the summary.zarr"),
            "OUTPUT": str(folder / "the percentiles.zarr"),
        }

    def grow(self, days):
        new = self.data.isel(time=slice(self.days, self.days + days)).chunk(time=30)
        new.to_zarr(self.paths["INPUT"], consolidated=False, append_dim="time" if self.days else None)
        self.days += days

    def check_output(self):
        result = xr.open_zarr(self.paths["OUTPUT"], consolidated=False, chunks=None)
        exact = np.quantile(self.data.tas[: self.days].values.astype(float), [0.05, 0.5, 0.95], axis=0)
        assert (result.tas_count == self.days).all()
        assert (result.tas_lower <= exact + 1e-4).all()
        assert (exact - 1e-4 <= result.tas_upper).all()


@pytest.fixture
def archive(tmp_path):
    return Archive(tmp_path)
