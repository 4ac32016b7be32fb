"""Gross errors and sentinels, which get no say in the fill."""
