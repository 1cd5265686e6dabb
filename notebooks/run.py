"""Execute the notebooks in place: `python notebooks/run.py`, or `python notebooks/run.py 1 3`.

It needs the `notebooks` extra. A notebook that fails is reported and left as it was.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError

FOLDER = Path(__file__).resolve().parent


def execute(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=None, record_timing=False, coalesce_streams=True)
    # Progress bars have no place in a saved page.
    client.execute(cwd=FOLDER, env={**os.environ, "TQDM_DISABLE": "1"})
    for cell in notebook.cells:
        if cell.cell_type == "code":
            notes = [output for output in cell.outputs if output.get("name") == "stderr"]
            sys.stderr.writelines(note.text for note in notes)
            cell.outputs = [output for output in cell.outputs if output not in notes]
    notebook.metadata.pop("widgets", None)
    draft = path.with_suffix(".tmp")
    nbformat.write(notebook, draft)
    draft.replace(path)


def main() -> int:
    paths = {path.name.split("-")[0]: path for path in sorted(FOLDER.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description="Execute the notebooks in place.")
    parser.add_argument("numbers", nargs="*", help=f"any of {', '.join(paths)}; by default all")
    numbers = parser.parse_args().numbers or list(paths)
    if unknown := [number for number in numbers if number not in paths]:
        parser.error(f"there is no notebook {unknown[0]}; choose from {', '.join(paths)}")
    failures = 0
    for number in numbers:
        print(f"{paths[number].name} ... ", end="", flush=True)
        start = time.perf_counter()
        try:
            execute(paths[number])
            print(f"{time.perf_counter() - start:.0f} s")
        except (CellExecutionError, DeadKernelError) as error:
            failures += 1
            print(f"failed\n{error}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
