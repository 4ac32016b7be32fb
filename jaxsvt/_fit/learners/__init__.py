"""The families of models. Each is a `Learner`, which fits a `Model` and knows its cost."""
