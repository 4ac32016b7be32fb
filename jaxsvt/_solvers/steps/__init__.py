"""The pieces of a step that several methods share."""
