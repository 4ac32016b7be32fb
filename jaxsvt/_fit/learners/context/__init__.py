"""Models that know more of a table than its entries: categories, times, units, further axes."""
