"""The one matrix of low rank through entries that have no noise."""
