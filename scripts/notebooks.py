"""Run notebooks and store their outputs: `python scripts/notebooks.py [NOTEBOOK ...]`.

Without arguments it runs all of `notebooks/`, each in a new kernel and a temporary working folder.
A notebook that raises an error or writes to standard error is reported, and left as it was.
"""

import argparse
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from traitlets.config import Config

FOLDER = Path(__file__).parent.parent / "notebooks"


def standard_error(notebook: Any) -> str:
    """Return all that the notebook's cells wrote to standard error, which includes warnings."""
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return "".join(output.text for output in outputs if output.get("name") == "stderr")


def refresh(path: Path) -> None:
    """Run one notebook and write it back, or exit with the reason why not."""
    try:
        notebook = nbformat.read(path, 4)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, nbformat.ValidationError) as error:
        sys.exit(f"error: {path}: cannot be read as a notebook: {error}")
    with tempfile.TemporaryDirectory() as folder:
        config = Config()
        if sys.platform != "win32":  # over TCP, the kernel warns that nothing is encrypted
            config.KernelManager.update(transport="ipc", ip=str(Path(folder, "kernel")))
        client = NotebookClient(notebook, config=config, record_timing=False, coalesce_streams=True)
        try:
            client.execute(cwd=folder)
        except CellExecutionError as error:
            sys.exit(f"error: {path}: {error}")
    if text := standard_error(notebook):
        sys.exit(f"error: {path} wrote to standard error:\n{text}")
    for cell in notebook.cells:
        for key in ("execution", "ExecuteTime"):  # the timings that an editor may have left
            cell.metadata.pop(key, None)
    nbformat.write(notebook, path)  # type: ignore[no-untyped-call]
    print(f"Written: {path}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Refresh the named notebooks, or all, and stop at the first that fails."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="paths of .ipynb files")
    for path in parser.parse_args(arguments).notebooks or sorted(FOLDER.glob("*.ipynb")):
        refresh(path)


if __name__ == "__main__":
    main()
