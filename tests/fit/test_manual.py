"""The manual's page on `complete` runs from top to bottom."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_page_runs():
    page = Path(__file__).parents[2] / "docs" / "complete.md"
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    exec(compile("\n".join(blocks), page.name, "exec"), {})
    plt.close("all")
