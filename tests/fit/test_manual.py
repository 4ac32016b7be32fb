"""The manual's pages on `complete` run from top to bottom."""

import matplotlib.pyplot as plt
import pytest

from tests.manual import examples


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", ["complete.md", "frames.md"])
@pytest.mark.long
def test_the_page_runs(page):
    exec(compile("\n".join(examples(page)), page, "exec"), {})
    plt.close("all")
