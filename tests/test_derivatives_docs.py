"""The examples in the manual's page on derivatives give what the page says."""

import doctest
from pathlib import Path


def test_the_page_runs():
    page = Path(__file__).parents[1] / "docs" / "derivatives.md"
    result = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert result.attempted and not result.failed
