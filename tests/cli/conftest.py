import pytest

from tests.cli.helpers import daily


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """`daily()` as a Zarr store in chunks of 73 days. Tests only read it."""
    path = tmp_path_factory.mktemp("inputs") / "daily.zarr"
    daily().chunk(time=73).to_zarr(path, consolidated=False)
    return path
