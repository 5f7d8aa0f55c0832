"""Programs of the operating system that tests call."""

import os
import shutil
import subprocess

import pytest


def run_tool(name, *arguments):
    """Run a program, which must succeed. Without it a test skips, except in CI, where it fails."""
    if shutil.which(name) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    done = subprocess.run([name, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done
