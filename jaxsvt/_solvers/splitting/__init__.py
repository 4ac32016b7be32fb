"""Douglas-Rachford splitting for a sum of terms: the step of `minimize`, and its derivative."""
