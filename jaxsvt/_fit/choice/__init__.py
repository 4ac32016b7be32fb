"""What to hold out, how to weigh the models, and how wide the intervals are. It names none."""
