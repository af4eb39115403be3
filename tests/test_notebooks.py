"""The notebooks as they are stored, their code, and the script that refreshes them."""

import logging
import re
import sys
import warnings

import matplotlib.pyplot as plt
import nbformat
import pytest
import torch
from IPython.core.interactiveshell import InteractiveShell
from nbformat.v4 import new_code_cell, new_notebook

from harhmm import FitWarning
from scripts import notebooks

each_notebook = pytest.mark.parametrize(
    "path", sorted(notebooks.FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)


@each_notebook
def test_a_notebook_is_stored_with_clean_outputs(path):
    notebook = nbformat.read(path, 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "error" not in {output.output_type for output in outputs}
    assert not notebooks.standard_error(notebook)
    texts = [o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs]
    assert not re.search(r"(?<![\w.])/\w+/\w|GPU available", "\n".join(texts))  # a path, a banner
    assert path.stat().st_size < 700_000


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs(path, tmp_path, monkeypatch, request):
    """In IPython, but in this process: a kernel would spend most of its time on imports."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    logger = logging.getLogger("lightning.pytorch")
    request.addfinalizer(lambda level=logger.level: logger.setLevel(level))
    request.addfinalizer(InteractiveShell.clear_instance)
    shell, shown = InteractiveShell.instance(), set()

    def show():
        shown.add("image/png")
        plt.close("all")

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    with warnings.catch_warnings(), torch.random.fork_rng([]):
        warnings.simplefilter("error", FitWarning)
        for cell in nbformat.read(path, 4).cells:
            if cell.cell_type == "code":
                result = shell.run_cell(cell.source)
                result.raise_error()
                if hasattr(result.result, "_repr_png_"):
                    shown.add("image/png")
    assert shown


def _notebook(folder, source):
    cell = new_code_cell(source, metadata={"execution": {"iopub.status.busy": "2020-01-01"}})
    nbformat.write(new_notebook(cells=[cell]), path := folder / "small.ipynb")
    return path


@pytest.mark.slow
def test_the_script_stores_outputs_and_leaves_nothing_else(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = _notebook(tmp_path, "open('litter', 'w').close()\nprint(6 * 7)")
    notebooks.main([path.name])
    (cell,) = nbformat.read(path, 4).cells
    assert (cell.outputs[0].text, cell.metadata) == ("42\n", {})
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "reason"),
    [("import warnings; warnings.warn('careful')", "standard error"), ("1 / 0", "ZeroDivision")],
)
def test_the_script_refuses_a_warning_or_an_error(source, reason, tmp_path):
    before = (path := _notebook(tmp_path, source)).read_bytes()
    with pytest.raises(SystemExit, match=reason):
        notebooks.main([str(path)])
    assert path.read_bytes() == before


def test_the_script_names_a_missing_notebook(tmp_path):
    with pytest.raises(SystemExit, match=r"absent\.ipynb: cannot be read"):
        notebooks.main([str(tmp_path / "absent.ipynb")])
