"""The site, and the examples in it."""

import doctest
import importlib
import os
import re
import subprocess
import sys

import pytest

import jaxopt_si as si
from tests.project.pages import PAGES, ROOT, TUTORIAL, UNOPTIMISED, assert_prints_what_it_says

pytestmark = pytest.mark.slow


def test_the_site_builds_without_a_warning_and_its_reference_has_every_export_and_field(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict", "--quiet", "-d", tmp_path], cwd=ROOT, check=True
    )
    reference = (tmp_path / "reference" / "index.html").read_text()
    for name in si.__all__:
        entry = reference.split(f'<h3 id="jaxopt_si.{name}"')[1].split("<h3")[0]
        export = getattr(si, name)
        fields = [
            field for kind in ("__dataclass_fields__", "_fields", "__members__") for field in getattr(export, kind, ())
        ]
        assert [field for field in fields if field not in entry] == [], name


def test_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = [path for path in sorted((ROOT / "jaxopt_si").rglob("*.py")) if ">>> " in path.read_text()]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    modules = [name for name in modules if "torch" not in name or importlib.util.find_spec("torch")]
    assert modules and [name for name in modules if doctest.testmod(importlib.import_module(name)).failed] == []


def test_a_typed_program_passes_mypy_and_a_misspelt_keyword_does_not(tmp_path):
    program = (ROOT / "scripts" / "examples" / "typed_program.py").read_text()
    (tmp_path / "right.py").write_text(program)
    (tmp_path / "wrong.py").write_text(program.replace("max_iter=", "maxiter=").replace('"rectangular"', '"boxes"'))
    # As for an installed package, mypy reads our signatures and not our bodies.
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "right.py", tmp_path / "wrong.py"]
    errors = re.findall(
        r"(\w+)\.py:\d+: error: (.*)", subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    )
    assert [name for name, _ in errors] == ["wrong", "wrong"], errors
    assert '"maxiter"' in errors[0][1] and "boxes" in errors[1][1]


@pytest.mark.parametrize("page", [page for page in PAGES if page != TUTORIAL], ids=lambda page: page.name)
def test_examples_print_what_they_say(page, tmp_path):
    """The installed copies run the tutorial."""
    if "import torch" in page.read_text():
        pytest.importorskip("torch")
    assert_prints_what_it_says(page, tmp_path, os.environ, UNOPTIMISED)
