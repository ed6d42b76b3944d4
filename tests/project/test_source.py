"""The version and the public signatures."""

import inspect
import re
import subprocess
import sys

import pytest

import jaxopt_si as si
from tests.project.pages import ROOT


def test_too_old_a_jax_is_named():
    code = "import jax; jax.__version_info__ = (0, 7, 2); del jax.make_user_context; import jaxopt_si"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.splitlines()[-1]
    oldest = re.search(r'"(jax>=[\d.]+)"', (ROOT / "pyproject.toml").read_text())[1]
    assert error.startswith("ImportError") and f'pip install --upgrade "{oldest}"' in error


def test_the_version_is_the_same_everywhere():
    assert f"version: {si.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.search(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1] == si.__version__


@pytest.mark.parametrize("name", [name for name in si.__all__ if inspect.isfunction(getattr(si, name))])
def test_public_functions_spell_out_and_explain_their_arguments(name):
    function = getattr(si, name)
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.kind != parameter.VAR_KEYWORD and parameter.annotation not in ("Any", parameter.empty)
        assert re.search(rf"\b{parameter.name}\b", function.__doc__), parameter.name
    assert ">>>" in function.__doc__ or name == "use_all_cores"


def test_import_changes_no_setting_and_extras_name_their_command():
    code = """
import sys, jax
sys.modules["cvxpy"] = sys.modules["matplotlib"] = sys.modules["torch"] = None
before = dict(jax.config.values)
import jaxopt_si
assert before.items() <= jax.config.values.items()
for extra in "cvxpy", "plot", "torch":
    try:
        __import__(f"jaxopt_si.{extra}")
    except ImportError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert all(f'pip install ".[{extra}]"' in printed for extra in ("cvxpy", "plot", "torch"))
