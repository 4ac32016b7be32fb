"""What comes before the contest: which entries are gross errors, and which columns need logs."""
