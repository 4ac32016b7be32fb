"""The examples in the README and the manual run as a user's would, in 32-bit mode."""

import doctest
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize(
    "page", [p for p, text in PAGES.items() if ">>> " in text], ids=lambda p: p.name
)
@pytest.mark.long_except("README.md", "operator.md")
def test_the_examples_give_what_they_show(page):
    with jax.enable_x64(False):
        result = doctest.testfile(str(page), False, optionflags=doctest.ELLIPSIS, encoding="utf-8")
    assert result.attempted and not result.failed


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)
