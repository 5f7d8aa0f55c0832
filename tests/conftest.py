import os
from pathlib import Path

import pytest

from tests.s3 import folder, s3, s3_server  # noqa: F401

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real climate files. Without it a test skips, except in CI, where it fails."""
    if not DATA.is_dir():
        reason = "the real climate files are not in ../shared/data"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return DATA
