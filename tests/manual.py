"""The code in the manual that is not written as a session, and so is no doctest."""

import re
from pathlib import Path


def examples(page, language="python"):
    """The fenced blocks in this language. Those in `python` run in order; `py` ones need set-up."""
    text = (Path(__file__).parents[1] / "docs" / page).read_text(encoding="utf-8")
    blocks = re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    assert blocks
    return blocks
