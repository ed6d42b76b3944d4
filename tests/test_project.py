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
    {"cones", "projection", "formats"},
    {"convex"},
    {"degenerate", "semi_infinite", "search", "training", "scaling_out"},
    {"solving"},
    {"scipy_style", "cvxpy", "plot", "cli"},
    {"__init__", "__main__"},
]
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]


def test_imports_go_downward():
    height = {part: level for level, parts in enumerate(LAYERS) for part in parts}
    for path in (ROOT / "jaxopt_si").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxopt_si").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxopt_si"):
                other = [*node.module.split("."), "__init__"][1]
                assert other == own or height[other] < height[own], f"{path.name} imports {node.module}"


def test_the_reference_lists_every_export():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in si.__all__ if f"`{name}" not in reference] == []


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
    options = ["--disallow-untyped-defs", "--follow-imports=silent", "--no-error-summary"]
    command = [sys.executable, "-m", "mypy", *options, tmp_path / "right.py", tmp_path / "wrong.py"]
    errors = re.findall(
        r"(\w+)\.py:\d+: error: (.*)", subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    )
    assert [name for name, _ in errors] == ["wrong", "wrong"], errors
    assert '"maxiter"' in errors[0][1] and "boxes" in errors[1][1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_they_say(page, tmp_path):
    """A page's blocks run as one program in a new process. The comment after each `print` is its output."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    ran = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        env=os.environ | {"MPLBACKEND": "agg"},
    )
    assert ran.returncode == 0, ran.stderr
    assert ran.stdout.splitlines() == re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=600)
    assert (
        sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())) >= 2
    )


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
    assert (target / "jaxopt_si" / "py.typed").exists()
