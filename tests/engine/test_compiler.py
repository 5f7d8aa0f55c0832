"""Kernels are compiled late, on any processor, wherever the package is installed, and by many at once."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask_coarsen

MEDIAN = """if True:
    import numpy as np, dask_coarsen as dc
    print(dc.quantile(np.arange(101 * 16, dtype="{}").reshape(101, 16), 0.5, axis=0)[0], dc.__file__)
"""


def run_python(code, **environment):
    result = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_a_processor_without_wide_vectors_gives_the_same_bits(capsys):
    """Sort and fold between them use every vector operation."""
    code = """if True:
        import numpy as np
        from dask_coarsen.kernels.encoding import Encoding
        from dask_coarsen.kernels.partition import Partition
        from dask_coarsen.kernels.steps import Steps

        x = np.random.default_rng(0).normal(size=(5000, 17)).round(2).astype("f4")
        tile = Steps((17, 1), Encoding(x.dtype), False, 1 << 16).add(None, [Partition(x, 1)], 0.02)
        print([array.tolist() for array in tile.entries])
    """
    exec(code, {})
    assert run_python(code, NUMBA_CPU_NAME="generic") == capsys.readouterr().out


def test_importing_planning_and_building_load_no_numba():
    code = """if True:
        import sys
        sys.modules["numbagg"] = None  # Where it is installed, Dask imports it, and Numba with it.
        import dask.array as da, xarray as xr, dask_coarsen
        data = xr.DataArray(da.ones((5000, 20), chunks=100))
        data.dcoarsen.plan(0.5), data.dcoarsen.quantile(0.5, "dim_0"), data.dcoarsen.quantile(0.5, epsilon=0)
        print(sorted({"numba", "llvmlite"} & set(sys.modules)))
    """
    assert run_python(code) == "[]\n"


def test_an_install_where_nothing_can_be_written(tmp_path):
    """Files stand where the caches would go, because permissions do not stop root."""
    copy = tmp_path / "dask_coarsen"
    shutil.copytree(Path(dask_coarsen.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "kernels" / "__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), os.devnull)
    printed = run_python(MEDIAN.format("f4"), PYTHONPATH=str(tmp_path), PYTHONSAFEPATH="1", **nowhere)
    assert printed == f"800.0 {copy / '__init__.py'}\n"
    assert not list(tmp_path.rglob("*.nbc"))


def test_processes_that_compile_at_once_leave_a_cache_that_others_use(tmp_path):
    def medians(*dtypes):
        with ThreadPoolExecutor(len(dtypes)) as pool:
            runs = pool.map(lambda d: run_python(MEDIAN.format(d), NUMBA_CACHE_DIR=str(tmp_path)), dtypes)
            assert [printed.split()[0] for printed in runs] == ["800.0"] * len(dtypes)
        return {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.nbc")}

    cached = medians("f4", "f8", "f4", "f8")
    assert cached
    assert medians("f4", "f8") == cached
