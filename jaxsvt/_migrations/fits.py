"""Completions of format 1."""

from jaxsvt._migrations.tools import Moved

MOVED: Moved = {}
