"""What the truth may be, given a fill: the errors by column, and whole tables drawn at random."""
