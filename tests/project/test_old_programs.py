"""Programs that were written against earlier releases still run. Release k is 0.k.0."""

import importlib.util
import inspect
import json
import os
import pkgutil

import pytest

from tests.project.pages import PAGES, ROOT, UNOPTIMISED, assert_prints_what_it_says, blocks_of

STORED = ROOT / "tests" / "stored"
# Each page is stored under the last release that had it. One that today's manual still has is run there.
CHANGED = [page for page in sorted(STORED.glob("programs_*/*.md")) if blocks_of(page) not in map(blocks_of, PAGES)]


@pytest.mark.parametrize("release", [1, 2, 3])
def test_every_name_takes_the_arguments_that_it_took(release):
    """In the stored lists, a star marks a keyword, two mark further keywords, and dots mark further positions."""
    for name, arguments in json.loads((STORED / f"signatures_{release}.json").read_text()).items():
        if ".torch." in name and not importlib.util.find_spec("torch"):
            continue
        export = pkgutil.resolve_name(name)
        if arguments is None:
            continue
        positional = [word for word in arguments.split() if word.isidentifier()]
        keywords = [word[1:] for word in arguments.split() if word.count("*") == 1]
        bound = inspect.signature(export).bind(*positional, **dict(zip(keywords, keywords, strict=True)))
        assert [bound.arguments.get(word) for word in positional] == positional, name


@pytest.mark.slow
@pytest.mark.parametrize("page", CHANGED, ids=lambda page: f"{page.parent.name}/{page.stem}")
def test_the_examples_of_their_manuals_print_the_same(page, tmp_path):
    if "import torch" in page.read_text():
        pytest.importorskip("torch")
    assert_prints_what_it_says(page, tmp_path, os.environ, UNOPTIMISED, may_say_more="verbose=True" in page.read_text())
