"""Numerical tools, which know no model. A *line* is a row or a column."""
