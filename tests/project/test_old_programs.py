"""Programs that were written against earlier releases still run. Release 1 is 0.1.0, and 2 is 0.2.0."""

import inspect
import json
import os
import pkgutil

import pytest

from tests.project.pages import ROOT, UNOPTIMISED, assert_prints_what_it_says

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize("release", [1, 2])
def test_every_name_takes_the_arguments_that_it_took(release):
    """In the stored lists, a star marks a keyword, two mark further keywords, and dots mark further positions."""
    for name, arguments in json.loads((STORED / f"signatures_{release}.json").read_text()).items():
        export = pkgutil.resolve_name(name)
        if arguments is None:
            continue
        positional = [word for word in arguments.split() if word.isidentifier()]
        keywords = [word[1:] for word in arguments.split() if word.count("*") == 1]
        bound = inspect.signature(export).bind(*positional, **dict(zip(keywords, keywords, strict=True)))
        assert [bound.arguments.get(word) for word in positional] == positional, name


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", sorted(STORED.glob("programs_*/*.md")), ids=lambda page: f"{page.parent.name}/{page.stem}"
)
def test_the_examples_of_their_manuals_print_the_same(page, tmp_path):
    assert_prints_what_it_says(page, tmp_path, os.environ, UNOPTIMISED)
