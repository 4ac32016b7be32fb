"""What to hold out, which candidates to blend, and how wide the intervals are."""
