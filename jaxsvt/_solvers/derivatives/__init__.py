"""Derivatives of an answer, from its optimality conditions."""
