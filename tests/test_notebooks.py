"""Each notebook runs from top to bottom in a kernel of its own, as it would in Jupyter."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.test_docs import broken_links

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))

pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_it_draws_and_runs_without_a_warning(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JUPYTER_PREFER_ENV_PATH", "1")  # This environment's kernel, not the user's.
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook, resources = nbformat.read(path, as_version=4), {"metadata": {"path": tmp_path}}
    NotebookClient(notebook, timeout=600, startup_timeout=300, resources=resources).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output.text for output in outputs if "Warning: " in output.get("text", "")]


def test_it_is_stored_without_outputs_or_broken_links(path):
    cells = nbformat.read(path, as_version=4).cells
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
    prose = "\n\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert not list(broken_links(path, prose))
