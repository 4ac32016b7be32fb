"""The factor model, by variational Bayes."""
