"""The manual's page on `complete` runs from top to bottom."""

import matplotlib.pyplot as plt
import pytest

from tests.manual import examples


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_page_runs():
    exec(compile("\n".join(examples("complete.md")), "complete.md", "exec"), {})
    plt.close("all")
