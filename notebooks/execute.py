"""Run the notebooks, and fail if one raises or its outputs are over 1 MB.

python notebooks/execute.py [--write] [NOTEBOOK ...]
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

LARGEST_BYTES = 10**6


def execute(path: Path, folder: str) -> str:
    """The notebook with fresh outputs, less standard error, where progress bars and paths go."""
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": folder}}
    NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return nbformat.writes(notebook) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument("--write", action="store_true", help="keep the new outputs")
    arguments = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)
    for path in arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        if not arguments.write and needs_download(path) and not os.environ.get("DWJAX_DATA_DIR"):
            print(f"{path.name}: skipped, because DWJAX_DATA_DIR does not name the public data")
            continue
        with tempfile.TemporaryDirectory() as folder:
            text = execute(path, folder)
        if len(text.encode()) > LARGEST_BYTES:
            sys.exit(f"{path.name} is over 1 MB with its outputs.")
        if arguments.write:
            path.write_text(text, encoding="utf-8")
        print(f"{path.name}: ran", flush=True)


def needs_download(path: Path) -> bool:
    text = path.read_text(encoding="utf-8")
    names = ("sst", "par", "jason3", "jura", "landsat", "rongelap")
    return "pooch.retrieve(" in text or any(f"datasets.{name}(" in text for name in names)


if __name__ == "__main__":
    main()
