import nbclient
import nbformat
import pytest

from tests.project.pages import ROOT, UNOPTIMISED

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_stored_with_their_pictures_and_still_draw_them(path, tmp_path):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    assert notebook.cells[0].source.startswith("# ")
    if any("import torch" in cell.source for cell in notebook.cells):
        pytest.importorskip("torch")
    stored = pictures(notebook)
    notebook.cells.insert(2, nbformat.v4.new_code_cell(UNOPTIMISED))
    assert path.stat().st_size < 200_000
    assert pictures(nbclient.execute(notebook, cwd=tmp_path, timeout=600)) == stored > 0
