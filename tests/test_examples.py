from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("first_denoise", {"image/png", "text/html"}),
        ("large_stack", {"application/vnd.jupyter.widget-view+json"}),
    ],
)
def test_a_notebook_runs_and_draws(name, shown, tmp_path):
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert shown <= {kind for output in outputs for kind in output.get("data", {})}
