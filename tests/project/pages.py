"""Runs the examples on a page of the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
UNOPTIMISED = "from jaxopt_si.execution.compiling import _CPU_OPTIONS as options; options['full'] = options['quick']"
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]
TUTORIAL = ROOT / "docs" / "tutorial.md"


def blocks_of(page):
    return re.findall(r"```(python|text)\n(.*?)```", page.read_text(), re.DOTALL)


def assert_prints_what_it_says(page, folder, environment, first_line="", may_say_more=False):
    """A page's blocks run as one program in a new process.

    The comment after a `print` is its output, and a block of `text` is the output of the code before it.
    """
    blocks = blocks_of(page)
    code = "\n".join([first_line, *(block for kind, block in blocks if kind == "python")])
    environment = environment | {"MPLBACKEND": "agg"}
    ran = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, env=environment)
    assert ran.returncode == 0, ran.stderr
    patterns = {"python": r"^ *print\(.*\)  # (.*)$", "text": "^(.+)$"}
    expected = [line for kind, block in blocks for line in re.findall(patterns[kind], block, re.M)]
    assert [line for line in ran.stdout.splitlines() if line in expected or not may_say_more] == expected


def as_users_have_it():
    """The environment, with XLA's default flags."""
    return {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
