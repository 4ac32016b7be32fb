"""Containers, labels and checks: the user's data in, and the same kind out."""
