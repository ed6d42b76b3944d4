"""The project as a whole: its layers, its docs and notebooks, and its installation."""

import ast
import doctest
import importlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import jaxopt_si as si

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"core"},
    {"execution"},
    {"enclosures", "cones", "projection", "formats"},
    {"convex"},
    {"degenerate", "search", "training", "scaling_out"},
    {"semi_infinite", "solving"},
    {"scipy_style", "cvxpy", "plot", "cli"},
    {"torch"},
    {"__init__", "__main__", "_jax_version"},
]
UNOPTIMISED = "from jaxopt_si.execution.compiling import _CPU_OPTIONS as options; options['full'] = options['quick']"
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES.remove(TUTORIAL)  # the installed copies run it


def test_imports_go_downward():
    height = {part: level for level, parts in enumerate(LAYERS) for part in parts}
    for path in (ROOT / "jaxopt_si").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxopt_si").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxopt_si"):
                other = [*node.module.split("."), "__init__"][1]
                assert other == own or height[other] < height[own], f"{path.name} imports {node.module}"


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


def test_too_old_a_jax_is_named():
    code = "import jax; jax.__version_info__ = (0, 7, 2); del jax.make_user_context; import jaxopt_si"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.splitlines()[-1]
    oldest = re.search(r'"(jax>=[\d.]+)"', (ROOT / "pyproject.toml").read_text())[1]
    assert error.startswith("ImportError") and f'pip install --upgrade "{oldest}"' in error


def test_the_version_is_the_same_everywhere():
    assert f"version: {si.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.search("^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1] == si.__version__


def test_only_the_execution_layer_asks_about_hardware():
    asks = re.compile(r"default_backend|\.platform\b|platform_dependent|device_kind|memory_stats")
    paths = [path for path in (ROOT / "jaxopt_si").rglob("*.py") if asks.search(path.read_text())]
    assert {path.relative_to(ROOT / "jaxopt_si").as_posix() for path in paths} == {"execution/target.py"}


@pytest.mark.parametrize("name", [name for name in si.__all__ if inspect.isfunction(getattr(si, name))])
def test_public_functions_spell_out_and_explain_their_arguments(name):
    function = getattr(si, name)
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.kind != parameter.VAR_KEYWORD and parameter.annotation not in ("Any", parameter.empty)
        assert re.search(rf"\b{parameter.name}\b", function.__doc__), parameter.name
    assert ">>>" in function.__doc__ or name == "use_all_cores"


def test_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = [path for path in sorted((ROOT / "jaxopt_si").rglob("*.py")) if ">>> " in path.read_text()]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    assert modules and [name for name in modules if doctest.testmod(importlib.import_module(name)).failed] == []


def test_a_typed_program_passes_mypy_and_a_misspelt_keyword_does_not(tmp_path):
    program = (ROOT / "scripts" / "examples" / "typed_program.py").read_text()
    (tmp_path / "right.py").write_text(program)
    (tmp_path / "wrong.py").write_text(program.replace("max_iter=", "maxiter=").replace('"rectangular"', '"boxes"'))
    command = [sys.executable, "-m", "mypy", tmp_path / "right.py", tmp_path / "wrong.py"]
    errors = re.findall(
        r"(\w+)\.py:\d+: error: (.*)", subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    )
    assert [name for name, _ in errors] == ["wrong", "wrong"], errors
    assert '"maxiter"' in errors[0][1] and "boxes" in errors[1][1]


def assert_prints_what_it_says(page, folder, environment, first_line=""):
    """A page's blocks run as one program in a new process.

    The comment after a `print` is its output, and a block of `text` is the output of the code before it.
    """
    blocks = re.findall(r"```(python|text)\n(.*?)```", page.read_text(), re.DOTALL)
    code = "\n".join([first_line, *(block for kind, block in blocks if kind == "python")])
    environment = os.environ | {"MPLBACKEND": "agg"} | environment
    ran = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, env=environment)
    assert ran.returncode == 0, ran.stderr
    patterns = {"python": r"^ *print\(.*\)  # (.*)$", "text": "^(.+)$"}
    assert ran.stdout.splitlines() == [
        line for kind, block in blocks for line in re.findall(patterns[kind], block, re.M)
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_they_say(page, tmp_path):
    assert_prints_what_it_says(page, tmp_path, {}, UNOPTIMISED)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_stored_with_their_pictures_and_still_draw_them(path, tmp_path):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    notebook.cells.insert(1, nbformat.v4.new_code_cell(UNOPTIMISED))
    assert path.stat().st_size < 200_000
    assert pictures(nbclient.execute(notebook, cwd=tmp_path, timeout=600)) == stored > 0


def test_import_changes_no_setting_and_extras_name_their_command():
    code = """
import sys, jax
sys.modules["cvxpy"] = sys.modules["matplotlib"] = None
before = dict(jax.config.values)
import jaxopt_si
assert before.items() <= jax.config.values.items()
for extra in "cvxpy", "plot":
    try:
        __import__(f"jaxopt_si.{extra}")
    except ImportError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert 'pip install ".[cvxpy]"' in printed and 'pip install ".[plot]"' in printed


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(source, tmp_path):
    def run(*command, **more):
        return subprocess.check_output([*map(str, command)], text=True, **{"cwd": tmp_path} | more)

    copy, target = tmp_path / "copy", tmp_path / "installed"
    shutil.copytree(ROOT / "jaxopt_si", copy / "jaxopt_si", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", copy)
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "Copy"],
        ):
            run("git", *command, cwd=copy)
    what = next(copy.glob("dist/*.whl"), f"git+{copy.as_uri()}")
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        target,
        what,
    )
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"} | {
        "PYTHONPATH": str(target)
    }
    assert "OPTIMAL=500" in run(target / "bin" / "jaxopt-si", "demo", "--batch", "500", env=environment)
    assert_prints_what_it_says(TUTORIAL, tmp_path, {"PYTHONPATH": str(target)})
    assert (target / "jaxopt_si" / "py.typed").exists()
