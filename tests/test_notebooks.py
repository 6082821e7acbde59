"""Each notebook runs from top to bottom, and is committed with its outputs."""

import nbclient
import nbformat
import pytest
from common import ROOT


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    committed = pictures(notebook)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert pictures(notebook) == committed > 0
    assert not [
        output for output in outputs(notebook) if "ConvergenceWarning" in output.get("text", "")
    ]
    assert path.stat().st_size < 500_000
