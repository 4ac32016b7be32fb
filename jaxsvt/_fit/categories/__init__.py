"""The probabilities of a category's levels, from all else that is known of a row."""
