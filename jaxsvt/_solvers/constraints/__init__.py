"""The constraints of `svt`, and the cones that their dual variables live in."""
