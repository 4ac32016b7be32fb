"""Models in which the table is Gaussian, and a gap is filled with its conditional mean."""
