import pytest

from tests.cli.helpers import daily
from tests.jobs.helpers import write_store


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """`daily()` in ten chunks of time and two of latitude. Tests only read it."""
    return write_store(daily(), tmp_path_factory.mktemp("inputs") / "daily.zarr", time=73, lat=2)
