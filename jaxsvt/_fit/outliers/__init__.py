"""Codes for missing values, which are filled, and gross errors, which get no say in the fill."""
