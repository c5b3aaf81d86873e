"""Execute the notebooks, each from a clean kernel of this interpreter."""

import argparse
import base64
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from PIL import Image

HERE = Path(__file__).resolve().parent
RUNS = "%%capture\n%run ../{}"
CELL_TIMEOUT = 600  # seconds


def lesson_run_by(solution: Path) -> bool:
    """Say whether a solution has a cell that only runs its lesson."""
    cells = nbformat.read(solution, as_version=4).cells
    return any(cell.source == RUNS.format(solution.name) for cell in cells)


def execute(path: Path, joined: bool = False) -> nbformat.NotebookNode:
    """Return the notebook with fresh output. A ``joined`` lesson goes on into its solutions."""
    notebook = nbformat.read(path, as_version=4)
    if joined:  # %run would hide the lesson's errors
        cells = nbformat.read(HERE / "solutions" / path.name, as_version=4).cells
        notebook.cells.append(nbformat.v4.new_code_cell("%cd -q solutions"))
        notebook.cells += [cell for cell in cells if cell.source != RUNS.format(path.name)]
    # With no folders to search, "python3" is this interpreter, whatever kernels are registered.
    specs = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    client = NotebookClient(
        notebook, km=manager, timeout=CELL_TIMEOUT, record_timing=False, coalesce_streams=True
    )
    # An inherited MPLBACKEND=Agg would drop every figure without an error.
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":  # private socket files, in place of unencrypted TCP ports
            manager.transport, manager.ip = "ipc", str(Path(folder, "kernel"))
        return client.execute(cwd=str(path.parent), env=environment, cleanup_kc=True)


def lighten(notebook: nbformat.NotebookNode) -> None:
    """Reduce each figure to 256 colours, which more than halves its size."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if encoded := output.get("data", {}).get("image/png"):
                image = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
                buffer = io.BytesIO()
                image.quantize(256).save(buffer, "png", optimize=True)
                output.data["image/png"] = base64.b64encode(buffer.getvalue()).decode()


def main() -> int:
    """Run the chosen notebooks, and return 1 if any of them fails."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as 04 or solutions/04; default: all")
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--write", action="store_true", help="save the new output in the notebooks")
    modes.add_argument(
        "--once", action="store_true", help="run solutions in their lessons' kernels"
    )
    args = parser.parse_args()

    paths = [*sorted(HERE.glob("*.ipynb")), *sorted(HERE.glob("solutions/*.ipynb"))]
    labels = {path: path.relative_to(HERE).as_posix() for path in paths}
    names = [Path(name).as_posix().removeprefix("notebooks/") for name in args.names]
    for name in names:
        if not any(label.startswith(name) for label in labels.values()):
            parser.error(f"{name!r} matches none of {', '.join(path.stem for path in paths)}")

    failed = False
    for path in paths:
        if names and not labels[path].startswith(tuple(names)):
            continue
        joined = args.once and lesson_run_by(HERE / "solutions" / path.name)
        if joined and path.parent != HERE:
            continue
        start, verdict = time.perf_counter(), "ok"
        try:
            notebook = execute(path, joined)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(error, file=sys.stderr)
            failed, verdict = True, "FAILED"
        else:
            if args.write:
                lighten(notebook)
                nbformat.write(notebook, path)
        print(f"{labels[path]:<46}{time.perf_counter() - start:6.1f} s  {verdict}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
