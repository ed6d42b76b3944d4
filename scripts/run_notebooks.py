"""Runs the notebooks and stores their outputs, so that they can be read without running.

python -m scripts.run_notebooks [TEXT...]      only those whose name holds one of the texts
"""

import base64
import io
import sys
from pathlib import Path

import nbclient
import nbformat
from PIL import Image


def tidied(notebook):
    """With pictures in few colours, and without warnings, which name the machine's folders."""
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.data for output in cell.get("outputs", ()) if "image/png" in output.get("data", {})):
            picture = Image.open(io.BytesIO(base64.b64decode(data["image/png"])))
            picture.convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(
                small := io.BytesIO(), "png", optimize=True
            )
            data["image/png"] = base64.b64encode(small.getvalue()).decode()
    return notebook


if __name__ == "__main__":
    for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
        if any(text in path.name for text in sys.argv[1:] or [""]):
            ran = nbclient.execute(nbformat.read(path, 4), cwd=path.parent, timeout=900, record_timing=False)
            nbformat.write(tidied(ran), path)
            print(path.name, flush=True)
