"""One file for each public solver."""
