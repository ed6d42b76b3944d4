"""Runs the notebooks and stores their outputs, so that they can be read without running.

python -m scripts.run_notebooks [TEXT...]      only those whose name holds one of the texts
"""

import sys
from pathlib import Path

import nbclient
import nbformat

if __name__ == "__main__":
    for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
        if any(text in path.name for text in sys.argv[1:] or [""]):
            notebook = nbclient.execute(nbformat.read(path, 4), cwd=path.parent, timeout=900, record_timing=False)
            for cell in notebook.cells:
                if "outputs" in cell:  # warnings name the machine's folders
                    cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            nbformat.write(notebook, path)
            print(path.name, flush=True)
